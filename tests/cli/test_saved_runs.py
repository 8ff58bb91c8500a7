"""Later commands treat new files as the run treated its own. All responses are simulated."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

from brainenc.cli.main import main
from tests.writers import save_images

pytestmark = pytest.mark.usefixtures("no_report")
FIT = ["fit", "data=arrays", "features=pixels", "head.alphas=[1]", "out=run"]


@pytest.fixture(autouse=True)
def experiment(rng, tmp_path, monkeypatch):
    """Each of 20 voxels follows one pixel. The first 60 images train, and the next 30 test."""
    monkeypatch.chdir(tmp_path)
    images = rng.integers(0, 256, (120, 4, 5), dtype=np.uint8)
    return images, images.reshape(120, 20) / 100 + rng.standard_normal((120, 20))


def identification(*options):
    """By `brainenc identify`, and by the run."""
    assert main(["identify", *options, "out=id", "overwrite=true"]) == 0
    found = json.loads(Path("id/identification.json").read_text())
    expected = json.loads(Path("run/metrics.json").read_text())["identification"]
    return {key: found[key] for key in expected}, expected


@pytest.mark.parametrize("model", ["model=run", "model=run/model.h5"])
def test_identify_levels_and_masks_the_responses_as_the_run_did(experiment, rng, model):
    images, responses = experiment
    for run in range(6):
        drift = np.arange(15)[:, None] * rng.standard_normal(20)
        np.save(f"y{run}.npy", 50 * run + (1 + run) * responses[15 * run : 15 * run + 15] + drift)
    np.savez("a.npz", x=images[:60], test=images[60:90], mask=np.arange(20) % 4 > 0)
    training = ["data.stimuli=a.npz:x", "data.responses=[y0.npy,y1.npy,y2.npy,y3.npy]", "data.mask=a.npz:mask"]
    test = ["data.test_stimuli=a.npz:test", "data.test_responses=[y4.npy,y5.npy]"]
    treatment = ["data.zscore_runs=true", "data.detrend=1", "identification.n_voxels=9"]
    assert main([*FIT, *training, *test, *treatment]) == 0
    found, expected = identification(model, "stimuli=a.npz:test", "responses=[y4.npy,y5.npy]")
    assert found == expected
    assert found["n_voxels"] == 9


@pytest.mark.slow
def test_identify_takes_the_candidates_and_the_ranking_of_the_run(experiment):
    images, responses = experiment
    np.savez("a.npz", x=images[:60], y=responses[:60], test_x=images[60:90], test_y=responses[60:90])
    save_images(Path("more"), images[90:] // 2, [f"kind{k % 2}/{k}.png" for k in range(30)])
    sets = ["data.stimuli=a.npz:x", "data.responses=a.npz:y"]
    sets += ["data.test_stimuli=a.npz:test_x", "data.test_responses=a.npz:test_y"]
    choices = ["candidates=more", "match_training=true", "among_targets=false", "rank_by=training_r2", "n_voxels=8"]
    fit = ["fit", "data=arrays", "features=pixels", "head=lasso", "out=run"]
    assert main([*fit, *sets, *(f"identification.{choice}" for choice in choices)]) == 0
    found, expected = identification("model=run")
    assert found == expected
    assert identification("model=run", "run_candidates=false")[0]["set_size"] == 30 != expected["set_size"]


@pytest.mark.slow
def test_predict_unfolds_and_resizes_arrays_as_the_run_did(experiment):
    images, responses = experiment
    large = np.kron(images, np.ones((2, 2)))
    flattened = large.T.reshape(80, 120)
    np.savez("a.npz", x=flattened[:, :60], y=responses[:60], new=flattened[:, 60:], plain=large[60:])
    layout = ["data.stimulus_axis=-1", "data.image_shape=[8,10]", "data.image_order=F", "data.image_size=[4,5]"]
    assert main([*FIT, "data.stimuli=a.npz:x", "data.responses=a.npz:y", *layout]) == 0
    for name in ("new", "plain"):
        assert main(["predict", "model=run", f"stimuli=a.npz:{name}", f"out={name}.npy"]) == 0
    np.testing.assert_allclose(np.load("new.npy"), np.load("plain.npy"), atol=1e-5)
    assert np.corrcoef(np.load("new.npy").ravel(), images[60:].ravel())[0, 1] > 0.4


@pytest.mark.slow
def test_predict_and_identify_match_the_columns_of_tables(experiment):
    images, responses = experiment
    features = pd.DataFrame(images.reshape(120, 20) / 7).add_prefix("feature_")
    voxels = pd.DataFrame(responses).add_prefix("unit_")
    for name, table in (("x", features), ("y", voxels)):
        table[:60].to_csv(f"{name}.csv", index=False)
        table[60:].to_csv(f"test_{name}.csv", index=False)
        table.iloc[60:, ::-1].to_csv(f"reversed_{name}.csv", index=False)
    sets = [
        "data.stimuli=x.csv",
        "data.responses=y.csv",
        "data.test_stimuli=test_x.csv",
        "data.test_responses=test_y.csv",
    ]
    assert main(["fit", "data=arrays", "features=precomputed", *sets, "out=run"]) == 0
    for name in ("test", "reversed"):
        assert main(["predict", "model=run", f"stimuli={name}_x.csv", f"out={name}.npy"]) == 0
    np.testing.assert_array_equal(np.load("reversed.npy"), np.load("test.npy"))
    assert json.loads(Path("test.npy.json").read_text())["voxel_names"] == list(voxels)
    found, expected = identification("model=run", "stimuli=reversed_x.csv", "responses=reversed_y.csv")
    assert found == expected


@pytest.mark.slow
def test_probe_levels_given_responses_as_the_run_did(experiment):
    images, responses = experiment
    np.savez(
        "a.npz", x=images[:60], y=responses[:60], new=images[60:], plain=responses[60:], raw=9 * responses[60:] + 50
    )
    assert main([*FIT, "data.stimuli=a.npz:x", "data.responses=a.npz:y", "data.zscore_runs=true"]) == 0
    options = ["probe", "model=run", "stimuli=a.npz:new", "n_exciting=0", "n_reconstructions=0", "n_positions=4"]
    for name in ("plain", "raw"):
        assert main([*options, f"responses=a.npz:{name}", f"out={name}"]) == 0
    with h5py.File("plain/probes.h5") as plain, h5py.File("raw/probes.h5") as raw:
        np.testing.assert_allclose(*(file["shifts/coefficient_of_determination"] for file in (plain, raw)), atol=1e-5)
