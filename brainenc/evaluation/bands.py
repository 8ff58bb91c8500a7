"""How much each feature space of a `BandedRidge` contributes to held-out predictions.

All values are shares of the responses' sum of squares about the training mean, so a model without features scores 0.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from brainenc.core.arrays import as_responses, require_paired, to_numpy
from brainenc.core.errors import InputError
from brainenc.core.progress import track
from brainenc.evaluation.statistics import bootstrap_error
from brainenc.heads.banded_ridge import BandedRidge
from brainenc.heads.vectors import feature_rows, training_arrays

MOST_BANDS_IN_FULL = 3  # for more, only each one's unique part is found

Subset = tuple[str, ...]


@dataclass(frozen=True)
class BandSums:
    """Sums over held-out stimuli, (n_voxels,): of squares, each band's part of the gain, and each subset's gain."""

    total: np.ndarray
    shares: dict[str, np.ndarray]
    gains: dict[Subset, np.ndarray]

    @classmethod
    def of(cls, head: BandedRidge, features: Any, responses: Any, training: tuple[Any, Any, Any] | None) -> "BandSums":
        """Subsets are fitted to `training` (features, responses, groups), if it is given."""
        head.require_fitted()
        x, y = feature_rows(features, len(head.feature_mean)).detach(), as_responses(responses)
        require_paired(x.shape, y.shape)
        if y.shape[1] != head.n_voxels:
            raise InputError(f"responses have {y.shape[1]} voxels, but the head has {head.n_voxels}")
        mean = to_numpy(head.response_mean).astype(np.float64)
        measured = np.where(np.isfinite(to_numpy(y)), to_numpy(y), np.nan) - mean

        def gain(model: BandedRidge, own: torch.Tensor) -> np.ndarray:
            predicted = to_numpy(model.predict(own)) - mean
            return (predicted * (2 * measured - predicted)).sum(0)

        parts = {name: to_numpy(part).astype(np.float64) for name, part in head.band_predictions(x).items()}
        target = 2 * measured - sum(parts.values())
        shares, gains = {name: (part * target).sum(0) for name, part in parts.items()}, {}
        if training is not None and len(parts) > 1:
            seen, seen_responses = training_arrays(*training[:2])
            bands = [
                dict(zip(parts, own.split(list(head.band_widths.values()), 1), strict=True))
                for own in (feature_rows(seen, x.shape[1]), x)
            ]
            for subset in track(_subsets(tuple(parts)), "subsets"):
                widths = {name: head.band_widths[name] for name in subset}
                fewer = BandedRidge.restore(head.settings() | {"bands": widths})
                fitted, new = (torch.cat([own[name] for name in subset], 1) for own in bands)
                gains[subset] = gain(fewer.fit(fitted, seen_responses, training[2]), new)
            gains[tuple(parts)] = gain(head, x)
        return cls(np.square(measured).sum(0), shares, gains)

    @classmethod
    def pooled(cls, parts: Sequence["BandSums"]) -> "BandSums":
        def added(tables: list[dict[Any, np.ndarray]]) -> dict[Any, np.ndarray]:
            return {key: np.sum([table[key] for table in tables], 0) for key in tables[0]}

        total = np.sum([part.total for part in parts], 0)
        return cls(total, added([part.shares for part in parts]), added([part.gains for part in parts]))

    def band_shares(self) -> dict[str, np.ndarray]:
        return {name: self._share(own) for name, own in self.shares.items()}

    def partition(self) -> dict[str, np.ndarray]:
        """By inclusion and exclusion, from what the whole model loses without each set of bands."""
        names = tuple(self.shares)
        if not self.gains:
            return {}

        def loss(without: Subset) -> np.ndarray:
            return self.gains[names] - self.gains.get(tuple(name for name in names if name not in without), 0)

        regions = {f"unique_{name}": loss((name,)) for name in names}
        if len(names) > MOST_BANDS_IN_FULL:
            regions["shared"] = self.gains[names] - sum(regions.values())
        else:
            for region in (own for own in _combinations(names) if len(own) > 1):
                terms = [(-1) ** (len(region) - len(own)) * loss(own) for own in _combinations(region)]
                regions["shared_" + "+".join(region)] = np.sum(terms, 0)
        return {name: self._share(own) for name, own in regions.items()}

    def columns(self) -> dict[str, np.ndarray]:
        return {f"share_{name}": own for name, own in self.band_shares().items()} | self.partition()

    def _share(self, values: np.ndarray) -> np.ndarray:
        return values / np.where(self.total > 0, self.total, np.nan)


def band_shares(head: BandedRidge, features: Any, responses: Any) -> dict[str, np.ndarray]:
    """Each band's share (n_voxels,) of a fitted head's held-out score: the product measure of la Tour et al. (2022)."""
    return BandSums.of(head, features, responses, None).band_shares()


def partition_variance(
    head: BandedRidge, features: Any, responses: Any, test_features: Any, test_responses: Any, groups: Any = None
) -> dict[str, np.ndarray]:
    """A fitted head's held-out score, split into "unique_a", ... and "shared_a+b", ..., each (n_voxels,).

    Subsets of the bands are fitted to the head's own training set: `features`, `responses` and `groups`. With over
    three bands, all that is not unique counts as "shared". Noise can make a part negative.
    """
    head.require_fitted()
    if len(head.band_widths) < 2:
        raise InputError("variance is partitioned among 2 or more bands, but this head has 1; give it bands")
    return BandSums.of(head, test_features, test_responses, (features, responses, groups)).partition()


def summarise_bands(
    sums: BandSums, columns: dict[str, np.ndarray], regions: dict[str, np.ndarray], seed: int
) -> dict[str, Any]:
    """Each region's mean shares and parts, and its median penalties, as JSON values."""
    scored, names, parts = ~np.isnan(columns["coefficient_of_determination"]), list(sums.shares), list(sums.columns())

    def summary(members: np.ndarray) -> dict[str, Any]:
        kept = members & scored

        def statistic(how: Any, name: str) -> float:
            return float(how(columns[name][kept])) if kept.any() else np.nan

        means = {
            name: {"mean": statistic(np.mean, name), "standard_error": bootstrap_error(columns[name][kept], seed=seed)}
            for name in parts
        }
        return means | {f"penalty_{name}": {"median": statistic(np.median, f"penalty_{name}")} for name in names}

    return {
        "names": names,
        "parts": list(sums.partition()),
        "overall": summary(np.ones_like(scored)),
        "rois": {name: summary(members) for name, members in regions.items()},
    }


def _combinations(names: Subset) -> list[Subset]:
    return [own for size in range(1, len(names) + 1) for own in itertools.combinations(names, size)]


def _subsets(names: Subset) -> list[Subset]:
    """The models, other than the whole one, that a partition needs."""
    if len(names) > MOST_BANDS_IN_FULL:
        return list(itertools.combinations(names, len(names) - 1))
    return _combinations(names)[:-1]
