"""Noise ceilings, and the errors of amplitudes that they rest on. All data are simulated."""

import numpy as np
import pytest
from scipy import signal, stats

from brainenc import BrainencWarning
from brainenc.bold import Events, estimate_amplitudes
from brainenc.data import Dataset
from brainenc.evaluation import noise_ceiling
from tests.calibration.designs import DESIGNS, RUN_LENGTH, assert_covers, fit, quiet, runs

N_STIMULI, N_REPEATS = 60, 4
N_TRIALS = N_STIMULI * N_REPEATS
ORDERS = {
    "random": lambda rng: rng.permutation(N_TRIALS) % N_STIMULI,
    "one after the other": lambda rng: np.arange(N_TRIALS) // N_REPEATS,
    "within a run": lambda rng: (np.arange(N_TRIALS) // N_REPEATS)[(runs(N_TRIALS) + rng.random(N_TRIALS)).argsort()],
    "one order again and again": lambda rng: np.arange(N_TRIALS) % N_STIMULI,
}
every_noise = pytest.mark.parametrize("name", ["white", "shared", "drift", "offsets"])


@quiet
@every_noise
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("strength", [0, 0.7])
def test_the_ceiling_is_the_share_of_signal(rng, name, order, strength):
    """Without signal only the median can be 0, since chance values below 0 are cut off."""
    errors = []
    for _ in range(40):
        shown = ORDERS[order](rng)
        planted = strength * rng.standard_normal((N_STIMULI, 100))
        responses = planted[shown] + DESIGNS[name].noise(rng, N_TRIALS, 100)
        means = np.stack([responses[shown == stimulus].mean(0) for stimulus in range(N_STIMULI)])
        truth = planted.var(0) / (planted.var(0) + (means - planted).var(0))
        errors.append(noise_ceiling(responses, shown, runs(N_TRIALS)).numpy() - truth)
    print(f"off by {np.mean(errors):.3f} on average, and by a median of {np.median(errors):.3f}")
    assert abs(np.mean(errors) if strength else np.median(errors)) < 0.05


def test_there_is_no_ceiling_where_each_stimulus_has_its_own_run(rng):
    responses = DESIGNS["offsets"].noise(rng, 10 * RUN_LENGTH, 5)
    with pytest.warns(BrainencWarning, match="each stimulus has a run to itself"):
        assert noise_ceiling(responses, runs(len(responses)), runs(len(responses))).isnan().all()


@pytest.mark.slow
@quiet
@every_noise
@pytest.mark.parametrize("order", ["random", "one after the other"])
def test_the_error_of_the_mean_ceiling(rng, name, order):
    weights = 0.3 * rng.standard_normal((5, 30))
    training = rng.standard_normal((20, 5)), rng.standard_normal((20, 30))
    ceilings = []
    for _ in range(100):
        features = rng.standard_normal((N_STIMULI, 5))[ORDERS[order](rng)]
        responses = features @ weights + DESIGNS[name].noise(rng, N_TRIALS, 30)
        ceilings.append(fit(Dataset(*training, features, responses), 1).metrics["overall"]["noise_ceiling"])
    assert_covers(*([ceiling[key] for ceiling in ceilings] for key in ("mean", "standard_error")))


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("name", ["white", "shared"])
def test_the_monte_carlo_ceiling_is_what_the_true_model_scores(rng, name):
    weights = rng.choice([-0.7, 0.7], (5, 10))
    seen = rng.standard_normal((50, 5))
    summaries = []
    for _ in range(80):
        features = rng.standard_normal((100, 5))
        responses = 2 + features @ weights + DESIGNS[name].noise(rng, 100, 10)
        data = Dataset(seen, 2 + seen @ weights, features, responses, standard_errors=np.ones((100, 10)))
        summaries.append(fit(data, 1e-6).metrics["overall"])
    for score, truth in (("monte_carlo_ceiling", 6.45 / 7.45), ("percent_explainable_variance", 100)):
        assert_covers(*([summary[score][key] for summary in summaries] for key in ("mean", "standard_error")), truth)


@pytest.mark.parametrize("hrf", ["canonical", "fitted"])
@pytest.mark.parametrize("n_stimuli", [1, 4, 40])
@pytest.mark.parametrize("strength", [0, 0.3, 1, 4])
def test_the_errors_of_amplitudes_are_their_noise(rng, hrf, n_stimuli, strength):
    """The runs drift, and have offsets and autocorrelated noise."""
    times, n_voxels = 1.5 * np.arange(200), 400
    planted = strength * rng.normal(1, 0.5, (n_stimuli, n_voxels))
    events, series = [], []
    for _ in range(8):
        onsets, shown = 4 + 7 * np.arange(40) + rng.uniform(0, 3, 40), rng.permutation(40) % n_stimuli
        lags = times[:, None] - onsets
        response = (stats.gamma.pdf(lags, 6) - stats.gamma.pdf(lags, 16) / 6) / 0.1754
        noise = signal.lfilter([1], [1, -0.4], rng.standard_normal((200, n_voxels)), axis=0)
        drift = np.vander(np.linspace(-1, 1, 200), 3) @ rng.standard_normal((3, n_voxels))
        events.append(Events(onsets, [f"s{stimulus}" for stimulus in shown]))
        series.append(response @ planted[shown] + drift + noise)
    found = estimate_amplitudes(series, events, 1.5, hrf=hrf, n_folds=None)
    ratio = np.sqrt(np.mean(found.standard_errors**2) / np.mean((found.amplitudes - planted) ** 2))
    print(f"errors of {ratio:.2f} times the noise")
    assert 0.8 < ratio < (1.5 if hrf == "fitted" and n_stimuli == 1 else 1.2)
