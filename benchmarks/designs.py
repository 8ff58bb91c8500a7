"""How well each way to estimate amplitudes recovers planted ones, in simulated runs of several designs."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, stats

from benchmarks.harness import Bench, Target
from benchmarks.recordings import data_folder
from brainenc.bold import Events, estimate_amplitudes, read_events
from brainenc.core.errors import without_warnings
from brainenc.evaluation import pearson_r

TRIALS_A_RUN = 60
METHODS: dict[str, dict[str, Any]] = {
    "default": {"hrf": "auto"},
    "canonical HRF": {"hrf": "canonical"},
    "Vu et al.": {"method": "vu2011"},
}
SIMPLE = r"^((trans|rot)_[xyz](_derivative1)?(_power2)?|csf|white_matter|cosine\d+)$"


def _response(lags: np.ndarray, duration: float, shift: float) -> np.ndarray:
    """Convolve a shifted double gamma with an event, and scale its peak to 1."""

    def to_step(times: np.ndarray) -> np.ndarray:
        return stats.gamma.cdf(times - shift, 6) - stats.gamma.cdf(times - shift, 16) / 6

    fine = np.arange(0, 40, 0.05)
    peak = np.max(to_step(fine) - to_step(fine - duration))
    return (to_step(lags) - to_step(lags - duration)) / peak


def _simulated(
    rng: np.random.Generator, events: list[Events], times: list[np.ndarray], n_voxels: int, noise: float
) -> tuple[list[np.ndarray], pd.DataFrame]:
    """Make runs in AR(1) noise, whose HRFs are shifted by -1 to 1.5 s. Returns them, and the planted amplitudes."""
    names = sorted({name for of_run in events for name in of_run.stimuli})
    planted = pd.DataFrame(rng.normal(1, 0.7, (len(names), n_voxels)), names)
    runs = []
    for of_run, volumes in zip(events, times, strict=True):
        series = noise * signal.lfilter([0.95], [1, -0.3], rng.standard_normal((len(volumes), n_voxels)), axis=0)
        amplitudes = planted.loc[list(of_run.stimuli)].to_numpy()
        for first, shift in enumerate(np.linspace(-1, 1.5, 5)):
            regressors = _response(volumes[:, None] - of_run.onsets, np.median(of_run.durations), shift)
            series[:, first::5] += regressors @ amplitudes[:, first::5]
        runs.append(series)
    return runs, planted


def _recovery(
    bench: Bench,
    name: str,
    planted: pd.DataFrame,
    runs: list[np.ndarray],
    events: list[Events],
    tr: float,
    **settings: Any,
) -> float:
    """Note the mean r over voxels between the estimated and the planted amplitudes."""
    quick: dict[str, Any] = {"n_folds": None, "standard_errors": False, "device": bench.device}
    with without_warnings():
        timing = bench.timed(lambda: estimate_amplitudes(runs, events, tr, **quick, **settings))
    found = pd.DataFrame(timing.output.amplitudes, timing.output.stimuli).dropna()
    r = float(pearson_r(planted.loc[found.index].to_numpy(copy=True), found.to_numpy(copy=True)).mean())
    bench.note(name, timing, {"mean r": r})
    return r


def _by_showings(bench: Bench, rng: np.random.Generator, n_showings: int) -> Target:
    """Show stimuli for 1 s every 4 s, with a fifth of the places empty, to weak voxels."""
    n_stimuli = max(bench.sized(480, 60) // n_showings, 30)
    shown = np.concatenate([rng.permutation(n_stimuli) for _ in range(n_showings)]).reshape(-1, TRIALS_A_RUN)
    n_places = TRIALS_A_RUN * 5 // 4
    events = [Events(10 + 4 * np.sort(rng.permutation(n_places)[:TRIALS_A_RUN]), names, 1.0) for names in shown]
    times = [np.arange(0, 4 * n_places + 30, 2.0)] * len(events)
    runs, planted = _simulated(rng, events, times, bench.sized(500, 5), noise=2.5)
    r = {
        method: _recovery(bench, f"{n_showings} showings, {method}", planted, runs, events, 2.0, **settings)
        for method, settings in METHODS.items()
    }
    return Target(f"{n_showings} showings: the default's lag in r", max(r.values()) - r["default"], 0.01, True)


def _bold_moments(bench: Bench, rng: np.random.Generator) -> list[Target]:
    """Take the real events and confounds of BOLD Moments, and plant artefacts along its head's jerks."""
    if bench.is_toy or (folder := data_folder("openneuro/ds005165")) is None:
        return []
    tr = 1.75
    events = [read_events(file) for file in sorted(folder.glob("sub-*/**/*task-train*_events.tsv"))]
    events = [of_run.where(of_run.is_stimulus) for of_run in events]
    files = sorted(folder.glob("derivatives/**/*task-train*_desc-confounds_timeseries.tsv"))
    tables = [pd.read_csv(file, sep="\t").filter(regex=SIMPLE).bfill() for file in files]
    confounds = [table.to_numpy() for table in tables]
    runs, planted = _simulated(rng, events, [tr * np.arange(len(table)) for table in tables], 500, noise=0.8)
    jerks = [stats.zscore(table.filter(regex="derivative1$").to_numpy()) for table in tables]
    artefacts = [columns @ rng.standard_normal((6, 500)) / np.sqrt(6) for columns in jerks]
    ways: dict[str, dict[str, Any]] = {
        "default": {"hrf": "auto", "optional_confounds": confounds},
        "no confounds": {"hrf": "auto"},
        "all confounds": {"hrf": "auto", "confounds": confounds},
        "Vu et al., all confounds": {"method": "vu2011", "confounds": confounds},
    }
    targets = []
    for size in (0, 1, 3):
        name = f"BOLD Moments, artefacts of {size} %"
        moved = [series + size * artefact for series, artefact in zip(runs, artefacts, strict=True)]
        r = {way: _recovery(bench, f"{name}, {way}", planted, moved, events, tr, **ways[way]) for way in ways}
        targets.append(Target(f"{name}: the default's lag in r", max(r.values()) - r["default"], 0.01, True))
    return targets


def run(bench: Bench) -> list[Target]:
    rng = np.random.default_rng(0)
    targets = [_by_showings(bench, rng, n_showings) for n_showings in bench.sized((1, 2, 8, 30), (2,))]
    return targets + _bold_moments(bench, rng)
