"""Natural cubic splines with knots at a feature's deciles, and their penalised smoothers.

A spline is held as its values and second derivatives at the knots (Green and Silverman 1994), with the feature's
range as the unit of length. Features with tied deciles have fewer knots, and repeat their last one to fill the row.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like, to_float64
from brainenc.core.devices import eigh
from brainenc.core.memory import cache_chunks, empty
from brainenc.solvers.repeats import Repeats

N_KNOTS = 11  # the deciles, with the least and the greatest value
CLOSEST_KNOTS = 1e-4  # of the range


def decile_knots(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Place knots (m, N_KNOTS) at the deciles of features (m, n), on their values. Also counts those that differ."""
    ranks = torch.linspace(0, columns.shape[1] - 1, N_KNOTS, device=columns.device).round().long()
    knots = columns.sort(1).values[:, ranks]
    last = knots[:, -1:]
    gap = CLOSEST_KNOTS * (last - knots[:, :1])
    kept = (knots.diff(dim=1, prepend=knots[:, :1] - torch.inf) > gap) & (last - knots > gap)
    return torch.where(kept, knots, last).sort(1).values, kept.sum(1) + 1


def _locate(knots: Tensor, columns: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Find each value's interval, and the factors on the values and second derivatives at its left and right knot."""
    first = knots[:, :1]
    last = knots[:, -1:]
    inside = columns.clamp(first, last).contiguous()
    interval = (torch.searchsorted(knots.contiguous(), inside.detach()) - 1).clamp_min(0)
    widths = knots.diff(dim=1)
    right = (inside - knots.gather(1, interval)) * torch.where(widths > 0, 1 / widths, 0).gather(1, interval)
    left = 1 - right
    bend = left * right * ((widths / torch.where(last > first, last - first, 1)).square() / -6).gather(1, interval)
    return interval, [left, right, bend * (1 + left), bend * (1 + right)]


def evaluate(knots: Tensor, values: Tensor, curvatures: Tensor, columns: Tensor) -> Tensor:
    """Evaluate m splines, each (m, N_KNOTS), at their own points (m, n).

    Beyond its outer knots a spline stays level.
    """
    interval, factors = _locate(knots, columns)
    ends = (values[:, :-1], values[:, 1:], curvatures[:, :-1], curvatures[:, 1:])
    terms = [factor * end.gather(1, interval) for factor, end in zip(factors, ends, strict=True)]
    return terms[0] + terms[1] + terms[2] + terms[3]


@dataclass(frozen=True)
class Smoothers:
    """Feature j's smoother of centred responses is basis[j].T @ diag(shrinkage[j]) @ basis[j].

    Attributes:
        knots: (m, N_KNOTS).
        basis: (m, N_KNOTS - 1, n), orthonormal and centred, from the straight line to the roughest spline.
        shrinkage: (m, N_KNOTS - 1). With 1 for the constant, it sums to the degrees of freedom, if the knots allow.
        values, curvatures: (m, N_KNOTS - 1, N_KNOTS), the basis functions as splines.
    """

    knots: Tensor
    basis: Tensor
    shrinkage: Tensor
    values: Tensor
    curvatures: Tensor

    @classmethod
    def of(cls, columns: Tensor, degrees: float, repeats: Repeats | None = None) -> "Smoothers":
        """Build the smoothers of features (m, n_trials). With `repeats` the basis has their weighted rows."""
        knots, counts = decile_knots(columns)
        repeats = repeats or Repeats.none(columns.shape[1])
        if repeats.merges:
            columns = columns[:, repeats.first.to(columns.device)]
        m, n = columns.shape
        basis = empty((m, N_KNOTS - 1, n), columns)
        roughness = to_float64(columns.new_full((m, N_KNOTS - 1), torch.inf))
        values, curvatures = columns.new_zeros(2, m, N_KNOTS - 1, N_KNOTS)
        # Features with the same number of distinct knots are done together.
        for k in counts.unique().tolist():
            alike = (counts == k).nonzero()[:, 0]
            basis[alike, k - 1 :] = 0
            for part in cache_chunks(len(alike), 40 * k * n, columns.device) if k > 1 else []:
                features = alike[part]
                *splines, rough = _orthonormal_splines(
                    to_float64(knots[features, :k]), to_float64(columns[features]), repeats
                )
                basis[features, : k - 1], values[features, : k - 1, :k], curvatures[features, : k - 1, :k] = (
                    cast_like(spline, columns) for spline in splines
                )
                roughness[features.to(rough.device), : k - 1] = rough
        shrinkage = cast_like(_shrinkage(roughness, degrees - 1), columns)
        return cls(knots, basis, shrinkage, values, curvatures)


def _orthonormal_splines(knots: Tensor, columns: Tensor, repeats: Repeats) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Build the basis of Demmler and Reinsch for k distinct knots: at the samples, as splines, and ∫f''² of each."""
    m, k = knots.shape
    n = columns.shape[1]
    widths = knots.diff(dim=1) / (knots[:, -1:] - knots[:, :1])
    identity = torch.eye(k, dtype=knots.dtype, device=knots.device).expand(m, k, k)
    jumps = (identity.diff(dim=1) / widths[:, :, None]).diff(dim=1)  # in slope, at the inner knots
    bends = knots.new_zeros(m, k, k)  # from values to second derivatives
    if k > 2:
        beside = torch.diag_embed(widths[:, 1:-1] / 6, 1)
        system = torch.diag_embed((widths[:, :-1] + widths[:, 1:]) / 3) + beside + beside.mT
        bends[:, 1:-1] = torch.linalg.solve(system, jumps)

    # Each sample's factors on the values and the second derivatives at the knots, (m, 2k, n).
    interval, factors = _locate(knots, columns)
    local = knots.new_zeros(m, 2 * k, n)
    for offset, factor in zip((0, 1, k, k + 1), factors, strict=True):
        local.scatter_(1, (interval + offset)[:, None], factor[:, None])
    # Splines that are 1 at one knot and 0 at the others. They sum to 1, so the first is spare once they are centred.
    cardinal = torch.baddbmm(local[:, 1:k], bends.mT[:, 1:], local[:, k:])
    mean = cardinal @ repeats.constant(cardinal).square()
    cardinal.sub_(mean).mul_(repeats.roots(cardinal).T)
    # Make the splines orthonormal over the samples, and then rotate them until the roughness is diagonal.
    cholesky = torch.linalg.cholesky(cardinal @ cardinal.mT)
    whitening = torch.linalg.solve_triangular(cholesky, identity[:, 1:, 1:], upper=False)
    penalty = (jumps.mT @ bends[:, 1:-1])[:, 1:, 1:]
    roughness, rotation = eigh(whitening @ penalty @ whitening.mT)
    roughness[:, 0] = 0  # a straight line has none
    mix = rotation.mT @ whitening
    return mix @ cardinal, mix @ (identity[:, 1:] - mean), mix @ bends.mT[:, 1:], roughness.clamp_min(0)


def _shrinkage(roughness: Tensor, degrees: float) -> Tensor:
    """Compute 1 / (1 + μ roughness), with μ found by bisection so that each row sums to `degrees`."""
    log_weight = roughness.new_zeros(len(roughness), 1)
    for step in range(46):
        total = (1 / (1 + log_weight.exp() * roughness)).sum(1, keepdim=True)
        log_weight += torch.where(total > degrees, 1, -1) * 32 * 0.5**step
    return 1 / (1 + log_weight.exp() * roughness)
