"""What a data set holds, before anything is fitted."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import to_numpy
from brainenc.core.memory import chunks
from brainenc.core.presenting import Saveable, with_provenance
from brainenc.data.batches import batch_fingerprints, batches, fingerprints
from brainenc.data.dataset import Dataset, regions_of, voxel_labels
from brainenc.data.films import find_films
from brainenc.data.frames import ABSENT
from brainenc.data.levels import warn_of_levels
from brainenc.data.nuisance import treats_repeats_alike
from brainenc.data.splits import group_codes
from brainenc.data.stimuli import Stimuli
from brainenc.data.video.volumes import is_film, middle_frames


@dataclass(frozen=True, repr=False)
class Inspection(Saveable):
    """What a data set holds.

    Attributes:
        summary: JSON values: shapes, ranges, repeats, regions, and what is broken.
        voxels: columns (n_voxels,) of statistics of the training responses, and of each voxel's `problem`.
        dataset: that was inspected.
        provenance: how it was made.
    """

    summary: dict[str, Any]
    voxels: dict[str, np.ndarray]
    dataset: Dataset | None = None


@with_provenance
def inspect(dataset: Dataset) -> Inspection:
    """Describe a data set without fitting anything. It reads every stimulus once.

    Args:
        dataset: stimuli (n, ...) and responses (n, n_voxels), with any test set.

    Returns:
        The description.

    Example:
        >>> brainenc.inspect(Dataset(images, responses)).summary["sets"]["training"]["n_distinct"]
        60
    """
    sets = {}
    identities = {}
    repeats = {}
    statistics = {}
    for name, trials in dataset.sets.items():
        summary, identities[name] = _describe_stimuli(middle_frames(trials.stimuli) or trials.stimuli)
        if is_film(trials.stimuli):
            identities[name] = fingerprints(trials.stimuli)
        repeats[name] = identities[name] if dataset.detect_repeats else np.arange(len(trials.responses))
        warn_of_levels(trials.responses, trials.runs, repeats[name], dataset.tr is not None)
        voxels = statistics[name] = _describe_voxels(trials.responses)
        finite = np.isfinite(voxels["mean"])
        extremes = None
        if finite.any():
            extremes = [float(voxels["lowest"][finite].min()), float(voxels["highest"][finite].max())]
        sets[name] = summary | {"responses_shape": list(trials.responses.shape), "response_range": extremes}
    groups = dataset.groups
    if (films := find_films(dataset, list(identities.values()))) is not None:
        repeats = dict(zip(sets, films.moments, strict=True))
        groups = films.groups
    for name, labels in repeats.items():
        counts = np.unique(labels, return_counts=True)[1]
        sets[name] |= {"n_distinct": len(counts), "repeats": [int(counts.min()), int(counts.max())]}
    is_shared = np.isin(identities["training"], identities.get("test", [])) & dataset.detect_repeats
    broken = np.any([~np.isfinite(described["mean"]) for described in statistics.values()], 0)
    constant = (statistics["training"]["lowest"] == statistics["training"]["highest"]) & ~broken
    voxels = voxel_labels(dataset.n_voxels, dataset.rois)
    voxels |= {"problem": np.select([broken, constant], ["NaN or inf", "constant"], "")} | statistics["training"]
    summary = {
        "simulated": dataset.simulated,
        "unit": dataset.unit,
        "name": dataset.name,
        "credit": dataset.credit,
        "sets": sets,
        "n_trials_with_test_stimuli": int(is_shared.sum()),
        "n_groups": None if groups is None else int(groups.max()) + 1,
        "tr": dataset.tr,
        "field_of_view": dataset.field_of_view,
        "geometry": dataset.geometry and str(dataset.geometry),
        "ceiling_from": _ceiling_source(dataset, repeats.get("test", repeats["training"])),
        "n_voxels": dataset.n_voxels,
        "broken_voxels": np.flatnonzero(broken).tolist(),
        "constant_voxels": np.flatnonzero(constant).tolist(),
        "rois": {
            name: {
                "n_voxels": int(members.sum()),
                "n_broken": int(broken[members].sum()),
                "n_constant": int(constant[members].sum()),
            }
            for name, members in regions_of(dataset.rois).items()
        },
    }
    return Inspection(summary, voxels | dataset.voxel_columns(), dataset)


def _describe_stimuli(stimuli: Stimuli) -> tuple[dict[str, Any], np.ndarray]:
    lowest = math.inf
    highest = -math.inf
    broken = []
    blank = []
    identities = []
    for _, batch in batches(stimuli):
        values = batch.reshape(len(batch), -1)
        broken.append(to_numpy(~values.isfinite().all(1)))
        usable = values.isfinite() & (values > ABSENT / 2)
        low = torch.where(usable, values, math.inf).amin(1)
        high = torch.where(usable, values, -math.inf).amax(1)
        lowest = min(lowest, float(low.min()))
        highest = max(highest, float(high.max()))
        blank.append(to_numpy(low == high) & (values.shape[1] > 1))
        identities.append(np.array(batch_fingerprints(batch.nan_to_num()), np.int64))
    summary = {
        "stimuli_shape": list(stimuli.shape),
        "stimulus_range": [lowest, highest] if lowest <= highest else None,
        "n_labels": len(stimuli.labels or ()),
        "broken_stimuli": np.flatnonzero(np.concatenate(broken)).tolist(),
        "uniform_stimuli": np.flatnonzero(np.concatenate(blank)).tolist(),
    }
    return summary, np.concatenate(identities)


def _describe_voxels(responses: Tensor) -> dict[str, np.ndarray]:
    parts = []
    for columns in chunks(responses.shape[1], 32 * len(responses)):
        values = responses[:, columns].cpu().double()
        parts.append(torch.stack([values.mean(0), values.std(0, correction=0), values.amin(0), values.amax(0)]))
    return dict(zip(("mean", "standard_deviation", "lowest", "highest"), to_numpy(torch.cat(parts, 1)), strict=True))


def _ceiling_source(dataset: Dataset, repeats: np.ndarray) -> str | None:
    if dataset.noise_ceiling is not None:
        return "the data set"
    if dataset.standard_errors is not None:
        return "standard errors"
    nuisance = dataset.scored.nuisance
    codes = group_codes(repeats, len(repeats))
    has_repeats = 0 < codes.max() < len(codes) - 1
    return "repeats" if has_repeats and (nuisance is None or treats_repeats_alike(nuisance, codes)) else None
