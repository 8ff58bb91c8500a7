"""From training trials to the priors of `PriorRidge`: what is held out, how many priors, and when to stop."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import cast_like, spaced_rows, to_numpy
from brainenc.core.memory import chunks
from brainenc.core.progress import track
from brainenc.data.splits import grouped_folds
from brainenc.heads.ridge import Ridge
from brainenc.heads.scaling import Scaled, divisors
from brainenc.solvers.ridge.map_pooling import MapStack
from brainenc.solvers.ridge.prior import Evidence, Prior, Window, as_maps, kernel_spectrum
from brainenc.solvers.ridge.prior_learning import (
    Climb,
    Sample,
    candidate_windows,
    choose_windows,
    scout,
    starting_prior,
)

BLOCK = 1536  # the most stimuli in one step
MOST_HELD_OUT = 500
MOST_VOXELS = 2000  # that the priors are learned from
PATIENCE = 2  # steps
NEGLIGIBLE_SHARE = 0.1


@dataclass(frozen=True)
class LearnedPriors:
    """What the search found.

    Attributes:
        priors: one a group of voxels; none if plain ridge does as well alone.
        prior_of_voxel: (n_voxels,) each voxel's group.
        stack_shares: (n_priors, n_stacks) w_l.
        plain_share: the weight of plain ridge in the predictions.
        validation_scores: the voxels' mean held-out coefficient of determination, before each step.
        n_steps: how many were kept.
        optimism: by how much learning raised the mean cross-validated score beyond what it gained on new stimuli.
    """

    priors: list[Prior]
    prior_of_voxel: Tensor
    stack_shares: Tensor
    plain_share: float
    validation_scores: list[float]
    n_steps: int
    optimism: float

    @classmethod
    def without_priors(cls, prototype: Tensor, validation_scores: list[float]) -> "LearnedPriors":
        nothing = prototype.new_zeros(0)
        return cls([], nothing.long(), nothing, 1.0, validation_scores, 0, 0.0)


class PriorSearch:
    """For features (n, n_features) that lie in `stacks`, and the scaled responses."""

    def __init__(self, features: Tensor, targets: Scaled, stacks: Sequence[MapStack], seed: int) -> None:
        self._features = features
        self._targets = targets
        self._stacks = stacks
        self._rng = np.random.default_rng(seed)
        usable = to_numpy((targets.std > 0).nonzero()[:, 0])
        self._voxels = np.sort(self._rng.permutation(usable)[:MOST_VOXELS])
        self._channel_divisors = []
        for stack in as_maps(features[:: 1 + len(features) // BLOCK], stacks):
            spread = (stack - stack[0]).var(0).mean(1).sqrt()
            # One scale for the whole stack comes first, so that float32 can square features of any unit.
            typical = torch.where(spread.any(), spread.mean(), 1)
            self._channel_divisors.append(typical * divisors(spread / typical, "capped"))

    def run(self, groups: np.ndarray, most_priors: int, max_steps: int, tries_plain: bool) -> LearnedPriors:
        """`groups` (n,) stay whole. With `tries_plain`, the priors compete with plain ridge."""
        everything = np.arange(len(groups))
        held = grouped_folds(groups, 5, int(self._rng.integers(2**31)))[0]
        learning = np.setdiff1d(everything, held)
        held = held[spaced_rows(len(held), MOST_HELD_OUT)]
        block = self._block(learning)
        sample, held_out = self._samples(block, held)

        candidates = candidate_windows(self._stacks)
        losses, errors = scout(sample, held_out, self._stacks, candidates, track)
        chosen = choose_windows(losses, errors, most_priors)
        windows = [candidates[place] for place in chosen]
        group_of_voxel = losses[chosen].argmin(0)
        members = [(group_of_voxel == group).nonzero()[:, 0] for group in range(len(windows))]
        climb = Climb(self._stacks, windows, members, self._features)

        every_voxel = [torch.arange(len(self._voxels), device=losses.device)]
        start = Climb(self._stacks, [Window()], every_voxel, self._features).judge(sample, held_out, False)
        is_one_block = len(block) == len(learning)
        states = [climb.judge(sample, held_out, with_gradient=is_one_block)]
        n_steps = 0
        for step in track(range(1, max_steps + 1), "learning the prior"):
            if not is_one_block:
                climb.find_gradient(self._samples(self._block(learning))[0])
            climb.step()
            states.append(climb.judge(sample, held_out, with_gradient=is_one_block))
            if states[step].validation_score > states[n_steps].validation_score:
                n_steps = step
            if step == n_steps + PATIENCE:
                break
        best = states[n_steps]
        scores = [state.validation_score for state in states]

        plain_share = 0.0
        if tries_plain:
            plain = Ridge().fit(self._features[block], sample.responses, groups[block]).predict(self._features[held])
            plain_share = _share_of_rival(held_out.responses, best.predicted, plain)
        if plain_share == 1:
            return LearnedPriors.without_priors(self._features, scores)
        del sample, held_out
        used, prior_of_voxel = self._window_of_each_voxel(windows).unique(return_inverse=True)
        priors = [self._for_unscaled_features(best.priors[group]) for group in used.tolist()]
        optimism = max(best.gap - start.gap, 0.0)
        return LearnedPriors(priors, prior_of_voxel, best.shares[used], plain_share, scores, n_steps, optimism)

    def _for_unscaled_features(self, prior: Prior) -> Prior:
        gains = [gain / divisor for gain, divisor in zip(prior.gains, self._channel_divisors, strict=True)]
        return Prior(prior.patterns, gains).orthogonalised()

    def _window_of_each_voxel(self, windows: list[Window]) -> Tensor:
        """(n_voxels,) by the marginal likelihood, summed over blocks of trials."""
        n, n_voxels = self._targets.shape
        losses = self._features.new_zeros(len(windows), n_voxels)
        for rows in chunks(n, 1, BLOCK) if len(windows) > 1 else ():
            sample = self._samples(np.arange(n)[rows])[0].thinned()
            for place, window in enumerate(windows):
                spectrum = kernel_spectrum(starting_prior(sample, self._stacks, window)[1])
                for voxels in chunks(n_voxels, 16 * BLOCK):
                    responses = cast_like(self._targets[rows, voxels], losses)
                    losses[place, voxels] += Evidence.of(spectrum, responses).loss
        return losses.argmin(0)

    def _block(self, rows: np.ndarray) -> np.ndarray:
        return rows if len(rows) <= BLOCK else np.sort(self._rng.choice(rows, BLOCK, replace=False))

    def _samples(self, *sets: np.ndarray) -> list[Sample]:
        """Sets of trials, all centred on the first one's mean."""
        maps: list[list[Tensor]] = [[] for _ in sets]
        for stack, divisor in zip(as_maps(self._features, self._stacks), self._channel_divisors, strict=True):
            # The first trial comes off first, so that a constant feature becomes exactly 0.
            parts = [stack[rows].sub_(stack[0]) for rows in sets]
            mean = parts[0].mean(0)
            for of_set, part in zip(maps, parts, strict=True):
                of_set.append(part.sub_(mean).div_(divisor[:, None]))
        responses = [cast_like(self._targets[rows[:, None], self._voxels], self._features) for rows in sets]
        return [Sample(*pair) for pair in zip(maps, (part - responses[0].mean(0) for part in responses), strict=True)]


def _share_of_rival(measured: Tensor, predicted: Tensor, rival: Tensor) -> float:
    """The weight, from 0 to 1, with which a rival's predictions are best blended in."""
    difference = rival - predicted
    share = float(((measured - predicted) * difference).sum() / difference.square().sum().clamp_min(1e-20))
    if share < NEGLIGIBLE_SHARE:
        return 0.0
    return 1.0 if share > 1 - NEGLIGIBLE_SHARE else share
