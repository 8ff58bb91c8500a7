"""A head that brainenc does not know gets its own check, columns and section."""

import csv
import json

import h5py
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from brainenc import InputError
from brainenc.cli.main import main
from brainenc.evaluation import Diagnostic
from brainenc.heads import Ridge
from brainenc.report import add_section, sections

PLANTED = [5, 2, 2, 7]


class StrongestFeature(Ridge):
    def check_dataset(self, dataset):
        if dataset.stimuli.shape[1] < 2:
            raise InputError("the strongest feature needs two to choose from")

    def voxel_statistics(self):
        return super().voxel_statistics() | {"largest_weight": self.weights.abs().amax(0)}

    def measure_fold(self, fold):
        return fold.model.head.weights.abs().argmax(0)

    def diagnose(self, scored):
        strongest = self.weights.abs().argmax(0).numpy()
        of_folds = torch.stack(scored.measurements).numpy()
        summary = {"n_distinct": len(set(strongest.tolist()))}
        return Diagnostic("strongest_features", summary, {"strongest": strongest}, {"of_folds": of_folds})


class StrongestSection:
    template = """<h2>What drives the voxels</h2><p>{{ metrics.strongest_features.n_distinct }} features do.</p>
    {% call figure("strongest", "Each voxel's strongest feature") %}By absolute weight.{% endcall %}"""

    def draw(self, results, dataset):
        figure = Figure()
        figure.subplots().plot(results.voxels["strongest"])
        return {"strongest": figure}

    def terminal(self, metrics):
        return [f"Distinct strongest features: {metrics['strongest_features']['n_distinct']}"]


@pytest.fixture
def fit(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(sections, "SECTIONS", dict(sections.SECTIONS))
    features = rng.standard_normal((60, 8))
    np.save(tmp_path / "responses.npy", features[:, PLANTED] + 0.1 * rng.standard_normal((60, 4)))

    def run(n_features=8):
        np.save(tmp_path / "features.npy", features[:, :n_features])
        data = [f"data.stimuli={tmp_path}/features.npy", f"data.responses={tmp_path}/responses.npy"]
        head = ["~head", f"+head={{_target_:{__name__}.StrongestFeature}}"]
        return main(["fit", "data=arrays", *data, "features=precomputed", *head, f"out={tmp_path}/run"])

    return run


def test_its_results_reach_the_table_the_files_and_a_plain_section(fit, tmp_path):
    assert fit() == 0
    rows = list(csv.DictReader((tmp_path / "run/voxels.tsv").read_text().splitlines(), delimiter="\t"))
    assert [int(row["strongest"]) for row in rows] == PLANTED
    assert [float(row["largest_weight"]) for row in rows] == pytest.approx([1] * 4, abs=0.1)
    assert json.loads((tmp_path / "run/metrics.json").read_text())["strongest_features"] == {"n_distinct": 3}
    with h5py.File(tmp_path / "run/results.h5") as file:
        assert file["strongest_features/of_folds"][()].tolist() == [PLANTED] * 5
    section = (tmp_path / "run/report.html").read_text().partition("<h2>Strongest features</h2>")[2]
    assert "n_distinct" in section.partition("<h2>")[0]


@pytest.mark.slow
@pytest.mark.paints
def test_its_own_section_is_in_the_report_and_the_terminal(fit, tmp_path, capsys):
    add_section("strongest_features", StrongestSection())
    assert fit() == 0
    page = (tmp_path / "run/report.html").read_text()
    section = page.partition("<h2>What drives the voxels</h2>")[2].partition("<h2>")[0]
    assert "3 features do." in section
    assert "data:image/png;base64,iVBOR" in section
    assert "<h2>Strongest features</h2>" not in page
    assert "Distinct strongest features: 3" in capsys.readouterr().out


def test_its_check_stops_the_run(fit, tmp_path, capsys):
    assert fit(n_features=1) != 0
    assert "needs two to choose from" in capsys.readouterr().err
    assert not (tmp_path / "run/model.h5").exists()
