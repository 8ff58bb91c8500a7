"""The objective of Güçlü and van Gerven (2014, eq. 4-9): simple cells s = Wz, complex cells c = Hs², sparse in c."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import to_numpy
from brainenc.core.memory import cache_chunks

POOLINGS = ("topographic", "isa", "none")


@dataclass(frozen=True)
class Pooling:
    """The matrix H for `grid_size`² simple cells, applied without being built.

    "topographic" sums a `size` x `size` neighbourhood around each cell of a torus; "isa" sums disjoint runs of
    `size` cells; "none" is the identity.
    """

    kind: str
    grid_size: int
    size: int

    @property
    def n_pools(self) -> int:
        return self.grid_size**2 // (self.size if self.kind == "isa" else 1)

    def __call__(self, energies: Tensor) -> Tensor:
        """Multiply energies (n_cells, n) by H, which gives (n_pools, n)."""
        if self.kind == "isa":
            return energies.unflatten(0, (-1, self.size)).sum(1)
        return self._around_torus(energies) if self.kind == "topographic" else energies

    def spread(self, values: Tensor) -> Tensor:
        """Multiply values (n_pools, n) by H', which gives (n_cells, n)."""
        return values.repeat_interleave(self.size, 0) if self.kind == "isa" else self(values)

    def _around_torus(self, values: Tensor) -> Tensor:
        """Sum each cell's square neighbourhood on the torus, along the rows and then along the columns."""
        side = self.grid_size
        steps = torch.arange(side, device=values.device)
        ring = ((steps[:, None] - steps + self.size // 2) % side < self.size).to(values.dtype)
        rows = (ring @ values.reshape(side, -1)).view(side, side, -1)
        return torch.bmm(ring.expand(side, -1, -1), rows).view(values.shape)


@torch.no_grad()
def sparseness_loss(weights: Tensor, whitened: Tensor, pooling: Pooling) -> tuple[Tensor, Tensor]:
    """Compute the mean of log(1 + H(Wz)²) over pools and patches z (n, n_cells), and its gradient in W (eq. 9).

    This is the paper's log-likelihood, negated and divided by the number of its terms.
    """
    gradient = torch.zeros_like(weights)
    sums = []
    for rows in cache_chunks(len(whitened), 5 * whitened[0].nbytes, whitened.device):
        simple = weights @ whitened[rows].T
        shifted = pooling(simple * simple).add_(1)
        sums.append(shifted.log().sum())
        slopes = simple.mul_(pooling.spread(shifted.reciprocal_()))  # s H'(1 / (1 + c)), half the slope in s
        gradient.addmm_(slopes, whitened[rows])
    n_terms = len(whitened) * pooling.n_pools
    return torch.stack(sums).sum() / n_terms, gradient.mul_(2 / n_terms)


def group_by_energy(simple: Tensor, size: int) -> Tensor:
    """Find an order (n_cells,) whose runs of `size` hold cells that are active together, given responses (n_cells, n).

    The best swap between two groups is made until none raises the correlation of magnitudes within groups.
    """
    affinity = np.corrcoef(to_numpy(simple.abs().log1p()))  # (n_cells, n_cells)
    np.fill_diagonal(affinity, 0)
    cells = np.arange(len(affinity))
    group = cells // size
    to_group = affinity.reshape(len(cells), -1, size).sum(2)  # each cell's affinity to each group, (n_cells, n_groups)
    while True:
        moving = to_group[:, group] - to_group[cells, group][:, None] - affinity  # i takes the place of j
        gain = np.where(group[:, None] == group, 0, moving + moving.T)  # of swapping i and j
        i, j = np.unravel_index(gain.argmax(), gain.shape)
        if not gain[i, j] > 1e-9:
            return torch.from_numpy(group.argsort(kind="stable")).to(simple.device)
        to_group[:, group[i]] += affinity[j] - affinity[i]
        to_group[:, group[j]] += affinity[i] - affinity[j]
        group[[i, j]] = group[[j, i]]
