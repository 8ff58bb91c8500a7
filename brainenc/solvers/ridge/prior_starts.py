"""Sorting voxels into groups, by the layers that they draw on and by where they look. Each group starts a prior.

The symbols are those of `prior.py`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from brainenc.core.arrays import to_float64
from brainenc.core.disk import is_on_disk
from brainenc.core.memory import chunks
from brainenc.solvers.adam import move_by_adam
from brainenc.solvers.map_stack import MapStack
from brainenc.solvers.progress import Progress, silent
from brainenc.solvers.ridge.components import independent_responses
from brainenc.solvers.ridge.prior import (
    TINY,
    Evidence,
    Prior,
    Window,
    n_spots,
    pooled_by,
    spectrum_of,
    spot_patterns,
    window_table,
)
from brainenc.solvers.ridge.spectrum import gram

EXTENTS = (1.0, 0.6, 0.33)  # of the windows that are tried, in shorter sides of the image
SCOUTED_CHANNELS = 96  # of each stack, which is enough to tell where a voxel looks
MOST_COMPONENTS = 256
MOST_CLASSES = 3
SHARE_STEPS = (0.8, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2)  # Adam's, on the shares' logarithms
SHARE_PENALTY = 0.2  # on their squares
BETAS = (0.6, 0.99)
EMPHASIS = 0.7  # the share that one stack gets in a trial mixture
DOUBT = 0.4  # the weight of the expected shares while windows are tried
NEGLIGIBLE_SHARE = 0.15  # of an equal one
LEAST_BORROWED_GAIN = 8.0  # in Σ L_v; a source that is of no use gains a few by chance
FOREIGN = 1e6  # a loss or error that keeps a voxel out of another class's windows


@dataclass(frozen=True)
class Sample:
    """Each stack's centred maps (n, channels, cells), and the centred responses (n, n_voxels), in units of their SD."""

    maps: list[Tensor]
    responses: Tensor
    _components: dict[Tensor, tuple[Tensor, Tensor]] = field(default_factory=dict)  # by the tensor of columns itself

    def thinned(self) -> "Sample":
        """Keep few of the channels."""
        maps = []
        for stack in self.maps:
            step = 1 + (stack.shape[1] - 1) // SCOUTED_CHANNELS
            some_channels = stack[:, ::step]
            maps.append(some_channels if is_on_disk(stack) else some_channels.contiguous())
        return replace(self, maps=maps)

    def components(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Give some voxels' `independent_responses`. With more than n / 4 of them, noise would fill the weak ones."""
        if columns not in self._components:
            most = min(len(self.responses) // 4, MOST_COMPONENTS)
            self._components[columns] = independent_responses(self.responses[:, columns], most)
        return self._components[columns]


@dataclass(frozen=True)
class Start:
    """Where a prior starts: its window, and the shares w_l (n_stacks,). A stack whose share is 0 is left out."""

    window: Window
    shares: Tensor


def starting_patterns(stacks: Sequence[MapStack], windows: Sequence[Window], prototype: Tensor) -> list[Tensor]:
    """Build each stack's A_l (n_windows, spots, cells), before any step."""
    return spot_patterns(stacks, window_table(windows, prototype), prototype.new_zeros(4, 1, n_spots(stacks)))


class StackKernels:
    """Each stack's own kernel under one window's `patterns`, from which any mixture of the stacks is quickly made.

    `expected` (n_stacks,) are the shares that are expected before any response is seen.
    """

    def __init__(self, sample: Sample, patterns: Sequence[Tensor], expected: Tensor) -> None:
        self._sample = sample
        self._expected = expected
        used = [spots if share else spots[:0] for spots, share in zip(patterns, expected.tolist(), strict=True)]
        gains = expected.new_ones(sum(stack.shape[1] for stack in sample.maps))
        self._prior, outputs = Prior.normalised(sample.maps, used, gains, torch.ones_like(expected))
        self._widths = [len(spots) * stack.shape[1] for spots, stack in zip(used, sample.maps, strict=True)]
        self._outputs = outputs.split(self._widths, 1)
        lower = torch.stack([gram(part) for part in self._outputs]).tril()
        self._kernels = lower + lower.tril(-1).mT  # (n_stacks, n, n)

    def fit_shares(self, columns: Tensor) -> Tensor:
        """Find the shares (n_stacks,) with the highest marginal likelihood for some voxels."""
        responses, weights = self._sample.components(columns)
        logits = torch.zeros_like(self._expected)
        state: dict[str, Tensor] = {}
        for size in SHARE_STEPS if self._expected.count_nonzero() > 1 else ():
            shares = self._shares_of(logits)
            evidence = Evidence.of(self._spectrum(shares), responses)
            by_share = self._kernels.flatten(1) @ evidence.kernel_gradient(weights).flatten()
            logits.grad = shares * (by_share - shares @ by_share) + 2 * SHARE_PENALTY * logits
            move_by_adam(logits, state, size, *BETAS, epsilon=2 * SHARE_PENALTY)
        return self._shares_of(logits)

    def borrowed_gain(self, n_own: int) -> float:
        """Find how far the stacks after the first `n_own` lower Σ L_v of all voxels together."""
        every_voxel = torch.arange(self._sample.responses.shape[1], device=self._expected.device)
        responses, weights = self._sample.components(every_voxel)
        with_borrowed = self.fit_shares(every_voxel)
        own = nn.functional.pad(with_borrowed[:n_own], (0, len(with_borrowed) - n_own))
        gains = Evidence.of(self._spectrum(own / own.sum()), responses).loss
        gains -= Evidence.of(self._spectrum(with_borrowed), responses).loss
        return float((weights * gains).sum())

    def classes(self, held_out: Sample, most: int) -> list[tuple[Tensor, Tensor]]:
        """Sort the voxels by the stacks that they draw on. Returns each class's columns and shares."""
        new_outputs = self._prior.outputs(held_out.maps).split(self._widths, 1)
        # Each stack's kernel between held-out and training stimuli, (n_stacks, n_held_out, n).
        new_kernels = torch.stack([new @ seen.T for new, seen in zip(new_outputs, self._outputs, strict=True)])
        every_voxel = torch.arange(held_out.responses.shape[1], device=new_kernels.device)
        common = self.fit_shares(every_voxel)
        # The candidates: the shares that suit all voxels, and those with one stack emphasised.
        alone = torch.eye(len(common), dtype=common.dtype, device=common.device)[self._expected > 0]
        mixtures = [common, *common.lerp(alone, EMPHASIS)]
        losses = []
        errors = []
        for shares in mixtures:
            evidence = Evidence.of(self._spectrum(shares), self._sample.responses)
            predicted = torch.tensordot(shares, new_kernels, 1) @ evidence.dual_weights  # (n_held_out, n_voxels)
            losses.append(evidence.loss)
            errors.append((held_out.responses - predicted).square())
        members = choose_groups(torch.stack(losses), torch.stack(errors), most)
        if len(members) == 1:
            return [(every_voxel, common)]
        return [(columns, mixtures[place]) for place, columns in members.items()]

    def _shares_of(self, logits: Tensor) -> Tensor:
        return (self._expected.log() + logits).softmax(0)

    def _spectrum(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        return spectrum_of(torch.tensordot(shares, self._kernels, 1))


def find_starts(
    stacks: Sequence[MapStack],
    sample: Sample,
    held_out: Sample,
    expected: Tensor,
    n_own: int,
    most: int,
    progress: Progress = silent,
) -> tuple[list[Start], list[Tensor]]:
    """Sort the voxels into up to `most` groups. Returns each group's start, and its columns.

    `expected` is that of `StackKernels`. The stacks after the first `n_own` are borrowed.
    """
    windows = candidate_windows(stacks)
    patterns = starting_patterns(stacks, windows, expected)

    def kernels_under(window: int) -> StackKernels:
        return StackKernels(sample, [spots[window] for spots in patterns], expected)

    classes = kernels_under(0).classes(held_out, min(most, MOST_CLASSES))
    # Under the whole image's window a voxel with a small field cannot show which stack it needs, so all keep a share.
    mixtures = [(columns, shares.lerp(expected, DOUBT)) for columns, shares in classes]
    own = nn.functional.pad(expected[:n_own], (0, len(stacks) - n_own))
    has_borrowed = bool(expected[n_own:].any())
    if has_borrowed:  # a useless source would hide where the voxels look
        mixtures += [(columns, own / own.sum()) for columns, _ in classes]
    members = choose_groups(*_scout(sample, held_out, patterns, mixtures, progress), most)
    chosen_windows = [place % len(windows) for place in members]
    starts = []
    # Fit each group's shares under its window, with all channels.
    for window, columns in zip(chosen_windows, members.values(), strict=True):
        shares = kernels_under(window).fit_shares(columns)
        shares = shares * (shares > NEGLIGIBLE_SHARE / len(shares))
        starts.append(Start(windows[window], shares / shares.sum()))
    if has_borrowed:
        # Some voxels favour any source by chance, and would be split off for it. So all together must gain by it.
        gains = (kernels_under(window).borrowed_gain(n_own) for window in dict.fromkeys(chosen_windows))
        if not any(gain > LEAST_BORROWED_GAIN for gain in gains):
            return find_starts(stacks, sample, held_out, own / own.sum(), n_own, most, progress)
    return starts, list(members.values())


def _scout(
    sample: Sample,
    held_out: Sample,
    patterns: Sequence[Tensor],
    mixtures: Sequence[tuple[Tensor, Tensor]],
    progress: Progress,
) -> tuple[Tensor, Tensor]:
    """Try each mixture's shares on its columns under every window, with few channels.

    Returns the losses and errors that `choose_groups` takes, for one mixture's windows after another's.
    """
    sample = sample.thinned()
    held_out = held_out.thinned()
    n, n_voxels = sample.responses.shape
    n_windows = len(patterns[0])
    losses = sample.responses.new_full((len(mixtures), n_windows, n_voxels), FOREIGN)
    errors = losses.new_full((len(mixtures), n_windows, *held_out.responses.shape), FOREIGN)
    bytes_each = n * ((2 * len(patterns) + 4) * n + 4 * n_voxels) * losses.element_size()
    for windows in progress(chunks(n_windows, bytes_each), "windows"):
        stacks = zip(patterns, sample.maps, held_out.maps, strict=True)
        kernels = torch.stack([_unit_kernels(spots[windows], seen, new) for spots, seen, new in stacks])
        for place, (columns, shares) in enumerate(mixtures):
            mixed = torch.tensordot(shares, kernels, 1)  # K above K_new, (n_windows, n + n_held_out, n)
            evidence = Evidence.of(spectrum_of(mixed[:, :n]), sample.responses[:, columns])
            predicted = mixed[:, n:] @ evidence.dual_weights
            losses[place, windows][:, columns] = evidence.loss
            errors[place, windows][:, :, columns] = (held_out.responses[:, columns] - predicted).square()
    return losses.flatten(0, 1), errors.flatten(0, 1)


def _unit_kernels(spots: Tensor, seen: Tensor, new: Tensor) -> Tensor:
    """Compute one stack's kernels (n_windows, n + n_held_out, n) under each window's spots, at a mean variance of 1."""
    pooled = torch.cat([pooled_by(spots.flatten(0, 1), maps) for maps in (seen, new)])
    outputs = pooled.unflatten(2, spots.shape[:2]).permute(2, 0, 1, 3).flatten(2)  # Z, (n_windows, n + n_held_out, k)
    kernels = outputs @ outputs[:, : len(seen)].mT
    variances = kernels.diagonal(dim1=1, dim2=2).mean(1)
    return kernels.div_(variances.clamp_min(TINY)[:, None, None])


def candidate_windows(stacks: Sequence[MapStack]) -> list[Window]:
    """List the whole image first, then windows of three sizes that tile it."""
    finest = max(stacks, key=lambda stack: stack.rows * stack.columns)
    width = finest.columns * finest.cell
    height = finest.rows * finest.cell
    unit = max(min(width, height), max(width, height) / 2)
    windows = [Window()]
    for extent in (share * unit for share in EXTENTS if share * unit >= 2 * finest.cell):
        across, up = (_centres(side, extent) for side in (width, height))
        windows += [Window(finest.x + x, finest.y + y, extent) for y in up for x in across]
    return list(dict.fromkeys(windows))


def _centres(side: float, extent: float) -> list[float]:
    """Place windows about half an extent apart, from one edge to the other."""
    room = max(side - extent, 0)
    count = 1 + math.ceil(2 * room / extent - 0.1)
    return [room * (place / (count - 1) - 0.5) if count > 1 else 0.0 for place in range(count)]


def held_out_predictions(prior: Prior, outputs: Tensor, evidence: Evidence, held_out: Sample) -> Tensor:
    """Predict K_new b (n_held_out, n_voxels), where `outputs` are the Z that the evidence came from."""
    dual_weights = evidence.dual_weights
    return torch.linalg.multi_dot([prior.outputs(held_out.maps), outputs.T, dual_weights])


def choose_groups(losses: Tensor, errors: Tensor, most: int) -> dict[int, Tensor]:
    """Choose the candidates that, taken greedily, most lower Σ_v L_v if each voxel takes its best.

    Their number is the least whose held-out error is within one standard error, over stimuli, of the lowest.

    Args:
        losses: L_v (n_candidates, n_voxels).
        errors: held-out squares (n_candidates, n_held_out, n_voxels).
        most: the most to choose.

    Returns:
        The columns of each chosen candidate's voxels, by its place.
    """
    chosen: list[int] = []
    least = torch.full_like(losses[0], torch.inf)
    error_of_voxel = torch.zeros_like(errors[0])
    by_count = []
    # Add candidates one by one, and note each held-out stimulus's error under the voxels' best ones.
    for _ in range(min(most, len(losses))):
        best = int(to_float64(torch.minimum(losses, least)).sum(1).argmin())
        if best in chosen:
            break
        chosen.append(best)
        error_of_voxel = torch.where(losses[best] < least, errors[best], error_of_voxel)
        least = torch.minimum(least, losses[best])
        by_count.append(error_of_voxel.mean(1))
    by_stimulus = torch.stack(by_count)  # (n_chosen, n_held_out)
    excess = by_stimulus - by_stimulus[by_stimulus.mean(1).argmin()]
    # The one-standard-error rule, on paired differences.
    is_as_good = excess.mean(1) <= excess.std(1) / math.sqrt(excess.shape[1])
    chosen = chosen[: 1 + int(is_as_good.long().argmax())]
    group_of_voxel = losses[chosen].argmin(0)
    members = {place: (group_of_voxel == group).nonzero()[:, 0] for group, place in enumerate(chosen)}
    return {place: columns for place, columns in members.items() if len(columns)}
