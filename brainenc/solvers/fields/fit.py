"""Least-squares fits of the cascade, for all voxels at once.

For each voxel, ||y - gain * shape(x, y, sigma, c, n, delay) - baseline||² is minimised. The shape is in `cascade`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from brainenc.core.arrays import joined
from brainenc.core.memory import budget, chunks, widened
from brainenc.solvers.fields.cascade import (
    PARAMETERS,
    Cascade,
    Frames,
    SlopedCascade,
    from_search_space,
    to_search_space,
)
from brainenc.solvers.fields.levenberg_marquardt import Stopping, least_squares
from brainenc.solvers.fields.seeds import find_seeds
from brainenc.solvers.progress import Progress

SIGMA_FLOOR = 0.2  # cells
EXPONENTS = (0.01, 2.0)
LONGEST_DELAY = 4.0  # seconds
FAINTEST_RESPONSE = 1e-7  # of the strongest possible one; it keeps the gains of unstimulated fields finite
MOST_PROBLEMS = 768  # at a time, so that progress shows


@dataclass(frozen=True)
class FieldFits:
    """`parameters` (n_voxels, 6) are those of `cascade.PARAMETERS`, in cells; the others are (n_voxels,)."""

    parameters: Tensor
    gain: Tensor
    baseline: Tensor
    squared_error: Tensor
    converged: Tensor
    n_steps: Tensor

    def where(self, voxels: Tensor, other: "FieldFits") -> "FieldFits":
        """Take these fits for the voxels that are marked, and the other's for the rest."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return FieldFits(*(torch.where(voxels.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


@dataclass(frozen=True)
class FieldProblem:
    """What is fitted. `c`, `n` and `delay` are fixed values, or None where they are free."""

    cascade: Cascade
    c: float | None = None
    n: float | None = None
    delay: float | None = 0.0
    intercept: bool = False
    n_starts: int = 3
    max_steps: int = 60

    @property
    def n_parameters(self) -> int:
        """x, y, sigma and the gain, and what else is free."""
        return 4 + [self.c, self.n, self.delay].count(None) + self.intercept

    def bounds(self, maps: Tensor) -> tuple[Tensor, Tensor]:
        """Lower and upper parameters (6,). A centre may lie one map's length beyond the border, as in the paper."""
        side = max(maps.shape[-2:])
        x = maps.shape[-1] / 2 + side
        y = maps.shape[-2] / 2 + side
        free = ((0.0, 1.0), EXPONENTS, (-LONGEST_DELAY, LONGEST_DELAY))
        limits = [
            span if value is None else (value, value)
            for value, span in zip((self.c, self.n, self.delay), free, strict=True)
        ]
        lower, upper = maps.new_tensor([(-x, x), (-y, y), (SIGMA_FLOOR, 4 * side), *limits]).T
        return lower, upper

    def at_bound(self, maps: Tensor, parameters: Tensor) -> Tensor:
        """Mark the voxels (n_voxels,) with a free parameter on a limit. The limits of c are the model's own."""
        lower, upper = self.bounds(maps)
        limited = lower < upper
        limited[PARAMETERS.index("c")] = False
        return ((torch.isclose(parameters, lower) | torch.isclose(parameters, upper)) & limited).any(1)

    def solve(self, frames: Frames, responses: Tensor, start: Tensor | None, progress: Progress) -> FieldFits:
        """Fit finite float64 responses (n, n_voxels), from the best seeds or from `start` (n_voxels, 6).

        The responses must be free of any nuisance terms of the frames.
        """
        # Scale each voxel to length 1, so that one tolerance serves all.
        offset = responses.mean(0) * self.intercept
        length = torch.linalg.vector_norm(responses - offset, dim=0).clamp_min(torch.finfo(responses.dtype).tiny)
        targets = ((responses - offset) / length).T.contiguous()  # (n_voxels, n)
        starts = self._starts(frames, targets, progress) if start is None else start[:, None]  # (n_voxels, n_starts, 6)
        sloped = SlopedCascade(self.cascade, frames, is_linear=self.n == 1 and self.cascade.second_order == "none")
        parts = chunks(len(targets), starts.shape[1] * max(sloped.bytes_each, budget() / widened(MOST_PROBLEMS)))
        races = [self._race(sloped, frames, targets[part], starts[part]) for part in progress(parts, "fitting")]
        parameters, converged, n_steps = joined(races)

        # With the shapes known, the gain and the baseline are a straight-line fit.
        shapes = self.cascade.predict(frames, parameters).T
        level = shapes.mean(1) * self.intercept
        shapes = frames.levelled(shapes, self.intercept)
        squared_length = self._squared_length(shapes, frames.maps.abs().max(), parameters[:, 4])
        gain = torch.linalg.vecdot(shapes, targets) / squared_length
        squared_error = (targets - gain[:, None] * shapes).square().sum(1) * length.square()
        return FieldFits(parameters, gain * length, offset - gain * length * level, squared_error, converged, n_steps)

    def _starts(self, frames: Frames, targets: Tensor, progress: Progress) -> Tensor:
        seeds, scores = find_seeds(self.cascade, frames, targets, *self.bounds(frames.maps), self.intercept, progress)
        best = scores.topk(min(self.n_starts, scores.shape[1])).indices
        return seeds.take_along_dim(best[:, :, None], 1)

    def _squared_length(self, shapes: Tensor, peak: Tensor, n: Tensor) -> Tensor:
        strongest = peak.clamp_min(1e-30) ** (n * (2 if self.cascade.second_order == "squared" else 1))
        return shapes.square().sum(1) + (FAINTEST_RESPONSE * strongest).square()

    def _race(self, sloped: SlopedCascade, frames: Frames, targets: Tensor, starts: Tensor) -> tuple[Tensor, ...]:
        """Optimise from each voxel's starts (n_voxels, n_starts, 6).

        Returns the best parameters, and how their fit ended.
        """
        n_starts = starts.shape[1]
        peak = frames.maps.abs().max()

        def misfit(searched: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
            # The gain and the baseline are solved for at every point (variable projection, in Kaufman's form).
            values = frames.levelled(sloped(searched), self.intercept)  # (n_problems, 7, n)
            of_problems = targets[problems // n_starts]
            shapes = values[:, 0]
            slopes = values[:, 1:]
            # its product with a target is the gain
            dual = shapes / self._squared_length(shapes, peak, searched[:, 4].exp())[:, None]
            gain = torch.linalg.vecdot(dual, of_problems)[:, None]
            # A change along the shape itself is taken up by the gain.
            projected_slopes = slopes - (slopes @ dual[:, :, None]) * shapes[:, None]
            return of_problems - gain * shapes, gain[:, None] * projected_slopes

        # Each start of each voxel is a problem of its own.
        ends = to_search_space(torch.stack(self.bounds(frames.maps)))
        searched = to_search_space(starts.flatten(0, 1))
        strides = torch.ones_like(searched)
        strides[:, :2] = starts.flatten(0, 1)[:, 2:3].clamp_min(1)  # a long step in x or y is one sigma
        stopping = Stopping(self.max_steps, tolerance=1e-5, n_rivals=n_starts)
        fit = least_squares(misfit, searched, ends.amin(0), ends.amax(0), stopping, strides)
        # each voxel's start with the least error
        winners = fit.errors.view(-1, n_starts).argmin(1) + n_starts * torch.arange(len(targets), device=targets.device)
        parameters = from_search_space(fit.parameters[winners]).clamp(*self.bounds(frames.maps))
        return parameters, fit.converged[winners], fit.n_steps[winners]
