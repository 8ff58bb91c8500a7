"""The second stage of the cascade of Kay et al. (2013; its equations have no numbers), and the pRFs within it.

With Gaussian weights w and a map a, a frame drives a voxel by E ** n, where E is one of

    "squared"  Σw(a - cΣwa)² = Σwa² - c(2 - cΣw)(Σwa)²
    "linear"   Σw(a - cΣwa)  = (1 - cΣw)Σwa
    "none"     Σwa

A stimulus's response is a gain times its frames' mean drive, or their drives weighted by a haemodynamic response.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from brainenc.core.memory import chunks
from brainenc.solvers.fields.gaussian_pooling import SlopedPooling, pool_fields
from brainenc.solvers.fields.haemodynamics import Haemodynamics, lag_weights
from brainenc.solvers.images.contrast import power

SECOND_ORDERS = ("squared", "linear", "none")
PARAMETERS = ("x", "y", "sigma", "c", "n", "delay")
C_MARGIN = 1e-3  # the optimiser moves log(1 + C_MARGIN - c), which spreads out the values near 1


@dataclass(frozen=True)
class Frames:
    """Stimuli as sequences of shared frames.

    Attributes:
        maps: (n_maps, ..., rows, columns).
        index: (n, n_frames) each frame's map.
        present: (n, n_frames) false for the places that a shorter stimulus leaves empty.
        nuisance: (n, n_terms) orthonormal columns that a fit takes along, in place of its baseline.
    """

    maps: Tensor
    index: Tensor
    present: Tensor
    nuisance: Tensor | None = None

    def levelled(self, values: Tensor, intercept: bool) -> Tensor:
        """Remove from values (..., n) what the nuisance terms, or else any baseline, can fit."""
        if self.nuisance is None:
            return values - values.mean(-1, keepdim=True) if intercept else values
        terms = self.nuisance.to(values.dtype)
        return values - (values @ terms) @ terms.T


def to_search_space(parameters: Tensor) -> Tensor:
    """Convert values (..., 6) in the order of `PARAMETERS` to those that the optimiser moves."""
    x, y, sigma, c, n, delay = parameters.unbind(-1)
    return torch.stack([x, y, sigma.log(), (1 + C_MARGIN - c).log(), n.log(), delay], -1)


def from_search_space(searched: Tensor) -> Tensor:
    x, y, sigma, c, n, delay = searched.unbind(-1)
    return torch.stack([x, y, sigma.exp(), (1 + C_MARGIN - c.exp()).clamp(0, 1), n.exp(), delay], -1)


@dataclass(frozen=True)
class Cascade:
    """With `tr`, in seconds, a stimulus's frames are what was shown at the last volumes, the latest first."""

    second_order: str = "squared"
    tr: float | None = None
    haemodynamics: Haemodynamics = field(default_factory=Haemodynamics)

    def layers(self, maps: Tensor) -> Tensor:
        """Stack what is pooled: the maps, and for squared contrast their squares, as (1 or 2, *maps.shape)."""
        return torch.stack([maps, maps.square()]) if self.second_order == "squared" else maps[None]

    def energy(self, total: Tensor, sums: Tensor, c: Tensor | float) -> Tensor:
        """Compute E from Σw and the sums of the `layers`."""
        if self.second_order == "squared":
            return torch.addcmul(sums[1], sums[0].square(), c * (c * total - 2))
        return sums[0] * (1 - c * total) if self.second_order == "linear" else sums[0]

    def mix(self, drives: Tensor, frames: Frames, lags: Tensor | None) -> Tensor:
        """Mix drives (n_maps, ..., n_fields) into responses (n, ..., n_fields).

        A time series has weights (n_fields, n_lags).
        """
        padded = torch.cat([drives, torch.zeros_like(drives[:1])])
        places = torch.where(frames.present, frames.index, len(drives)).T
        total = drives.new_zeros(len(frames.index), *drives.shape[1:])
        weights = drives.new_ones(len(places), 1) if lags is None else lags.T.contiguous()
        for rows, weight in zip(places, weights, strict=True):  # several times faster than one large gather
            total.addcmul_(padded.index_select(0, rows), weight)
        if lags is not None:
            return total
        return total / frames.present.sum(1).view(-1, *[1] * (total.ndim - 1))

    def lags(self, frames: Frames, delay: Tensor) -> tuple[Tensor, Tensor] | tuple[None, None]:
        """Compute the haemodynamic weights (n_fields, n_lags) and their derivatives by the delay, for a time series."""
        return (
            (None, None) if self.tr is None else lag_weights(frames.index.shape[1], self.tr, delay, self.haemodynamics)
        )

    def predict(self, frames: Frames, parameters: Tensor) -> Tensor:
        """Predict responses (n, n_fields) at a gain of 1, differentiably."""
        layers = self.layers(frames.maps)
        responses = []
        for part in chunks(len(parameters), 8 * (8 * len(frames.maps) + 3 * len(frames.index))):
            x, y, sigma, c, n, delay = parameters[part].T
            energy = self.energy(*pool_fields(layers, x, y, sigma), c)
            drives = power(energy, n)
            responses.append(self.mix(drives, frames, self.lags(frames, delay)[0]))
        return torch.cat(responses, 1)


