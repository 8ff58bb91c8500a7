"""A small simulated BIDS study, with the derivatives that fMRIPrep would make of it. Times are seconds."""

from pathlib import Path

import numpy as np
from PIL import Image

from brainenc.core.arrays import seeded
from brainenc.core.errors import whole_number
from brainenc.core.files import PathLike
from brainenc.core.outputs import staged, write_table
from brainenc.data.simulated.fmriprep import TR, Derivatives, begin_study, new_study_folder
from brainenc.data.simulated.photographs import bundled_photographs, random_crops
from brainenc.data.simulated.visual_cortex import VisualCortex

IMAGE_SIZE = 48
N_TRAINING = 150  # shown twice
N_TEST = 20  # shown three times
RUNS = [(session, run) for session in (1, 2) for run in (1, 2, 3)]
TRIAL_SECONDS = 4.0
SHOWN_SECONDS = 1.0
BLANK_SHARE = 0.15
REST = 16.0
BAR_STEPS = 14
BAR_WIDTH = 0.25  # of the radius


def simulate_bids(folder: PathLike, seed: int = 0, n_subjects: int = 1) -> Path:
    """Write a simulated study, with a planted map of the visual field in V1, V2 and V3.

    The task "images" has six runs of photographs on two days, and "bars" two runs for receptive fields. Both come on
    the surface (fsaverage4) and in a volume (MNI152NLin2009aSym), with drift, shared noise, dummy scans and motion.

    Args:
        folder: a new one.
        seed: for the stimuli and the noise.
        n_subjects: who see the same stimuli in their own orders, and differ in their fields, tuning and noise.

    Returns:
        The folder, which is the raw data set and holds `derivatives/fmriprep`.
    """
    root = new_study_folder(folder)
    rng = seeded(seed)
    whole_number("n_subjects", n_subjects)
    with staged(root, overwrite=False) as stage:
        first = begin_study(stage, ["images", "bars"], VisualCortex.planted(), rng)
        images = random_crops(bundled_photographs(), N_TRAINING + N_TEST, IMAGE_SIZE, rng)
        for number in range(1, n_subjects + 1):
            derivatives = first if number == 1 else first.of_another(f"sub-{number:02}")
            derivatives.write_planted()
            _images_task(stage, derivatives, images, rng)
            _bars_task(stage, derivatives)
    return root


def _images_task(root: Path, derivatives: Derivatives, images: np.ndarray, rng: np.random.Generator) -> None:
    cortex = derivatives.cortex
    subject = derivatives.subject
    names = np.array([f"{'train' if number < N_TRAINING else 'val'}/{number:03}.png" for number in range(len(images))])
    for name, image in zip(names, images, strict=True):
        _save(root / "stimuli" / name, image)
    contrast = np.hypot(*np.gradient(images.astype(np.float64), axis=(1, 2)))
    drive = np.sqrt(cortex.pooled(contrast))
    amplitudes = 1.2 * drive / drive.std(0).clip(1e-12)
    if cortex.luminance_weight:
        brightness = cortex.pooled(images.astype(np.float64))
        amplitudes += cortex.luminance_weight * brightness / brightness.std(0).clip(1e-12)

    trials = rng.permutation(np.repeat(np.arange(len(images)), [2] * N_TRAINING + [3] * N_TEST))
    for (session, run), shown in zip(RUNS, np.split(trials, len(RUNS)), strict=True):
        n_slots = round(len(shown) * (1 + BLANK_SHARE))
        onsets = REST + TRIAL_SECONDS * np.sort(rng.choice(n_slots, len(shown), replace=False))
        stem = f"{subject}/ses-{session}/func/{subject}_ses-{session}_task-images_run-{run}"
        events = {"onset": onsets, "duration": np.full(len(shown), SHOWN_SECONDS), "stim_file": names[shown]}
        (root / stem).parent.mkdir(parents=True, exist_ok=True)
        write_table(root / f"{stem}_events.tsv", events, simulated=False)
        n_volumes = round((2 * REST + TRIAL_SECONDS * n_slots) / TR)
        derivatives.write_run(stem, n_volumes, onsets + SHOWN_SECONDS / 2, amplitudes[shown])


def _bars_task(root: Path, derivatives: Derivatives) -> None:
    subject = derivatives.subject
    x, y = np.meshgrid(np.linspace(-1, 1, IMAGE_SIZE), np.linspace(1, -1, IMAGE_SIZE))
    rest = np.zeros((round(REST / TR), IMAGE_SIZE, IMAGE_SIZE), bool)
    parts = [rest]
    for number, direction in enumerate(np.radians([0, 135, 270, 45, 180, 315, 90, 225])):
        along = x * np.cos(direction) + y * np.sin(direction)
        centres = np.linspace(-0.9, 0.9, BAR_STEPS)[:, None, None]
        parts.append((np.abs(along - centres) < BAR_WIDTH / 2) & (np.hypot(x, y) <= 1))
        parts += [rest] * (number % 2)
    apertures = np.concatenate(parts)
    for volume, aperture in enumerate(apertures):
        _save(root / f"stimuli/bars/{volume:03}.png", 255 * aperture.astype(np.uint8))
    drive = derivatives.cortex.pooled(apertures)
    for run in (1, 2):
        stem = f"{subject}/ses-1/func/{subject}_ses-1_task-bars_run-{run}"
        derivatives.write_run(
            stem, len(apertures), TR * (np.arange(len(apertures)) + 0.5), 4 * drive / drive.max(0).clip(1e-12)
        )


def _save(path: Path, image: np.ndarray) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(image).save(path)
