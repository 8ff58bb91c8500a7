"""Units of the second-order contrast model under the stimuli of figures 9 to 11 of Kay et al. (2013).

Images run from -1 to 1, at the paper's 12 px a degree. Lengths are degrees.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brainenc.core.arrays import Array, to_numpy
from brainenc.core.errors import InputError
from brainenc.data.images import resize
from brainenc.data.io.archives import Location
from brainenc.data.io.image_folder import read_image
from brainenc.features import ContrastEnergy
from brainenc.heads import SecondOrderContrast
from brainenc.stimuli import band_pass, grating, phase_scramble
from brainenc.stimuli.patterns import visual_field
from brainenc.stimuli.soc import FIELD_OF_VIEW, FREQUENCY, SPACE_CUTOFF, contours

SIDE = 150  # pixels
MAP_SIDE = 90  # cells, which span the image with its margin
MAP_DEGREES = 15.0
PLAID_CONTRAST = 0.2
PHOTOGRAPH_SIDE = 288  # pixels
PATCH_SIDE = 33  # V2's field at 2° of eccentricity
N_PATCHES = 50  # a photograph


@dataclass(frozen=True)
class Unit:
    """By default V2's typical one, whose field spans 2.8° at ±2 standard deviations."""

    sigma: float = 0.7 * 0.13**0.5
    n: float = 0.13
    c: float = 0.993

    def respond(self, images: Array, x: object = 0, y: object = 0) -> np.ndarray:
        """Compute the responses (n_images, n_places) of this unit at some places."""
        maps = ContrastEnergy(pixel_range=(-1, 1))(np.asarray(images, np.float32)).detach()
        head = SecondOrderContrast.from_parameters(MAP_SIDE, x=x, y=y, **vars(self), field_of_view=MAP_DEGREES)
        return to_numpy(head.predict(maps))


def contrast_response(unit: Unit, contrasts: np.ndarray) -> np.ndarray:
    """Compute the responses to full-field noise patterns, scaled to a largest one of 1 (figure 9B)."""
    pattern = contours(SIDE, FIELD_OF_VIEW, SPACE_CUTOFF, np.random.default_rng(0))[0]
    responses = unit.respond(contrasts[:, None, None] * pattern)[:, 0]
    return responses / responses.max()


def half_plaid_ratio(unit: Unit) -> float:
    """Compute the response to a plaid over half of the field, over that to the whole plaid (figure 9C)."""
    plaid = PLAID_CONTRAST * grating(SIDE, FIELD_OF_VIEW, FREQUENCY, [0, 90]).sum(0) / np.sqrt(2)
    _, x = visual_field(SIDE, FIELD_OF_VIEW)
    whole, half = unit.respond(np.stack([plaid, plaid * (x < 0)]))[:, 0]
    return float(half / whole)


def disc_responses(unit: Unit, radii: np.ndarray, x: object = 0, y: object = 0) -> np.ndarray:
    """Compute the responses (n_radii, n_places) to a horizontal grating within a central disc (figure 10)."""
    eccentricity = np.hypot(*visual_field(SIDE, FIELD_OF_VIEW))
    return unit.respond(grating(SIDE, FIELD_OF_VIEW, FREQUENCY) * (eccentricity < radii[:, None, None]), x, y)


def patch_pairs(photographs: Sequence[Location], rng: np.random.Generator) -> np.ndarray:
    """Cut band-pass patches, each beside its phase-scrambled twin (n, 2, side, side), at full contrast together."""
    patches = []
    for path in photographs:
        photograph = to_numpy(resize(read_image(path).mean(0)[None], (PHOTOGRAPH_SIDE, PHOTOGRAPH_SIDE)))[0]
        filtered = band_pass(photograph, PHOTOGRAPH_SIDE * FIELD_OF_VIEW / SIDE)
        for top, left in rng.integers(0, PHOTOGRAPH_SIDE - PATCH_SIDE + 1, (N_PATCHES, 2)):
            patches.append(filtered[top : top + PATCH_SIDE, left : left + PATCH_SIDE])
    natural = np.array([patch for patch in patches if patch.std() > 1e-3])
    if not len(natural):
        raise InputError("the photographs are blank")
    pairs = np.stack([natural, phase_scramble(natural, rng)], 1)
    return pairs / np.abs(pairs).max((1, 2, 3), keepdims=True)


def patch_responses(unit: Unit, pairs: np.ndarray) -> np.ndarray:
    """Compute the responses (n, 2) to the pairs, with a mean of 1 and without spatial weights (figure 11)."""
    energy = ContrastEnergy(pixel_range=(-1, 1), padding=0)
    maps = to_numpy(energy(pairs.astype(np.float32)))[..., 2:-2, 2:-2]  # every patch has contrast against its margin
    second_order = np.square(maps - unit.c * maps.mean((2, 3), keepdims=True)).mean((2, 3))
    responses = second_order**unit.n
    return responses / responses.mean()
