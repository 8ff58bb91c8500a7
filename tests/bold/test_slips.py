"""Slips in events, confounds and runs, and designs that cannot determine an amplitude. All runs are simulated."""

import numpy as np
import pytest

from brainenc import BrainencWarning, InputError
from brainenc.bold import Events, estimate_amplitudes, read_events
from brainenc.bold.events import read_confounds_of_runs
from tests.bold.test_amplitudes import N_VOLUMES, TR, canonical, design_of, draw_events, simulate

every_hrf = pytest.mark.parametrize("hrf", ["canonical", "fitted"])


@pytest.fixture
def experiment(rng):
    events = draw_events(rng, 2)
    return events, *simulate(rng, events, 5, noise=0.05)


def amplitudes(runs, events, **options):
    return estimate_amplitudes(runs, events, TR, **{"hrf": "canonical"} | options).amplitudes


def with_more(events, onsets, names):
    return Events([*events.onsets, *onsets], [*events.stimuli, *names])


def test_duplicate_events_count_once_and_contradictions_are_refused(experiment):
    events, runs, _ = experiment
    doubled = [with_more(run, run.onsets, run.stimuli) for run in events]
    with pytest.warns(BrainencWarning, match="60 events are duplicates"):
        np.testing.assert_array_equal(amplitudes(runs, doubled), amplitudes(runs, events))
    with pytest.raises(InputError, match="lists a twice at 5 s"):
        amplitudes(runs, [Events([5, 5], ["a", "a"], [1, 2])] * 2)


def test_wrong_units_and_spellings_are_named(experiment):
    events, runs, _ = experiment
    with pytest.raises(InputError, match="not milliseconds"):
        amplitudes(runs, [Events(run.onsets, run.stimuli, np.full(30, 500)) for run in events])
    with pytest.warns(BrainencWarning) as caught:
        amplitudes(runs, [Events(run.onsets, run.stimuli, np.full(30, 100)) for run in events])
    assert "not milliseconds" in str(caught[0].message)
    with pytest.warns(BrainencWarning, match="letter case.*S00 and s00"):
        amplitudes(runs, [events[0], Events(events[1].onsets, [name.upper() for name in events[1].stimuli])])
    with pytest.raises(InputError, match="resample it"):
        amplitudes(runs, events, hrf=canonical(np.arange(0, 32, 0.1)))


def test_a_sidecar_gives_the_events_unit(tmp_path):
    (tmp_path / "task-a_run-1_events.tsv").write_text("onset\tduration\ttrial_type\n2\t500\tface\n")
    (tmp_path / "task-a_events.json").write_text('{"duration": {"Units": "ms"}}')
    events = read_events(tmp_path / "task-a_run-1_events.tsv")
    assert (events.onsets.tolist(), events.durations.tolist()) == ([2], [0.5])


def test_uneven_volumes_give_the_planted_amplitudes(experiment):
    events, runs, planted = experiment
    kept = np.flatnonzero(np.arange(N_VOLUMES) % 5 < 3)
    found = amplitudes([run[kept] for run in runs], events, volume_times=[TR * kept] * 2)
    np.testing.assert_allclose(found, planted, atol=0.15)


def test_dummy_scans_enter_neither_the_fit_nor_the_baseline(experiment):
    events, runs, _ = experiment
    clean = [1000 + run for run in runs]
    brightness = np.r_[1.5, 1.2, 1.1, np.ones(N_VOLUMES - 3)][:, None]
    with pytest.warns(BrainencWarning, match="first 3 volumes"):
        found = amplitudes([run * brightness for run in clean], events)
    np.testing.assert_allclose(found, amplitudes(clean, events), atol=0.003)


@every_hrf
@pytest.mark.parametrize("seconds_left", [0.1, 1, 2.2])
def test_a_trial_at_the_end_of_a_run_is_marked_and_harms_no_other(experiment, hrf, seconds_left):
    events, runs, _ = experiment
    late = [with_more(events[0], [TR * N_VOLUMES - seconds_left], ["z"]), events[1]]
    with pytest.warns(BrainencWarning, match="amplitudes of z are NaN"):
        found = estimate_amplitudes(runs, late, TR, hrf=hrf)
    assert np.isnan([found.amplitudes[-1], found.standard_errors[-1]]).all()
    np.testing.assert_allclose(found.amplitudes[:-1], amplitudes(runs, events, hrf=hrf), atol=0.02)
    assert (found.left_out_score > 0.9).all()


@every_hrf
def test_stimuli_that_always_come_together_are_marked_and_harm_no_other(experiment, hrf):
    events, runs, _ = experiment
    twins = [with_more(run, run.onsets[np.array(run.stimuli) == "s05"], ["z"] * 5) for run in events]
    with pytest.warns(BrainencWarning, match="amplitudes of s05, z cannot be estimated"):
        found = amplitudes(runs, twins, hrf=hrf)
    assert np.isnan(found[5:]).all()
    np.testing.assert_allclose(found[:5], amplitudes(runs, events, hrf=hrf)[:5], atol=1e-4)


def test_confounds_that_follow_the_events_are_named(experiment, rng):
    events, runs, _ = experiment
    names = sorted(set(events[0].stimuli))
    common = [design_of(run, names).sum(1, keepdims=True) + rng.normal(0, 0.1, (N_VOLUMES, 1)) for run in events]
    with pytest.warns(BrainencWarning, match="confounds follow the events"):
        amplitudes(runs, events, confounds=common)


def test_a_run_may_lack_the_confounds_that_only_some_runs_need(tmp_path):
    files = [tmp_path / "a.tsv", tmp_path / "b.tsv"]
    files[0].write_text("trans_x\tmotion_outlier00\tcsf\n0.1\t0\t3.5\n0.2\t1\t4.5\n0.4\t0\t2.5\n")
    files[1].write_text("white_matter\ttrans_x\n1.5\t0.3\n2.5\t0.1\n0.5\t0.2\n")
    first, second = read_confounds_of_runs(files, ["trans_*", "motion_outlier*"])
    np.testing.assert_allclose(first, [[0.1, 0], [0.2, 1], [0.4, 0]])
    np.testing.assert_allclose(second, [[0.3], [0.1], [0.2]])
    with pytest.raises(InputError, match=r"b\.tsv has no column csf"):
        read_confounds_of_runs(files, ["csf"])
