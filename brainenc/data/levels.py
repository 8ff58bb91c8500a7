"""Offsets and drifts of the responses: removing them run by run, and naming those that remain."""

from typing import Any

import numpy as np
from scipy import special

from brainenc.core.arrays import Array, as_responses, spaced_rows, to_numpy, varying_columns
from brainenc.core.errors import InputError, flag, warn, whole_number
from brainenc.core.memory import chunks
from brainenc.data.splits import group_codes, run_codes
from brainenc.data.time_series import has_baseline

FEWEST_TO_ZSCORE = 3  # trials in a run
FEW_TO_ZSCORE = 6
SHORTEST_RUN = 8  # groups of fewer consecutive trials are not taken for runs
SAMPLED_VOXELS = 500
LARGE_OFFSETS = 0.1  # shares of variance
LARGE_DRIFT = 0.25
DRIFT_DEGREE = 2
SURE = 1e-3  # a p-value
OTHER_SCALE = 4


def level_runs(responses: Any, runs: Any = None, *, zscore: bool = True, detrend: int | None = None) -> np.ndarray:
    """Remove each voxel's offset and drift from each run, as `data.zscore_runs` and `data.detrend` do.

    Args:
        responses: (n, n_voxels), with each run's rows in the order of time.
        runs: (n,) each row's run; by default there is one.
        zscore: whether to give each voxel a mean of 0 and a variance of 1 in each run.
        detrend: the degree of a polynomial to subtract from each run first; 0 subtracts its mean.

    Returns:
        A new array (n, n_voxels).
    """
    values = to_numpy(as_responses(responses)).copy()
    codes = None if runs is None else group_codes(runs, len(values))
    return level_in_place(values, codes, flag("zscore", zscore), detrend)


def level_in_place(
    values: np.ndarray, runs: np.ndarray | None, zscore: bool, detrend: int | None, used: np.ndarray | None = None
) -> np.ndarray:
    """Do `level_runs` in place. Only the rows marked in `used` (n,) count, and only they change."""
    if not zscore and detrend is None:
        return values
    degree = 0 if detrend is None else whole_number("detrend", detrend, minimum=0)
    runs = run_codes(runs, len(values))
    used = np.ones(len(values), bool) if used is None else used
    rows_of_runs = [np.flatnonzero((runs == run) & used) for run in np.unique(runs[used])]
    _check_lengths(min(map(len, rows_of_runs)), degree)
    for rows in rows_of_runs:
        trend = _polynomials(rows, degree)
        for voxels in chunks(values.shape[1], 32 * len(rows)):
            with np.errstate(invalid="ignore"):
                # The difference makes a constant voxel exactly 0.
                shifted = values[rows, voxels].astype(np.float64) - values[rows[0], voxels]
                level = shifted - trend @ (trend.T @ shifted)
                spread = level.std(0)
                is_varying = spread > 1e-9 * np.abs(shifted).max(0)
                divisor = np.where(is_varying, spread if zscore else 1, np.inf)
                values[rows, voxels] = level / divisor
    return values


def to_percent_in_place(values: np.ndarray, runs: np.ndarray | None, source: str) -> None:
    """Convert raw runs (n, n_voxels) to percent of each one's baseline. A voxel that any run lacks becomes 0."""
    parts = np.split(values, 1 + np.flatnonzero(np.diff(run_codes(runs, len(values)))))
    is_raw = [has_baseline(run) for run in parts]
    if any(is_raw) and not all(is_raw):
        raise InputError(
            f"{source}: run {is_raw.index(True) + 1} has a baseline and run {is_raw.index(False) + 1} none; "
            "prepare all runs alike"
        )
    is_constant = np.array([(run == run[0]).all(0) for run in parts])
    is_lacking = is_constant.any(0)
    if n_partly := np.count_nonzero(is_lacking & ~is_constant.all(0)):
        warn(f"{source}: {n_partly} voxels are constant in some runs only, as at the edge of a slab, and are left out")
    for run in parts if all(is_raw) else ():
        baseline = np.median(run, axis=0)
        is_lacking |= baseline <= 0
        with np.errstate(invalid="ignore"):
            run *= 100 / np.where(baseline > 0, baseline, np.inf)
    values[:, is_lacking] = 0


def runs_among(groups: np.ndarray | None) -> np.ndarray | None:
    """Return the groups (n,), if they are long stretches of consecutive trials, as runs are."""
    if groups is None:
        return None
    n_stretches = 1 + np.count_nonzero(np.diff(groups))
    are_whole = n_stretches == len(np.unique(groups))
    return groups if are_whole and len(groups) >= SHORTEST_RUN * n_stretches else None


