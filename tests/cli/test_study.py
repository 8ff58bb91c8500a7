import json
from pathlib import Path

import numpy as np
import pytest

import brainenc
from brainenc import BrainencWarning, EncodingModel
from brainenc.cli.main import main
from brainenc.data import Dataset
from brainenc.features import GaborPyramid
from brainenc.heads import Ridge

pytestmark = pytest.mark.usefixtures("no_report")

STUDY = ["fit", "data=arrays", "data.stimuli=s.npy", "data.responses=r_{subject}.npy", "subject=all", "out=runs"]


@pytest.fixture(autouse=True)
def images(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    images = rng.standard_normal((60, 8, 8)).astype(np.float32)
    np.save("s.npy", images)
    for label, n_voxels in {"01": 4, "02": 5, "03": 6}.items():
        np.save(f"r_{label}.npy", np.abs(images[:, 0, :n_voxels]) + 0.3 * rng.standard_normal((60, n_voxels)))
    return images


@pytest.fixture
def n_filtered(monkeypatch):
    counts = []
    filtered = GaborPyramid._filtered
    monkeypatch.setattr(GaborPyramid, "_filtered", lambda *given: counts.append(len(given[1])) or filtered(*given))
    return counts


def metrics_of(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_each_subject_gets_the_run_that_it_would_get_alone_and_features_are_shared(n_filtered):
    assert main([*STUDY[:3], "data.responses=r_02.npy", "out=alone"]) == 0
    of_one = sum(n_filtered)
    assert main(STUDY) == 0
    assert sum(n_filtered) - of_one <= of_one
    assert metrics_of("runs/sub-02")["overall"] == metrics_of("alone")["overall"]
    assert brainenc.group("runs").summary["subjects"] == ["sub-01", "sub-02", "sub-03"]
    assert main(["fit", "--config-dir", "runs/sub-03", "--config-name", "config", "out=again"]) == 0
    assert metrics_of("again")["overall"] == metrics_of("runs/sub-03")["overall"]


def test_a_failure_stops_no_other_subject_and_only_that_one_is_done_again(capsys):
    whole = Path("r_02.npy").read_bytes()
    Path("r_02.npy").write_bytes(whole[:100])
    assert main(STUDY) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert "1 of 3 subjects failed" in error
    assert "sub-02: r_02.npy" in error
    written = Path("runs/sub-03/metrics.json").stat().st_mtime_ns
    Path("r_02.npy").write_bytes(whole)
    assert main(STUDY) == 0
    assert Path("runs/sub-03/metrics.json").stat().st_mtime_ns == written
    assert metrics_of("runs/sub-02")["data"]["n_voxels"] == 5

    assert main([*STUDY, "features=pixels"]) == 1
    assert "made with another features" in capsys.readouterr().err
    assert main([*STUDY, "features=pixels", "subject=[01]", "overwrite=true"]) == 0
    assert metrics_of("runs/sub-01")["model"]["features"]["class"] == "Pixels"


def test_data_of_one_subject_are_no_study(capsys):
    assert main([*STUDY[:3], "data.responses=r_01.npy", "subject=all"]) == 1
    assert "put {subject} in their paths" in capsys.readouterr().err


@pytest.mark.slow
def test_a_launcher_gives_each_subject_a_job():
    launcher = ["-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    assert main([*STUDY, *launcher, "features=gabor,pixels"]) == 0
    found = brainenc.group("runs/*/*")
    assert (list(found.summary["models"]), found.pairs[0]["n_subjects"]) == (["gabor", "pixels"], 3)
    assert Path("runs/1_pixels/sub-03/report.html").exists()
    assert main([*STUDY, *launcher, "out=one"]) == 0
    assert metrics_of("one/sub-02")["overall"] == metrics_of("runs/0_gabor/sub-02")["overall"]


def test_a_study_in_python(images):
    def broken():
        raise KeyError("betas")

    subjects = {
        "a": Dataset(images, np.load("r_01.npy")),
        "b": broken,
        "c": lambda: Dataset(images, np.load("r_03.npy")),
    }
    model = EncodingModel(GaborPyramid(), Ridge())
    for skipped in ([], ["a", "c"]):
        with pytest.warns(BrainencWarning, match="b failed: KeyError"):
            runs = brainenc.analyse_subjects(model, subjects, "runs")
        assert (list(runs.folders), runs.skipped, list(runs.failures)) == (["a", "c"], skipped, ["b"])
    assert brainenc.open_run(runs.folders["c"]).metrics["data"]["subject"] == "c"
    assert not model.head.is_fitted
