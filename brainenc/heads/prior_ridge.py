"""Ridge with a learned prior: which layers, which channels and where in the image the voxels draw on."""

import dataclasses
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import cast_like, steps_like, to_numpy
from brainenc.core.blocks import in_blocks, on_first_process
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import flag, whole_number, without_warnings
from brainenc.core.memory import chunks, gather
from brainenc.data.splits import group_codes
from brainenc.evaluation.diagnostics import Diagnostic, ScoredModel
from brainenc.features.base import feature_bands, map_stacks
from brainenc.heads.base import VOXEL_STATISTICS, Head
from brainenc.heads.prior_search import LearnedPriors, PriorSearch
from brainenc.heads.ridge import Ridge
from brainenc.heads.scaling import BROKEN_VOXELS, Scaled, scale_responses
from brainenc.heads.vectors import as_buffer, feature_rows, training_arrays
from brainenc.solvers.ridge.map_pooling import MapStack
from brainenc.solvers.ridge.prior import Prior, as_maps, spots_a_side

FEWEST_STIMULI = 60  # with fewer, validation cannot tell whether a prior helps
LARGEST_PLAIN = 1 << 28  # training features that plain ridge may keep beside the priors
MOST_DECOMPOSED = 4096  # with more stimuli and more outputs than this, only the strongest outputs are kept
BEND = 0.5  # the width of the curve's knee, in standard deviations of the responses
CURVE_PENALTY = 10.0  # in trials


