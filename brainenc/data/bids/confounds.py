"""fMRIPrep's tables of confounds, by the strategies that nilearn names, and the volumes to leave out."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Self

import numpy as np

from brainenc.core.errors import InputError, first_few, one_of, optional, positive_number, warn
from brainenc.data.bids.naming import read_json
from brainenc.data.bids.runs import BidsRun, BidsRuns
from brainenc.data.io.tables import Table

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
TISSUES = ("csf", "white_matter")
# Each strategy's signals that come with their derivatives and squares, and those that come alone.
SIGNALS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "simple": (MOTION, TISSUES),
    "scrubbing": (MOTION + TISSUES, ()),
    "compcor": (MOTION, ()),
    "ica_aroma": ((), TISSUES),
}
STRATEGIES = (*SIGNALS, "none")
DISPLACEMENT = "framewise_displacement"
EARLY_HEADINGS = dict(zip(("x", "y", "z", "rotx", "roty", "rotz"), MOTION, strict=True)) | {
    "whitematter": "white_matter",
    "stddvars": "std_dvars",
    "framewisedisplacement": DISPLACEMENT,
}
LARGEST_DVARS = 1.5  # standardised
SHORTEST_STRETCH = 5  # volumes that scrubbing keeps between two outliers
MANY_CENSORED = 1 / 3
FEWEST_FREE_VOLUMES = 10


@dataclass(frozen=True)
class RunConfounds:
    """`named` is (n_volumes, n_confounds), and the others (n_volumes,). `displacement` is in mm, or NaN."""

    named: np.ndarray
    is_dummy: np.ndarray
    is_censored: np.ndarray
    displacement: np.ndarray

    @property
    def is_left_out(self) -> np.ndarray:
        return self.is_dummy | self.is_censored

    def with_columns(self, columns: np.ndarray) -> Self:
        if len(columns) != len(self.named):
            raise InputError(
                f"a run has {len(self.named)} volumes, and needs as many rows of confounds; got {len(columns)}"
            )
        return replace(self, named=np.hstack([self.named, columns]))

    @property
    def regressors(self) -> np.ndarray:
        return np.hstack([self.named, self.spikes])

    @property
    def spikes(self) -> np.ndarray:
        """A column for each volume that is left out, which takes it out of any fit and keeps the others' times."""
        return np.eye(len(self.named))[:, self.is_left_out]


def read_run_confounds(
    found: BidsRuns,
    lengths: Sequence[int],
    strategy: str | None,
    max_displacement: float | None,
    are_optional: bool = False,
) -> list[RunConfounds]:
    """Read the confounds of runs of these `lengths`. By default the strategy is "simple", or "none" without tables.

    If they `are_optional` in the fit, a run may lack them, and they use up no volumes.
    """
    limit = optional(positive_number, "max_displacement", max_displacement)
    lacking = [run.name for run in found.runs if run.confounds is None]
    chosen = strategy_for(found, strategy)
    if lacking and chosen != "none" and not are_optional:
        raise InputError(
            f"{first_few(lacking)} in {found.folder} has no table of confounds; add it, or set strategy=none"
        )
    if lacking:
        warn(f"{first_few(lacking)} in {found.folder} has no table of confounds, so no volume is censored for motion")
    return [_of_run(run, length, chosen, limit, are_optional) for run, length in zip(found.runs, lengths, strict=True)]


def strategy_for(found: BidsRuns, strategy: str | None) -> str:
    if strategy is not None:
        return one_of("strategy", strategy, STRATEGIES)
    return "simple" if any(run.confounds for run in found.runs) else "none"


