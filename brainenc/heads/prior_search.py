"""From training trials to the priors of `PriorRidge`: what is held out, how many priors, and when to stop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import cast_like, spaced_rows, to_numpy
from brainenc.core.disk import page_out, steps_through
from brainenc.core.memory import chunks, roomy
from brainenc.core.progress import track
from brainenc.data.splits import grouped_folds
from brainenc.heads.scaling import Scaled, divisors
from brainenc.solvers.map_stack import MapStack
from brainenc.solvers.ridge.prior import Evidence, Prior, Window, kernel_spectrum
from brainenc.solvers.ridge.prior_learning import Climb
from brainenc.solvers.ridge.prior_starts import Sample, Start, find_starts

BLOCK = 1536  # the most stimuli in one step
MOST_HELD_OUT = 500
MOST_VOXELS = 2000  # that the priors are learned from
PATIENCE = 2  # steps
LEAST_GAIN = 0.002  # in the validation score, that renews the patience
MOST_MEMBERSHIPS = 3  # priors of one voxel
LEAST_MEMBERSHIP = 0.1
TEMPERATURE = 16.0  # a prior was learned on its own voxels, so its likelihood for them is too high
MEASURED = 512  # stimuli from which the channels' scales are taken
FAINT = 0.25  # of the stacks' mean variance


@dataclass(frozen=True)
class LearnedPriors:
    """What the search found.

    Attributes:
        priors: one a group of voxels.
        memberships: (n_priors, n_voxels) each prior's weight in each voxel's prediction.
        stack_shares: (n_priors, n_stacks) w_l.
        validation_scores: the voxels' mean held-out coefficient of determination, before each step.
        n_steps: how many were kept.
        optimism: by how much learning raised the mean cross-validated score beyond what it gained on new stimuli.
    """

    priors: list[Prior]
    memberships: Tensor
    stack_shares: Tensor
    validation_scores: list[float]
    n_steps: int
    optimism: float

    @classmethod
    def without_priors(cls, prototype: Tensor) -> "LearnedPriors":
        nothing = prototype.new_zeros(0)
        return cls([], nothing, nothing, [], 0, 0.0)


class PriorSearch:
    """The search for the priors of scaled responses, on each of the `stacks`' maps (n, channels, cells).

    The first `n_own` stacks are the features' own, and the others are borrowed.
    """

    def __init__(
        self, maps: Sequence[Tensor], targets: Scaled, stacks: Sequence[MapStack], n_own: int, seed: int
    ) -> None:
        self._maps = maps
        self._targets = targets
        self._stacks = stacks
        self._n_own = n_own
        self._rng = np.random.default_rng(seed)
        usable = to_numpy((targets.std > 0).nonzero()[:, 0])
        self._voxels = np.sort(self._rng.permutation(usable)[:MOST_VOXELS])
        self._channel_divisors = []
        lengths = []
        for stack in maps:
            some = stack[:: 1 + len(stack) // MEASURED]
            spread = Scaled.centred(some.flatten(1), stack.device).std.view(stack.shape[1:])
            spread = spread.square().mean(1).sqrt() * math.sqrt(len(some) / max(len(some) - 1, 1))  # (channels,)
            # One scale for the whole stack comes first, so that float32 can square features of any unit.
            typical = torch.where(spread.any(), spread.mean(), 1)
            self._channel_divisors.append(typical * divisors(spread / typical, "capped"))
            lengths.append(typical * torch.linalg.vector_norm(spread / typical) * stack.shape[2] ** 0.5)
        self._expected_shares = _expected_shares(torch.stack(lengths), n_own)

    def run(self, groups: np.ndarray, most_priors: int, max_steps: int) -> LearnedPriors:
        """Learn the priors. The trials of each of the `groups` (n,) stay on one side of the validation split."""
        held = grouped_folds(groups, 5, int(self._rng.integers(2**31)))[0]
        learning = np.setdiff1d(np.arange(len(groups)), held)
        held = held[spaced_rows(len(held), MOST_HELD_OUT)]
        block = self._block(learning)
        sample, held_out = self._samples(block, held)

        starts, members = find_starts(
            self._stacks, sample, held_out, self._expected_shares, self._n_own, most_priors, track
        )
        climb = Climb(self._stacks, starts, members, evidence_weight=len(learning) / len(block))
        is_one_block = len(block) == len(learning)
        has_gradient = is_one_block and max_steps > 0
        states = [climb.judge(sample, held_out, has_gradient)]
        last_gain = 0
        for step in track(range(1, max_steps + 1), "learning the prior"):
            if not has_gradient:
                climb.find_gradient(sample if is_one_block else self._samples(self._block(learning))[0])
            climb.step()
            may_be_last = step in (last_gain + PATIENCE, max_steps)
            has_gradient = is_one_block and not may_be_last
            states.append(climb.judge(sample, held_out, has_gradient))
            if states[step].validation_score > states[last_gain].validation_score + LEAST_GAIN:
                last_gain = step
            if step == last_gain + PATIENCE:
                break
        scores = [state.validation_score for state in states]
        n_steps = int(np.argmax(scores))
        best = states[n_steps]

        every_voxel = [torch.arange(len(self._voxels), device=self._expected_shares.device)]
        unlearned = Start(Window(), self._expected_shares)
        before_learning = Climb(self._stacks, [unlearned], every_voxel).judge(sample, held_out, with_gradient=False)
        optimism = max(best.gap - before_learning.gap, 0.0)
        del sample, held_out

        priors = [self._for_unscaled_features(prior) for prior in best.priors]
        memberships = _memberships(self._losses(priors))
        used = memberships.any(1).nonzero()[:, 0]
        priors = [priors[group] for group in used.tolist()]
        return LearnedPriors(priors, memberships[used], best.shares[used], scores, n_steps, optimism)

    def _for_unscaled_features(self, prior: Prior) -> Prior:
        gains = [gain / divisor for gain, divisor in zip(prior.gains, self._channel_divisors, strict=True)]
        return Prior(prior.patterns, gains).orthogonalised()

    def _losses(self, priors: list[Prior]) -> Tensor:
        """Compute every voxel's L_v (n_priors, n_voxels) under each prior, summed over blocks of trials."""
        n, n_voxels = self._targets.shape
        losses = self._maps[0].new_zeros(len(priors), n_voxels)
        for rows in chunks(n, 1, BLOCK) if len(priors) > 1 else ():
            for place, prior in enumerate(priors):
                outputs = prior.outputs([stack[rows] for stack in self._maps])
                spectrum = kernel_spectrum(outputs.sub_(outputs.mean(0)))
                for voxels in chunks(n_voxels, 16 * BLOCK):
                    responses = cast_like(self._targets[rows, voxels], losses)
                    losses[place, voxels] += Evidence.of(spectrum, responses).loss
        return losses

    def _block(self, rows: np.ndarray) -> np.ndarray:
        return rows if len(rows) <= BLOCK else np.sort(self._rng.choice(rows, BLOCK, replace=False))

    def _room_for(self, n: int) -> list[Tensor]:
        """Make room for n trials of each stack. It is one array, so that its whole size decides where it lies."""
        sizes = [n * stack[0].numel() for stack in self._maps]
        parts = roomy((sum(sizes),), self._maps[0]).split(sizes)
        return [part.view(n, *stack.shape[1:]) for part, stack in zip(parts, self._maps, strict=True)]

    def _samples(self, *sets: np.ndarray) -> list[Sample]:
        """Copy out sets of trials, and centre them all on the first one's mean."""
        maps: list[list[Tensor]] = [[] for _ in sets]
        rooms = [self._room_for(len(rows)) for rows in sets]
        for place, (stack, divisor) in enumerate(zip(self._maps, self._channel_divisors, strict=True)):
            parts = [room[place] for room in rooms]
            # The first trial comes off first, so that a constant feature becomes exactly 0.
            for rows, part in zip(sets, parts, strict=True):
                for some in steps_through(part):
                    torch.sub(stack[rows[some]], stack[0], out=part[some])
                    page_out(stack)
            mean = torch.stack([parts[0][some].sum(0) for some in steps_through(parts[0])]).sum(0) / len(parts[0])
            for of_set, part in zip(maps, parts, strict=True):
                for some in steps_through(part):
                    part[some].sub_(mean).div_(divisor[:, None])
                of_set.append(part)
        responses = [cast_like(self._targets[rows[:, None], self._voxels], self._maps[0]) for rows in sets]
        return [Sample(*pair) for pair in zip(maps, (part - responses[0].mean(0) for part in responses), strict=True)]


def _memberships(losses: Tensor) -> Tensor:
    """Weigh each voxel's best priors by their tempered likelihood. An average is safer than a bet on one of them."""
    least, best = losses.topk(min(MOST_MEMBERSHIPS, len(losses)), 0, largest=False)
    weights = (-least / (2 * TEMPERATURE)).softmax(0)
    weights = weights * (weights > LEAST_MEMBERSHIP)
    return torch.zeros_like(losses).scatter_(0, best, weights / weights.sum(0))


def _expected_shares(lengths: Tensor, n_own: int) -> Tensor:
    """Give the stacks equal shares (n_stacks,), except the faint ones. `lengths` are their roots of total variance.

    A prior scales each stack up to its share. A stack that hardly varied in training, as fine wavelets do on blurred
    images, would then swamp the prediction of any stimulus that does excite it. So it has to earn its share.
    """
    variances = (lengths[:n_own] / lengths[:n_own].max()).square()
    own = (variances / (FAINT * variances.mean())).clamp_max(1) ** 3
    borrowed = (lengths[n_own:] > 0).to(own)  # their unit says nothing
    weights = torch.cat([own, borrowed])
    return weights / weights.sum()