class PriorRidge(Head):
    """Ridge whose prior is learned from the voxels themselves, by their marginal likelihood.

    A prior gives each map of the features a share, each channel a gain, and each place a weight through a few smooth
    spots. Voxels that look at different places get different priors. A fifth of the training stimuli, kept apart at
    first, decides how many priors there are, when learning stops, and how much of plain `Ridge` is blended in. With
    fewer than 60 stimuli the head is plain `Ridge`.

    Args:
        max_priors: the most groups of voxels with a prior of their own.
        max_steps: the most steps up the marginal likelihood.
        curved: whether each voxel's predictions may bend, as firing rates do near zero. The bend is fitted to
            cross-validated predictions, and keeps their order.
        seed: for the validation stimuli, and for the blocks of stimuli and voxels of a large data set.

    After `fit`: `n_priors`, `n_steps`, `plain_share`, `prior_of_voxel` (n_voxels,), `layer_shares` and `prior_maps()`.

    Example:
        >>> head = PriorRidge().fit(images[:, None], responses)  # one map of 16 x 16 a stimulus
        >>> head.predict(images[:3, None]).shape
        torch.Size([3, 5])
    """

    averages_repeats = True

    patterns: Tensor
    gains: Tensor
    kept_outputs: Tensor
    stack_shares: Tensor
    prior_of_voxel: Tensor
    curvature: Tensor
    curve_mean: Tensor

    def __init__(self, *, max_priors: int = 8, max_steps: int = 30, curved: bool = True, seed: int = 0) -> None:
        super().__init__()
        self.max_priors = whole_number("max_priors", max_priors)
        self.max_steps = whole_number("max_steps", max_steps, minimum=0)
        self.curved = flag("curved", curved)
        self.seed = whole_number("seed", seed, minimum=0)
        self._reserve("patterns", "gains", "kept_outputs")
        self._reserve("stack_shares", "prior_of_voxel", "curvature", "curve_mean")
        self._connected: tuple[list[MapStack], list[str]] = ([], [])
        self._take_form([], [], n_priors=0, plain_share=1.0, n_steps=0, validation_scores=[])

    def _take_form(
        self,
        stacks: list[MapStack],
        names: list[str],
        n_priors: int,
        plain_share: float,
        n_steps: int,
        validation_scores: list[float],
    ) -> None:
        self._stacks = stacks
        self._names = names
        self.n_priors = n_priors
        self.plain_share = plain_share
        self.n_steps = n_steps
        self.validation_scores = validation_scores
        self.ridges = nn.ModuleList(Ridge(scaling="none") for _ in range(n_priors))
        self.plain = Ridge()

    def settings(self) -> dict[str, Any]:
        form = self._attributes("n_priors", "plain_share", "n_steps", "validation_scores")
        form |= {"stacks": [dataclasses.asdict(stack) for stack in self._stacks], "names": self._names}
        return self._attributes("max_priors", "max_steps", "curved", "seed") | {"fitted": form}

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        head = cls(**{key: value for key, value in settings.items() if key != "fitted"})
        stacks = [MapStack(**stack) for stack in settings["fitted"]["stacks"]]
        head._take_form(**settings["fitted"] | {"stacks": stacks})
        return head

    def connect(self, features: nn.Module, shape: tuple[int, ...]) -> None:
        stacks = map_stacks(features, shape)
        self._connected = stacks, _names_of(stacks, feature_bands(features, shape))

    @without_tf32_or_gradients
    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        x, y = training_arrays(features, responses)
        stacks, names = self._layout(tuple(np.shape(features)))
        targets = scale_responses(y, x.device)
        codes = np.arange(len(x)) if groups is None else group_codes(groups, len(x))
        with without_warnings():  # they would name the parts' own columns
            found = on_first_process(lambda: self._search(x, targets, stacks, codes))
            self._take_form(stacks, names, len(found.priors), found.plain_share, found.n_steps, found.validation_scores)
            self._keep_priors(found, x)
            ridges: list[Any] = list(self.ridges)
            for group, ridge in enumerate(ridges):
                self._fit_group(ridge, group, x, y, groups)
                ridge._shrink()
        if self.plain_share:
            with without_warnings(BROKEN_VOXELS):
                self.plain.fit(x, y, groups)
            self.plain._shrink()
        self._note_statistics(found.optimism)
        return self

    def forward(self, features: Tensor) -> Tensor:
        """Predict responses, differentiably.

        Args:
            features: (n, n_features), or maps, as in training.

        Returns:
            (n, n_voxels), in the unit of the training responses.
        """
        self.require_fitted()
        x = feature_rows(features, sum(stack.width for stack in self._stacks))
        if not self.n_priors:
            return self.plain(x)
        maps = as_maps(x, self._stacks)
        parts = [ridge(self._outputs(group, maps)) for group, ridge in enumerate(self.ridges)]
        responses = self._in_voxel_order(parts)
        if self.curved:
            std = self.response_std.to(x).nan_to_num()
            standard = (responses - self.response_mean.to(x)).nan_to_num() / torch.where(std > 0, std, 1)
            responses = responses + std * self.curvature.to(x) * (_knee(standard) - self.curve_mean.to(x))
        if self.plain_share:
            responses = (1 - self.plain_share) * responses + self.plain_share * self.plain(x)
        return responses

    @property
    def layer_shares(self) -> dict[str, Tensor]:
        """Each layer's or frequency's share (n_priors,) of the priors' variance, by name."""
        self.require_fitted()
        shares: dict[str, Tensor] = {}
        for name, share in zip(self._names, self.stack_shares.t(), strict=False):
            shares[name] = shares.get(name, 0) + share
        return shares

    def prior_maps(self) -> Tensor:
        """Show where in the image each prior lets the weights be large.

        Returns:
            (n_priors, rows, columns) on the finest grid of the features, from the top left. Each map sums to 1.
        """
        self.require_fitted()
        finest = max(self._stacks, key=lambda stack: stack.rows * stack.columns)
        maps = self.patterns.new_zeros(self.n_priors, finest.rows, finest.columns)
        for group, shares in enumerate(self.stack_shares):
            for stack, spots, share in zip(self._stacks, self._prior(group, maps).patterns, shares, strict=True):
                variance = spots.square().sum(0).view(1, 1, stack.rows, stack.columns)
                spread = nn.functional.interpolate(variance, maps.shape[1:], mode="bilinear")[0, 0]
                maps[group] += share * spread / spread.sum()
        return maps

    def voxel_statistics(self) -> dict[str, Tensor]:
        learned = {"prior": self.prior_of_voxel, "curvature": self.curvature} if self.n_priors else {}
        return super().voxel_statistics() | learned

    def diagnose(self, scored: ScoredModel) -> Diagnostic:
        summary = self._attributes("n_priors", "n_steps", "plain_share", "validation_scores")
        summary["n_voxels"] = [ridge.n_voxels for ridge in self.ridges]
        summary["layer_shares"] = {name: shares.tolist() for name, shares in self.layer_shares.items()}
        return Diagnostic("prior", summary, arrays={"maps": to_numpy(self.prior_maps())})

    def _layout(self, shape: tuple[int, ...]) -> tuple[list[MapStack], list[str]]:
        """The maps in features of this shape, and their names."""
        for stacks, names in (self._connected, (self._stacks if len(shape) <= 2 else [], self._names)):
            if stacks and sum(stack.width for stack in stacks) == math.prod(shape[1:]):
                return stacks, names
        return [MapStack.filling(shape[1:])], ["features"]

    def _search(self, x: Tensor, targets: Scaled, stacks: list[MapStack], groups: np.ndarray) -> LearnedPriors:
        if _count_distinct(x) < FEWEST_STIMULI or groups.max() < 2 or not (targets.std > 0).any():
            return LearnedPriors.without_priors(x, [])
        search = PriorSearch(x, targets, stacks, self.seed)
        return search.run(groups, self.max_priors, self.max_steps, tries_plain=x.numel() <= LARGEST_PLAIN)

    def _keep_priors(self, found: LearnedPriors, x: Tensor) -> None:
        patterns = [torch.cat([spots.flatten() for spots in prior.patterns]) for prior in found.priors]
        gains = [torch.cat(prior.gains) for prior in found.priors]
        self.patterns = as_buffer(torch.stack(patterns) if patterns else None, x)
        self.gains = as_buffer(torch.stack(gains) if gains else None, x)
        self.kept_outputs = x.new_zeros(0).long()
        if found.priors and min(len(x), found.priors[0].n_outputs) > MOST_DECOMPOSED:
            self.kept_outputs = on_first_process(lambda: self._strongest_outputs(len(found.priors), x)).to(x.device)
        self.stack_shares = as_buffer(found.stack_shares, x)
        self.prior_of_voxel = found.prior_of_voxel.to(x.device)
        self.curvature = x.new_zeros(len(found.prior_of_voxel))
        self.curve_mean = torch.zeros_like(self.curvature)

    def _strongest_outputs(self, n_priors: int, x: Tensor) -> Tensor:
        maps = as_maps(x[:: 1 + len(x) // 1000], self._stacks)
        variances = torch.stack([self._outputs(group, maps).var(0) for group in range(n_priors)])
        return variances.topk(MOST_DECOMPOSED).indices.sort().values

    def _prior(self, group: int, prototype: Tensor) -> Prior:
        counts = [k * k for k in spots_a_side(self._stacks)]
        sizes = [count * stack.rows * stack.columns for count, stack in zip(counts, self._stacks, strict=True)]
        flat = self.patterns[group].to(prototype).split(sizes)
        gains = self.gains[group].to(prototype).split([stack.channels for stack in self._stacks])
        return Prior([spots.view(count, -1) for spots, count in zip(flat, counts, strict=True)], list(gains))

    def _outputs(self, group: int, maps: list[Tensor]) -> Tensor:
        outputs = self._prior(group, maps[0]).outputs(maps)
        return outputs[:, self.kept_outputs[group].to(outputs.device)] if self.kept_outputs.numel() else outputs

    def _fit_group(self, ridge: Any, group: int, x: Tensor, y: Tensor, groups: Any) -> None:
        """Ridge on the prior's outputs, and the bend that best mends its held-out residuals."""
        blocks = chunks(len(x), 2 * x[0].nbytes)
        outputs = gather(((rows, self._outputs(group, as_maps(x[rows], self._stacks))) for rows in blocks), len(x))
        voxels = (self.prior_of_voxel == group).nonzero()[:, 0]
        responses = y if len(voxels) == y.shape[1] else y[:, voxels.to(y.device)]
        held_out = ridge._fit_with_residuals(outputs, responses, groups)

        def bend(block: slice) -> tuple[Tensor, Tensor]:
            standard, residuals = held_out(block)
            knee = _knee(standard - residuals)
            mean = knee.mean(0)
            knee -= mean
            slope = (knee * residuals).sum(0) / (knee.square().sum(0) + CURVE_PENALTY)
            return slope.clamp(-1, 1), mean  # beyond 1 the curve would turn back

        if self.curved:
            for block, (slope, mean) in in_blocks(bend, len(voxels), 32 * len(x), "curves"):
                self.curvature[voxels[block]] = cast_like(slope, x)
                self.curve_mean[voxels[block]] = cast_like(mean, x)

    def _in_voxel_order(self, parts: list[Tensor]) -> Tensor:
        """Each group's values (..., n_members) as (..., n_voxels)."""
        if len(parts) == 1:
            return parts[0]
        places = self.prior_of_voxel.argsort(stable=True).argsort()
        return torch.cat(parts, -1)[..., places.to(parts[0].device)]

    def _note_statistics(self, optimism: float) -> None:
        """Those of the parts, blended as their predictions are."""
        for name in VOXEL_STATISTICS:
            if not self.n_priors:
                setattr(self, name, getattr(self.plain, name).clone())
                continue
            values = self._in_voxel_order([getattr(ridge, name) for ridge in self.ridges]).clone()
            if name == "cv_score":
                values -= optimism
            if self.plain_share and not name.startswith("response"):
                values.lerp_(getattr(self.plain, name), self.plain_share)
            setattr(self, name, values)


def _knee(standard: Tensor) -> Tensor:
    """A smooth absolute value."""
    return (standard.square() + BEND**2).sqrt()


def _count_distinct(features: Tensor) -> int:
    """The rows that differ by more than rounding."""
    direction = steps_like(features.shape[1], features).add_(1).sin_()
    projections = (features @ direction).sort().values
    return 1 + int((projections.diff() > 1e-5 * projections.std()).sum())


def _names_of(stacks: list[MapStack], bands: dict[str, int] | None) -> list[str]:
    """The band in which each stack begins."""
    if not bands:
        return ["features"] * len(stacks)
    starts = np.cumsum([0] + [stack.width for stack in stacks[:-1]])
    places = np.searchsorted(np.cumsum(list(bands.values())), starts, "right")
    return [list(bands)[place] for place in places]
