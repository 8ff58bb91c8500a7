"""A simulated map of the visual field on the fsaverage surface, and its responses. Lengths are degrees."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from brainenc.data.brain.anatomy import fsaverage5

N_VERTICES = 2562  # of fsaverage4
FIELD_OF_VIEW = 16.0
AREAS = ("V1", "V2", "V3")
# Millimetres in the right hemisphere.
FOVEA = (22, -100, -5)
ALONG_CALCARINE = (10, -72, 8)
REACH = 0.75  # radians on the sphere, from the fovea to the map's edge
QUARTER_FIELD = np.radians(36)  # the wedge about the fovea that one quarter of the visual field takes


@dataclass(frozen=True)
class VisualCortex:
    """A value for each vertex, the left hemisphere first. `area` counts `AREAS` from 1, and is 0 outside them.

    `luminance_weight` is how strongly brightness drives it, beside contrast.
    """

    points: np.ndarray
    area: np.ndarray
    x: np.ndarray
    y: np.ndarray
    size: np.ndarray
    luminance_weight: float = 0.0

    @classmethod
    def planted(cls) -> Self:
        points, area, x, y, size = map(np.concatenate, zip(_hemisphere("lh"), _hemisphere("rh"), strict=True))
        return cls(points, area, x, y, size)

    def varied(self, rng: np.random.Generator) -> Self:
        """Make another person's: the map is turned and stretched, with other sizes and another tuning."""
        stretch = rng.uniform(0.8, 1.05) * np.exp(1j * rng.normal(0, 0.15))
        centres = (self.x + 1j * self.y) * stretch
        size = self.size * rng.uniform(0.8, 1.4)
        return replace(self, x=centres.real, y=centres.imag, size=size, luminance_weight=rng.uniform(0.05, 0.4))

    def pooled(self, maps: np.ndarray) -> np.ndarray:
        """Average maps (n, side, side) under each receptive field: (n, n_vertices), with 0 outside the areas."""
        degrees = (np.arange(maps.shape[1]) + 0.5) * FIELD_OF_VIEW / maps.shape[1] - FIELD_OF_VIEW / 2
        inside = self.area > 0
        across = degrees[None, :, None] - self.x[inside]
        upward = -degrees[:, None, None] - self.y[inside]
        weights = np.exp(-(across**2 + upward**2) / (2 * self.size[inside] ** 2))
        responses = np.zeros((len(maps), len(inside)))
        responses[:, inside] = np.tensordot(maps, weights / weights.sum((0, 1)), 2)
        return responses


def _hemisphere(side: str) -> tuple[np.ndarray, ...]:
    """Lay out one hemisphere's areas as wedges about the fovea. The polar angle reverses at each of their borders."""
    points = (fsaverage5("pial", side)[0] + fsaverage5("white", side)[0])[:N_VERTICES] / 2
    sphere = fsaverage5("sphere", side)[0][:N_VERTICES]
    sphere = sphere / np.linalg.norm(sphere, axis=1, keepdims=True)
    mirror = np.array([-1 if side == "lh" else 1, 1, 1])
    fovea, calcarine = (
        sphere[np.square(points - mirror * place).sum(1).argmin()] for place in (FOVEA, ALONG_CALCARINE)
    )
    outward = calcarine - (calcarine @ fovea) * fovea
    downward = np.cross(fovea, outward)
    downward *= -np.sign(downward[2])

    distance = np.arccos((sphere @ fovea).clip(-1, 1)) / REACH
    quarters = np.arctan2(sphere @ downward, sphere @ outward) / QUARTER_FIELD
    area = np.where((distance < 1) & (np.abs(quarters) < len(AREAS)), np.abs(quarters).astype(int) + 1, 0)
    elevation = np.sign(quarters) * np.abs(
        np.arcsin(np.sin(quarters * np.pi / 2))
    )  # the lower bank sees the upper field
    eccentricity = 0.6 * 11 ** distance.clip(0, 1)
    x = -mirror[0] * eccentricity * np.cos(elevation)
    y = eccentricity * np.sin(elevation)
    return points, area, x, y, 0.5 + 0.08 * area * eccentricity
