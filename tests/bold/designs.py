"""Simulated runs with known amplitudes, for tests of what real studies bring."""

import numpy as np
from scipy import signal, stats

from brainenc.bold import Events

TR = 2.0


def response(lags, duration=1.0, shift=0.0, stretch=1.0):
    """The double gamma's response to an event, with a peak of 1."""

    def at(times):
        t = (times - shift) / stretch
        ends = t - duration / stretch
        return (stats.gamma.cdf(t, 6) - stats.gamma.cdf(ends, 6)) - (
            stats.gamma.cdf(t, 16) - stats.gamma.cdf(ends, 16)
        ) / 6

    return at(lags) / at(np.arange(0, 40, 0.05)).max()


def draw_events(rng, n_stimuli, n_showings, per_run=24, gap=8.0, duration=1.0):
    """Stimuli in a new order at each showing, with every fifth place left empty on average."""
    shown = np.concatenate([rng.permutation(n_stimuli) for _ in range(n_showings)]).reshape(-1, per_run)
    places = [np.sort(rng.choice(per_run * 5 // 4, per_run, replace=False)) for _ in shown]
    return [Events(10 + gap * where, names, duration) for where, names in zip(places, shown, strict=True)]


def runs_of(rng, events, planted, noise=0.05, times=None, **shape):
    """Percent signal change (n_volumes, n_voxels) for each run, in AR(1) noise. Stimuli are named by their rows."""
    times = np.arange(0, max(run.onsets.max() for run in events) + 24, TR) if times is None else times
    runs = []
    for run in events:
        evoked = response(times[:, None] - run.onsets, run.durations[0], **shape) @ planted[list(map(int, run.stimuli))]
        runs.append(evoked + noise * signal.lfilter([0.95], [1, -0.3], rng.standard_normal(evoked.shape), axis=0))
    return runs


def raw(runs):
    return [1000 + 10 * run for run in runs]


def mean_r(found, planted):
    return np.mean([np.corrcoef(pair)[0, 1] for pair in zip(found.T, planted.T, strict=True)])
