"""Decoding scene categories and objects from voxels (Stansbury et al. 2013, procedures 13 to 15)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import (
    Labels,
    as_responses,
    as_tensor,
    cast_like,
    float64_array,
    require_finite,
    require_paired,
    to_float64,
    to_numpy,
)
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import InputError, number_between, positive_numbers, warn_unconverged, whole_number
from brainenc.core.module import StorableModule
from brainenc.core.progress import track
from brainenc.data import grouped_folds
from brainenc.heads.scaling import scale_features
from brainenc.solvers.topics.multinomial import MOST_STEPS, MultinomialPath, cross_entropy

PATH = tuple(0.6**step for step in range(1, 15))  # shares of the penalty that leaves no weight
SEARCH_TOLERANCE = 1e-3
TOLERANCE = 1e-6
FEW_CASES = 20
PATIENCE = 2  # penalties without a better validation loss


class CategoryDecoder(StorableModule):
    """Responses (n, n_voxels) -> category probabilities (n, n_categories), by elastic-net multinomial regression.

    Minimises the mean cross-entropy plus alpha (l1_ratio ‖W‖₁ + (1 - l1_ratio) ‖W‖² / 2) on z-scored voxels. If there
    is a choice of the two, a tenth of the training set, in whole groups, makes it, and then all of it is fitted.

    After `fit`: `weights` (n_voxels, n_categories) and `intercept` for the z-scored voxels, `alpha` and `l1_ratio`.

    Args:
        alphas: the penalties to choose from; by default a path down from the one that leaves no weight.
        l1_ratios: the shares of the L1 term to choose from, each from 0 to 1.
        seed: for the tenth that chooses.
    """

    mean: Tensor
    scale: Tensor
    weights: Tensor
    intercept: Tensor
    alpha: Tensor
    l1_ratio: Tensor

    def __init__(self, alphas: Any = None, l1_ratios: Sequence[float] | float = (0.05, 0.5), seed: int = 0) -> None:
        super().__init__()
        self.alphas = None if alphas is None else sorted(set(positive_numbers("alphas", alphas)), reverse=True)
        self.l1_ratios = [
            number_between("each of l1_ratios", ratio, 0, 1) for ratio in np.ravel(l1_ratios).tolist() or [None]
        ]
        self.seed = whole_number("seed", seed, minimum=0)
        self._reserve("mean", "scale", "weights", "intercept", "alpha", "l1_ratio")

    def settings(self) -> dict[str, Any]:
        return {"alphas": self.alphas, "l1_ratios": self.l1_ratios, "seed": self.seed}

    @without_tf32_or_gradients
    def fit(self, responses: Any, probabilities: Any, groups: Any = None) -> Self:
        """Fit on the responses' device.

        Args:
            responses: (n, n_voxels), in any unit.
            probabilities: (n, n_categories), with rows that sum to 1.
            groups: (n,) labels. Samples that share one are validated together.

        Returns:
            This decoder, fitted.
        """
        x = as_responses(responses)
        targets = as_tensor(probabilities, "probabilities").detach()
        if targets.ndim != 2 or not ((targets >= 0).all() and ((targets.sum(1) - 1).abs() < 1e-3).all()):
            raise InputError("probabilities must have shape (n, n_categories), with rows of at least 0 that sum to 1")
        require_paired(targets.shape, x.shape)
        require_finite(x, "responses")
        scaled = scale_features(to_float64(x), "zscore")
        targets = to_float64(targets.to(x.device))
        targets = targets / targets.sum(1, keepdim=True)
        path = MultinomialPath(scaled.values, targets)
        grids = {
            ratio: self.alphas or [share * path.largest / max(ratio, 0.01) for share in PATH]
            for ratio in self.l1_ratios
        }
        alpha, ratio = self._choose(scaled.values, targets, grids, groups)
        if not path.solve(alpha, ratio, TOLERANCE):
            warn_unconverged(f"the decoder had not converged after {MOST_STEPS} steps; raise its penalty")
        self.mean, self.scale, self.weights, self.intercept = (
            cast_like(values, x) for values in (scaled.mean, scaled.scale, path.weights, path.intercept)
        )
        self.alpha = x.new_tensor(alpha)
        self.l1_ratio = x.new_tensor(ratio)
        return self

    def forward(self, responses: Tensor) -> Tensor:
        """Decode differentiably.

        Args:
            responses: (n, n_voxels), as in training.

        Returns:
            Probabilities (n, n_categories).
        """
        if not self.intercept.numel():
            raise InputError("this CategoryDecoder is not fitted yet; call fit first")
        x = as_tensor(responses, "responses")
        x = x[:, None] if x.ndim == 1 and len(self.mean) == 1 else x
        if x.shape[1:] != self.mean.shape:
            raise InputError(f"responses must have shape (n, {len(self.mean)}), as in training; got {tuple(x.shape)}")
        zscored = (x - self.mean.to(x)) / self.scale.to(x)
        logits = zscored @ self.weights.to(x) + self.intercept.to(x)
        return logits.softmax(1)

    @without_tf32_or_gradients
    def predict(self, responses: Any) -> Tensor:
        """Decode without gradients.

        Args:
            responses: (n, n_voxels), as in training.

        Returns:
            Probabilities (n, n_categories).
        """
        require_finite(as_responses(responses), "responses")
        return self(responses)

    def _choose(
        self, x: Tensor, targets: Tensor, grids: dict[float, list[float]], groups: Labels | None
    ) -> tuple[float, float]:
        if len(pairs := [(alpha, ratio) for ratio, grid in grids.items() for alpha in grid]) == 1:
            return pairs[0]
        fold = grouped_folds(np.arange(len(x)) if groups is None else groups, 10, self.seed)[0]
        held = torch.from_numpy(fold).to(x.device)
        kept = torch.from_numpy(np.setdiff1d(np.arange(len(x)), fold)).to(x.device)
        centred = x - x[kept].mean(0)
        losses = {}
        for ratio in track(list(grids), "decoder"):
            path = MultinomialPath(centred[kept], targets[kept])
            along_path = []
            for alpha in grids[ratio]:
                path.solve(alpha, ratio, SEARCH_TOLERANCE)
                along_path.append(float(cross_entropy(centred[held] @ path.weights + path.intercept, targets[held])))
                losses[alpha, ratio] = along_path[-1]
                if self.alphas is None and len(along_path) > np.argmin(along_path) + PATIENCE:
                    break
        return min(losses, key=losses.__getitem__)


def likelihood_ratios(counts: Any, probabilities: Any, baseline: Any = None) -> np.ndarray:
    """Compute the paper's eq. 13: each scene's log likelihood under a baseline, over that under the decoder.

    Args:
        counts: (n, n_objects).
        probabilities: (n, n_objects), as decoded.
        baseline: probabilities (n_objects,); uniform by default.

    Returns:
        Ratios (n,). Above 1 the decoder is the better; a scene without objects gets NaN.
    """
    n = float64_array(as_tensor(counts, "counts"))
    p = float64_array(as_tensor(probabilities, "probabilities"))
    if n.ndim != 2 or n.shape != p.shape or (baseline is not None and np.shape(baseline) != n.shape[1:]):
        raise InputError(f"counts {n.shape}, probabilities {p.shape} and any baseline must cover the same objects")
    reference = np.full(n.shape[1], 1 / n.shape[1]) if baseline is None else float64_array(baseline)
    with np.errstate(all="ignore"):
        under_baseline = np.where(n > 0, n * np.log(reference), 0).sum(1)
        under_decoder = np.where(n > 0, n * np.log(p), 0).sum(1)
        return under_baseline / under_decoder


@dataclass(frozen=True)
class Roc:
    """A receiver operating characteristic.

    Attributes:
        false_positive_rate, true_positive_rate: (n_thresholds,), from the highest threshold down.
        auc: the area under the curve.
        standard_error: of the area, by Hanley and McNeil (1982). For a rare outcome it is taken at an area nearer to
            0.5.
    """

    false_positive_rate: np.ndarray
    true_positive_rate: np.ndarray
    auc: float
    standard_error: float


def roc(present: Any, scores: Any) -> Roc:
    """Trace a detector's curve.

    Args:
        present: (n,) the truth.
        scores: (n,) higher where the detector says present.

    Returns:
        The curve, which is all NaN if only one outcome occurs.
    """
    truth = to_numpy(present).astype(bool)
    values = float64_array(scores)
    if truth.ndim != 1 or truth.shape != values.shape or not np.isfinite(values).all():
        raise InputError(f"give one finite score for each case; got shapes {truth.shape} and {values.shape}")
    n_present = int(truth.sum())
    n_absent = int((~truth).sum())
    if not n_present or not n_absent:
        return Roc(np.full(1, np.nan), np.full(1, np.nan), np.nan, np.nan)
    levels = np.unique(-values, return_inverse=True)[1]
    false, true = (np.append(0, np.bincount(levels, cases).cumsum() / cases.sum()) for cases in (~truth, truth))
    area = float(np.diff(false) @ (true[1:] + true[:-1]) / 2)
    # With few cases an area near 0 or 1 is often luck, and its own error would be near 0.
    n_rarer = min(n_present, n_absent)
    cautious = (n_rarer * area + 2) / (n_rarer + 4) if n_rarer < FEW_CASES else area
    return Roc(false, true, area, max(_area_error(value, n_present, n_absent) for value in (area, cautious)))


def _area_error(area: float, n_present: int, n_absent: int) -> float:
    variance = area * (1 - area) + (n_present - 1) * (area / (2 - area) - area**2)
    variance += (n_absent - 1) * (2 * area**2 / (1 + area) - area**2)
    return float(np.sqrt(max(variance, 0) / (n_present * n_absent)))
