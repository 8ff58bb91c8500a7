"""Latent Dirichlet allocation by variational inference (Blei, Ng and Jordan 2003; Stansbury 2013, procedures 3-6).

A scene's posterior is a Dirichlet with parameters gamma. With t = exp ψ(gamma), an object v is shared among the
categories in proportion to t_k beta_kv, and gamma is alpha plus the scene's shares. Those shares are never stored.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from brainenc.core import memory
from brainenc.core.arrays import CPU, joined, to_finest_float
from brainenc.core.devices import add_at
from brainenc.solvers.progress import Progress, silent

SMOOTHING = 0.05  # added to each expected count, so that no object is impossible in any category
WARM_UP = (0.2, 0.05, 30)  # alpha falls from the first value to the second over so many steps, before it is learned
SMALLEST_ALPHA = 1e-3
CHECK_EVERY = 10  # steps
FRESH_STEPS = 4
N_TRIED = 4  # scenes, for each seed
SEED_WIDTH = 1.5  # in cosines; wide, so that the seeds only tip the categories apart
MOST_INFERENCE_STEPS = 5000


def infer(counts: Tensor, alpha: Tensor, beta: Tensor) -> Tensor:
    """Infer gamma (n, K) of counts (n, V), given alpha (K,) and beta (K, V), differentiable in all three."""

    def update(gamma: Tensor, scenes: Tensor) -> Tensor:
        weights = gamma.digamma().softmax(1)  # t, (n, K)
        return alpha + weights * ((scenes / (weights @ beta)) @ beta.T)

    # Iterate each scene to its fixed point, without gradients.
    with torch.no_grad():
        gamma = counts.new_ones(len(counts), len(alpha))
        tolerance = max(1e-9, 8 * torch.finfo(counts.dtype).eps)
        moving = torch.arange(len(counts), device=counts.device)
        for _ in range(MOST_INFERENCE_STEPS // CHECK_EVERY):
            scenes = counts[moving]
            new = gamma[moving]
            for _ in range(CHECK_EVERY):
                old = new
                new = update(new, scenes)
            gamma[moving] = new
            moving = moving[(new - old).abs().amax(1) > tolerance * new.sum(1)]
            if not len(moving):
                break
    if not torch.is_grad_enabled() or not any(values.requires_grad for values in (counts, alpha, beta)):
        return gamma
    # At the fixed point, a change d in the update moves gamma by inv(I - J) d, with J the update's Jacobian.
    with torch.no_grad():
        weights = gamma.digamma().softmax(1)
        pairs = (counts / (weights @ beta).square()) @ (beta[:, None] * beta).flatten(0, 1).T
        overlap = pairs.unflatten(1, (len(beta), -1)) * weights[:, :, None] * weights[:, None]
        jacobian = (torch.diag_embed(overlap.sum(2)) - overlap) * gamma.polygamma(1)[:, None]  # J, (n, K, K)
        response = torch.linalg.inv_ex(torch.diag_embed(torch.ones_like(gamma)) - jacobian).inverse.nan_to_num(0, 0, 0)
    step = update(gamma, counts)
    return gamma + (response @ (step - step.detach())[:, :, None])[:, :, 0]


@dataclass(frozen=True)
class Topics:
    """For each restart: `alpha` (K,), `beta` (K, V), and `bounds` per object at every tenth step, NaN after its end."""

    alpha: Tensor
    beta: Tensor
    bounds: Tensor
    converged: Tensor


class _Corpus:
    """The nonzero counts of `copies` of a database, with scenes and objects numbered through all of them."""

    def __init__(self, counts: Tensor, copies: int) -> None:
        # Only the nonzero counts are kept, once for each restart.
        scenes, objects = counts.nonzero().T
        shifts = torch.arange(copies, device=counts.device)[:, None]
        self.counts = counts[scenes, objects].repeat(copies)
        self.scenes = (scenes + shifts * len(counts)).flatten()
        self.objects = (objects + shifts * counts.shape[1]).flatten()
        sorted_objects, self._by_object = self.objects.sort(stable=True)
        self._scenes_by_object = self.scenes[self._by_object]
        self._scene_starts, self._object_starts = (
            torch.searchsorted(owners, torch.arange(copies * size, device=counts.device))
            for owners, size in zip((self.scenes, sorted_objects), counts.shape, strict=True)
        )

    def likelihoods(self, weights: Tensor, beta: Tensor) -> Tensor:
        """Compute Σ_k t_k beta_kv of each entry, for weights (copies, n, K) and beta (copies, V, K)."""
        products = weights.flatten(0, 1).index_select(0, self.scenes)
        return products.mul_(beta.flatten(0, 1).index_select(0, self.objects)) @ weights.new_ones(weights.shape[2])

    def by_scene(self, weights: Tensor, beta: Tensor, ratios: Tensor) -> Tensor:
        """Compute the expected counts (copies, n, K) of each category, given the counts over their `likelihoods`."""
        sums = functional.embedding_bag(
            self.objects, beta.flatten(0, 1), self._scene_starts, mode="sum", per_sample_weights=ratios
        )
        return sums.view_as(weights).mul_(weights)

    def by_object(self, weights: Tensor, beta: Tensor, ratios: Tensor) -> Tensor:
        """Compute the expected counts (copies, V, K) of each object in each category."""
        scenes = self._scenes_by_object
        ordered = ratios[self._by_object]
        sums = functional.embedding_bag(
            scenes, weights.flatten(0, 1), self._object_starts, mode="sum", per_sample_weights=ordered
        )
        return sums.view_as(beta).mul_(beta)

    def step(self, alpha: Tensor, beta: Tensor, expected_log: Tensor, learn: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Update gamma, beta if it is to `learn`, and E log θ, all from one sharing out of the objects."""
        weights = _weights(expected_log)
        ratios = self.counts / self.likelihoods(weights, beta)
        gamma = self.by_scene(weights, beta, ratios).add_(alpha.to(beta)[:, None])
        if learn:
            beta = self.by_object(weights, beta, ratios).add_(SMOOTHING)
            beta /= beta.sum(1, keepdim=True)
        return gamma, beta, _digamma(gamma).sub_(gamma.sum(2, keepdim=True).digamma_())

    def bounds(self, alpha: Tensor, beta: Tensor, gamma: Tensor, expected_log: Tensor) -> Tensor:
        """Compute the lower bound on each scene's log likelihood, (copies, n)."""
        objects = self.counts * self.likelihoods(_weights(expected_log), beta).log()
        sums = add_at(torch.zeros_like(gamma[:, :, 0]).flatten(), 0, self.scenes, objects).view(gamma.shape[:2])
        # The Dirichlets' terms in E log θ nearly cancel, so they are taken together.
        of_dirichlets = ((alpha.to(gamma)[:, None] - gamma) * expected_log + gamma.lgamma()).sum(2) - gamma.sum(
            2
        ).lgamma()
        return to_finest_float(sums + of_dirichlets) + (alpha.sum(1).lgamma() - alpha.lgamma().sum(1))[:, None]


