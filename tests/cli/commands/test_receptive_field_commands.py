import json

import numpy as np
import pytest

from brainenc import load
from brainenc.cli.main import main
from tests.soc_equations import time_series


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.paints
@pytest.mark.slow
def test_simulated_soc_voxels_are_explained_and_their_fields_found(tmp_path, capsys):
    assert (
        main(["fit", "data=soc_simulated", "data.field_of_view=4", "data.n_voxels=12", "data.noise=0.1", "out=run"])
        == 0
    )
    table = np.genfromtxt("run/voxels.tsv", delimiter="\t", names=True)
    assert np.hypot(table["x"] - table["true_x"], table["y"] - table["true_y"]).max() < 0.15
    assert 95 < np.median(table["percent_explainable_variance"]) < 101
    assert json.loads((tmp_path / "run/metrics.json").read_text())["fields"]["unit"] == "degrees"
    assert "simulated" in capsys.readouterr().out
    assert "Explainable variance" in (tmp_path / "run/report.html").read_text()


@pytest.mark.slow
def test_own_time_series_are_fitted_and_predicted(rng, capsys):
    apertures = np.kron(rng.uniform(size=(80, 3, 4)) < 0.3, np.ones((3, 3)))
    bold = time_series(apertures, 2, 1, 1.5, 1, 0.5, 2)[:, None]
    np.save("apertures.npy", apertures)
    np.save("bold.npy", bold)
    files = ["data=arrays", "data.stimuli=apertures.npy", "data.responses=bold.npy", "features=maps"]
    assert main(["fit", *files, "head=prf", "data.tr=2", "data.field_of_view=6", "out=run"]) == 0
    head = load("run").head
    np.testing.assert_allclose([head.x, head.y, head.sigma, head.delay], [[1], [0.5], [0.75], [0.5]], atol=0.02)
    assert main(["predict", "model=run", "stimuli=apertures.npy", "out=p.npy"]) == 0
    np.testing.assert_allclose(np.load("p.npy"), bold, atol=1e-3)

    assert main(["fit", *files, "head=prf", "head.tr=2", "out=other"]) == 1
    assert "set data.tr" in capsys.readouterr().err
