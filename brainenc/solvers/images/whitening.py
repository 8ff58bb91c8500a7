"""PCA whitening, z = diag(variances)^-1/2 axes (x - mean), which precedes eq. 3 of Güçlü and van Gerven (2014)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from brainenc.core.arrays import to_float64
from brainenc.core.devices import eigh
from brainenc.core.memory import cache_chunks
from brainenc.solvers.ridge.spectrum import gram

WEAKEST_COMPONENT = 1e-7
"""Of the strongest one's variance. Whitening anything weaker would mostly magnify rounding."""


@dataclass(frozen=True)
class PrincipalComponents:
    """The mean (d,), and the variances (rank,) and axes (rank, d) of the usable components, strongest first."""

    mean: Tensor
    variances: Tensor
    axes: Tensor

    @classmethod
    def of(cls, samples: Tensor) -> "PrincipalComponents":
        """Find the principal components of samples (n, d), in float64."""
        parts = cache_chunks(len(samples), 2 * samples[0].nbytes, samples.device)
        mean = torch.stack([to_float64(samples[rows]).sum(0) for rows in parts]).sum(0) / len(samples)
        scatter = mean.new_zeros(len(mean), len(mean))  # (d, d)
        for rows in parts:
            scatter += gram((to_float64(samples[rows]) - mean).T)
        variances, vectors = eigh(scatter / len(samples))
        # Drop the components that are faint, or no more than the samples' rounding.
        rounding = (torch.finfo(samples.dtype).eps * mean.abs().max()) ** 2 * len(mean)
        rank = int((variances > torch.maximum(WEAKEST_COMPONENT * variances[-1], rounding)).sum())
        axes = vectors.T.flip(0)[:rank]  # (rank, d), strongest first
        # An eigenvector's sign is arbitrary, and differs between libraries; a seed should mean the same everywhere.
        signs = axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
        return cls(mean, variances.flip(0)[:rank], axes * signs)

    def whitening(self, n_components: int) -> Tensor:
        """Build the matrix (n_components, d) that maps centred samples to uncorrelated values of variance 1."""
        return self.axes[:n_components] * self.variances[:n_components, None].rsqrt()