def fit_lda(
    counts: Tensor,
    n_categories: int,
    n_restarts: int,
    max_steps: int,
    tolerance: float,
    seed: int,
    progress: Progress = silent,
) -> Topics:
    """Fit counts (n, V) by coordinate ascent on the bound, until ten steps raise it by under `tolerance` an object."""
    counts = counts[counts.sum(1) > 0]
    generator = torch.Generator().manual_seed(seed)
    draws = torch.rand(n_restarts, n_categories, N_TRIED, generator=generator, device=CPU).to(counts)
    starts = _starts(counts, draws)
    bytes_each = 3 * int(counts.count_nonzero()) * n_categories * counts.element_size()
    batches = memory.cache_chunks(n_restarts, bytes_each, counts.device)
    parts = [_ascend(counts, starts[batch], max_steps, tolerance) for batch in progress(batches, "restarts")]
    return Topics(*joined(parts))


def _starts(counts: Tensor, draws: Tensor) -> Tensor:
    """Start categories (n_restarts, V, K) around scenes that lie far apart, picked as in greedy k-means++."""
    rarity = ((len(counts) + 1) / (counts.count_nonzero(0) + 0.5)).log().to(counts)  # common objects tell little
    points = functional.normalize(counts * rarity, dim=1)
    restarts = torch.arange(len(draws), device=counts.device)
    distances = counts.new_ones(len(draws), len(counts))
    seeds = []
    for draw in draws.unbind(1):
        # Draw some scenes, the farther from the seeds the likelier, and keep the one that most lowers the distances.
        cumulative = distances.square().add_(1e-9).cumsum(1)
        tried = torch.searchsorted(cumulative, draw * cumulative[:, -1:]).clamp_max(len(counts) - 1)
        after = torch.minimum(distances[:, None], 1 - points[tried] @ points.T)
        best = after.sum(2).argmin(1)
        distances = after[restarts, best]
        seeds.append(points[tried[restarts, best]])
    # Each category starts from the scenes nearest to its seed.
    return counts.T @ (points @ torch.stack(seeds, 2) / SEED_WIDTH).softmax(2) + SMOOTHING


