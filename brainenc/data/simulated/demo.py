"""The demo data set: real photographs and simulated voxels."""

from pathlib import Path

import numpy as np

from brainenc.core.arrays import seeded
from brainenc.core.errors import InputError, positive_number, whole_number
from brainenc.core.files import PathLike
from brainenc.data.dataset import Dataset
from brainenc.data.io.image_folder import image_paths
from brainenc.data.simulated.cortex import FIELD_OF_VIEW, SimulatedCortex
from brainenc.data.simulated.photographs import bundled_photographs, random_crops
from brainenc.data.stimuli import StimulusView


def load_demo(
    *,
    n_train: int = 1750,
    n_test: int = 120,
    n_voxels: int = 1500,
    test_repeats: int = 8,
    image_size: int = 128,
    photos: PathLike | None = None,
    seed: int = 0,
    field_of_view: float = FIELD_OF_VIEW,
) -> Dataset:
    """Load crops of photographs, with the responses of a simulated V1, V2 and V3.

    Args:
        n_train: how many training images, each shown once.
        n_test: how many test images. A quarter of the photographs supply them, and no training image.
        n_voxels: how many voxels to simulate.
        test_repeats: how often each test image is shown.
        image_size: the crops' side in pixels.
        photos: a folder of photographs to use instead of scikit-image's.
        seed: of the crops, the voxels and the noise.
        field_of_view: degrees across an image. It only sets the unit of the planted fields.

    Returns:
        The data set, marked as simulated.

    Example:
        >>> dataset = load_demo(n_train=20, n_test=5, n_voxels=10, image_size=32)
        >>> dataset.stimuli.shape, dataset.n_voxels
        ((20, 32, 32), 10)
    """
    zoom = positive_number("field_of_view", field_of_view) / FIELD_OF_VIEW
    whole_number("n_train", n_train, minimum=2)
    whole_number("n_test", n_test)
    whole_number("test_repeats", test_repeats)
    whole_number("image_size", image_size, minimum=8)
    paths = bundled_photographs() if photos is None else image_paths(Path(photos).expanduser())
    if len(paths) < 2:
        raise InputError(f"{photos} holds 1 photograph; the demo needs 2 or more, to keep some for the test set")
    image_rng, cortex_rng = seeded(seed).spawn(2)
    cortex = SimulatedCortex(whole_number("n_voxels", n_voxels), cortex_rng)

    paths = [paths[index] for index in image_rng.permutation(len(paths))]
    n_held_out = max(1, len(paths) // 4)
    training = random_crops(paths[n_held_out:], n_train, image_size, image_rng)
    test = random_crops(paths[:n_held_out], n_test, image_size, image_rng)

    signal = cortex.signal(np.concatenate([training, test]))
    signal = (signal - signal[:n_train].mean(0)) / np.maximum(signal[:n_train].std(0), 1e-6)
    trials = np.tile(np.arange(n_test), test_repeats)
    source = "the photographs that scikit-image carries" if photos is None else f"the photographs in {photos}"
    return Dataset(
        training,
        cortex.measure(signal[:n_train]),
        StimulusView(test, trials),
        cortex.measure(signal[n_train + trials]),
        rois=cortex.rois,
        name="demo",
        credit=f"Simulated voxels. The stimuli are crops of {source}.",
        simulated=True,
        truth=cortex.truth | {key: zoom * cortex.truth[key] for key in ("x", "y", "sigma")},
        field_of_view=field_of_view,
    )