def warn_of_levels(responses: Array, runs: np.ndarray | None, repeats: np.ndarray, is_time_series: bool) -> None:
    """Name offsets between `runs` (n,), and drift within them. `repeats` (n,) numbers the stimuli."""
    values = varying_columns(to_numpy(responses)[:, spaced_rows(responses.shape[1], SAMPLED_VOXELS)])
    runs = run_codes(runs, len(values))
    if not values.size:
        return
    rows_of_runs = [np.flatnonzero(runs == run) for run in range(runs.max() + 1)]
    total = np.square(values - values.mean(0)).sum(0)
    about_means = _left_by_trends(values, rows_of_runs, 0)
    about_trends = _left_by_trends(values, rows_of_runs, DRIFT_DEGREE)
    n_free = len(values) - len(rows_of_runs)

    offsets = _share_removed(total, about_means, len(rows_of_runs) - 1, n_free)
    if offsets > LARGE_OFFSETS:
        warn(
            f"the {len(rows_of_runs)} runs or files differ in their mean responses, by {offsets:.0%} of the variance; "
            "unless their stimuli cause that, remove the offsets with data.zscore_runs=true or data.detrend=0 (in "
            "Python, brainenc.data.level_runs)"
        )
    n_terms = DRIFT_DEGREE * len(rows_of_runs)
    drift = _share_removed(about_means, about_trends, n_terms, n_free - n_terms)
    is_blocked = not is_time_series and np.mean(np.diff(repeats) == 0) > 0.4  # then the stimuli change slowly too
    if drift > LARGE_DRIFT and not is_blocked:
        warn(
            f"the responses drift over the rows, by {drift:.0%} of the variance; unless the order of the stimuli "
            f"causes that, remove it with data.detrend={DRIFT_DEGREE} (in Python, brainenc.data.level_runs)"
        )


def warn_of_other_level(measured: Array, predicted: Array, training_spread: Array, subject: str) -> None:
    """Name held-out responses (n, n_voxels) that lie on another level or scale than the model's training set."""
    spread = to_numpy(training_spread)
    measured = to_numpy(measured)
    predicted = to_numpy(predicted)
    usable = np.flatnonzero(np.isfinite(measured).all(0) & np.isfinite(predicted).all(0) & (spread > 0))
    if len(measured) < SHORTEST_RUN or not len(usable):
        return
    voxels = usable[spaced_rows(len(usable), SAMPLED_VOXELS)]
    spread = spread[voxels]
    errors = measured[:, voxels] - predicted[:, voxels]
    remedy = "prepare both alike, as with data.zscore_runs=true (in Python, brainenc.data.level_runs)"
    scale = np.median(measured[:, voxels].std(0) / spread)
    distance = np.abs(errors.mean(0))
    offset = np.median(distance / spread)
    is_sure = np.median(distance - 3 * errors.std(0) / np.sqrt(len(errors))) > 0
    if scale > OTHER_SCALE or 0 < scale < OTHER_SCALE**-2:  # averaging repeats alone can shrink them several times
        warn(f"{subject} vary {scale:.2g} times as much as the training set's; if their units differ, {remedy}")
    elif offset > 1 and is_sure:
        warn(
            f"{subject} lie {offset:.2g} standard deviations off their predictions on average; if they have another "
            f"baseline than the training set, {remedy}"
        )


def _check_lengths(shortest: int, degree: int) -> None:
    if shortest < FEWEST_TO_ZSCORE + degree:
        raise InputError(
            f"a run has only {shortest} rows, and z-scoring or detrending it would leave no signal; give the runs as "
            "groups, or turn zscore_runs and detrend off"
        )
    if shortest < FEW_TO_ZSCORE + degree:
        warn(f"a run has only {shortest} rows, so its own mean and spread are poorly known; z-score longer runs")


def _polynomials(rows: np.ndarray, degree: int) -> np.ndarray:
    """Build orthonormal polynomials (len(rows), degree + 1) over the rows' places in time."""
    times = np.interp(rows, (rows[0], rows[-1] + 1e-9), (-1, 1))
    return np.linalg.qr(np.polynomial.legendre.legvander(times, degree))[0]


def _left_by_trends(values: np.ndarray, rows_of_runs: list[np.ndarray], degree: int) -> np.ndarray:
    """Compute each voxel's sum of squares about a polynomial for each run."""
    squares = np.zeros(values.shape[1])
    for rows in rows_of_runs:
        trend = _polynomials(rows, degree)
        squares += np.square(values[rows] - trend @ (trend.T @ values[rows])).sum(0)
    return squares


def _share_removed(before: np.ndarray, after: np.ndarray, n_terms: int, n_free: int) -> float:
    """Compute the mean share of variance that `n_terms` explain beyond chance; 0 if chance could give as much.

    Voxels may share all their noise, so their mean is tested as if it were one voxel's.
    """
    is_varying = before > 0
    if n_terms < 1 or n_free < SHORTEST_RUN or not is_varying.any():
        return 0.0
    left = float(np.mean(after[is_varying] / before[is_varying]))
    f_ratio = (1 - left) / n_terms / max(left / n_free, 1e-300)
    if special.fdtrc(n_terms, n_free, max(f_ratio, 0)) > SURE:
        return 0.0
    return 1 - left * (n_free + n_terms) / n_free
