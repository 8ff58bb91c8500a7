"""Human V1 time series under moving bars, from the braincoder repository."""

import numpy as np

from brainenc.data.dataset import Dataset
from brainenc.data.datasets.downloads import PublicFile
from brainenc.data.io.array_files import read_array
from brainenc.data.time_series import ApertureHistories, time_blocks

TR = 1.317025
FIELD_OF_VIEW = 18.0505  # 80 pixels, whose centres span ±8.912435°
ORIGIN = (
    "https://raw.githubusercontent.com/Gilles86/braincoder/ed48b10ab8cfbba317dafc4e513e5bf23a84c802"
    "/braincoder/data/szinte2024"
)
APERTURES, BOLD, REFERENCE = (
    PublicFile(f"szinte/{name}", f"{ORIGIN}/{name}", sha256)
    for name, sha256 in (
        ("dm_gazecenter.npz", "39607e4c0b2e44ddf526a695ce6f866395ba6932db4e3a10a673c1c3e09fdab5"),
        ("mask-v1_bold.tsv.gz", "c9cd7df157c1239e1eb8ba274cb1083ca28eb59ce03baa236c5067565a7a658e"),
        ("gauss_parameters.tsv", "94f099fb3674669929cf68eee5cd1bae82b536d858f263e140feb52834c66fe8"),
    )
)


def load_szinte(*, tr: float = TR, field_of_view: float | None = FIELD_OF_VIEW) -> Dataset:
    """Load 150 volumes of 2,365 V1 voxels under moving bars, with braincoder's Gaussian fits. It is downloaded once.

    Args:
        tr: seconds between volumes.
        field_of_view: degrees across the apertures' longer side.

    Returns:
        The data set, whose stimuli are `ApertureHistories` of 45 x 80 px.
    """
    apertures = read_array(APERTURES.fetch()).transpose(0, 2, 1) / 9  # stored with x first, as sums of 3 x 3 pixels
    bold = np.loadtxt(BOLD.fetch(), np.float32, delimiter="\t", skiprows=1)[:, 1:]
    reference = np.genfromtxt(REFERENCE.fetch(), delimiter="\t", names=True)
    columns = {"x": "x", "y": "y", "sigma": "sd", "coefficient_of_determination": "r2"}
    return Dataset(
        ApertureHistories(apertures, tr),
        bold,
        rois=np.full(bold.shape[1], "V1"),
        groups=time_blocks(len(bold)),
        name="szinte",
        credit="fMRI data of Szinte (2024), and reference fits, from the braincoder repository (MIT licence).",
        detect_repeats=False,
        voxel_info={f"reference_{name}": reference[theirs] for name, theirs in columns.items()},
        field_of_view=field_of_view,
        tr=tr,
    )
