"""Volumes, voxels and events as scanners and experimenters leave them."""

import numpy as np
import pytest

from brainenc import BrainencWarning, InputError
from brainenc.bold import Events, estimate_amplitudes, estimate_trials, read_events
from brainenc.data.faulty_volumes import faulty_volumes
from tests.bold.designs import TR, draw_events, raw, response, runs_of


@pytest.fixture
def study(rng):
    events = draw_events(rng, 12, 6, duration=2.0)
    planted = rng.uniform(0.5, 3, (12, 8))
    return runs_of(rng, events, planted), events, planted


DAMAGES = {
    "empty": (60, lambda run: 0),
    "first empty": (0, lambda run: 0),
    "dark": (60, lambda run: run[60] / 2),
    "NaN": (60, lambda run: np.nan),
    "spike": (60, lambda run: run[60] * 1.12),
    "one slice lost": (60, lambda run: run[60] * (np.arange(8) > 0)),
    "padded with zeros": (slice(-10, None), lambda run: 0),
    "padded with copies": (slice(-16, None), lambda run: run[-17]),
    "noise scans": (slice(-3, None), lambda run: np.random.default_rng(0).rayleigh(20, (3, 8))),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_volumes_without_a_measurement_are_named_and_left_out(damage, study):
    runs, events, planted = study
    runs = raw(runs)
    volumes, values = DAMAGES[damage]
    runs[1][volumes] = values(runs[1])
    before = runs[1].copy()
    first = np.ravel(np.arange(len(before))[volumes])[0] + 1
    with pytest.warns(BrainencWarning, match=rf"spikes \(run 2: {first}\b"):
        found = estimate_amplitudes(runs, events, TR, hrf="canonical")
    np.testing.assert_allclose(found.amplitudes, planted, atol=0.12)
    np.testing.assert_array_equal(runs[1], before)


def test_sound_runs_have_no_faulty_volume(study, rng):
    runs, _, _ = study
    blocks = 1000 + 80 * np.convolve(np.arange(120) // 10 % 2, response(TR * np.arange(12)) / 3)[:120, None]
    sound = [runs[0], raw(runs)[0], rng.standard_t(5, (500, 30)), blocks + rng.standard_normal((120, 50)), blocks]
    assert not any(faulty_volumes(run).any() for run in [*sound, rng.poisson(0.3, (300, 6)).astype(float)[:, :3]])
    runs[0][40] += 30 * rng.standard_normal(8)  # without a baseline
    assert np.flatnonzero(faulty_volumes(runs[0])).tolist() == [40]


@pytest.mark.parametrize("estimate", [estimate_amplitudes, estimate_trials])
@pytest.mark.parametrize("value", [0, 700])
def test_a_voxel_that_one_run_missed_is_named_and_nan(estimate, value, study):
    runs, events, _ = study
    runs = raw(runs)
    runs[1][:, 3] = value
    with pytest.warns(BrainencWarning, match=r"constant in some runs only \(3,"):
        found = estimate(runs, events, TR, hrf="canonical", denoise=False)
    assert np.flatnonzero(np.isnan(found.amplitudes).any(0)).tolist() == [3]


@pytest.mark.parametrize("hrf", ["auto", "fitted", "canonical"])
@pytest.mark.parametrize(
    ("header", "column", "stimulus", "rest", "press"),
    [
        ("stim_file\ttrial_type", None, "{}\timage", "n/a\tgrey", "n/a\tleft"),
        ("stim_file\ttrial_type", "stim_file", "{}\timage", "n/a\tgrey", "n/a\tleft"),
        ("trial_type", None, "{}", "Fixation", "button press"),
        ("stim_file\ttrial_type", None, "n/a\t{}", "n/a\trest", "n/a\tresponse"),
        ("stim_file\ttrial_type", None, "{}\timage", "stimuli/fixation.png\tcross", "n/a\tleft"),
    ],
)
def test_rests_and_presses_change_neither_scale_nor_hrf(
    header, column, stimulus, rest, press, hrf, study, rng, tmp_path
):
    runs, events, _ = study
    clean = estimate_amplitudes(runs, events, TR, hrf=hrf, n_folds=None)
    listed = []
    for number, (run, shown) in enumerate(zip(runs, events, strict=True)):
        presses = rng.uniform(5, shown.onsets.max(), 40).round(2)
        late = 0 if hrf == "canonical" else 0.8
        runs[number] = run + 0.3 * response(TR * np.arange(len(run))[:, None] - presses, 0.2, late).sum(1)[:, None]
        rows = [f"{onset}\t2\t{stimulus.format(name)}" for onset, name in zip(shown.onsets, shown.stimuli, strict=True)]
        rows += [
            f"{onset + 2}\t{gap - 2}\t{rest}" for onset, gap in zip(shown.onsets, np.diff(shown.onsets), strict=False)
        ]
        rows += [f"{onset}\t0.2\t{press}" for onset in presses]
        (tmp_path / "events.tsv").write_text("\n".join([f"onset\tduration\t{header}", *rows]))
        listed.append(read_events(tmp_path / "events.tsv", column))
    found = estimate_amplitudes(runs, listed, TR, hrf=hrf, n_folds=None)
    assert found.stimuli == [*clean.stimuli, press.removeprefix("n/a\t")]
    np.testing.assert_allclose(found.amplitudes[:12], clean.amplitudes, atol=0.15)
    np.testing.assert_allclose(found.hrf, clean.hrf, atol=0.1)
    assert (found.amplitudes[12] > 0).all()


def test_events_after_a_run_that_stopped_early_are_left_out(study):
    runs, events, planted = study
    length = TR * len(runs[0])
    events[0] = Events([*events[0].onsets, length + 4], [*events[0].stimuli, "thanks"], 2)
    with pytest.warns(BrainencWarning, match="later events .1, .* are left out"):
        np.testing.assert_allclose(estimate_amplitudes(runs, events, TR, hrf="canonical").amplitudes, planted, atol=0.1)
    with pytest.raises(InputError, match="check tr"):
        estimate_amplitudes(runs, events, 1.5, hrf="canonical")


def test_onsets_in_volumes_are_told_of(study):
    runs, events, _ = study
    in_volumes = [Events((run.onsets / 2).round(), run.stimuli, 2) for run in events]
    with pytest.warns(BrainencWarning, match="as numbers of volumes would"):
        estimate_amplitudes(runs, in_volumes, TR, hrf="canonical")


def test_a_design_without_rests_is_told_of(rng):
    events = [Events(32 + 8.0 * np.arange(30), 30 * run + np.arange(30), 8) for run in range(2)]
    runs = runs_of(rng, events, np.ones((60, 2)), times=np.arange(0, 278, TR))
    with pytest.warns(BrainencWarning, match="hardly determines"):
        estimate_amplitudes(runs, events, TR, hrf="canonical")


def test_one_order_in_every_run_is_told_of(rng):
    events = draw_events(rng, 48, 3, per_run=48, gap=4)
    planted = np.ones((48, 2))
    estimate_trials(runs_of(rng, events, planted), events, TR, denoise=False)
    with pytest.warns(BrainencWarning, match="same order at every showing"):
        estimate_trials(runs_of(rng, events[:1] * 3, planted), events[:1] * 3, TR, denoise=False)
