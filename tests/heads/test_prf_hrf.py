"""Receptive fields under HRFs that are not the canonical one, and volumes that are not taken mid-frame."""

import json
from pathlib import Path

import numpy as np
import pytest

import brainenc
from brainenc import BrainencWarning, EncodingModel, InputError
from brainenc.cli.main import main
from brainenc.data import load_retinotopy
from brainenc.features import Maps
from brainenc.heads import PopulationReceptiveField
from tests.bold.designs import TR, draw_events, response, runs_of
from tests.writers import save_volume

FIELDS = np.array([[3, 2, 1.0], [-3, -1, 1.5], [1, -3, 1.2], [-2, 3, 1.3]])  # x, y and sigma, in pixels


def bars():
    sweep = np.array([np.arange(16)[None].repeat(16, 0) == step for step in range(-2, 24)], np.float32)
    return np.concatenate([sweep, sweep.transpose(0, 2, 1), sweep[:, :, ::-1], sweep.transpose(0, 2, 1)[:, ::-1]])


def series(rng, start=TR / 2, **shape):
    rows, columns = np.indices((16, 16))[..., None]
    x, y, sigma = FIELDS.T
    drive = np.tensordot(bars(), np.exp(-((columns - 7.5 - x) ** 2 + (7.5 - rows - y) ** 2) / (2 * sigma**2)), 2)
    frames = TR * np.arange(len(drive))
    evoked = response(start + frames[:, None] - frames, TR, **shape) @ drive
    return evoked / evoked.max(0) + 0.01 * rng.standard_normal(evoked.shape)


def sizes(values, **options):
    head = PopulationReceptiveField(tr=TR, field_of_view=16, **options).fit(bars(), values)
    return head, head.sigma.numpy() / FIELDS[:, 2]


@pytest.mark.parametrize("stretch", [0.7, 1, 1.4])
def test_the_width_of_the_hrf_is_fitted_and_leaves_the_sizes_right(stretch, rng, tmp_path):
    values = series(rng, stretch=stretch)
    head, ratios = sizes(values)
    np.testing.assert_allclose(ratios, 1, atol=0.08)
    assert head.hrf_stretch.item() == pytest.approx(stretch, rel=0.05 * (stretch != 1))
    assert (np.abs(sizes(values, hrf="canonical")[1] - 1).mean() > 0.12) == (stretch != 1)
    fresh = PopulationReceptiveField(tr=TR, field_of_view=16)
    fresh.load_state_dict(head.state_dict())
    np.testing.assert_array_equal(fresh.predict(bars()), head.predict(bars()))


def test_a_given_hrf_is_used_and_saved(rng, tmp_path):
    np.save(tmp_path / "hrf.npy", response(TR * np.arange(16), 0.01, stretch=1.4))
    head = PopulationReceptiveField(tr=TR, hrf=tmp_path / "hrf.npy", delay=0)
    histories = head.histories(bars())
    model = EncodingModel(Maps(16), head).fit(histories, series(rng, stretch=1.4))
    np.testing.assert_allclose(head.sigma, FIELDS[:, 2], rtol=0.1)
    model.save(tmp_path / "model.h5")
    (tmp_path / "hrf.npy").unlink()
    np.testing.assert_array_equal(brainenc.load(tmp_path / "model.h5").predict(histories), model.predict(histories))
    with pytest.raises(InputError, match="hrf must be fitted, canonical, a file"):
        PopulationReceptiveField(tr=TR, hrf="spm")
    with pytest.warns(BrainencWarning, match="peaks after 20 s"):
        PopulationReceptiveField(tr=TR, hrf=response(0.5 * np.arange(60), 0.01))


def test_the_hrf_that_betas_found_is_used(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events = draw_events(rng, 12, 4, gap=10, duration=4.0)
    runs = runs_of(rng, events, rng.uniform(1, 3, (12, 6)), stretch=1.36)
    for number, (run, shown) in enumerate(zip(runs, events, strict=True)):
        np.save(f"run{number}.npy", run)
        rows = "".join(f"{onset}\t4\t{name}\n" for onset, name in zip(shown.onsets, shown.stimuli, strict=True))
        Path(f"run{number}.tsv").write_text("onset\tduration\tstim_file\n" + rows)
    assert main(["betas", "bold='run*.npy'", "events='run*.tsv'", "tr=2", "out=b"]) == 0
    head, ratios = sizes(series(rng, stretch=1.36), hrf="b")
    np.testing.assert_allclose(ratios, 1, atol=0.08)
    np.testing.assert_allclose(head.delay, 0, atol=0.15)


@pytest.mark.parametrize("start", [0, 1.6])
def test_retinotopy_follows_the_start_time_and_leaves_out_an_empty_volume(start, rng, tmp_path):
    values = 1000 + 30 * series(rng, start)
    values[50] = 0
    save_volume(tmp_path / "bold.nii", values.T.reshape(2, 2, 1, -1), tr=TR)
    (tmp_path / "bold.json").write_text(json.dumps({"StartTime": start}))
    np.save(tmp_path / "bars.npy", bars())
    with pytest.warns(BrainencWarning, match="run 1: 51"):
        dataset = load_retinotopy(tmp_path / "bars.npy", tmp_path / "bold.nii")
    voxels = brainenc.analyse(EncodingModel(Maps(16), PopulationReceptiveField(tr=TR)), dataset, n_folds=2).voxels
    np.testing.assert_allclose(voxels["delay"], 0, atol=0.1)
    np.testing.assert_allclose(voxels["sigma"], FIELDS[:, 2], rtol=0.08)


def test_one_image_size_keeps_a_wide_screen_whole(rng, tmp_path):
    save_volume(tmp_path / "bold.nii", 1000 + 30 * series(rng).T.reshape(2, 2, 1, -1), tr=TR)
    np.save(tmp_path / "bars.npy", np.pad(bars(), ((0, 0), (0, 0), (8, 8))))
    assert load_retinotopy(tmp_path / "bars.npy", tmp_path / "bold.nii", image_size=16).stimuli.shape[2:] == (8, 16)
    with pytest.warns(BrainencWarning, match="cropped"):
        load_retinotopy(tmp_path / "bars.npy", tmp_path / "bold.nii", image_size=(16, 16))
