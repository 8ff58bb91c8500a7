import json
from pathlib import Path

import numpy as np
import pytest

import brainenc
from brainenc.cli.main import main
from tests.planted import planted_scenes

QUICK = ["features.n_categories=4", "features.n_restarts=1"]
FILES = ["data=arrays", "data.stimuli=labels.csv", "data.responses=r.npy"]
pytestmark = pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")


def write_labels(name, counts):
    rows = [f"s{k},<b>thing {j}" for k, scene in enumerate(counts) for j in np.repeat(range(24), scene.astype(int))]
    Path(name).write_text("\n".join(["scene,object", *rows]))


@pytest.fixture(autouse=True)
def counts(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts, mixtures, _ = planted_scenes(rng, 150)
    responses = mixtures @ rng.standard_normal((4, 12)) + 0.3 * rng.standard_normal((150, 12))
    write_labels("labels.csv", counts[:120])
    write_labels("test.csv", counts[120:])
    write_labels("one.csv", counts[120:121])
    np.save("r.npy", responses[:120])
    np.save("tr.npy", responses[120:])


@pytest.mark.slow
@pytest.mark.paints
def test_labels_are_fitted_decoded_predicted_and_identified(capsys):
    test_set = ["data.test_stimuli=test.csv", "data.test_responses=tr.npy"]
    assert main(["fit", *FILES, *test_set, "features=scene_categories", *QUICK, "out=run"]) == 0
    assert "likelihood ratio" in capsys.readouterr().out
    report = Path("run/report.html").read_text()
    assert all(words in report for words in ("most probable objects", "Decoded scenes", "ROC curves", "&lt;b&gt;thing"))
    assert "<b>thing" not in report
    for name in ("one", "test"):
        assert main(["predict", "model=run", f"stimuli={name}.csv", f"out={name}.npy"]) == 0
    np.testing.assert_allclose(np.load("one.npy"), np.load("test.npy")[:1], atol=1e-5)
    assert main(["identify", "model=run", "stimuli=test.csv", "responses=tr.npy", "out=id"]) == 0
    rules = json.loads(Path("id/identification.json").read_text())["rules"]
    assert rules == json.loads(Path("run/metrics.json").read_text())["identification"]["rules"]


@pytest.mark.parametrize("features", ["lsa", "diagnostic_objects"])
def test_the_rivals_take_a_database_and_synonyms(features):
    Path("same, too.csv").write_text("<b>thing 1,<b>thing 0\n")
    options = [f"features={features}", "features.database=labels.csv", "features.synonyms=same, too.csv"]
    assert main(["fit", *FILES, *options, *QUICK * (features != "lsa"), "out=run"]) == 0
    assert len(brainenc.load("run").features.vocabulary) == 23


@pytest.mark.slow
@pytest.mark.paints
def test_a_search_over_two_subjects(capsys):
    grid = ["search.n_categories=[2,4]", "search.vocabulary_sizes=[2,24]", "features.n_restarts=1"]
    subjects = ["+subjects.a.responses=r.npy", "+subjects.b.responses=r.npy"]
    assert main(["search", *FILES[:2], *subjects, *grid, "out=s"]) == 0
    assert "features.n_categories=4 features.vocabulary_size=24" in capsys.readouterr().out
    assert len(Path("s/voxels.tsv").read_text().splitlines()) == 25
    assert Path("s/report.html").read_text().count("base64,iVBOR") == 2


@pytest.mark.slow
def test_the_real_labels_come_with_simulated_voxels(real_data, capsys):
    real_data("cocostuff")
    assert main(["fit", "data=cocostuff", "data.n_train=200", "data.n_voxels=40", *QUICK, "out=run"]) == 0
    assert "simulated" in capsys.readouterr().out
    assert "COCO-Stuff" in Path("run/report.html").read_text()


def test_a_config_without_the_later_keys_still_runs():
    assert main(["fit", *FILES, "features=lsa", "~categories", "out=run"]) == 0
