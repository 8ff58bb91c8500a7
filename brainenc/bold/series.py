"""The voxels' time series, as the estimators read them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from brainenc.bold.design import censored


@dataclass(frozen=True)
class Series:
    """BOLD runs (n_volumes, n_voxels), read some voxels at a time as the type and device of `prototype`.

    `artefacts` has for each run confounds (n_volumes, k) with their weights (k, n_voxels), which are subtracted.
    """

    runs: Sequence[Tensor]
    in_percent: bool
    prototype: Tensor
    artefacts: Sequence[tuple[Tensor, Tensor]] = ()

    def of_voxels(self, voxels: Tensor) -> Self:
        runs = [run[:, voxels.to(run.device)] for run in self.runs]
        artefacts = [(confounds, weights[:, voxels.to(weights.device)]) for confounds, weights in self.artefacts]
        return replace(self, runs=runs, artefacts=artefacts)

    def detrended(self, voxels: Tensor | slice, nuisances: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Remove each run's orthonormal `nuisances`. Returns the runs, and which voxels are broken and now zeros."""
        parts = []
        broken = []
        flat = []
        for number, (run, basis) in enumerate(zip(self.runs, nuisances, strict=True)):
            raw = run[:, voxels] if isinstance(voxels, slice) else run.index_select(1, voxels.to(run.device))
            raw = raw.to(self.prototype)
            part = raw - raw[0]  # the difference keeps a large baseline's digits
            nuisance = basis.to(raw)
            is_censored = censored(basis)
            counted = part[(~is_censored).to(part.device)] if is_censored.any() else part
            mean = raw[0] + counted.mean(0)
            broken.append(~mean.isfinite())
            flat.append(counted.amin(0) == counted.amax(0))
            part.addmm_(nuisance, nuisance.T @ part, alpha=-1)
            if self.in_percent:
                broken.append((mean <= 0) & ((raw[0] != 0) | (part != 0).any(0)))
                part *= torch.where(mean > 0, 100 / mean, 0)
            if self.artefacts:
                confounds, weights = self.artefacts[number]
                confounds = confounds - nuisance @ (nuisance.T @ confounds)
                part.addmm_(confounds, weights[:, voxels], alpha=-1)
            parts.append(part)
        is_flat = torch.stack(flat)
        broken.append(is_flat.any(0) & ~is_flat.all(0))  # a run that missed a voxel says nothing of its responses
        unusable = torch.stack(broken).any(0)
        return ([part.masked_fill_(unusable, 0) for part in parts] if unusable.any() else parts), unusable
