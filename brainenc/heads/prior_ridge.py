"""Ridge with a learned prior: which layers, which channels and where in the image the voxels draw on."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from brainenc.core.arrays import CPU, Labels, cast_like, steps_like, to_numpy
from brainenc.core.blocks import on_first_process
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import InputError, counted, flag, warn, whole_number, without_warnings
from brainenc.core.memory import chunks, gather
from brainenc.core.products import product
from brainenc.data.splits import group_codes
from brainenc.evaluation.diagnostics import Diagnostic, ScoredModel
from brainenc.heads.base import VOXEL_STATISTICS, Head
from brainenc.heads.loans import Loan
from brainenc.heads.pooled_ridge import PooledRidge
from brainenc.heads.prior_layout import PriorLayout
from brainenc.heads.prior_search import LearnedPriors, PriorSearch
from brainenc.heads.ridge import Ridge
from brainenc.heads.scaling import BROKEN_VOXELS, Scaled, scale_responses
from brainenc.heads.vectors import as_buffer, feature_rows, jacobian_of, training_arrays
from brainenc.solvers.map_stack import MapStack
from brainenc.solvers.ridge.components import cautious_share
from brainenc.solvers.ridge.curve import fit_curve, knee
from brainenc.solvers.ridge.prior import Prior, spots_a_side

FEWEST_STIMULI = 30  # with fewer, validation cannot tell whether a prior helps
NEGLIGIBLE_SHARE = 0.1
LARGEST_PLAIN = 1 << 28  # training features that plain ridge may keep beside the priors
MOST_DECOMPOSED = 4096  # with more stimuli and more outputs than this, only the strongest outputs are kept


class PriorRidge(Head):
    """Ridge whose prior is learned from the voxels themselves, by their marginal likelihood.

    A prior gives each map of the features a share, each channel a gain, and each place a weight through a few smooth
    spots. Voxels that draw on different layers or look at different places get different priors, and those that
    respond alike pool their evidence. A fifth of the training stimuli, kept apart at first, decides how many priors
    there are and when learning stops. Ridge on the plain features is blended in as far as it helps. With fewer than 30
    stimuli the head is plain `Ridge`. It can also borrow from other brains: see `EncodingModel.start_from`.

    Args:
        max_priors: the most groups of voxels with a prior of their own.
        max_steps: the most steps up the marginal likelihood.
        curved: whether each voxel's predictions may bend, as firing rates do near zero. The bend is fitted to
            cross-validated predictions, and keeps their order.
        seed: for the validation stimuli, and for the blocks of stimuli and voxels of a large data set.

    After `fit`: `n_priors`, `n_steps`, `plain_share`, `layer_shares`, `prior_maps()`, each prior's weight in each voxel
    as `memberships` (n_priors, n_voxels), and the largest one's place as `prior_of_voxel` (n_voxels,).

    Example:
        >>> head = PriorRidge().fit(images[:, None], responses)  # one map of 16 x 16 a stimulus
        >>> head.predict(images[:3, None]).shape
        torch.Size([3, 5])
    """

    averages_repeats = True
    fits_from_disk = True
    _later_buffers = ("memberships",)

    patterns: Tensor
    gains: Tensor
    kept_outputs: Tensor
    stack_shares: Tensor
    prior_of_voxel: Tensor
    memberships: Tensor
    curvature: Tensor
    curve_mean: Tensor

    def __init__(self, *, max_priors: int = 8, max_steps: int = 30, curved: bool = True, seed: int = 0) -> None:
        super().__init__()
        self.max_priors = whole_number("max_priors", max_priors)
        self.max_steps = whole_number("max_steps", max_steps, minimum=0)
        self.curved = flag("curved", curved)
        self.seed = whole_number("seed", seed, minimum=0)
        self._reserve("patterns", "gains", "kept_outputs")
        self._reserve("stack_shares", "prior_of_voxel", "memberships", "curvature", "curve_mean")
        self.loans = nn.ModuleList()
        self._connected = PriorLayout([], [], [])
        self._set_up(self._connected, spot_counts=[], plain_share=1.0, n_steps=0, validation_scores=[])

    def _set_up(
        self,
        layout: PriorLayout,
        spot_counts: list[list[int]],
        plain_share: float,
        n_steps: int,
        validation_scores: list[float],
    ) -> None:
        """Set up the parts that a fit decides on. `spot_counts` has each prior's number of spots on each stack."""
        self._layout = layout
        self._spot_counts = spot_counts
        self.n_priors = len(spot_counts)
        self.plain_share = plain_share
        self.n_steps = n_steps
        self.validation_scores = validation_scores
        self.ridges = nn.ModuleList(PooledRidge(scaling="none") for _ in spot_counts)
        self.plain = Ridge()

    def methods_text(self, voxel: str) -> str:
        if not self.n_priors:
            return self.plain.methods_text(voxel)
        sentences = [
            f"Each {voxel} was fitted by ridge regression [@hoerl1970] under a prior on the features' layers, channels "
            "and places, which was learned from the training responses by marginal likelihood. Validation on a fifth "
            f"of the training stimuli chose {counted(self.n_priors, 'prior')} and {counted(self.n_steps, 'step')} of "
            "learning. Each fit was blended with one to the responses' principal components."
        ]
        sentences += ["Predictions passed through a fitted monotonic nonlinearity."] * self.curved
        sentences += [f"Plain ridge had {self.plain_share:.0%} of the weight."] * bool(self.plain_share)
        sentences += [f"The priors could draw on {counted(len(self.loans), 'earlier fit')}."] * bool(self.loans)
        return " ".join(sentences)

    def settings(self) -> dict[str, Any]:
        return self._attributes("max_priors", "max_steps", "curved", "seed") | {"fitted": self.fitted_form()}

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        head = cls(**{key: value for key, value in settings.items() if key != "fitted"})
        head.take_form(settings["fitted"])
        return head

    def fitted_form(self) -> dict[str, Any]:
        form = self._attributes("n_priors", "plain_share", "n_steps", "validation_scores")
        form |= dataclasses.asdict(self._layout) | {"spot_counts": self._spot_counts}
        return form | {"loans": [loan.settings() for loan in self._loans]}

    def take_form(self, form: dict[str, Any]) -> None:
        stacks = [MapStack(**stack) for stack in form["stacks"]]
        self.loans = nn.ModuleList(Loan(**loan) for loan in form.get("loans", []))
        spot_counts = form.get("spot_counts")
        if spot_counts is None:  # earlier files have a full lattice on every stack
            spot_counts = [[k * k for k in spots_a_side(stacks, math.inf)] for _ in range(form["n_priors"])]
        layout = PriorLayout(stacks, form["names"], form.get("kinds", form["names"]))
        self._set_up(layout, spot_counts, form["plain_share"], form["n_steps"], form["validation_scores"])

    def connect(self, features: nn.Module, shape: tuple[int, ...]) -> None:
        self._connected = PriorLayout.of(features, shape)

    def borrow(self, loans: Sequence[nn.Module]) -> None:
        self.loans = nn.ModuleList(loans)

    @without_tf32_or_gradients
    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        x, y = training_arrays(features, responses)
        layout = self._layout_for(tuple(np.shape(features)))
        maps = layout.maps(x, self._loans)
        targets = scale_responses(y, x.device)
        codes = np.arange(len(x)) if groups is None else group_codes(groups, len(x))
        with without_warnings():  # they would name the parts' own columns
            found = on_first_process(lambda: self._search(x, maps, targets, layout, codes))
            spot_counts = [[len(spots) for spots in prior.patterns] for prior in found.priors]
            self._set_up(layout, spot_counts, 0.0, found.n_steps, found.validation_scores)
            self._keep_priors(found, maps)
            if self.n_priors:
                residuals = self._fit_priors(maps, y, groups)
                self._fit_curves(targets, residuals)
                if x.numel() <= LARGEST_PLAIN:
                    self._blend_in_plain(x, y, groups, residuals)
        if not self.n_priors:
            self._fit_only_plain(x, y, groups)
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
        x = feature_rows(features, self._layout.width)
        if not self.n_priors:
            return self.plain(x)
        responses = self._under_priors(x)
        if self.curved:
            std = self.response_std.to(x).nan_to_num()
            standard = (responses - self.response_mean.to(x)).nan_to_num() / torch.where(std > 0, std, 1)
            responses = responses + std * self.curvature.to(x) * (knee(standard) - self.curve_mean.to(x))
        if self.plain_share:
            responses = (1 - self.plain_share) * responses + self.plain_share * self.plain(x)
        return responses

    def linear_weights(self, voxels: Tensor) -> Tensor:
        self.require_fitted()
        if not self.n_priors:
            return self.plain.linear_weights(voxels)
        weights = jacobian_of(self._under_priors, self.response_mean.new_zeros(self._layout.width), voxels)
        return weights.lerp(self.plain.linear_weights(voxels), self.plain_share) if self.plain_share else weights

    @property
    def layer_shares(self) -> dict[str, Tensor]:
        """Each layer's, frequency's or source's share (n_priors,) of the priors' variance, by name."""
        self.require_fitted()
        shares: dict[str, Tensor] = {}
        for name, share in zip(self._layout.all_names(self._loans), self.stack_shares.t(), strict=False):
            shares[name] = shares.get(name, 0) + share
        return shares

    def prior_maps(self) -> Tensor:
        """Show where in the image each prior lets the weights be large.

        Returns:
            (n_priors, rows, columns) on the finest grid of the features, from the top left. Each map sums to 1.
        """
        self.require_fitted()
        stacks = self._layout.all_stacks(self._loans)
        finest = max(stacks, key=lambda stack: stack.rows * stack.columns)
        maps = self.patterns.new_zeros(self.n_priors, finest.rows, finest.columns)
        for group, shares in enumerate(self.stack_shares):
            for stack, spots, share in zip(stacks, self._prior(group, maps).patterns, shares, strict=True):
                if len(spots):
                    variance = spots.square().sum(0).view(1, 1, stack.rows, stack.columns)
                    spread = nn.functional.interpolate(variance, maps.shape[1:], mode="bilinear")[0, 0]
                    maps[group] += share * spread / spread.sum()
        return maps

    def voxel_statistics(self) -> dict[str, Tensor]:
        learned = {"prior": self.prior_of_voxel, "curvature": self.curvature} if self.n_priors else {}
        return super().voxel_statistics() | learned

    def diagnose(self, scored: ScoredModel) -> Diagnostic:
        summary = self._attributes("n_priors", "n_steps", "plain_share", "validation_scores")
        summary["n_voxels"] = np.bincount(to_numpy(self.prior_of_voxel), minlength=self.n_priors).tolist()
        summary["layer_shares"] = {name: shares.tolist() for name, shares in self.layer_shares.items()}
        if self._loans:
            stimuli = scored.distinct_stimuli.get("test", scored.distinct_stimuli["training"])
            summary["sources"] = scored.model.seen_by_sources(stimuli)
            summary["n_scored_stimuli"] = len(stimuli)
        return Diagnostic("prior", summary, arrays={"maps": to_numpy(self.prior_maps())})

    @property
    def _loans(self) -> list[Loan]:
        return [loan for loan in self.loans if isinstance(loan, Loan)]

    def _layout_for(self, shape: tuple[int, ...]) -> PriorLayout:
        """Find the maps in features of this shape: the feature model's, an earlier fit's, or the shape's own."""
        known = [self._connected, self._layout] if len(shape) <= 2 else [self._connected]
        own = PriorLayout([MapStack.filling(shape[1:])], ["features"], ["features"])
        layout = next((layout for layout in known if layout.width == math.prod(shape[1:])), own)
        for loan in self._loans:
            if not loan.matches(layout.stacks, layout.kinds):
                raise InputError(
                    f"the source {loan.name} has none of this model's layers or channels; fit it with the same features"
                )
        return layout

    def _search(
        self, x: Tensor, maps: list[Tensor], targets: Scaled, layout: PriorLayout, groups: np.ndarray
    ) -> LearnedPriors:
        if _count_distinct(x) < FEWEST_STIMULI or groups.max() < 2 or not (targets.std > 0).any():
            return LearnedPriors.without_priors(x)
        search = PriorSearch(maps, targets, layout.all_stacks(self._loans), len(layout.stacks), self.seed)
        return search.run(groups, self.max_priors, self.max_steps)

    def _keep_priors(self, found: LearnedPriors, maps: list[Tensor]) -> None:
        prototype = maps[0]
        patterns = [torch.cat([spots.flatten() for spots in prior.patterns]) for prior in found.priors]
        gains = [torch.cat(prior.gains) for prior in found.priors]
        self.patterns = as_buffer(pad_sequence(patterns, batch_first=True) if patterns else None, prototype)
        self.gains = as_buffer(torch.stack(gains) if gains else None, prototype)
        self.kept_outputs = prototype.new_zeros(0).long()
        if min(len(prototype), max((prior.n_outputs for prior in found.priors), default=0)) > MOST_DECOMPOSED:
            self.kept_outputs = on_first_process(lambda: self._strongest_outputs(maps)).to(prototype.device)
        self.stack_shares = as_buffer(found.stack_shares, prototype)
        self.memberships = as_buffer(found.memberships, prototype)
        self.prior_of_voxel = self.memberships.argmax(0) if found.priors else prototype.new_zeros(0).long()
        self.curvature = prototype.new_zeros(len(self.prior_of_voxel))
        self.curve_mean = torch.zeros_like(self.curvature)

    def _strongest_outputs(self, maps: list[Tensor]) -> Tensor:
        some = [stack[:: 1 + len(stack) // 1000] for stack in maps]
        variances = [self._outputs(group, some).var(0) for group in range(self.n_priors)]
        return pad_sequence(variances, batch_first=True).topk(MOST_DECOMPOSED).indices.sort().values

    def _prior(self, group: int, prototype: Tensor) -> Prior:
        """Unpack one group's prior from the buffers."""
        stacks = self._layout.all_stacks(self._loans)
        counts = self._spot_counts[group]
        shapes = [(count, stack.rows * stack.columns) for count, stack in zip(counts, stacks, strict=True)]
        sizes = [math.prod(shape) for shape in shapes]
        flat = self.patterns[group, : sum(sizes)].to(prototype).split(sizes)
        gains = self.gains[group].to(prototype).split([stack.channels for stack in stacks])
        return Prior([spots.view(shape) for spots, shape in zip(flat, shapes, strict=True)], list(gains))

    def _outputs(self, group: int, maps: list[Tensor]) -> Tensor:
        outputs = self._prior(group, maps[0]).outputs(maps)
        if not self.kept_outputs.numel() or outputs.shape[1] <= self.kept_outputs.shape[1]:
            return outputs
        return outputs[:, self.kept_outputs[group].to(outputs.device)]

    def _under_priors(self, x: Tensor) -> Tensor:
        """Predict (n, n_voxels) from the priors alone, without the bend."""
        maps = self._layout.maps(x, self._loans)
        return self._blended([ridge(self._outputs(group, maps)) for group, ridge in enumerate(self.ridges)])

    def _fit_priors(self, maps: list[Tensor], y: Tensor, groups: Labels | None) -> Tensor:
        """Fit ridge to each prior's outputs. Returns the held-out residuals (n, n_voxels) of the z-scored responses."""
        n = len(y)
        residuals = maps[0].new_zeros(y.shape, device=CPU)  # a small GPU has no room for them
        for group, (ridge, weights) in enumerate(zip(self.ridges, self.memberships, strict=True)):
            assert isinstance(ridge, PooledRidge)
            blocks = chunks(n, 8 * self._layout.width)
            parts = ((rows, self._outputs(group, [stack[rows] for stack in maps])) for rows in blocks)
            outputs = gather(parts, n, "outputs of a prior", may_use_disk=True)
            voxels = weights.nonzero()[:, 0]
            for members, of_members in ridge.fit_pooled(outputs, y, voxels, groups):
                residuals[:, members.cpu()] += (weights[members] * of_members).cpu()
            ridge.shrink()
        return residuals

    def _fit_curves(self, targets: Scaled, residuals: Tensor) -> None:
        for voxels in chunks(residuals.shape[1], 32 * len(residuals)) if self.curved else ():
            missed = residuals[:, voxels].to(self.curvature.device)
            predicted = cast_like(targets[:, voxels], missed) - missed
            self.curvature[voxels], self.curve_mean[voxels] = fit_curve(predicted, missed)

    def _blend_in_plain(self, x: Tensor, y: Tensor, groups: Labels | None, residuals: Tensor) -> None:
        """Give ridge on the plain features the share that best mends the priors' held-out `residuals`."""
        plain = PooledRidge()
        self.ridges.cpu()  # they wait there, to leave a small GPU its room
        agreement = x.new_zeros(len(x))
        squares = x.new_zeros(len(x))
        for voxels, of_plain in plain.fit_pooled(x, y, torch.arange(y.shape[1], device=x.device), groups):
            of_priors = residuals[:, voxels.cpu()].to(x.device)
            difference = of_priors - of_plain  # its predictions less those of the priors
            agreement += (of_priors * difference).sum(1)
            squares += difference.square().sum(1)
        self.ridges.to(x.device)
        share = on_first_process(lambda: float(cautious_share(agreement, squares)))
        if share >= NEGLIGIBLE_SHARE:
            plain.shrink()
            self.plain = plain
            self.plain_share = share

    def _fit_only_plain(self, x: Tensor, y: Tensor, groups: Labels | None) -> None:
        if self._loans:
            warn(f"borrowing needs {FEWEST_STIMULI} distinct stimuli in 3 groups, so the sources are not used")
        with without_warnings(BROKEN_VOXELS):
            self.plain.fit(x, y, groups)
        self.plain.shrink()
        self.plain_share = 1.0

    def _weights_of_priors(self) -> Tensor:
        """Give each prior's weight (n_priors, n_voxels). In earlier files each voxel has one prior alone."""
        if self.memberships.numel():
            return self.memberships
        return nn.functional.one_hot(self.prior_of_voxel, self.n_priors).T.to(self.patterns)

    def _blended(self, parts: list[Tensor]) -> Tensor:
        """Join each prior's values (..., n_members) as the voxels' weighted means (..., n_voxels)."""
        if len(parts) == 1:
            return parts[0]
        memberships = self._weights_of_priors().to(parts[0])
        total = parts[0].new_zeros(())
        for weights, values in zip(memberships, parts, strict=True):
            is_member = weights > 0
            places = (is_member.cumsum(0) - 1).clamp_min(0)
            total = total + torch.where(is_member, weights * values[..., places], 0)
        return total

    def _note_statistics(self, optimism: float) -> None:
        """Blend the parts' statistics as their predictions are."""
        for name in VOXEL_STATISTICS:
            if not self.n_priors:
                setattr(self, name, getattr(self.plain, name).clone())
                continue
            values = self._blended([getattr(ridge, name) for ridge in self.ridges]).clone()
            if name == "cv_score":
                values -= optimism
            if self.plain_share and not name.startswith("response"):
                values.lerp_(getattr(self.plain, name), self.plain_share)
            setattr(self, name, values)


def _count_distinct(features: Tensor) -> int:
    """Count the rows that differ by more than rounding."""
    direction = steps_like(features.shape[1], features).add_(1).sin_()
    projections = product(features, direction[:, None])[:, 0].sort().values
    return 1 + int((projections.diff() > 1e-5 * projections.std()).sum())
