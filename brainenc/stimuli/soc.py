"""The 103 stimuli of Kay et al. (2013), made anew from the paper's description."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from brainenc.core.arrays import seeded
from brainenc.core.errors import whole_number
from brainenc.stimuli.patterns import band_pass, grating, visual_field

FIELD_OF_VIEW = 12.5
FREQUENCY = 3.0
N_FRAMES = 9
GREY = 127
CUTS = (0.0228, 0.0577, 0.1114, 0.1899, 0.3023, 0.4614, 0.6854)  # of the field's radius
EDGE_WIDTH = 1 / 6
FADE_WIDTH = 0.5
GRATING_CONTRASTS = (2, 4, 9, 20)  # percent
PATTERN_CONTRASTS = (1, 2, 3, 4, 6, 9, 14, 21, 32, 50)
SPACE_CUTOFF = 0.5  # cycles per degree
SEPARATION_CUTOFFS = {1: 2.8, 2: 1.6, 3: 0.9, 5: 0.3}  # SPACE's patterns are level 4


def soc_stimulus_names() -> list[str]:
    """Name the stimuli of `soc_stimuli`.

    Returns:
        Each one's class and level, such as "PLAID 9%".
    """
    return [
        *(f"SPACE {number}" for number in range(1, 70)),
        *(f"ORIENTATION {22.5 * step:g}" for step in range(8)),
        *(f"{kind} {level}%" for kind in ("GRATING", "PLAID", "CIRCULAR") for level in GRATING_CONTRASTS),
        *(f"CONTRAST {level}%" for level in PATTERN_CONTRASTS),
        *(f"SEPARATION {level}" for level in SEPARATION_CUTOFFS),
    ]


def soc_apertures(size: int = 256, field_of_view: float = FIELD_OF_VIEW) -> np.ndarray:
    """Draw the masks of SPACE.

    31 lie left and then right of a cut that moves rightward, with the whole field between the two series; 31 lie below
    and above a cut that moves upward; 7 are growing discs.

    Args:
        size: pixels a side.
        field_of_view: degrees a side.

    Returns:
        (69, size, size), from 0 to 1.
    """
    y, x = visual_field(whole_number("size", size), field_of_view)
    radii = np.array(CUTS) * field_of_view / 2
    cuts = np.concatenate([-radii[::-1], [0], radii])
    field = _field(size, field_of_view)
    masks = []
    for position in (x, y):
        before = [_edge(cut - position, EDGE_WIDTH) * field for cut in cuts]
        masks += [*before, field, *(field - mask for mask in before)]
    return np.array(masks + [_edge(radius - np.hypot(x, y), EDGE_WIDTH) * field for radius in radii])


def soc_stimuli(size: int = 256, field_of_view: float = FIELD_OF_VIEW, seed: int = 0) -> np.ndarray:
    """Draw all the stimuli. The paper fits the first 99.

    Args:
        size: pixels a side.
        field_of_view: degrees a side.
        seed: for the noise patterns.

    Returns:
        Frames (103, 9, size, size) as uint8, from 0 to 254 around a grey of 127.
    """
    rng = seeded(seed)
    contrasts = _contrasts(whole_number("size", size), field_of_view, rng)
    return np.array([(GREY + GREY * frames).round().clip(0, 2 * GREY).astype(np.uint8) for frames in contrasts])


def _contrasts(size: int, field_of_view: float, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield each stimulus's frames (9, size, size), from -1 to 1."""
    field = _field(size, field_of_view)
    phases = np.arange(N_FRAMES) * 360 / N_FRAMES
    horizontal = grating(size, field_of_view, FREQUENCY, 0, phases)
    patterns = contours(size, field_of_view, SPACE_CUTOFF, rng)
    yield from (mask * patterns for mask in soc_apertures(size, field_of_view))
    yield from (field * grating(size, field_of_view, FREQUENCY, 22.5 * step, phases) for step in range(8))
    yield from (level / 100 * field * horizontal for level in GRATING_CONTRASTS)
    for count in (2, 16):
        angles = np.arange(count) * 180 / count
        mixed = sum(grating(size, field_of_view, FREQUENCY, angle, rng.uniform(0, 360, N_FRAMES)) for angle in angles)
        matched = mixed * horizontal.std((1, 2)).mean() / np.std(mixed, (1, 2)).mean()
        yield from (level / 100 * field * matched for level in GRATING_CONTRASTS)
    yield from (level / 100 * field * patterns for level in PATTERN_CONTRASTS)
    yield from (field * contours(size, field_of_view, cutoff, rng) for cutoff in SEPARATION_CUTOFFS.values())


def contours(size: int, field_of_view: float, cutoff: float, rng: np.random.Generator) -> np.ndarray:
    """Draw dark, band-pass outlines (9, size, size) of thresholded low-pass noise, at full contrast."""
    frequencies = fft.fftfreq(size, field_of_view / size)
    passed = np.hypot(frequencies[:, None], frequencies) <= max(cutoff, 1.001 / field_of_view)
    blobs = fft.ifft2(fft.fft2(rng.standard_normal((N_FRAMES, size, size))) * passed).real > 0
    edges = np.hypot(*np.gradient(blobs.astype(float), axis=(1, 2)))
    filtered = band_pass(-edges, field_of_view)
    return filtered / np.abs(filtered).max()


def _field(size: int, field_of_view: float) -> np.ndarray:
    y, x = visual_field(size, field_of_view)
    return _edge((field_of_view - FADE_WIDTH) / 2 - np.hypot(x, y), FADE_WIDTH)


def _edge(distance: np.ndarray, width: float) -> np.ndarray:
    """Evaluate a half cosine that rises from exactly 0 to 1 over `width`, centred on distance 0."""
    return 0.5 + 0.5 * np.sin(np.pi * np.clip(distance / width, -0.5, 0.5))
