"""Which amplitudes a design determines, and how much of the signal its nuisance terms take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from brainenc.bold.design import Basis
from brainenc.bold.events import Events
from brainenc.bold.runs import Runs
from brainenc.core.errors import InputError, first_few, warn
from brainenc.solvers.glm.separable import RunDesign

# Shares of the sum of squares that a stimulus's whole responses would have.
NEGLIGIBLE = 1e-3
BARELY_SEEN = 0.05
SMALLEST_EIGENVALUE = 1e-7  # of the largest
MOST_INFLATION = 100  # of an amplitude's variance, against that of the median stimulus
MOSTLY_ABSORBED = 0.75
HALF_ABSORBED = 0.5
NEARLY_ALL_ABSORBED = 0.9
MOST_USUAL_INFLATION = 50  # of the median amplitude's variance, against that of events that stand alone
LEAST_CONTRAST = 0.002  # the share of the common response that drift must leave
NO_REST = (
    "the design hardly determines the amplitudes: with so few rests between the events they trade off against each "
    "other and against the drift; lower drift_degree, or compare only their differences"
)
TIME_STEP = 0.25  # seconds


@dataclass(frozen=True)
class Estimability:
    """`is_determined` is (n_stimuli,). In `designs`, the columns that add nothing to the others are zeros."""

    designs: list[RunDesign]
    is_determined: np.ndarray


def whole_squares(
    events: Sequence[Events], numbers: dict[str, int], basis: Basis, hrf: np.ndarray, tr: float
) -> np.ndarray:
    """Compute each stimulus's sum of squares (n_stimuli,), as if its responses had been measured to their end."""
    durations, kinds = np.unique(np.concatenate([run.durations for run in events]).round(2), return_inverse=True)
    squares = np.empty(len(durations))
    for kind, duration in enumerate(durations):
        lags = np.arange(0, basis.length + duration, TIME_STEP)
        response = basis.responses(lags, np.full(len(lags), duration)) @ hrf
        squares[kind] = response @ response * TIME_STEP / tr
    stimuli = [numbers[name] for run in events for name in run.stimuli]
    return np.bincount(stimuli, squares[kinds], len(numbers))


def examine(designs: Sequence[RunDesign], hrf: np.ndarray, whole: np.ndarray, names: list[str]) -> Estimability:
    """Find the stimuli whose amplitudes the design cannot determine, and warn of them.

    `whole` are the `whole_squares`.
    """
    n_stimuli = len(names)
    gram = np.zeros((n_stimuli, n_stimuli))
    seen = np.zeros(n_stimuli)
    varying = np.zeros(n_stimuli)
    for design in designs:
        stimuli = design.stimuli.numpy()
        nuisance = design.nuisance.numpy()
        regressors = design.columns.numpy() @ hrf / np.sqrt(whole[stimuli])
        left = regressors - nuisance @ (nuisance.T @ regressors)
        gram[np.ix_(stimuli, stimuli)] += left.T @ left
        seen[stimuli] += np.square(regressors).sum(0)
        varying[stimuli] += np.square(regressors - regressors.mean(0)).sum(0)

    is_dropped = (seen < NEGLIGIBLE) | (gram.diagonal() < SMALLEST_EIGENVALUE * seen)
    is_open = is_dropped.copy()
    variances = np.full(n_stimuli, np.inf)
    if len(kept := np.flatnonzero(~is_dropped)):
        sizes, directions = np.linalg.eigh(gram[np.ix_(kept, kept)])
        is_null = sizes <= SMALLEST_EIGENVALUE * sizes[-1]
        is_open[kept] = np.square(directions[:, is_null]).sum(1) > 1e-6
        is_dropped[kept[_dependent(directions[:, is_null])]] = True
        variances[kept] = np.square(directions[:, ~is_null]) @ (1 / sizes[~is_null])
    if is_open.all():
        raise InputError(
            f"the amplitudes of {first_few(names)} cannot be estimated: they always occur together, or with a "
            "confound, or outside their runs; remove or merge those events"
        )

    is_cut_off = seen < BARELY_SEEN
    is_confounded = ~is_cut_off & (is_open | (variances > MOST_INFLATION * np.median(variances[~is_open])))
    is_determined = ~is_cut_off & ~is_confounded
    is_absorbed = is_determined & (gram.diagonal() < (1 - MOSTLY_ABSORBED) * varying)
    listed = np.array(names)
    if is_cut_off.any():
        warn(
            f"the amplitudes of {first_few(listed[is_cut_off])} are NaN: their responses lie almost wholly outside "
            "their runs, as after the last volume"
        )
    if is_confounded.any():
        warn(
            f"the amplitudes of {first_few(listed[is_confounded])} cannot be estimated, and are NaN: their events "
            "always come with others, or with drift or a confound; merge or remove them"
        )
    if is_absorbed.any():
        warn(
            f"drift and confounds absorb over {MOSTLY_ABSORBED:.0%} of the responses to "
            f"{first_few(listed[is_absorbed])}, so those amplitudes are noisy; lower drift_degree, or use fewer "
            "confounds"
        )
    if is_determined.any() and np.median(variances[is_determined]) > MOST_USUAL_INFLATION:
        warn(NO_REST)
    return Estimability([_without(design, is_dropped) for design in designs], is_determined)


def warn_of_absorbed_mean(summed: Sequence[np.ndarray], runs: Runs, nuisances: Sequence[np.ndarray]) -> None:
    """Warn of whatever takes away the response that all stimuli share, as the global signal does.

    For each run, `summed` (n_volumes,) is that response, and `nuisances` are its own with any other conditions.
    """

    def left_by(bases: Sequence[np.ndarray]) -> float:
        """Sum the squares that these terms leave, as if they took nothing by chance."""
        total = 0.0
        for response, basis, drift in zip(summed, bases, runs.drifts, strict=True):
            by_chance = (len(basis) - basis.shape[1]) / (len(basis) - drift.shape[1])
            total += np.square(response - basis @ (basis.T @ response)).sum() / by_chance
        return total

    after_drift, after_confounds, after_all = map(left_by, (runs.drifts, runs.nuisances, nuisances))
    if after_confounds < (1 - HALF_ABSORBED) * after_drift:
        warn(
            f"the confounds follow the events, and absorb {1 - after_confounds / after_drift:.0%} of their common "
            "response; leave out those that hold signal, such as global_signal, or slow cosines"
        )
    elif after_all < (1 - NEARLY_ALL_ABSORBED) * after_confounds:
        others = first_few(sorted({name for of_run in runs.events for name in of_run.others}))
        warn(f"the conditions {others} follow the stimuli closely, so the amplitudes' mean is poorly determined")
    if after_drift < LEAST_CONTRAST * sum(np.square(response).sum() for response in summed):
        warn(NO_REST)


def _dependent(null_space: np.ndarray) -> np.ndarray:
    """Pick k stimuli to drop so that the others are independent, given the design's null space (n_stimuli, k)."""
    from scipy.linalg import qr  # slow to load

    if not null_space.size:
        return np.zeros(0, np.int64)
    return qr(null_space.T, mode="r", pivoting=True)[1][: null_space.shape[1]]


def _without(design: RunDesign, is_dropped: np.ndarray) -> RunDesign:
    is_kept = torch.from_numpy(~is_dropped)[design.stimuli]
    return replace(design, columns=design.columns * is_kept[:, None]) if is_dropped.any() else design
