"""Simulated voxels that follow the second-order contrast model, under the stimuli of Kay et al. (2013)."""

import numpy as np
import torch

from brainenc.core.arrays import seeded
from brainenc.core.errors import flag, number_between, whole_number
from brainenc.data.dataset import Dataset
from brainenc.data.frames import every_frame
from brainenc.data.simulated.photographs import bundled_photographs, random_crops
from brainenc.solvers.fields.cascade import Cascade
from brainenc.solvers.images.contrast import PAPER_R, PAPER_S, EnergyBank, normalisation_terms, normalised, resample
from brainenc.stimuli.patterns import band_pass, visual_field
from brainenc.stimuli.soc import FIELD_OF_VIEW, GREY, soc_stimuli, soc_stimulus_names

DRAWN_PIXELS = 256 / FIELD_OF_VIEW  # per degree
KEPT_PIXELS = 150 / FIELD_OF_VIEW
# Typical n and c, and the receptive field's standard deviation at 2°, which is this simulation's own choice.
AREAS = {"V1": (0.18, 0.93, 0.5), "V2": (0.13, 0.99, 0.7), "V3": (0.12, 0.99, 1.0), "hV4": (0.115, 0.95, 1.4)}
N_FITTED = 99
N_OBJECTS = 35


def load_soc_simulated(
    *,
    n_voxels: int = 120,
    noise: float = 0.25,
    field_of_view: float = FIELD_OF_VIEW,
    seed: int = 0,
    objects: bool = False,
) -> Dataset:
    """Load the 99 stimuli of Kay et al. (2013), at 12 px per degree, with a simulated V1, V2, V3 and hV4.

    Args:
        n_voxels: how many voxels to simulate.
        noise: the standard error of every amplitude. Each voxel's largest true response lies between 2 and 4.
        field_of_view: degrees across the stimuli.
        seed: of the stimuli, the voxels and the noise.
        objects: give the same voxels' responses to 35 band-pass photographs instead, at another scan's gain.

    Returns:
        The data set, marked as simulated.
    """
    whole_number("n_voxels", n_voxels)
    number_between("noise", noise, 0, 100)
    number_between("field_of_view", field_of_view, 2, 25)
    side = round(KEPT_PIXELS * field_of_view)
    rng = seeded(seed)
    drawn = soc_stimuli(round(DRAWN_PIXELS * field_of_view), field_of_view, seed)[:N_FITTED]
    contrast = torch.stack([resample(torch.from_numpy(frames).float() - GREY, (side, side)) for frames in drawn])
    stimuli = (contrast + GREY).clamp_(0, 2 * GREY)

    rois = np.array(list(AREAS))[np.arange(n_voxels) * len(AREAS) // n_voxels]
    n, c, size = np.array([AREAS[name] for name in rois]).T
    eccentricity = rng.uniform(0.03, 0.33, n_voxels) * field_of_view
    angle = rng.uniform(0, 2 * np.pi, n_voxels)
    scatter = np.exp(0.15 * rng.standard_normal((3, n_voxels)))
    n = n * scatter[0]
    c = 1 - (1 - c) * scatter[1]
    size = size * (0.5 + 0.25 * eccentricity) * scatter[2]
    truth = {"x": eccentricity * np.cos(angle), "y": eccentricity * np.sin(angle), "sigma": size * np.sqrt(n)}

    bank = EnergyBank((side, side))
    cells = [length * side / (field_of_view * bank.stride) for length in truth.values()]
    parameters = torch.from_numpy(np.stack([*cells, c, n, 0 * n], 1))
    shapes = _responses(bank, stimuli, parameters)
    gain = rng.uniform(2, 4, n_voxels) / shapes.max(0)
    names: list[str] = soc_stimulus_names()[:N_FITTED]
    if flag("objects", objects):
        stimuli = _photographs(side, field_of_view, rng)
        shapes = _responses(bank, stimuli, parameters)
        gain = gain * rng.uniform(0.7, 1.3, n_voxels)
        names = [f"OBJECT {number}" for number in range(1, N_OBJECTS + 1)]
    return Dataset(
        stimuli.numpy(),
        (gain * shapes + noise * rng.standard_normal(shapes.shape)).astype(np.float32),
        rois=rois,
        name="soc_simulated",
        credit="Simulated voxels. The stimuli were made anew from the description in Kay et al. (2013).",
        simulated=True,
        truth=truth | {"c": c, "n": n, "gain": gain},
        stimulus_names=names,
        standard_errors=np.full(shapes.shape, noise),
        field_of_view=field_of_view,
    )


def _responses(bank: EnergyBank, stimuli: torch.Tensor, parameters: torch.Tensor) -> np.ndarray:
    """Simulate the cascade's responses (n, n_voxels) at a gain of 1."""
    energies = (bank(frames / (2 * GREY) - 0.5) for frames in stimuli)
    maps = [normalised(normalisation_terms(energy, PAPER_R), PAPER_R, PAPER_S) for energy in energies]
    return Cascade().predict(every_frame(torch.stack(maps)[:, :, 0].double()), parameters).numpy()


def _photographs(side: int, field_of_view: float, rng: np.random.Generator) -> torch.Tensor:
    """Make images (n, 1, side, side), filtered as the paper's objects are, each in a disc, at full contrast."""
    filtered = band_pass(random_crops(bundled_photographs(), N_OBJECTS, side, rng), field_of_view)
    radii = rng.uniform(0.15, 0.4, (N_OBJECTS, 1, 1)) * field_of_view
    filtered *= np.hypot(*visual_field(side, field_of_view)) < radii
    contrast = filtered / np.abs(filtered).max((1, 2), keepdims=True).clip(1e-12)
    return torch.from_numpy(GREY + GREY * contrast).float()[:, None]
