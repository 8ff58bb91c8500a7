"""Climbing the marginal likelihood of a prior for each group of voxels.

The symbols are those of `prior.py`. A gain is the product of a factor that all groups share and one of the group's
own, so that a small group borrows strength from the others.

There are thousands of gains, and often only a few independent responses to learn them from: regions of the cortex
are strongly correlated. So the likelihood is that of the `independent_responses`, and each parameter p adds
penalty · p² to the loss. A gain then moves only as far as the evidence carries it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from brainenc.core.products import product
from brainenc.solvers.adam import move_by_adam
from brainenc.solvers.map_stack import MapStack
from brainenc.solvers.ridge.prior import Evidence, Prior, kernel_spectrum, n_spots, spot_patterns, window_table
from brainenc.solvers.ridge.prior_starts import BETAS, Sample, Start, held_out_predictions

# Adam's step and the penalty, for the logarithms of gains and shares, and for a spot's offsets.
SHARED_GAINS = (0.2, 6.0)
OWN_GAINS = (0.1, 16.0)
SHARES = (0.3, 0.2)
SPOTS = (0.25, 0.2)


@dataclass(frozen=True)
class State:
    """The groups' priors at one step, with their `shares` w_l (n_groups, n_stacks), and how they predict.

    Attributes:
        validation_score: the share of the held-out responses' variance that they explain.
        gap: by how much GCV on the learning trials promises more.
    """

    priors: list[Prior]
    shares: Tensor
    validation_score: float
    gap: float


@dataclass
class _Parameter:
    """Values that start at 0 and are drawn back to it, with Adam's state."""

    values: Tensor
    step: float
    penalty: float
    adam: dict[str, Tensor] = field(default_factory=dict)

    def move(self) -> None:
        """Follow the gradient. Where the evidence is weak, this is Newton's step under the penalty alone."""
        from_penalty = 2 * self.penalty * self.values.detach()
        self.values.grad = from_penalty if self.values.grad is None else self.values.grad + from_penalty
        move_by_adam(self.values, self.adam, self.step, *BETAS, epsilon=3 * self.penalty * self.step)
        self.values.grad = None


class Climb:
    """The priors of groups of voxels, and Adam's steps on them. `members` has each group's columns.

    `evidence_weight` multiplies the likelihood, where a sample stands for a larger set of trials.
    """

    def __init__(
        self, stacks: Sequence[MapStack], starts: Sequence[Start], members: Sequence[Tensor], evidence_weight: float = 1
    ) -> None:
        self._stacks = stacks
        self._members = members
        self._evidence_weight = evidence_weight
        self._starting_shares = torch.stack([start.shares for start in starts])
        self._parameters: list[_Parameter] = []

        def parameter(shape: tuple[int, ...], rule: tuple[float, float]) -> Tensor:
            self._parameters.append(_Parameter(self._starting_shares.new_zeros(shape).requires_grad_(), *rule))
            return self._parameters[-1].values

        n_channels = sum(stack.channels for stack in stacks)
        self._shared_log_gains = parameter((n_channels,), SHARED_GAINS)
        self._own_log_gains = parameter((len(starts), n_channels), OWN_GAINS)
        self._log_shares = parameter((len(starts), len(stacks)), SHARES)
        self._offsets = parameter((4, len(starts), n_spots(stacks)), SPOTS)
        self._windows = window_table([start.window for start in starts], self._starting_shares)
        self._is_used = (self._starting_shares > 0).tolist()  # of each group's stacks

    @property
    def shares(self) -> Tensor:
        """w_l of each group, (n_groups, n_stacks)."""
        weights = self._starting_shares * self._log_shares.exp()
        return weights / weights.sum(1, keepdim=True)

    def _parts(self) -> list[Tensor]:
        """Compute all groups' shares, gains and each stack's patterns, with the groups on the first axis."""
        patterns = spot_patterns(self._stacks, self._windows, self._offsets)
        return [self.shares, (self._shared_log_gains + self._own_log_gains).exp(), *patterns]

    def _prior(self, group: int, parts: Sequence[Tensor], sample: Sample) -> tuple[Prior, Tensor]:
        """Build the group's prior from the `_parts`, and its Z."""
        shares, gains, *patterns = (part[group] for part in parts)
        used = [spots if is_used else spots[:0] for spots, is_used in zip(patterns, self._is_used[group], strict=True)]
        return Prior.normalised(sample.maps, used, gains, shares)

    def _fits(
        self, sample: Sample, with_gradient: bool
    ) -> Iterator[tuple[Tensor, Prior, Tensor, tuple[Tensor, Tensor]]]:
        """Yield each group's columns, prior, Z and spectrum. On the way, dL/dK can go back to the parameters."""
        with torch.set_grad_enabled(with_gradient):
            parts = self._parts()
        # The groups' gradients gather here, so that they pass through the patterns only once.
        leaves = [part.detach().requires_grad_(with_gradient) for part in parts]
        for group, columns in enumerate(self._members):
            with torch.set_grad_enabled(with_gradient):
                prior, outputs = self._prior(group, leaves, sample)
            spectrum = kernel_spectrum(outputs.detach())
            if with_gradient:
                components, weights = sample.components(columns)
                by_kernel = Evidence.of(spectrum, components).kernel_gradient(self._evidence_weight * weights)
                outputs.backward(product(2 * by_kernel, outputs.detach()))
            detached = Prior([spots.detach() for spots in prior.patterns], [gain.detach() for gain in prior.gains])
            yield columns, detached, outputs.detach(), spectrum
        reached = {part: leaf.grad for part, leaf in zip(parts, leaves, strict=True) if leaf.grad is not None}
        if reached:
            torch.autograd.backward(list(reached), list(reached.values()))

    def find_gradient(self, sample: Sample) -> None:
        for _ in self._fits(sample, with_gradient=True):
            pass

    def judge(self, sample: Sample, held_out: Sample, with_gradient: bool) -> State:
        """Fit the sample and predict the held-out trials, and perhaps `find_gradient` on the way."""
        priors = []
        predicted = torch.zeros_like(held_out.responses)
        gcv_errors = torch.zeros_like(predicted[0])
        for columns, prior, outputs, spectrum in self._fits(sample, with_gradient):
            evidence = Evidence.of(spectrum, sample.responses[:, columns])
            priors.append(prior)
            predicted[:, columns] = held_out_predictions(prior, outputs, evidence, held_out)
            gcv_errors[columns] = evidence.gcv_errors()
        score = _explained(held_out.responses, (held_out.responses - predicted).square().mean())
        return State(priors, self.shares, score, _explained(sample.responses, gcv_errors.mean()) - score)

    def step(self) -> None:
        """Follow the gradient that was found last."""
        for parameter in self._parameters:
            parameter.move()


def _explained(responses: Tensor, mean_squared_error: Tensor) -> float:
    return 1 - float(mean_squared_error / responses.square().mean().clamp_min(1e-20))
