import numpy as np
import pytest
from scipy import signal

import brainenc
from brainenc import BrainencWarning, EncodingModel
from brainenc.data import Dataset, StimulusHistories
from brainenc.data.films import find_moments
from brainenc.features import Delayed, Precomputed
from brainenc.heads import Ridge

DELAYS = [1, 2]
N_VOXELS = 60


def smooth(rng, *shape):
    return signal.lfilter([0.8], [1, -0.6], rng.standard_normal(shape), axis=0)


def showings(rng, films, order):
    """Simulated runs of the films in this order, with as much noise as signal."""
    frames = np.concatenate([films[number][0] for number in order])
    signals = np.concatenate([films[number][1] for number in order])
    runs = np.repeat(np.arange(len(order)), len(films[0][0]))
    return StimulusHistories(frames, DELAYS, runs), signals + smooth(rng, *signals.shape), runs


@pytest.fixture
def films(rng):
    """Their signal is unrelated to their features, so only a model that has seen a film can predict it."""
    return [(rng.standard_normal((100, 150)), smooth(rng, 100, N_VOXELS)) for _ in range(3)]


def analysed(stimuli, responses, runs, **keys):
    data = Dataset(stimuli, responses, runs=runs, tr=2, detect_repeats=False, **keys)
    return brainenc.analyse(EncodingModel(Delayed(Precomputed(), DELAYS), Ridge()), data)


@pytest.mark.slow
@pytest.mark.parametrize("order", [[0, 0, 0], [0, 1, 0, 1], [0, 1, 2, 2, 1, 0]])
def test_a_film_stays_on_one_side_and_gives_the_planted_ceiling(films, order, rng):
    shown = showings(rng, films, order)
    results = analysed(*shown)
    n_showings = order.count(0)
    assert results.voxels["pearson_r"].mean() < 0.02
    assert results.voxels["noise_ceiling"].mean() == pytest.approx(n_showings / (n_showings + 1), abs=0.04)
    assert results.metrics["data"]["n_scored_stimuli"] == 100 * len(set(order))
    assert analysed(*shown, detect_films=False).voxels["pearson_r"].mean() > 0.1


def test_inspect_knows_of_films(films, rng):
    stimuli, responses, runs = showings(rng, films, [0, 1, 2, 0])
    summary = brainenc.inspect(Dataset(stimuli, responses, runs=runs, tr=2, detect_repeats=False)).summary
    assert (summary["ceiling_from"], summary["n_groups"]) == ("repeats", 3)
    assert (summary["sets"]["training"]["n_distinct"], summary["sets"]["training"]["repeats"]) == (300, [1, 2])


def test_noise_has_no_ceiling(films, rng):
    stimuli, responses, runs = showings(rng, films, [0, 1, 0, 1, 0, 1])
    assert analysed(stimuli, smooth(rng, *responses.shape), runs).voxels["noise_ceiling"].mean() < 0.1


@pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")
@pytest.mark.parametrize(
    ("training", "message", "is_remembered"),
    [([0, 1, 2], "100 training volumes show a film of the test set", False), ([2, 2, 2], "100% of the scored", True)],
)
def test_a_test_film_among_the_training_runs_is_named(films, training, message, is_remembered, rng):
    test = dict(zip(("test_stimuli", "test_responses", "test_runs"), showings(rng, films, [2, 2]), strict=True))
    with pytest.warns(BrainencWarning, match=message):
        voxels = analysed(*showings(rng, films, training), **test).voxels
    assert (voxels["pearson_r"].mean() > 0.1) == is_remembered
    assert voxels["noise_ceiling"].mean() > 0.55


def test_clips_are_found_anywhere_and_blanks_and_blocks_are_no_film():
    clip = np.arange(1, 31)
    (moments,) = find_moments([(np.r_[100:140, clip, [0] * 40, 200:210, clip], None)])
    assert (moments[40:70] == moments[-30:]).all()
    assert len(set(moments)) == len(moments) - 30
    assert find_moments([(np.tile(np.repeat([0, 1, 0, 2], 10), 8), None)]) is None
