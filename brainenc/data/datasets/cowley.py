"""Macaque V4 neurons under colour photographs (Cowley, Stan, Pillow and Smith 2023)."""

import numpy as np

from brainenc.core.errors import one_of
from brainenc.data.dataset import Dataset
from brainenc.data.datasets.downloads import PublicFile
from brainenc.data.io.array_files import read_array
from brainenc.data.io.image_folder import ImageFolder
from brainenc.data.io.stimulus_files import ImageSize, resized
from brainenc.data.stimuli import StimulusView

ORIGIN = (
    "https://raw.githubusercontent.com/cowleygroup/V4_compact_models/f4552ad9d34a466ebc66658f72a08a8e5038f1cf"
    "/data_V4_responses"
)
# The SHA-256 of each recording's images and responses.
RECORDINGS = {
    "190923": (
        "e99a4df1c7476bdc4d565ff4408bc421976ecc3a22c41af6bfd0cfbddb508c0c",
        "741672d36541ce39930c8a3b5bd1cfd33c187aa47b1549c9c5569bc21aa97a28",
    ),
    "210224": (
        "e2690810bee34c2e2821e5dd504c7970f3441579bc57659f27d2c11678b52c6b",
        "4dbb7367707a5ca47ab4cea863bbf4e9765b8409cb30216693721bddfad7abfe",
    ),
    "210225": (
        "79bfb1066949a7f7bbd3c632ab420c2230b966b80cade76593d8745aea49b7f6",
        "853f196247504fa2526b507f56ee5237711ed166f295f7cb23ec5441a7bf789b",
    ),
    "210325": (
        "992774eca3508a2ad01accb1a31f5f3e3d90248c49f4eec314f2a915a263e454",
        "4008dbbf31a47d9b1b8d8da609f4a7a3433c7071f0e45c611c220b217dd75b76",
    ),
}
WITH_REPEATS = "210325"
CREDIT = (
    "Recordings of Cowley, Stan, Pillow and Smith (2023), Compact deep neural network models of visual cortex, "
    "bioRxiv; GPL-3.0."
)


def load_cowley_v4(*, recording: int | str = 210225, image_size: ImageSize = None) -> Dataset:
    """Load one recording of V4 neurons, as spike counts in 100 ms, with its images of 112 x 112 px.

    It is downloaded once.

    Args:
        recording: 190923, 210224 or 210225, with each image's mean over its repeats; or 210325, with a row for each
            repeat, which gives a noise ceiling.
        image_size: pixels, as one side or (height, width), to which images are resampled.

    Returns:
        The data set, without a separate test set.
    """
    name = one_of("recording", str(recording), RECORDINGS)
    of_images, of_responses = RECORDINGS[name]
    archive = PublicFile(f"cowley_v4/images_{name}.zip", f"{ORIGIN}/images/images_{name}.zip", of_images)
    folder = ImageFolder(archive.fetch())
    images = folder[:].astype(np.uint8)
    if name == WITH_REPEATS:
        url = f"{ORIGIN}/responses_raw/responses_{name}.npy"
        file = PublicFile(f"cowley_v4/responses_raw_{name}.npy", url, of_responses)
        counts = read_array(file.fetch()).T  # (repeats, images, neurons)
        repeats, rows = np.nonzero(~np.isnan(counts).all(2))
        # The file does not give the order in time, and its own order of like images would pass for drift.
        later = np.random.default_rng(0).permutation(np.arange(len(images), len(rows)))
        order = np.concatenate([np.arange(len(images)), later])
        rows = rows[order]
        responses = counts[repeats[order], rows]
    else:
        url = f"{ORIGIN}/responses_repeat_averaged/responses_{name}.npy"
        responses = read_array(PublicFile(f"cowley_v4/responses_{name}.npy", url, of_responses).fetch()).T
        rows = np.arange(len(images))
    return Dataset(
        resized(StimulusView(images, rows), image_size),
        responses.astype(np.float32),
        rois=np.full(responses.shape[1], "V4"),
        name=f"cowley_v4, recording {name}",
        credit=CREDIT,
        methods="The responses came from recordings from macaque V4 [@cowley2023].",
        stimulus_names=[folder.names[row] for row in rows],
        unit="neuron",
    )
