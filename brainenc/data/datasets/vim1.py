"""The natural-image data of Kay et al. (2008): CRCNS vim-1, and Neuromatch Academy's version of it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from brainenc.core.errors import InputError, flag, one_of, warn, whole_number
from brainenc.core.files import PathLike
from brainenc.data.dataset import Dataset
from brainenc.data.datasets.downloads import PublicFile, data_folder, existing
from brainenc.data.geometry import Geometry
from brainenc.data.io.array_files import open_array, read_array
from brainenc.data.io.stimulus_files import ImageSize, resized
from brainenc.data.selection import in_areas
from brainenc.data.stimuli import Readable, StimulusArray, StimulusChain, StimulusView

AREAS = np.array(["other", "V1", "V2", "V3", "V3A", "V3B", "V4", "LatOcc"])
FIELD_OF_VIEW = 20.0
VOLUME = (64, 64, 18)
VOXEL_SIZE = (2.0, 2.0, 2.5)
N_FULL_RESOLUTION_FILES = 15
CREDIT = "fMRI data of Kay, Naselaris, Prenger and Gallant (2008), Nature 452:352; CRCNS vim-1, doi:10.6080/K0QN64NG."
REMEDY = "download vim-1 from crcns.org, and give its folder as data.folder"
NEUROMATCH = PublicFile("neuromatch/kay_images.npz", "https://osf.io/ymnjv/download", None)


def load_vim1(
    folder: PathLike | None = None,
    *,
    subject: int = 1,
    areas: Sequence[str] | None = ("V1", "V2", "V3"),
    nan_voxels: str = "drop",
    full_resolution: bool = False,
    image_size: ImageSize = None,
    index_base: int | None = None,
    field_of_view: float | None = FIELD_OF_VIEW,
) -> Dataset:
    """Load 1,750 training and 120 test images, with pixel values as stored. The files allow no noise ceiling.

    Args:
        folder: with EstimatedResponses.mat and Stimuli.mat; by default vim1 under BRAINENC_DATA.
        subject: 1 or 2.
        areas: of `AREAS`; None keeps all.
        nan_voxels: "drop" or "keep" the voxels with NaN for any training or test image.
        full_resolution: read the 500 px images, from disk as they are needed, instead of the 128 px ones.
        image_size: pixels, as one side or (height, width), to which images are resampled.
        index_base: whether voxIdx counts from 0 or from 1, which is not documented. Maps are written only if given.
        field_of_view: degrees across an image.

    Returns:
        The data set.
    """
    if whole_number("subject", subject) > 2:
        raise InputError(f"subject must be 1 or 2; got {subject}")
    if index_base is not None and whole_number("index_base", index_base, minimum=0) > 1:
        raise InputError(f"index_base must be 0 or 1; got {index_base}")
    place = data_folder(folder, "vim1")
    file = existing(place / "EstimatedResponses.mat", REMEDY)
    images = _images(place, flag("full_resolution", full_resolution))
    codes, indices = (read_array(f"{file}:{name}S{subject}").ravel() for name in ("roi", "voxIdx"))
    responses = [read_array(f"{file}:data{name}S{subject}").T for name in ("Trn", "Val")]
    if [part.shape for part in responses] != [(len(part), len(codes)) for part in images] or len(indices) != len(codes):
        raise InputError(
            f"{file}: the responses have shapes {[part.T.shape for part in responses]}, for {len(codes)} voxels and "
            f"{[len(part) for part in images]} images; download the files again"
        )
    rois = _named(codes, AREAS, file)
    voxels = in_areas(rois, areas)
    broken = ~np.logical_and(*(np.isfinite(part[:, voxels]).all(0) for part in responses))
    if one_of("nan_voxels", nan_voxels, ("drop", "keep")) == "drop" and broken.any():
        warn(f"{broken.sum()} of {len(voxels)} voxels hold NaN and are dropped; data.nan_voxels=keep keeps them")
        voxels = voxels[~broken]
    if not len(voxels):
        raise InputError(f"{file}: no voxel is left; give other areas")
    stored = indices[voxels].astype(np.int64)
    return Dataset(
        resized(images[0], image_size),
        responses[0][:, voxels].astype(np.float32),
        resized(images[1], image_size),
        responses[1][:, voxels].astype(np.float32),
        rois=rois[voxels],
        name=f"vim-1, subject {subject}",
        credit=CREDIT,
        methods="The responses came from the vim-1 data set [@kay2008].",
        voxel_info={"file_row": voxels + 1, "vox_idx": stored},
        field_of_view=field_of_view,
        geometry=None if index_base is None else _geometry(stored - index_base, file),
    )


def load_neuromatch(
    *, areas: Sequence[str] | None = None, image_size: ImageSize = None, field_of_view: float | None = FIELD_OF_VIEW
) -> Dataset:
    """Load subject 1 of vim-1 without the voxels that hold NaN or lie in no area. It is downloaded once.

    Args:
        areas: the ROIs to keep; by default all.
        image_size: pixels, as one side or (height, width), to which images are resampled.
        field_of_view: degrees across an image.

    Returns:
        The data set.
    """
    file = NEUROMATCH.fetch()
    names = ("stimuli", "responses", "stimuli_test", "responses_test", "roi", "roi_names")
    images, responses, test_images, test_responses, codes, labels = (read_array(f"{file}:{name}") for name in names)
    rois = _named(codes.ravel(), labels.astype(str).ravel(), file)
    if responses.shape[1:] != rois.shape or test_responses.shape[1:] != rois.shape:
        raise InputError(f"{file}: responses of shape {responses.shape} do not fit {len(rois)} voxels; remove the file")
    voxels = in_areas(rois, areas)
    return Dataset(
        resized(images, image_size),
        responses[:, voxels].astype(np.float32),
        resized(test_images, image_size),
        test_responses[:, voxels].astype(np.float32),
        rois=rois[voxels],
        name="vim-1, subject 1, from Neuromatch",
        credit=f"{CREDIT} As prepared by Neuromatch Academy.",
        methods="The responses came from the vim-1 data set, as Neuromatch Academy prepared it [@kay2008].",
        voxel_info={"file_column": voxels},
        field_of_view=field_of_view,
    )


def _images(folder: Path, full_resolution: bool) -> list[Readable]:
    if not full_resolution:
        return [read_array(f"{existing(folder / 'Stimuli.mat', REMEDY)}:stim{name}") for name in ("Trn", "Val")]
    files = [folder / f"Stimuli_Trn_FullRes_{number + 1:02}.mat" for number in range(N_FULL_RESOLUTION_FILES)]
    training = StimulusView(
        StimulusChain([StimulusArray(open_array(f"{existing(file, REMEDY)}:stimTrn")) for file in files])
    )
    return [training, open_array(f"{existing(folder / 'Stimuli_Val_FullRes.mat', REMEDY)}:stimVal")]


def _named(codes: np.ndarray, names: np.ndarray, file: Path) -> np.ndarray:
    if not np.isin(codes, np.arange(len(names))).all():
        raise InputError(f"{file}: the ROI codes must run from 0 to {len(names) - 1}")
    return names[codes.astype(np.int64)]


def _geometry(indices: np.ndarray, file: Path) -> Geometry:
    """Place the voxels in their volume. The files give the size of a voxel, but not how the volume lies in the head."""
    space = Geometry.whole("volume", VOLUME, affine=np.diag([*VOXEL_SIZE, 1]))
    if indices.min() < 0 or indices.max() >= space.size:
        raise InputError(f"{file}: voxIdx does not fit {space}; check index_base")
    return space.at(np.ravel_multi_index(np.unravel_index(indices, VOLUME, "F"), VOLUME))
