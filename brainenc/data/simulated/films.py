"""A small simulated study of films. Its voxels follow the motion that was drawn, and no filter's output."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.core.arrays import seeded
from brainenc.core.files import PathLike
from brainenc.core.outputs import staged, write_table
from brainenc.data.simulated.fmriprep import TR, begin_study, new_study_folder
from brainenc.data.simulated.visual_cortex import VisualCortex

FPS = 15
PATCHES = 6  # a side
PATCH_PIXELS = 12
CYCLES = 14  # a height, about which the textures' frequencies lie
SPEED = 14.0  # pixels a second
N_RUNS = 6  # the last two show the same film
N_VOLUMES = 150
LOWEST_CONTRAST = 0.15


def simulate_films(folder: PathLike, seed: int = 0) -> Path:
    """Write a simulated BIDS study of one subject who watches films, with direction-selective voxels in V1 to V3.

    A film is a mosaic of drifting textures, each of which takes a new direction and contrast for every volume. A
    voxel responds to the contrast in its receptive field, times 1 + the cosine of the angle to its own direction.
    `derivatives/atlas/planted.tsv` has each vertex's place, direction and time to peak.

    Args:
        folder: a new one.
        seed: for the films and the noise.

    Returns:
        The folder, which is the raw data set and holds `stimuli/` and `derivatives/fmriprep`.
    """
    root = new_study_folder(folder)
    rng = seeded(seed)
    cortex = VisualCortex.planted()
    preferred = (
        np.arctan2(cortex.y, cortex.x) * 2 + np.hypot(cortex.x, cortex.y) / 2
    )  # a smooth map, unlike the angle's
    with staged(root, overwrite=False) as stage:
        derivatives = begin_study(stage, ["films"], cortex, rng)
        derivatives.write_planted(direction=np.degrees(preferred) % 360, time_to_peak=derivatives.time_to_peak)
        for run in range(1, N_RUNS + 1):
            if run < N_RUNS:
                name = f"film{run}.mp4"
                directions = rng.uniform(0, 2 * np.pi, (N_VOLUMES, PATCHES, PATCHES))
                contrasts = LOWEST_CONTRAST ** rng.uniform(size=directions.shape)
                write_video(stage / "stimuli" / name, mosaic_frames(directions, contrasts, rng), FPS)
            stem = f"sub-01/func/sub-01_task-films_run-{run}"
            (stage / stem).parent.mkdir(parents=True, exist_ok=True)
            events = {"onset": [0.0], "duration": [N_VOLUMES * TR], "stim_file": [name]}
            write_table(stage / f"{stem}_events.tsv", events, simulated=False)
            drive = _drive(cortex, preferred, directions, contrasts)
            derivatives.write_run(stem, N_VOLUMES, TR * (np.arange(N_VOLUMES) + 0.5), drive)
    return root


def mosaic_frames(directions: np.ndarray, contrasts: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield grey frames, given each patch's direction in radians and its contrast: (n_volumes, rows, columns)."""
    from scipy import ndimage  # slow to load

    side = PATCHES * PATCH_PIXELS
    frequency = side * np.hypot(*np.meshgrid(np.fft.fftfreq(4 * side), np.fft.fftfreq(4 * side)))
    band = np.exp(-0.5 * (np.log2(frequency.clip(1e-3) / CYCLES) / 0.4) ** 2)
    texture = np.fft.ifft2(np.fft.fft2(rng.standard_normal(band.shape)) * band).real
    texture /= texture.std()
    pixels = np.mgrid[:side, :side][:, None]
    seconds = np.arange(round(TR * FPS))[:, None, None] / FPS
    for direction, contrast in zip(_by_pixel(directions), _by_pixel(contrasts), strict=True):
        starts = _by_pixel(rng.uniform(0, len(texture), (2, PATCHES, PATCHES)))[:, None]
        travelled = SPEED * seconds * np.stack([-np.sin(direction), np.cos(direction)])[:, None]  # down, rightward
        values = ndimage.map_coordinates(texture, pixels + starts - travelled, order=1, mode="grid-wrap")
        yield from (128 + 48 * contrast * values).clip(0, 255).astype(np.uint8)


def write_video(path: Path, frames: Iterable[np.ndarray], fps: int) -> None:
    """Encode grey frames (height, width) of bytes, with little loss."""
    import av  # slow to load

    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w") as container:
        stream: Any = container.add_stream("libx264", fps, {"crf": "14", "preset": "ultrafast", "threads": "1"})
        for number, frame in enumerate(frames):
            if not number:
                stream.height, stream.width = frame.shape
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        container.mux(stream.encode())


def _drive(cortex: VisualCortex, preferred: np.ndarray, directions: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """Compute each volume's amplitudes (n_volumes, n_vertices), in percent."""
    rightward, upward = (cortex.pooled(_by_pixel(contrasts * part(directions))) for part in (np.cos, np.sin))
    drive = cortex.pooled(_by_pixel(contrasts)) + rightward * np.cos(preferred) + upward * np.sin(preferred)
    return 1.2 * (drive - drive.mean(0)) / drive.std(0).clip(1e-12)


def _by_pixel(patches: np.ndarray) -> np.ndarray:
    return patches.repeat(PATCH_PIXELS, -2).repeat(PATCH_PIXELS, -1)
