import json
from pathlib import Path

import numpy as np
import pytest

from brainenc.cli.main import main

DATA = ["data=arrays", "data.stimuli=s.npy", "data.responses=r.npy"]
TEST_SET = ["data.test_stimuli=ts.npy", "data.test_responses=tr.npy"]
pytestmark = pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")


@pytest.fixture(autouse=True)
def files(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    images = rng.integers(0, 256, (130, 8, 10), dtype=np.uint8)
    responses = images[:, 1, 2:8] + 30 * rng.standard_normal((130, 6))
    responses[:, 0] = 1
    for name, array in {"s": images[:110], "r": responses[:110], "ts": images[110:], "tr": responses[110:]}.items():
        np.save(name, array)


@pytest.mark.slow
@pytest.mark.paints
@pytest.mark.parametrize(
    ("choices", "columns", "figures"),
    [
        (
            ["head=sparse_additive", "features=pixels"],
            ["n_terms", "residual_curvature"],
            ["fitted functions", "BIC against", "Residuals against", "threshold for voxels"],
        ),
        (
            ["head=banded_ridge", "features=concatenate"],
            ["penalty_first", "share_second", "unique_first", "shared_first+second"],
            ["share of the held-out"],
        ),
    ],
)
def test_a_run_reports_what_its_head_found(choices, columns, figures):
    assert main(["fit", *DATA, *TEST_SET, *choices, "out=run"]) == 0
    assert set(columns) <= set(Path("run/voxels.tsv").read_text().splitlines()[0].split("\t"))
    images = [line for line in Path("run/report.html").read_text().splitlines() if "base64,iVBOR" in line]
    assert all(any(words in line for line in images) for words in figures)


@pytest.mark.slow
@pytest.mark.parametrize("head", ["lasso", "sparse_additive", "receptive_field_ridge", "banded_ridge"])
def test_each_head_is_fitted_saved_and_used(head):
    assert main(["fit", *DATA, *TEST_SET, "features=pixels", f"head={head}", "out=run"]) == 0
    assert main(["predict", "model=run", "stimuli=ts.npy", "out=p.npy"]) == 0
    assert main(["identify", "model=run", "out=id"]) == 0
    metrics = json.loads(Path("run/metrics.json").read_text())
    r = [np.corrcoef(a, b)[0, 1] for a, b in zip(np.load("p.npy").T[1:], np.load("tr.npy").T[1:], strict=True)]
    assert metrics["overall"]["pearson_r"]["mean"] == pytest.approx(np.mean(r), abs=1e-4)
    assert np.mean(r) > 0.7
    assert json.loads(Path("id/identification.json").read_text())["rules"] == metrics["identification"]["rules"]


@pytest.mark.slow
def test_bands_are_named_on_the_command_line(capsys):
    assert (
        main(["fit", *DATA, "features=pixels", "head=banded_ridge", "head.bands={top:20,rest:60}", "head.n_mixtures=3"])
        == 0
    )
    assert "unique to top" in capsys.readouterr().out
