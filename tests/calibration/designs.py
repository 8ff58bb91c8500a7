"""Simulated experiments whose noise breaks the usual assumptions, and the verdicts on tests and errors.

Each verdict prints what it measured: see `pytest tests/calibration -rP`.
"""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import signal, stats

from brainenc import EncodingModel, analyse
from brainenc.data import Dataset
from brainenc.features import Precomputed
from brainenc.heads import Ridge

RUN_LENGTH, BLOCK_LENGTH = 20, 10
UNLUCKY = 0.001  # how often a sound statistic may fail a verdict

# These designs are meant to draw the warnings on drift and offsets, which have tests of their own.
quiet = pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")


@dataclass(frozen=True)
class Design:
    """Shares of the noise's variance. `blocked` stimuli resemble their neighbours."""

    shared: float = 0
    drift: float = 0
    offsets: float = 0
    blocked: bool = False

    def noise(self, rng, n, n_voxels):
        """Of unit variance. The last column before mixing is the part that all voxels share."""
        shape = (n, n_voxels + 1)
        slow = signal.lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], rng.standard_normal((n + 100, shape[1])), axis=0)
        of_runs = rng.standard_normal(shape)[runs(n)]
        white = np.sqrt(1 - self.drift - self.offsets) * rng.standard_normal(shape)
        series = white + np.sqrt(self.drift) * slow[100:] + np.sqrt(self.offsets) * of_runs
        return np.sqrt(1 - self.shared) * series[:, :-1] + np.sqrt(self.shared) * series[:, -1:]

    def features(self, rng, n, n_features):
        values = rng.standard_normal((n, n_features))
        of_blocks = rng.standard_normal((n, n_features))[np.arange(n) // BLOCK_LENGTH]
        return 0.6 * values + 0.8 * of_blocks if self.blocked else values


DESIGNS = {
    "white": Design(),
    "shared": Design(shared=0.5),
    "drift": Design(shared=0.3, drift=0.5),
    "offsets": Design(shared=0.3, offsets=0.5),
    "blocked, drift": Design(shared=0.3, drift=0.5, blocked=True),
    "blocked, offsets": Design(shared=0.3, offsets=0.5, blocked=True),
}
every_design = pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
# For the tests that fit hundreds of models.
chosen_cases = pytest.mark.parametrize(
    ("design", "scheme"),
    [
        pytest.param(DESIGNS[name], scheme, id=f"{scheme}: {name}")
        for scheme, names in (
            ("test set", DESIGNS),
            ("folds", ("shared", "drift", "blocked, offsets")),
            ("runs", ("offsets", "blocked, drift")),
        )
        for name in names
    ],
)


def runs(n):
    return np.arange(n) // RUN_LENGTH


def dataset(features, responses, scheme, **options):
    """The scheme is "test set", for the second half; "folds"; or "runs", for folds of whole runs."""
    n = len(features)
    if scheme == "test set":
        return Dataset(features[: n // 2], responses[: n // 2], features[n // 2 :], responses[n // 2 :], **options)
    return Dataset(features, responses, groups=runs(n) if scheme == "runs" else None, **options)


def fit(data, alphas=None, **options):
    return analyse(EncodingModel(Precomputed(), Ridge(alphas)), data, **options)


def assert_level(p_values, level=0.05):
    """For independent tests of true null hypotheses. A test that was declined, with NaN, is no false alarm."""
    alarms = np.asarray(p_values) < level
    print(f"{alarms.mean():.2%} of {alarms.size} below {level}")
    assert alarms.sum() <= stats.binom.isf(UNLUCKY, alarms.size, level)


def assert_covers(values, errors, truth=None, widest=2.0):
    """1.96 errors must reach the truth, by default the values' mean, 95 % of the time, and not by being huge."""
    values, errors = np.asarray(values), np.asarray(errors)
    deviations = values - (values.mean(0) if truth is None else truth)
    misses = ~(np.abs(deviations) <= 1.96 * errors)
    width = np.sqrt(np.mean(errors**2) / np.mean(deviations**2))
    print(f"{1 - misses.mean():.1%} of {misses.size} covered, by errors of {width:.2f} times the spread")
    assert misses.sum() <= stats.binom.isf(UNLUCKY, misses.size, 0.05)
    assert width < widest
