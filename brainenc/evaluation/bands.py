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
from brainenc.core.memory import chunks
from brainenc.core.progress import track
from brainenc.evaluation.resampling import Resampling
from brainenc.heads.banded_ridge import BandedRidge
from brainenc.heads.vectors import feature_rows, training_arrays

MOST_BANDS_IN_FULL = 3  # for more, only each one's unique part is found
N_BLOCKS = 15  # of a test set, or of each fold

Subset = tuple[str, ...]


@dataclass(frozen=True)
class BandSums:
    """Sums over held-out stimuli: of squares, each band's part of the gain, and each subset's gain.

    Each is (n_blocks, n_voxels), for blocks of the stimuli, until it is `summed`.
    """

    total: np.ndarray
    shares: dict[str, np.ndarray]
    gains: dict[Subset, np.ndarray]

    @classmethod
    def of(
        cls,
        head: BandedRidge,
        features: Any,
        responses: Any,
        training: tuple[Any, Any, Any] | None,
        units: np.ndarray | None = None,
    ) -> "BandSums":
        """Subsets are fitted to `training` (features, responses, groups), if it is given. No block splits `units`."""
        head.require_fitted()
        x = feature_rows(features, len(head.feature_mean)).detach()
        y = as_responses(responses)
        require_paired(x.shape, y.shape)
        if y.shape[1] != head.n_voxels:
            raise InputError(f"responses have {y.shape[1]} voxels, but the head has {head.n_voxels}")
        mean = to_numpy(head.response_mean).astype(np.float64)
        measured = np.where(np.isfinite(to_numpy(y)), to_numpy(y), np.nan) - mean
        block_sums = Resampling.of(np.arange(len(y)) if units is None else units, 0, most=N_BLOCKS).block_sums

        def gain(model: BandedRidge, own: torch.Tensor) -> np.ndarray:
            predicted = to_numpy(model.predict(own)) - mean
            return block_sums(predicted * (2 * measured - predicted))

        parts = {name: to_numpy(part).astype(np.float64) for name, part in head.band_predictions(x).items()}
        target = 2 * measured - sum(parts.values())
        shares = {name: block_sums(part * target) for name, part in parts.items()}
        gains = {}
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
        return cls(block_sums(np.square(measured)), shares, gains)

    @classmethod
    def pooled(cls, parts: Sequence["BandSums"]) -> "BandSums":
        def added(tables: list[dict[Any, np.ndarray]]) -> dict[Any, np.ndarray]:
            return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}

        total = np.concatenate([part.total for part in parts])
        return cls(total, added([part.shares for part in parts]), added([part.gains for part in parts]))

    def summed(self, weights: np.ndarray | None = None, voxels: Any = slice(None)) -> "BandSums":
        """Over the blocks, as (n_voxels,); with `weights` (n_replicates, n_blocks), as (n_replicates, n_voxels)."""
        factors = np.ones(len(self.total)) if weights is None else weights
        shares = {name: factors @ values[:, voxels] for name, values in self.shares.items()}
        gains = {subset: factors @ values[:, voxels] for subset, values in self.gains.items()}
        return BandSums(factors @ self.total[:, voxels], shares, gains)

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
    return BandSums.of(head, features, responses, None).summed().band_shares()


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
    return BandSums.of(head, test_features, test_responses, (features, responses, groups)).summed().partition()


def summarise_bands(
    sums: BandSums, columns: dict[str, np.ndarray], regions: dict[str, np.ndarray], cross_validated: bool, seed: int
) -> dict[str, Any]:
    """Each region's mean shares and parts, with errors from resampling the blocks, and its median penalties."""
    scored = ~np.isnan(columns["coefficient_of_determination"])
    names = list(sums.shares)
    whole = sums.summed()
    resampling = Resampling.of(np.arange(len(sums.total)), seed, cross_validated, most=len(sums.total))

    def summary(members: np.ndarray) -> dict[str, Any]:
        kept = np.flatnonzero(members & scored)

        def statistic(how: Any, name: str) -> float:
            return float(how(columns[name][kept])) if len(kept) else np.nan

        replicates = {name: np.zeros(len(resampling.weights)) for name in whole.columns()}
        for part in chunks(len(kept), 16 * len(resampling.weights) * (len(replicates) + len(sums.gains))):
            for name, values in sums.summed(resampling.weights, kept[part]).columns().items():
                replicates[name] += values.sum(1) / len(kept)
        means = {
            name: {
                "mean": statistic(np.mean, name),
                "standard_error": resampling.error(values) if len(kept) else np.nan,
            }
            for name, values in replicates.items()
        }
        return means | {f"penalty_{name}": {"median": statistic(np.median, f"penalty_{name}")} for name in names}

    return {
        "names": names,
        "parts": list(whole.partition()),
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
