"""The design with a column for every trial, under each HRF of a library."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from brainenc.bold.design import Basis, orthonormal, run_design
from brainenc.bold.estimability import BARELY_SEEN, SMALLEST_EIGENVALUE, warn_of_absorbed_mean, whole_squares
from brainenc.bold.events import Events
from brainenc.bold.runs import Runs
from brainenc.core.errors import InputError, first_few, warn
from brainenc.solvers.glm.separable import RunDesign


@dataclass(frozen=True)
class TrialDesign:
    """Trials are in the order of their runs and onsets.

    Attributes:
        columns: for each run, (n_hrfs, n_volumes, n_trials). An event of the median duration peaks at 1.
        nuisances: for each run, an orthonormal (n_volumes, p), which takes the conditions without an image too.
        precision: (n_trials,) of each least-squares amplitude, up to a factor; 0 if it cannot be determined.
    """

    stimuli: list[str]
    runs: np.ndarray
    onsets: np.ndarray
    columns: list[Tensor]
    nuisances: list[Tensor]
    precision: np.ndarray
    is_determined: np.ndarray

    @classmethod
    def of(cls, runs: Runs, library: Basis, usual: int, is_penalised: bool) -> Self:
        """Build the design of single trials, and check it under the `usual` HRF of the library."""
        trials = [_trials(events, number) for number, events in enumerate(runs.events)]
        hrf = np.eye(len(library.functions))[usual]
        designs = []
        precision = []
        is_determined = []
        for of_run, times, nuisance in zip(trials, runs.times, with_other_conditions(runs, library), strict=True):
            each = Events(of_run.onsets, np.arange(len(of_run.onsets)), of_run.durations)
            numbers = {name: number for number, name in enumerate(each.stimuli)}
            designs.append(run_design(each, numbers, times, library, nuisance))
            seen, precise = _what_is_seen(designs[-1], hrf, whole_squares([each], numbers, library, hrf, runs.tr))
            is_seen = (seen > BARELY_SEEN) & ~_is_simultaneous(of_run)
            is_determined.append(is_seen if is_penalised else is_seen & (precise > 0))
            precision.append(precise * is_seen)
        warn_of_absorbed_mean(
            [(design.columns.numpy() @ hrf).sum(1) for design in designs],
            runs,
            [design.nuisance.numpy() for design in designs],
        )

        peaks = torch.from_numpy(runs.typical_responses(library)[1].max(0))
        design = cls(
            stimuli=[name for of_run in trials for name in of_run.stimuli],
            runs=np.repeat(np.arange(len(trials)), [len(of_run.onsets) for of_run in trials]),
            onsets=np.concatenate([of_run.onsets for of_run in trials]),
            columns=[(design.columns / peaks).permute(2, 0, 1).contiguous() for design in designs],
            nuisances=[design.nuisance for design in designs],
            precision=np.concatenate(precision),
            is_determined=np.concatenate(is_determined),
        )
        design._tell_of_undetermined()
        return design

    def _tell_of_undetermined(self) -> None:
        cause = (
            "they come together with others, or are too dense without a ridge, or their volumes are censored or missing"
        )
        if not self.is_determined.any():
            raise InputError(f"no trial's amplitude can be estimated: {cause}; merge or remove events")
        if len(lost := np.flatnonzero(~self.is_determined)):
            listed = first_few((f"run {self.runs[trial] + 1} at {self.onsets[trial]:g} s" for trial in lost), 3)
            warn(f"the amplitudes of {len(lost)} trials ({listed}) are NaN: {cause}")


def _trials(events: Events, number: int) -> Events:
    """Pick a run's events that show an image, in the order of their onsets."""
    rows = [row for row in np.argsort(events.onsets, kind="stable") if events.stimuli[row] not in events.others]
    if not rows:
        raise InputError(f"run {number + 1} has only conditions without an image; leave it out")
    return events.where(rows)


def with_other_conditions(runs: Runs, library: Basis) -> list[np.ndarray]:
    """Add the conditions without an image to each run's nuisance basis, with any HRF that the library spans."""
    shapes = library.principal_shapes()
    nuisances = []
    for events, times, basis in zip(runs.events, runs.times, runs.nuisances, strict=True):
        nuisances.append(orthonormal(np.hstack([basis, _other_conditions(events, times, shapes)])))
        if nuisances[-1].shape[1] >= len(times):
            raise InputError(f"drift, confounds and other conditions explain all {len(times)} volumes of a run")
    return nuisances


def _other_conditions(events: Events, times: np.ndarray, shapes: Basis) -> np.ndarray:
    """Build regressors of length 1 (n_volumes, n_shapes * n_conditions) for the conditions without an image."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys(events.stimuli))}
    is_other = torch.from_numpy(np.isin(list(numbers), list(events.others)))
    if not is_other.any():
        return np.zeros((len(times), 0))
    columns = run_design(events, numbers, times, shapes, np.zeros(0)).columns[:, is_other].flatten(1)
    return torch.nn.functional.normalize(columns, dim=0).numpy()


def _is_simultaneous(trials: Events) -> np.ndarray:
    timing = np.stack([trials.onsets, trials.durations], 1).round(2)
    _, kinds, counts = np.unique(timing, axis=0, return_inverse=True, return_counts=True)
    return counts[kinds.ravel()] > 1


def _what_is_seen(design: RunDesign, hrf: np.ndarray, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the share of each trial's response that the nuisance terms leave, and its least-squares precision."""
    nuisance = design.nuisance.numpy()
    columns = design.columns.numpy() @ hrf
    columns = columns - nuisance @ (nuisance.T @ columns)
    gram = columns.T @ columns
    sizes, directions = np.linalg.eigh(gram)
    is_null = sizes <= SMALLEST_EIGENVALUE * sizes[-1]
    is_open = np.square(directions[:, is_null]).sum(1) > 1e-6
    variances = np.square(directions[:, ~is_null]) @ (1 / sizes[~is_null])
    return gram.diagonal() / whole, 1 / np.where(is_open, np.inf, variances)
