"""Centring and scaling of a head's training features and responses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from brainenc.core.arrays import to_device
from brainenc.core.disk import is_on_disk, page_out, steps_through
from brainenc.core.errors import first_few, warn
from brainenc.core.memory import cache_chunks, empty, roomy
from brainenc.solvers.delayed_copies import DelayedCopies, FeatureMatrix
from brainenc.solvers.repeats import Repeats

FEATURE_SCALINGS = ("capped", "zscore", "none")
BROKEN_VOXELS = "voxels hold NaN or inf"  # words of the warning that one analysis gives once
CAP = 2.0  # times the mean standard deviation
FLOOR = 0.5  # times the median standard deviation of an image model's live features
NEARLY_CONSTANT = 0.2  # times the typical standard deviation


@dataclass(frozen=True)
class Scaled:
    """`source` (n, k) minus `mean` (k,), over `scale` (k,), on their device. `std` (k,) is the source's.

    `values` is all of it, and indexing by rows and columns computes a part. The mean is taken off in two steps, the
    first row and then a `shift`, so that a constant column becomes exactly zero. So do those that are `broken`.
    `shared_units` is that of `divisors`.
    """

    source: FeatureMatrix
    first: Tensor
    shift: Tensor
    std: Tensor
    scale: Tensor
    broken: Tensor | None = None
    shared_units: Sequence[int] = ()

    @classmethod
    def centred(cls, source: FeatureMatrix, device: torch.device) -> "Scaled":
        first = to_device(source[:1][0], device)
        shift = torch.zeros_like(first)
        squares = torch.zeros_like(first)
        for rows in cache_chunks(len(source), 2 * first.nbytes, device):
            part = to_device(source[rows], device) - first
            mean = part.mean(0)
            weight = len(part) / rows.stop
            step = mean - shift
            part_squares = part.sub_(mean).square_().sum(0)
            squares += part_squares.addcmul_(step, step, value=rows.start * weight)  # Chan's pairwise update
            shift.add_(step, alpha=weight)
            page_out(source)
        return cls(source, first, shift, (squares / len(source)).sqrt(), torch.ones_like(first))

    @property
    def shape(self) -> torch.Size:
        return self.source.shape

    @property
    def mean(self) -> Tensor:
        mean = self.first + self.shift
        return mean if self.broken is None else mean.masked_fill(self.broken, torch.nan)

    @cached_property
    def values(self) -> Tensor:
        return self[:, :]

    def rows(self, repeats: Repeats) -> FeatureMatrix:
        """Give the `values`, with the trials that repeat each other as one weighted row. Delayed copies stay unmade."""
        if isinstance(self.source, DelayedCopies):
            copies = self.source.standardised(self.first, self.shift, self.scale).take(repeats.first)
            return replace(copies, weights=repeats.roots(self.first)[:, 0])
        if not repeats.merges:
            return self.values
        rows = self[repeats.first, :]
        roots = repeats.roots(self.first)
        for some in steps_through(rows):
            rows[some] *= roots[some]
        return rows

    def __getitem__(self, index: tuple[Any, Any]) -> Tensor:
        chosen, columns = index
        numbers = range(self.shape[0])[chosen] if isinstance(chosen, slice) else chosen
        first = self.first[columns]
        shift = self.shift[columns]
        scale = self.scale[columns]
        values = (roomy if is_on_disk(self.source) else empty)((len(numbers), len(first)), first)
        for rows in cache_chunks(len(numbers), 2 * first.nbytes, first.device):
            some = numbers[rows]
            part = self.source[slice(some.start, some.stop, some.step) if isinstance(some, range) else some, columns]
            torch.sub(to_device(part, first.device), first, out=values[rows])
            values[rows].sub_(shift).div_(scale)
            page_out(self.source, values)
        return values if self.broken is None else values.masked_fill_(self.broken[columns], 0)


def scale_features(features: FeatureMatrix, method: str, shared_units: Sequence[int] = ()) -> Scaled:
    """Centre the features, and scale them by one of `FEATURE_SCALINGS`.

    A z-score magnifies a feature that hardly varied in training, and the first held-out image that does excite it
    ruins the prediction. Without scaling, a few strong features (the coarse scales of natural images) drown the
    rest. "capped" avoids both: it shrinks the strong features to the cap, and magnifies none.
    """
    centred = Scaled.centred(features, features.device)
    shared_units = shared_units if sum(shared_units) == features.shape[1] else ()
    scale = divisors(centred.std, method, centred.mean, shared_units)
    if method == "zscore" and not shared_units and (n_faint := int(_is_rounding(centred.std).sum())):
        warn(
            f"{n_faint} features vary by less than the others' rounding error, and are left out of the z-scores; if "
            "they only have a far smaller unit, rescale them"
        )
    return replace(centred, scale=scale, shared_units=shared_units)


def divisors(std: Tensor, method: str, mean: Tensor | None = None, shared_units: Sequence[int] = ()) -> Tensor:
    """Choose what to divide features by, given their standard deviations (..., n_features) and, if not 0, their means.

    `shared_units` are the widths of the runs of features that have one unit, as an image model's do. There a feature
    that hardly varies lay behind an aperture, and a z-score magnifies it no more than one at the `FLOOR`.
    """
    if method == "none":
        return torch.ones_like(std)
    varies = std > (0 if mean is None else 4 * torch.finfo(std.dtype).eps * mean.abs())
    if method == "zscore" and shared_units:
        floored = [part.maximum(FLOOR * _live_median(part)) for part in std.split(list(shared_units), -1)]
        return torch.where(varies, torch.cat(floored, -1), torch.inf)
    if method == "zscore":
        return torch.where(varies & ~_is_rounding(std), std, torch.inf)
    mean_std = (std * varies).sum(-1, keepdim=True) / varies.sum(-1, keepdim=True).clamp_min(1)
    cap = CAP * mean_std
    return torch.where(varies & (std > cap), std / torch.where(cap > 0, cap, 1), 1)


def _live_median(std: Tensor) -> Tensor:
    """Take the median (..., 1) of the standard deviations that are over a fiftieth of the strong ones."""
    ordered = std.sort(-1, descending=True).values
    strong = ordered[..., [ordered.shape[-1] // 32]]
    n_live = (ordered > strong / 50).sum(-1, keepdim=True)
    return ordered.gather(-1, n_live // 2)


def _is_rounding(std: Tensor) -> Tensor:
    """Mark the features that vary, but by less than the precision of the median one."""
    ordered = std.sort(-1, descending=True).values
    median = ordered.gather(-1, (std > 0).sum(-1, keepdim=True) // 2)
    return (std > 0) & (std < 4 * torch.finfo(std.dtype).eps * median)


class ScaledWithGradient(torch.autograd.Function):
    """`apply(features, scaled, method)` -> the values that `scale_features` found, now differentiable."""

    @staticmethod
    def forward(ctx: Any, features: Tensor, scaled: Scaled, method: str) -> Tensor:
        ctx.scaled = scaled
        ctx.method = method
        return scaled.values.detach()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        scaled: Scaled = ctx.scaled
        direct = (gradient - gradient.mean(0)).div_(scaled.scale)
        if ctx.method == "none":
            return direct, None, None
        with torch.enable_grad():
            std = scaled.std.detach().requires_grad_()
            scale = divisors(std, ctx.method, scaled.mean, scaled.shared_units)
        by_scale = -torch.linalg.vecdot(direct, scaled.values, dim=0)
        (by_std,) = torch.autograd.grad(scale, std, by_scale)
        by_value = torch.where((std > 0) & scale.isfinite(), by_std * scale / (len(gradient) * std), 0)
        return direct.addcmul_(scaled.values, by_value), None, None


def extrapolation_limits(features: Scaled, zscored: bool = False) -> Tensor:
    """Find how far (n_features,) a scaled feature is trusted: without end, unless it was nearly constant in training.

    Even unmagnified, such a feature gets a large weight from a voxel that picks a small penalty. Twice its largest
    training value leaves the training set, and stimuli like it, untouched.
    """
    if zscored:  # a z-score hides how little a feature varied
        std = features.std
        is_weak = std < NEARLY_CONSTANT * _live_median(std)
    else:
        std = features.std / features.scale
        typical = std.square().sum() / std.sum()  # a mean that any number of dead features leaves unchanged
        is_weak = std < NEARLY_CONSTANT * typical
    weak = is_weak.nonzero()[:, 0]
    limits = std.new_zeros(len(weak))
    for rows in cache_chunks(features.shape[0], std.nbytes, std.device) if len(weak) else ():
        limits = limits.maximum(2 * features[rows, weak].abs().amax(0))
    return torch.full_like(std, torch.inf).index_copy_(0, weak, limits)


def warn_of_broken_voxels(broken: Tensor) -> None:
    """Warn once of the voxels, marked in `broken` (n_voxels,), whose responses are not all finite."""
    columns = broken.nonzero()[:, 0].tolist()
    if columns:
        warn(
            f"{len(columns)} of {len(broken)} {BROKEN_VOXELS} (columns {first_few(columns)}); they keep their "
            "columns, but are left out of the fit or the scores"
        )


def scale_responses(responses: Tensor, device: torch.device) -> Scaled:
    """Z-score each voxel. A constant one gets std 0; one with NaN or inf gets a NaN mean too. Both become zeros."""
    centred = Scaled.centred(responses, device)
    broken = ~torch.isfinite(centred.std)
    warn_of_broken_voxels(broken)
    std = centred.std.masked_fill(broken, 0)
    return replace(centred, std=std, scale=torch.where(std > 0, std, 1), broken=broken if broken.any() else None)
