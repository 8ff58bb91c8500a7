"""Confounds that are subtracted from each voxel only as far as it shows their traces."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from brainenc.bold.design import Basis, censored, orthonormal, run_design
from brainenc.bold.events import Events
from brainenc.bold.runs import Runs, checked_confounds
from brainenc.bold.trial_design import with_other_conditions
from brainenc.core.arrays import cast_like
from brainenc.core.errors import InputError
from brainenc.core.memory import cache_chunks
from brainenc.core.progress import track
from brainenc.solvers.glm.confounds import ConfoundWeights


def without_artefacts(runs: Runs, confounds: Sequence[object] | None) -> Runs:
    """Subtract from each voxel the likely part of each run's `confounds` (n_volumes, k)."""
    if confounds is None:
        return runs
    if len(confounds) != len(runs.times):
        raise InputError(f"give optional_confounds for each of the {len(runs.times)} runs; got {len(confounds)}")
    library = Basis.library()
    shapes = library.principal_shapes()
    trials = []
    nuisances = []
    scaled = []
    for number, basis in enumerate(with_other_conditions(runs, library)):
        events = runs.events[number]
        each = Events(events.onsets, np.arange(len(events.onsets)), events.durations)
        numbers = {name: place for place, name in enumerate(each.stimuli)}
        trials.append(run_design(each, numbers, runs.times[number], Basis.canonical(), basis).columns[..., 0])
        # The trials' mean response, whatever its HRF, must not pass for an artefact.
        common = run_design(each, numbers, runs.times[number], shapes, basis).columns[:, events.is_stimulus].sum(1)
        nuisances.append(
            torch.from_numpy(orthonormal(np.hstack([basis, torch.nn.functional.normalize(common, dim=0)])))
        )
        given = checked_confounds(confounds[number], runs.series.runs[number], number)
        scaled.append(torch.from_numpy(_z_scores(given, ~censored(basis))))

    prototype = runs.series.prototype
    find_weights = ConfoundWeights(trials, nuisances, scaled, prototype)
    chunks = cache_chunks(runs.series.runs[0].shape[1], sum(map(len, runs.times)) * 4, prototype.device)
    found = [find_weights(runs.series.detrended(voxels, nuisances)[0]) for voxels in track(chunks, "confounds")]
    weights = [torch.cat(parts, 1) for parts in zip(*found, strict=True)]
    artefacts = [(cast_like(columns, prototype), of_run) for columns, of_run in zip(scaled, weights, strict=True)]
    return replace(runs, series=replace(runs.series, artefacts=artefacts))


def _z_scores(confounds: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Z-score confounds (n_volumes, k) on the volumes that count, and add zeros in case there are none."""
    centred = (confounds - confounds[is_used].mean(0)) * is_used[:, None]
    spread = centred[is_used].std(0)
    return np.column_stack([centred / np.where(spread > 0, spread, np.inf), np.zeros(len(centred))])
