"""How much each feature space of a `BandedRidge` contributes to held-out predictions.

All values are shares of the responses' sum of squares about the training mean, so a model without features scores 0.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from brainenc.core.arrays import float64_array, to_numpy
from brainenc.core.errors import InputError
from brainenc.core.memory import chunks
from brainenc.evaluation.diagnostics import Diagnostic, ScoredModel
from brainenc.evaluation.resampling import Resampling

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
        responses: Tensor,
        training_mean: Tensor,
        parts: dict[str, Tensor],
        predictions: dict[Subset, Tensor],
        units: np.ndarray | None,
    ) -> "BandSums":
        """Sum squares by block, from each band's part of the prediction and each subset's own.

        No block splits `units`.
        """
        y = to_numpy(responses)
        mean = float64_array(training_mean)
        measured = np.where(np.isfinite(y), y, np.nan) - mean
        block_sums = Resampling.of(np.arange(len(y)) if units is None else units, 0, most=N_BLOCKS).block_sums

        # A prediction p lowers the squared error by y² - (y - p)² = p (2y - p), and a band has its part of the first p.
        band_parts = {name: float64_array(part) for name, part in parts.items()}
        second_factor = 2 * measured - sum(band_parts.values())
        shares = {name: block_sums(part * second_factor) for name, part in band_parts.items()}
        gains = {}
        for subset, prediction in predictions.items():
            predicted = to_numpy(prediction) - mean
            gains[subset] = block_sums(predicted * (2 * measured - predicted))
        return cls(block_sums(np.square(measured)), shares, gains)

    @classmethod
    def pooled(cls, parts: Sequence["BandSums"]) -> "BandSums":
        def added(tables: list[dict[Any, np.ndarray]]) -> dict[Any, np.ndarray]:
            return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}

        total = np.concatenate([part.total for part in parts])
        return cls(total, added([part.shares for part in parts]), added([part.gains for part in parts]))

    def summed(self, weights: np.ndarray | None = None, voxels: slice | np.ndarray = slice(None)) -> "BandSums":
        """Sum over the blocks, to (n_voxels,); with `weights` (n_replicates, n_blocks), to (n_replicates, n_voxels)."""
        factors = np.ones(len(self.total)) if weights is None else weights
        shares = {name: factors @ values[:, voxels] for name, values in self.shares.items()}
        gains = {subset: factors @ values[:, voxels] for subset, values in self.gains.items()}
        return BandSums(factors @ self.total[:, voxels], shares, gains)

    def band_shares(self) -> dict[str, np.ndarray]:
        return {name: self._share(sums) for name, sums in self.shares.items()}

    def partition(self) -> dict[str, np.ndarray]:
        """Partition the variance by inclusion and exclusion, from what the model loses without each set of bands."""
        names = tuple(self.shares)
        if not self.gains:
            return {}

        def loss(without: Subset) -> np.ndarray:
            return self.gains[names] - self.gains.get(tuple(name for name in names if name not in without), 0)

        regions = {f"unique_{name}": loss((name,)) for name in names}
        if len(names) > MOST_BANDS_IN_FULL:
            regions["shared"] = self.gains[names] - sum(regions.values())
        else:
            for region in (bands for bands in _combinations(names) if len(bands) > 1):
                terms = [(-1) ** (len(region) - len(bands)) * loss(bands) for bands in _combinations(region)]
                regions["shared_" + "+".join(region)] = np.sum(terms, 0)
        return {name: self._share(sums) for name, sums in regions.items()}

    def columns(self) -> dict[str, np.ndarray]:
        return {f"share_{name}": shares for name, shares in self.band_shares().items()} | self.partition()

    def _share(self, values: np.ndarray) -> np.ndarray:
        return values / np.where(self.total > 0, self.total, np.nan)


def band_shares(head: Any, features: Any, responses: Any) -> dict[str, np.ndarray]:
    """Split a held-out score among the bands, by the product measure of la Tour et al. (2022).

    Args:
        head: a fitted `BandedRidge`.
        features: (n, n_features) of held-out stimuli.
        responses: (n, n_voxels) to those.

    Returns:
        Each band's share (n_voxels,) of the responses' sum of squares about the training mean.
    """
    return head.band_sums(features, responses).summed().band_shares()


def partition_variance(
    head: Any, features: Any, responses: Any, test_features: Any, test_responses: Any, groups: Any = None
) -> dict[str, np.ndarray]:
    """Split a held-out score into what each band alone explains, and what bands share.

    With over three bands, all that is not unique counts as "shared". Noise can make a part negative.

    Args:
        head: a fitted `BandedRidge`.
        features, responses: (n, n_features) and (n, n_voxels), its training set, to which subsets of the bands are
            fitted.
        test_features, test_responses: (m, n_features) and (m, n_voxels).
        groups: (n,), as in its fit.

    Returns:
        Shares (n_voxels,) of the test responses' sum of squares; "unique_a", ... and "shared_a+b", ...
    """
    head.require_fitted()
    if len(head.band_widths) < 2:
        raise InputError("variance is partitioned among 2 or more bands, but this head has 1; give it bands")
    sums = head.band_sums(test_features, test_responses, (features, responses, groups))
    return sums.summed().partition()


def diagnose_bands(scored: ScoredModel) -> Diagnostic:
    """Summarise each region's mean shares and parts, with errors from resampling, and its median penalties."""
    sums = BandSums.pooled(scored.measurements)
    is_scored = ~np.isnan(scored.voxels["coefficient_of_determination"])
    names = list(sums.shares)
    whole = sums.summed()
    shares = {name: np.where(scored.is_usable, values, np.nan) for name, values in whole.columns().items()}
    columns = scored.voxels | shares
    n_blocks = len(sums.total)
    resampling = Resampling.of(np.arange(n_blocks), scored.seed, scored.held_out.cross_validated, most=n_blocks)

    def summary(members: np.ndarray) -> dict[str, Any]:
        kept = np.flatnonzero(members & is_scored)

        def statistic(how: Any, name: str) -> float:
            return float(how(columns[name][kept])) if len(kept) else np.nan

        replicates = {name: np.zeros(len(resampling.weights)) for name in shares}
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

    summaries = {
        "names": names,
        "parts": list(whole.partition()),
        "overall": summary(np.ones_like(is_scored)),
        "rois": {name: summary(members) for name, members in scored.regions.items()},
    }
    return Diagnostic("bands", summaries, shares)


def _combinations(names: Subset) -> list[Subset]:
    return [subset for size in range(1, len(names) + 1) for subset in itertools.combinations(names, size)]


def subsets_to_refit(names: Subset) -> list[Subset]:
    """List the models, other than the whole one, that a partition needs."""
    if len(names) > MOST_BANDS_IN_FULL:
        return list(itertools.combinations(names, len(names) - 1))
    return _combinations(names)[:-1]
