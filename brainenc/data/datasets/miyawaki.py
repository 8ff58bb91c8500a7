"""Human V1 responses to ten binary figures (Miyawaki et al. 2008), from the Kamitani lab's VBCCA sample."""

import numpy as np

from brainenc.data.dataset import Dataset
from brainenc.data.datasets.downloads import PublicFile
from brainenc.data.io.array_files import read_array

SOURCE = PublicFile(
    "miyawaki/V1_mean_figure.mat",
    "https://raw.githubusercontent.com/KamitaniLab/VBCCA/423bab985dadbf0a29660cc87ad9cc007a67f4df"
    "/sample/data/V1_mean_figure.mat",
    "a65908b290870694af100b51c6c143c0217146494350a5b8219eb1b2ed137788",
)


def load_miyawaki() -> Dataset:
    """Load the reconstruction data of Miyawaki et al., which are downloaded once.

    Returns:
        80 trials of 797 V1 voxels: 10 images of 10 x 10 px, shown 8 times each.
    """
    path = SOURCE.fetch()
    columns = read_array(f"{path}:I2")
    responses = read_array(f"{path}:R2").T
    images = columns.T.reshape(-1, 10, 10).transpose(0, 2, 1)  # MATLAB flattened each image column by column
    return Dataset(
        np.ascontiguousarray(images),
        responses,
        rois=np.full(responses.shape[1], "V1"),
        name="miyawaki",
        credit="fMRI data of Miyawaki et al. (2008), Neuron 60:915, from the Kamitani lab's VBCCA repository.",
        methods="The responses came from published fMRI measurements of V1 [@miyawaki2008].",
    )