class SlopedCascade:
    """A cascade's responses to fixed frames, with their derivatives in the search space.

    One that `is_linear` raises no tails to a power, so float32 serves its search.
    """

    def __init__(self, cascade: Cascade, frames: Frames, is_linear: bool = False) -> None:
        self._cascade = cascade
        self._frames = frames
        self._dtype = torch.float32 if is_linear else frames.maps.dtype
        self._pooling = SlopedPooling(cascade.layers(frames.maps).flatten(0, 1), needs_tails=not is_linear)
        self.bytes_each = 8 * (64 * len(frames.maps) + 50 * len(frames.index))

    def __call__(self, searched: Tensor) -> Tensor:
        """Compute responses at a gain of 1, then their derivatives: (n_fields, 7, n) from (n_fields, 6)."""
        cascade = self._cascade
        frames = self._frames
        x, y, sigma, c, n, delay = from_search_space(searched).T
        # Σw and Σwa, each followed by its derivatives by x, y and log sigma.
        totals, sums = self._pooling(x, y, sigma)
        # (n_maps, 6, n_fields)
        drives = self._drives(totals, sums, c[:, None, None], n[:, None, None]).permute(2, 1, 0)
        lags, slopes = cascade.lags(frames, delay)  # the HRF and its derivative by the delay, each (n_fields, n_lags)
        drives = drives.contiguous().to(self._dtype)
        responses = cascade.mix(drives, frames, None if lags is None else lags.to(self._dtype))  # (n, 6, n_fields)
        by_delay = torch.zeros_like(responses[:, :1])
        if slopes is not None:
            by_delay = cascade.mix(drives[:, :1].contiguous(), frames, slopes.to(self._dtype))
        return torch.cat([responses, by_delay], 1).permute(2, 1, 0).contiguous().to(searched.dtype)

    def _drives(self, totals: Tensor, sums: Tensor, c: Tensor, n: Tensor) -> Tensor:
        """Compute E ** n and its derivatives by all but the delay, as (n_fields, 6, n_maps)."""
        layers = sums.unflatten(2, (-1, len(self._frames.maps))).movedim(2, 0)  # (1 or 2, n_fields, 4, n_maps)
        total = totals[:, :1]  # Σw
        by_total = totals[:, 1:]
        mean = layers[0, :, :1]  # Σwa
        by_mean = layers[0, :, 1:]
        energy = self._cascade.energy(total, layers[:, :, :1], c)  # E, (n_fields, 1, n_maps)
        # E's derivatives by the field's x, y and log sigma, and by c.
        if self._cascade.second_order == "squared":
            by_field = layers[1, :, 1:] + c * mean * (2 * (c * total - 2) * by_mean + c * mean * by_total)
            by_c = 2 * (c * total - 1) * mean.square()
        elif self._cascade.second_order == "linear":
            by_field = (1 - c * total) * by_mean - c * mean * by_total
            by_c = -total * mean
        else:
            by_field = by_mean
            by_c = torch.zeros_like(mean)
        safe = torch.where(energy > torch.finfo(energy.dtype).tiny, energy, 1)
        # The chain rule: d(Eⁿ) = n Eⁿ dE / E for the field and for c, and n Eⁿ log E for log n.
        by_log = torch.cat([by_field / safe, by_c * (c - 1 - C_MARGIN) / safe, safe.log()], 1)
        drives = power(energy, n)
        return torch.cat([drives, by_log * (n * drives)], 1)