def _of_run(run: BidsRun, n_volumes: int, strategy: str, limit: float | None, are_optional: bool) -> RunConfounds:
    path = run.confounds
    named = np.zeros((n_volumes, 0))
    nowhere = np.zeros(n_volumes, bool)
    displacement = np.full(n_volumes, np.nan)
    if path is None:
        return RunConfounds(named, nowhere, nowhere, displacement)

    table = _read(path)
    if len(table.rows) != n_volumes:
        raise InputError(
            f"{path} has {len(table.rows)} rows, but {run.bold[0].name} has {n_volumes} volumes; use both as fMRIPrep "
            "wrote them"
        )
    dummies = [name for name in table.headings if name.startswith("non_steady_state")]
    is_dummy = np.nansum(table.numbers(*dummies), 1) > 0 if dummies else nowhere
    is_censored = nowhere
    if table.find(DISPLACEMENT):
        displacement = table.numbers(DISPLACEMENT)[:, 0]
    if limit is not None:
        if np.isnan(displacement).all():
            raise InputError(f"{path} has no values of {DISPLACEMENT}; set max_displacement=null to censor nothing")
        is_censored = displacement > limit
    is_kept = ~is_dummy
    if strategy == "scrubbing":
        is_censored = _scrubbed(table, is_censored)
        is_kept &= ~is_censored
    if strategy != "none":
        try:
            named = _regressors(table, strategy, is_kept)
        except InputError as error:
            if not are_optional:
                raise
            warn(f"{error}. No confounds are fitted for this run")

    confounds = RunConfounds(named, is_dummy, is_censored & ~is_dummy, displacement)
    n_lost = int(confounds.is_left_out.sum())
    remedy = f"raise max_displacement, choose another strategy, or set exclude={run.name}"
    if n_volumes - n_lost - (0 if are_optional else named.shape[1]) < FEWEST_FREE_VOLUMES:
        raise InputError(
            f"{path}: {n_lost} censored volumes and {named.shape[1]} confounds use up its {n_volumes}; {remedy}"
        )
    if n_lost > MANY_CENSORED * n_volumes:
        warn(f"{path}: {n_lost} of {n_volumes} volumes are censored; keep the run, or {remedy}")
    return confounds


def _read(path: Path) -> Table:
    """Read a table of confounds, with the headings of early versions turned into today's."""
    table = Table.read(path, (DISPLACEMENT, "trans_x", "global_signal", "csf"))
    headings = [EARLY_HEADINGS.get(name, name) for name in table.headings]
    for early, modern in (("nonsteadystateoutlier", "non_steady_state_outlier"), ("acompcor", "a_comp_cor_")):
        headings = [name.replace(early, modern) for name in headings]
    return replace(table, headings=headings)


def _regressors(table: Table, strategy: str, is_kept: np.ndarray) -> np.ndarray:
    """Pick a strategy's columns (n_volumes, k), in the order of their names, centred on the kept volumes."""
    expanded, plain = SIGNALS[strategy]
    names = [*plain, *expanded, *(name for name in table.headings if name.startswith("cosine"))]
    names += _components(table) if strategy == "compcor" else []
    problem = f"{table.path} does not serve strategy={strategy}"
    if missing := [name for name in names if not table.find(name)]:
        raise InputError(f"{problem}, since it lacks {first_few(missing)}; choose another, or none")
    columns = dict(zip(names, table.numbers(*names).T, strict=True))
    for name in expanded:  # early versions wrote only the signals themselves
        change = np.diff(columns[name], prepend=np.nan)
        derived = {"derivative1": change, "power2": columns[name] ** 2, "derivative1_power2": change**2}
        for term, values in derived.items():
            columns[f"{name}_{term}"] = (
                table.numbers(f"{name}_{term}")[:, 0] if table.find(f"{name}_{term}") else values
            )
    values = np.stack([columns[name] for name in sorted(columns)], 1)
    if len(values) < 2 or not np.isfinite(values[1:]).all():
        raise InputError(f"{problem}, since it lacks values; mend them, or choose another strategy")
    values[0] = np.where(np.isfinite(values[0]), values[0], values[1])  # the first volume has no derivative
    return values - values[is_kept if is_kept.any() else ~is_kept].mean(0)


def _components(table: Table) -> list[str]:
    """Name the anatomical CompCor components of the combined mask of white matter and CSF."""
    names = [name for name in table.headings if name.startswith("a_comp_cor")]
    described = table.path.with_suffix(".json")
    if os.path.lexists(described):
        masks = {name: entry.get("Mask") for name, entry in read_json(described).items() if isinstance(entry, dict)}
        names = [name for name in names if masks.get(name) == "combined"]
    elif table.find("trans_x_derivative1"):  # before those, there was one mask and no sidecar
        raise InputError(f"strategy=compcor needs {described}, which is missing; add it, or choose another strategy")
    return names or ["a_comp_cor_00"]


def _scrubbed(table: Table, has_moved: np.ndarray) -> np.ndarray:
    """Mark the volumes (n_volumes,) that moved or whose signal jumped, and the short stretches between them."""
    is_outlier = has_moved | (table.numbers("std_dvars")[:, 0] > LARGEST_DVARS)
    borders = [-1, *np.flatnonzero(is_outlier), len(is_outlier)]
    for before, after in pairwise(borders) if is_outlier.any() else ():
        if after - before - 1 < SHORTEST_STRETCH:
            is_outlier[before + 1 : after] = True
    return is_outlier
