"""Finding where groups of voxels look, and climbing the marginal likelihood of a prior for each group.

The symbols are those of `prior.py`. A gain is the product of a factor that all groups share and one of the group's
own, so that a small group borrows strength from the others.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from brainenc.solvers.adam import move_by_adam
from brainenc.solvers.progress import Progress, silent
from brainenc.solvers.ridge.map_pooling import MapStack
from brainenc.solvers.ridge.prior import Evidence, Prior, Window, kernel_spectrum, spot_patterns, spots_a_side

# Adam's steps: logarithms of gains and shares, and a spot's offsets.
GAIN_STEP = 0.1
SHARE_STEP = 0.2
SPOT_STEP = 0.2
BETAS = (0.6, 0.99)
EXTENTS = (1.0, 0.6, 0.33)  # of the windows that are tried, in shorter sides of the image
SCOUTED_CHANNELS = 96  # of each stack, which is enough to tell where a voxel looks


@dataclass(frozen=True)
class Sample:
    """Each stack's centred maps (n, channels, cells), and the centred responses (n, n_voxels), in units of their SD."""

    maps: list[Tensor]
    responses: Tensor

    def thinned(self) -> "Sample":
        """With few of the channels."""
        steps = [1 + (stack.shape[1] - 1) // SCOUTED_CHANNELS for stack in self.maps]
        return replace(self, maps=[stack[:, ::step].contiguous() for stack, step in zip(self.maps, steps, strict=True)])


def candidate_windows(stacks: Sequence[MapStack]) -> list[Window]:
    """The whole image first, then windows of three sizes that tile it."""
    finest = max(stacks, key=lambda stack: stack.rows * stack.columns)
    width = finest.columns * finest.cell
    height = finest.rows * finest.cell
    unit = max(min(width, height), max(width, height) / 2)
    windows = [Window()]
    for extent in (share * unit for share in EXTENTS if share * unit >= 2 * finest.cell):
        across, up = (_centres(side, extent) for side in (width, height))
        windows += [Window(finest.x + x, finest.y + y, extent) for y in up for x in across]
    return windows


def _centres(side: float, extent: float) -> list[float]:
    """About half an extent apart, from one edge to the other."""
    room = max(side - extent, 0)
    count = 1 + math.ceil(2 * room / extent - 0.1)
    return [room * (place / (count - 1) - 0.5) if count > 1 else 0.0 for place in range(count)]


def starting_prior(sample: Sample, stacks: Sequence[MapStack], window: Window) -> tuple[Prior, Tensor]:
    """A window's prior before any step, and its Z."""
    prototype = sample.responses
    counts = spots_a_side(stacks)
    patterns = [
        spot_patterns(stack, window, prototype.new_zeros(4, k * k)) for stack, k in zip(stacks, counts, strict=True)
    ]
    gains = [prototype.new_ones(stack.shape[1]) for stack in sample.maps]
    return Prior.normalised(sample.maps, patterns, gains, prototype.new_full((len(stacks),), 1 / len(stacks)))


def held_out_predictions(prior: Prior, outputs: Tensor, evidence: Evidence, held_out: Sample) -> Tensor:
    """(n_held_out, n_voxels) K_new b, where `outputs` are the Z that the evidence came from."""
    return prior.outputs(held_out.maps) @ outputs.T @ evidence.dual_weights


def scout(
    sample: Sample, held_out: Sample, stacks: Sequence[MapStack], windows: Sequence[Window], progress: Progress = silent
) -> tuple[Tensor, Tensor]:
    """Under each window's starting prior: L_v (n_windows, n_voxels), and the held-out squared errors
    (n_windows, n_held_out, n_voxels).
    """
    sample = sample.thinned()
    held_out = held_out.thinned()
    losses = []
    errors = []
    for window in progress(windows, "windows"):
        prior, outputs = starting_prior(sample, stacks, window)
        evidence = Evidence.of(kernel_spectrum(outputs), sample.responses)
        losses.append(evidence.loss)
        errors.append((held_out.responses - held_out_predictions(prior, outputs, evidence, held_out)).square())
    return torch.stack(losses), torch.stack(errors)


def choose_windows(losses: Tensor, errors: Tensor, most: int) -> list[int]:
    """From what `scout` found: the windows that, taken greedily, most lower Σ_v L_v if each voxel takes its best.

    Their number is the least whose held-out error is within one standard error, over stimuli, of the lowest.
    """
    chosen: list[int] = []
    least = torch.full_like(losses[0], torch.inf)
    error_of_voxel = torch.zeros_like(errors[0])
    by_count = []
    for _ in range(min(most, len(losses))):
        best = int(torch.minimum(losses, least).sum(1).argmin())
        if best in chosen:
            break
        chosen.append(best)
        error_of_voxel = torch.where(losses[best] < least, errors[best], error_of_voxel)
        least = torch.minimum(least, losses[best])
        by_count.append(error_of_voxel.mean(1))
    by_stimulus = torch.stack(by_count)
    excess = by_stimulus - by_stimulus[by_stimulus.mean(1).argmin()]
    is_as_good = excess.mean(1) <= excess.std(1) / math.sqrt(excess.shape[1])
    return chosen[: 1 + int(is_as_good.long().argmax())]


@dataclass(frozen=True)
class State:
    """The groups' priors at one step, with their `shares` w_l (n_groups, n_stacks), and how they predict.

    Attributes:
        predicted: (n_held_out, n_voxels).
        validation_score: the share of the held-out responses' variance that this explains.
        gap: by how much GCV on the learning trials promises more.
    """

    priors: list[Prior]
    shares: Tensor
    predicted: Tensor
    validation_score: float
    gap: float


class Climb:
    """The priors of groups of voxels, and Adam's steps on them. `members` has each group's columns."""

    def __init__(
        self, stacks: Sequence[MapStack], windows: Sequence[Window], members: Sequence[Tensor], prototype: Tensor
    ) -> None:
        def zeros(*shape: int) -> Tensor:
            return prototype.new_zeros(shape).requires_grad_()

        self._stacks = stacks
        self._windows = windows
        self._members = members
        # The last row is the one that all groups share.
        self._log_gains = zeros(len(windows) + 1, sum(stack.channels for stack in stacks))
        self._log_shares = zeros(len(windows), len(stacks))
        self._offsets = [zeros(len(windows), 4, k * k) for k in spots_a_side(stacks)]
        self._steps = {self._log_gains: GAIN_STEP / 2, self._log_shares: SHARE_STEP}
        self._steps |= dict.fromkeys(self._offsets, SPOT_STEP)
        self._adam: dict[Tensor, dict[str, Tensor]] = {parameter: {} for parameter in self._steps}

    @property
    def shares(self) -> Tensor:
        """w_l of each group, (n_groups, n_stacks)."""
        return self._log_shares.softmax(1)

    def _prior(self, group: int, sample: Sample) -> tuple[Prior, Tensor]:
        """The group's prior as it stands, and its Z."""
        window = self._windows[group]
        stacks = zip(self._stacks, self._offsets, strict=True)
        patterns = [spot_patterns(stack, window, offsets[group]) for stack, offsets in stacks]
        gains = (self._log_gains[group] + self._log_gains[-1]).exp()
        by_stack = list(gains.split([stack.channels for stack in self._stacks]))
        return Prior.normalised(sample.maps, patterns, by_stack, self.shares[group])

    def _fits(self, sample: Sample, with_gradient: bool) -> Iterator[tuple[Tensor, Prior, Tensor, Evidence]]:
        """Each group's columns, prior, Z and evidence. On the way, dL/dK can be carried back to the parameters."""
        for group, columns in enumerate(self._members):
            with torch.set_grad_enabled(with_gradient):
                prior, outputs = self._prior(group, sample)
            evidence = Evidence.of(kernel_spectrum(outputs.detach()), sample.responses[:, columns])
            if with_gradient:
                outputs.backward(2 * evidence.kernel_gradient() @ outputs.detach())
            detached = Prior([spots.detach() for spots in prior.patterns], [gain.detach() for gain in prior.gains])
            yield columns, detached, outputs.detach(), evidence

    def find_gradient(self, sample: Sample) -> None:
        for _ in self._fits(sample, with_gradient=True):
            pass

    def judge(self, sample: Sample, held_out: Sample, with_gradient: bool) -> State:
        """Fit the sample and predict the held-out trials, and perhaps `find_gradient` on the way."""
        priors = []
        predicted = torch.zeros_like(held_out.responses)
        gcv_errors = torch.zeros_like(predicted[0])
        for columns, prior, outputs, evidence in self._fits(sample, with_gradient):
            priors.append(prior)
            predicted[:, columns] = held_out_predictions(prior, outputs, evidence, held_out)
            gcv_errors[columns] = evidence.gcv_errors()
        score = _explained(held_out.responses, (held_out.responses - predicted).square().mean())
        return State(priors, self.shares, predicted, score, _explained(sample.responses, gcv_errors.mean()) - score)

    def step(self) -> None:
        """Follow the gradient that was found last."""
        for parameter, size in self._steps.items():
            move_by_adam(parameter, self._adam[parameter], size, *BETAS)
            parameter.grad = None


def _explained(responses: Tensor, mean_squared_error: Tensor) -> float:
    return 1 - float(mean_squared_error / responses.square().mean().clamp_min(1e-20))
