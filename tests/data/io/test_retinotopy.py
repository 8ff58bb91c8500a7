import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import brainenc
from brainenc import BrainencWarning, EncodingModel, InputError
from brainenc.analysis.fitting import held_out_sets
from brainenc.cli.main import main
from brainenc.data import load_arrays, load_retinotopy
from brainenc.features import Maps
from brainenc.heads import PopulationReceptiveField
from brainenc.probing import shift_tolerance
from tests.writers import save_images, save_volume

TR = 2.0
SHAPE = (12, 16)
PLANTED = np.array([[3, 2, 1.5], [-4, -1, 2.0], [1, -3, 1.2]])  # x, y and sigma, in pixels


def sweeps(order):
    rows, columns = np.indices(SHAPE)
    bars = [
        [axis // 2 == step for step in range(8)] + [0 * axis] * 7 for axis in (rows, columns, 11 - rows, 15 - columns)
    ]
    return np.concatenate([bars[number] for number in order]).astype(np.uint8)


def evoked(apertures):
    rows, columns = np.indices(SHAPE)[..., None]
    x, y, sigma = PLANTED.T
    fields = np.exp(-((columns - 7.5 - x) ** 2 + (5.5 - rows - y) ** 2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)
    edges = TR * (np.arange(17) - 0.5)
    hrf = np.diff(stats.gamma.cdf(edges, 6) - stats.gamma.cdf(edges, 16) / 6) * 1.2
    return 5 * signal.lfilter(hrf, [1], np.tensordot(apertures, fields, 2), axis=0)


@pytest.fixture(autouse=True)
def runs(rng, tmp_path, monkeypatch):
    """Simulated, with a drift that is larger than the responses, and next to no noise."""
    monkeypatch.chdir(tmp_path)
    for run, order in enumerate(([0, 1, 2, 3], [3, 0, 2, 1]), 1):
        np.save(f"bars_run-{run}.npy", sweeps(order))
        drift = np.polynomial.legendre.legvander(np.linspace(-1, 1, 60), 3)[:, 1:] @ rng.normal(0, 3, (3, 3))
        bold = 400 * run * (1 + (evoked(sweeps(order)) + drift + 0.001 * rng.standard_normal((60, 3))) / 100)
        save_volume(f"bold_run-{run}.nii", bold.T[:, None, None], tr=TR)


def model():
    return EncodingModel(Maps(16), PopulationReceptiveField(tr=TR))


@pytest.mark.parametrize("own_files", [False, True])
def test_fields_are_recovered_under_each_runs_own_baseline_and_drift(own_files):
    data = load_retinotopy(["bars_run-2.npy", "bars_run-1.npy"], "bold_*")
    if own_files:
        np.save("all.npy", np.concatenate([np.load(f"bars_run-{run}.npy") for run in (1, 2)]))
        np.save("bold.npy", data.responses)
        np.save("runs.npy", data.runs)
        data = load_arrays("all.npy", "bold.npy", groups="runs.npy", tr=TR, detrend=3)
    voxels = brainenc.analyse(model(), data, n_folds=2).voxels
    np.testing.assert_allclose(np.c_[voxels["x"], voxels["y"], voxels["sigma"]], PLANTED, atol=0.05)
    assert voxels["coefficient_of_determination"].min() > 0.999
    # Detrending the responses alone, and not the model, leaves an error.
    assert model().fit(data.stimuli, data.responses, detect_repeats=False).head.cv_score.max() < 0.999


def test_unshifted_apertures_score_as_the_run_did():
    data = load_retinotopy("bars_*", "bold_*")
    results = brainenc.analyse(model(), data, n_folds=2)
    scores = shift_tolerance(held_out_sets(results.model, data, results.held_out), [2]).scores
    assert scores[0].min() > 0.999
    assert scores[1].max() < 0.9


def test_noise_is_not_predicted_and_shared_sequences_give_a_ceiling(rng):
    for run in (1, 2):
        noise = 100 + signal.lfilter([1], [1, -0.3], rng.standard_normal((60, 150)), axis=0)
        np.save(f"noise{run}.npy", np.c_[noise[:, :3] + 3 * evoked(sweeps([0, 1, 2, 3])), noise[:, 3:]])
    data = load_retinotopy("bars_run-1.npy", "noise*", tr=TR)
    voxels = brainenc.analyse(
        EncodingModel(Maps(16), PopulationReceptiveField(tr=TR, n_starts=1, delay=0)), data, n_folds=3
    ).voxels
    assert voxels["pearson_r"][3:].mean() < 0.04
    assert (voxels["p_value"][3:] < 0.05).mean() < 0.1
    np.testing.assert_allclose(voxels["noise_ceiling"][:3], voxels["coefficient_of_determination"][:3], atol=0.15)

    data.nuisance = np.c_[data.nuisance, rng.standard_normal(120)]
    with pytest.raises(InputError, match="each run's confounds take another part"):
        brainenc.analyse(model(), data, noise_ceiling=True)


def test_every_form_of_apertures_reads_alike():
    bars = np.load("bars_run-1.npy")
    large = np.kron(bars, np.ones((10, 10), np.uint8))
    checks = np.indices(large.shape[1:]).sum(0) % 2 * 255
    save_images(Path("screen"), np.where(large, checks, 128).astype(np.uint8), [f"{k}.png" for k in range(60)])
    np.save("last.npy", 255 * bars.transpose(1, 2, 0))
    save_volume("xy.nii", bars[:, ::-1].T[:, :, None])
    forms = {"screen": {"background": 128, "image_size": SHAPE}, "last.npy": {}, "xy.nii": {"aperture_order": "xy"}}
    for source, keys in forms.items():
        np.testing.assert_array_equal(load_retinotopy(source, "bold_*", **keys).stimuli[:60][:, 0], bars)
    assert load_retinotopy("screen", "bold_*", background=128).stimuli.shape[2:] == (48, 64)
    with pytest.warns(BrainencWarning, match="set data.aperture_order"):
        load_retinotopy("xy.nii", "bold_*")


@pytest.mark.parametrize(
    ("apertures", "message"),
    [
        (np.ones((59, 4, 5)), "has 59 apertures, but bold_run-1.nii has 60 volumes"),
        (np.zeros((60, 4, 5)), "only blank screens"),
        (-np.ones((60, 4, 5)), "negative values"),
        (np.full((60, 4, 5), np.nan), "aperture 1 holds NaN"),
        (np.ones((60, 4)), "give apertures as"),
    ],
)
def test_bad_apertures_are_named(apertures, message):
    np.save("bad.npy", apertures)
    with pytest.raises(InputError, match=f"bad.npy.*{message}"):
        load_retinotopy("bad.npy", "bold_*")


@pytest.mark.slow
def test_the_command_takes_the_tr_from_the_files_and_predicts_on_the_same_scale():
    keys = ["data=retinotopy", "data.apertures=bars_*", "data.bold=bold_*", "data.field_of_view=16"]
    assert main(["fit", *keys, "evaluation.n_folds=2", "out=run"]) == 0
    assert brainenc.load("run").head.tr == TR
    np.testing.assert_allclose(pd.read_csv("run/voxels.tsv", sep="\t")["x"], PLANTED[:, 0], atol=0.05)
    np.save("new.npy", 255 * sweeps([2, 1]))
    assert main(["predict", "model=run", "stimuli=new.npy", "out=p.npy"]) == 0
    difference = np.load("p.npy") - evoked(sweeps([2, 1]))
    np.testing.assert_allclose(difference, np.tile(difference[0], (30, 1)), atol=0.1)
    assert main(["identify", "model=run", "stimuli=bars_run-2.npy", "responses=bold_run-2.nii", "out=i"]) == 0
    assert json.loads(Path("i/identification.json").read_text())["rules"]["variance_weighted"]["accuracy"] > 0.3
