"""Starting points for the cascade's fit, from one search over candidates that all voxels share."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from brainenc.core.memory import cache_chunks, chunks
from brainenc.core.products import product
from brainenc.solvers.fields.cascade import Cascade, Frames
from brainenc.solvers.fields.gaussian_pooling import cell_centres, occupied_box, pool_lattice
from brainenc.solvers.progress import Progress

SEED_VALUES = {3: (0.3, 0.75, 0.92, 0.99), 4: (0.06, 0.12, 0.25, 0.5, 1.0), 5: (-3.0, -1.5, 0.0, 1.5, 3.0)}
"""For c, n and the delay, by their places among the parameters."""
MOST_POSITIONS = 42  # along an axis
SIGMA_STEP = math.sqrt(2)
FAINTEST_LOG_DRIVE = -25.0  # squares of anything fainter would leave float32


def find_seeds(
    cascade: Cascade, frames: Frames, targets: Tensor, lower: Tensor, upper: Tensor, intercept: bool, progress: Progress
) -> tuple[Tensor, Tensor]:
    """Find the best candidate of each family for targets (n_voxels, n), and the squares that it explains.

    A family has one sigma and one c. Returns (n_voxels, n_families, 6) and (n_voxels, n_families). `lower` and
    `upper` (6,) bound the parameters, and fix those for which they are equal.
    """
    bounds = list(zip(lower.tolist(), upper.tolist(), strict=True))
    cs, ns, delays = ([bounds[k][0]] if bounds[k][0] == bounds[k][1] else SEED_VALUES[k] for k in (3, 4, 5))
    layers = cascade.layers(frames.maps / frames.maps.abs().max().clamp_min(1e-30))
    lags = cascade.lags(frames, lower.new_tensor(delays))[0]
    present = frames.present[None]
    # Each frame's weight in its stimulus's response, (n_delays, n, n_frames).
    weights = (present / present.sum(2, keepdim=True) if lags is None else lags[:, None] * present).float()
    settings = lower.new_tensor(list(itertools.product(ns, delays)))
    targets = targets.float()
    seeds = []
    scores = []
    for sigma, xs, ys in progress(list(_lattices(frames.maps)), "seeds"):
        best = targets.new_full((len(cs), len(targets)), -1)
        found = lower.new_zeros(len(cs), len(targets), 6)
        # Pool under a lattice of fields, some rows at a time, and keep each voxel's best match.
        for rows in chunks(len(ys), 8 * len(xs) * (6 * len(frames.maps) + len(settings) * targets.shape[1])):
            total, sums = pool_lattice(layers, xs, ys[rows], sigma)
            places = torch.cartesian_prod(ys[rows], xs).flip(1)  # x and y, (n_places, 2)
            for family, c in enumerate(cs):
                patterns = _patterns(cascade.energy(total, sums, c), frames, weights, ns, intercept)
                score, winner = _best_matches(patterns, targets)  # each (n_voxels,)
                shared = torch.stack([sigma, sigma.new_full((), c)]).expand(len(targets), 2)
                values = torch.cat([places[winner % len(places)], shared, settings[winner // len(places)]], 1)
                found[family] = torch.where((score > best[family])[:, None], values, found[family])
                best[family] = torch.maximum(best[family], score)
        seeds.append(found)
        scores.append(best.square())
    return torch.cat(seeds).transpose(0, 1), torch.cat(scores).T


def _lattices(maps: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield each sigma with its x and y. They cover what was stimulated, and a little more for large fields."""
    axes = [cells[box] for cells, box in zip(cell_centres(maps.shape, maps), occupied_box(maps), strict=True)]
    side = max(map(len, axes))
    finest = max(side / MOST_POSITIONS, 0.75)
    sigma = max(finest / 2.5, 0.5)
    while sigma <= max(side / 2.5, 1):
        spacing = max(finest, 0.6 * sigma)
        counts = [math.ceil((len(axis) + sigma) / spacing) for axis in axes]
        y, x = cell_centres((counts[0], counts[1]), maps)
        yield maps.new_full((), sigma), x * spacing + axes[1].mean(), y * spacing + axes[0].mean()
        sigma *= SIGMA_STEP


def _patterns(
    energy: Tensor, frames: Frames, weights: Tensor, ns: list[float] | tuple[float, ...], centre: bool
) -> Tensor:
    """Turn E (n_maps, n_places) into float32 responses of unit length (n, exponents x delays x places)."""
    logs = energy.clamp_min(torch.finfo(energy.dtype).tiny).log_().float()
    patterns = []
    for n in ns:
        drives = (logs * n).clamp_min_(FAINTEST_LOG_DRIVE).exp_()  # Eⁿ
        # Sum each stimulus's frames with their weights, (n, n_places).
        patterns += [
            functional.embedding_bag(frames.index, drives, mode="sum", per_sample_weights=of_delay)
            for of_delay in weights
        ]
    joined = torch.cat(patterns, 1)
    if frames.nuisance is not None:
        terms = frames.nuisance.float()
        joined -= joined.mean(0)  # first, since float32 would lose a small pattern on a large mean
        joined.addmm_(terms, terms.T @ joined, alpha=-1)
    elif centre:
        joined -= joined.mean(0)
    lengths = joined.square().sum(0).sqrt_()
    return joined.mul_(torch.where(lengths > 1e-5, 1 / lengths, 0))


def _best_matches(patterns: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Find each target's largest absolute product with a pattern, and which pattern that is."""
    parts = cache_chunks(len(targets), 4 * patterns.shape[1], patterns.device)
    scores, winners = zip(
        *(product(targets[part], patterns, recurring=True).abs_().max(1) for part in parts), strict=True
    )
    return torch.cat(scores), torch.cat(winners)