def _ascend(counts: Tensor, beta: Tensor, max_steps: int, tolerance: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    copies, _, k = beta.shape
    corpus = _Corpus(counts, len(beta))
    total = counts.sum()
    beta = beta / beta.sum(1, keepdim=True)
    expected_log = beta.new_zeros(copies, len(counts), k)

    # While the categories are alike, a learned alpha grows without end, and a small one ties scenes to them by chance.
    for value in np.geomspace(*WARM_UP):
        alpha = to_finest_float(beta.new_full((copies, k), value))
        _, beta, expected_log = corpus.step(alpha, beta, expected_log, learn=True)
    bounds = alpha.new_full((copies, -(-max_steps // CHECK_EVERY)), torch.nan)
    kept = (alpha, beta)
    done = torch.zeros(copies, dtype=torch.bool, device=beta.device)
    for check in range(bounds.shape[1]):
        for _ in range(min(CHECK_EVERY, max_steps - check * CHECK_EVERY)):
            # Share the objects out among the categories, and then update alpha.
            gamma, beta, expected_log = corpus.step(alpha, beta, expected_log, learn=True)
            alpha = _better_alpha(alpha, to_finest_float(expected_log.mean(1)))
        # A category that a scene has once let go never returns by itself, so each scene gets a new start too.
        fresh = torch.zeros_like(expected_log)
        for _ in range(FRESH_STEPS):
            fresh_gamma, _, fresh = corpus.step(alpha, beta, fresh, learn=False)
        old = corpus.bounds(alpha, beta, gamma, expected_log)
        new = corpus.bounds(alpha, beta, fresh_gamma, fresh)
        expected_log = torch.where((new > old)[:, :, None], fresh, expected_log)
        log_prior = SMOOTHING * to_finest_float(beta).log().sum((1, 2))
        bound = torch.maximum(old, new).sum(1) + log_prior
        bounds[:, check] = (bound / total).masked_fill(done, torch.nan)
        # A restart that has ended keeps its result, so that it does not depend on the others in its batch.
        kept = torch.where(done[:, None], kept[0], alpha), torch.where(done[:, None, None], kept[1], beta)
        if check:
            done = done | (bounds[:, check] - bounds[:, check - 1] < tolerance)
            if done.all():
                break
    return kept[0].to(beta), kept[1].mT, bounds, done


def _weights(expected_log: Tensor) -> Tensor:
    return expected_log.clamp_min(-40).exp_()  # any smaller would soon be subnormal, and slow


def _digamma(x: Tensor) -> Tensor:
    """Compute ψ(x) to within float32's rounding, several times faster than torch's on a CPU."""
    if x.dtype == torch.float64:
        return x.digamma()
    # ψ(x) = ψ(x + 4) - Σ 1 / (x + j) for j < 4, and the asymptotic series about x + 3.5.
    ends = (x + 3).mul_(x)
    middle = x + 3.5
    steps = (ends + 2).reciprocal_().add_(ends.reciprocal_()).mul_(x + 1.5)
    inverse = middle.square().reciprocal_()
    return middle.log_().addcmul_(inverse, (inverse * (-7 / 960)).add_(1 / 24)).sub_(steps, alpha=2)


def _dirichlet_terms(alpha: Tensor, expected_log: Tensor) -> Tensor:
    return alpha.sum(-1).lgamma() + (alpha * expected_log - alpha.lgamma()).sum(-1)


def _better_alpha(alpha: Tensor, expected_log: Tensor) -> Tensor:
    """Update alpha to the best point along Newton's step, or not at all. The Hessian is a diagonal plus a constant."""
    total = alpha.sum(1, keepdim=True)
    gradient = total.digamma() - alpha.digamma() + expected_log
    diagonal = alpha.polygamma(1)
    shift = (gradient / diagonal).sum(1, keepdim=True) / (1 / total.polygamma(1) - (1 / diagonal).sum(1, keepdim=True))
    step = ((gradient + shift) / diagonal).nan_to_num(0, 0, 0)
    trials = torch.stack([alpha, alpha + step, alpha + step / 2, alpha + step / 8]).clamp_min(SMALLEST_ALPHA)
    best = _dirichlet_terms(trials, expected_log).argmax(0)
    return trials[best, torch.arange(len(alpha), device=alpha.device)]
