"""The Natural Scenes Dataset, read a session at a time."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from brainenc.core.errors import InputError, flag, one_of, whole_number
from brainenc.core.files import PathLike
from brainenc.core.memory import chunks, require_fits
from brainenc.core.progress import track
from brainenc.data.brain.files import Opened
from brainenc.data.brain.recordings import Recording, Sources
from brainenc.data.brain.region_names import RoiNames
from brainenc.data.brain.regions import Voxels
from brainenc.data.dataset import Dataset
from brainenc.data.datasets.downloads import data_folder, existing
from brainenc.data.geometry import Geometry
from brainenc.data.io.array_files import open_array, read_array
from brainenc.data.io.stimulus_files import ImageSize, open_stimuli
from brainenc.data.stimuli import StimulusView

FIELD_OF_VIEW = 8.4
HEMISPHERES = ("lh", "rh")
SPACES = ("func1pt8mm", "func1mm", "fsaverage")
CREDIT = "fMRI data of the Natural Scenes Dataset (Allen et al. 2022, Nature Neuroscience 25:116); images from COCO."
REMEDY = "give the folder that holds nsddata, nsddata_betas and nsddata_stimuli as data.folder"


def subject_name(subject: int) -> str:
    if whole_number("subject", subject) > 8:
        raise InputError(f"subject must be 1 to 8; got {subject}")
    return f"subj{subject:02}"


def load_nsd(
    folder: PathLike | None = None,
    *,
    subject: int = 1,
    space: str = "func1pt8mm",
    version: str = "betas_fithrf_GLMdenoise_RR",
    mask: Sources | None = None,
    rois: Sources | None = None,
    roi_names: RoiNames = None,
    n_sessions: int | None = None,
    test_on_shared: bool = True,
    image_size: ImageSize = 128,
    field_of_view: float | None = FIELD_OF_VIEW,
) -> Dataset:
    """Load one subject, with a row an image. Each voxel is z-scored within each session, and repeats are then averaged.

    Args:
        folder: by default nsd under BRAINENC_DATA.
        subject: 1 to 8.
        space: "func1pt8mm", "func1mm" or "fsaverage".
        version: the name of the betas' folder.
        mask, rois, roi_names: as for `load_arrays`, in `space`. One of the first two is needed.
        n_sessions: use only the first so many; by default all that are there.
        test_on_shared: hold out the images that all subjects saw, instead of cross-validating.
        image_size: pixels, as one side or (height, width), to which images are resampled; None keeps their size.
        field_of_view: degrees across an image.

    Returns:
        The data set, with each voxel's noise ceiling.
    """
    name = subject_name(subject)
    place = data_folder(folder, "nsd")
    betas = existing(place / "nsddata_betas/ppdata" / name / one_of("space", space, SPACES) / str(version), REMEDY)
    design = existing(place / "nsddata/experiments/nsd/nsd_expdesign.mat", REMEDY)
    brick = existing(place / "nsddata_stimuli/stimuli/nsd/nsd_stimuli.hdf5", REMEDY)
    if mask is None and rois is None:
        raise InputError("NSD needs data.mask or data.rois, a map of the voxels to read")
    images = open_stimuli(f"{brick}:imgBrick", image_size)
    sessions = _session_files(betas, n_sessions)
    first = _open_session(sessions[0])
    voxels = Voxels.choose(first, mask, rois, roi_names)
    if voxels.columns is None:
        raise InputError(f"data.rois must be a map in the space of {first.name}, or come with data.mask")
    shown, shared = _design(design, subject, len(sessions) * first.shape[0], len(images))

    distinct, counts = np.unique(shown, return_counts=True)
    is_test = np.isin(distinct, shared) & flag("test_on_shared", test_on_shared)
    order = np.argsort(is_test, kind="stable")
    distinct = distinct[order]
    counts = counts[order]
    n_train = int((~is_test).sum())
    rows = order.argsort()[np.unique(shown, return_inverse=True)[1]].reshape(len(sessions), -1)
    require_fits(4 * len(distinct) * len(voxels.columns), f"the responses of {name}", "give a smaller mask")
    trials = (voxels.read(_open_session(files)) for files in track(sessions, "sessions"))
    means, ncsnr = average_sessions(trials, rows, counts)
    published = [betas / f"{side}.ncsnr.mgh" for side in HEMISPHERES]
    if space == "fsaverage" and all(file.exists() for file in published):
        ncsnr = voxels.read(Recording.open(published))[0].astype(np.float64)
    has_test = 0 < n_train < len(distinct)
    training = slice(n_train) if has_test else slice(None)
    scored = slice(n_train, None) if has_test else slice(None)
    with np.errstate(divide="ignore"):
        ceiling = 1 / (1 + np.mean(1 / counts[scored]) / ncsnr**2)
    names = [f"nsd-{index:05}" for index in distinct]
    return Dataset(
        StimulusView(images, distinct[training]),
        means[training],
        StimulusView(images, distinct[scored]) if has_test else None,
        means[scored] if has_test else None,
        rois=voxels.rois,
        name=f"NSD, {name}, {len(sessions)} sessions",
        credit=CREDIT,
        methods="The responses came from the Natural Scenes Dataset [@allen2022].",
        stimulus_names=names[training],
        test_stimulus_names=names[scored] if has_test else None,
        voxel_info={"ncsnr": ncsnr},
        field_of_view=field_of_view,
        geometry=voxels.geometry,
        noise_ceiling=None if np.isnan(ceiling).all() else ceiling,
    )


def average_sessions(
    sessions: Iterable[np.ndarray], rows: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Compute each image's mean z-score (n_images, n_voxels), and each voxel's ncsnr, its signal's SD over its noise's.

    `rows` (n_sessions, n_trials) has each trial's image, and `counts` (n_images,) their numbers of trials. A voxel
    that is constant or NaN in any session becomes NaN.
    """
    weights = np.where(counts > 1, 1 / np.maximum(counts - 1, 1), 0)  # a variance's n - 1
    sums = np.empty((0, 0), np.float32)
    squares = np.empty(0)
    for number, (trials, images) in enumerate(zip(sessions, rows, strict=True)):
        if len(trials) != len(images):
            raise InputError(f"session {number + 1} has {len(trials)} trials, but the first has {len(images)}")
        if not number:
            sums = np.zeros((len(counts), trials.shape[1]), np.float32)
            squares = np.zeros(trials.shape[1])
        for part in chunks(trials.shape[1], 32 * len(trials)):
            z = trials[:, part].astype(np.float64)
            with np.errstate(invalid="ignore"):
                z = (z - z.mean(0)) / z.std(0)
            squares[part] += weights[images] @ z**2
            for row, values in zip(images, z, strict=True):
                sums[row, part] += values
    sums /= counts[:, None].astype(np.float32)
    for part in chunks(len(sums), 32 * sums.shape[1]):
        squares -= (weights * counts)[part] @ sums[part].astype(np.float64) ** 2
    with np.errstate(all="ignore"):
        noise = squares.clip(0) / (counts > 1).sum()
        return sums, np.sqrt((1 - noise).clip(0) / noise)


def _session_files(folder: Path, n_sessions: int | None) -> list[list[Path]]:
    def files(number: int) -> list[Path]:
        stem = f"betas_session{number:02}"
        choices = [[f"{stem}{suffix}"] for suffix in (".hdf5", ".nii.gz", ".mat")]
        choices.append([f"{side}.{stem}.mgh" for side in HEMISPHERES])
        candidates = ([folder / name for name in choice] for choice in choices)
        return next((paths for paths in candidates if all(map(Path.exists, paths))), [])

    present = [files(number + 1) for number in range(99)]
    last = max((number + 1 for number, found in enumerate(present) if found), default=1)
    wanted = present[: last if n_sessions is None else whole_number("n_sessions", n_sessions)]
    if [] in wanted:
        raise InputError(f"{folder} lacks session {wanted.index([]) + 1}; download it, or set data.n_sessions")
    return wanted


def _open_session(files: list[Path]) -> Recording:
    if files[0].suffix not in (".hdf5", ".mat"):
        return Recording.open(files)
    betas = open_array(f"{files[0]}:betas")
    if len(betas.shape) != 4:
        raise InputError(f"{files[0]}: betas must have four axes; got shape {betas.shape}")
    volumes = betas.transpose([3, 2, 1, 0]) if files[0].suffix == ".hdf5" else betas  # MATLAB wrote both
    return Recording([Opened(files[0], volumes, Geometry.whole("volume", volumes.shape[:3]))])


def _design(file: Path, subject: int, n_trials: int, n_images: int) -> tuple[np.ndarray, np.ndarray]:
    """Read each trial's image and the shared images, as rows of imgBrick. The file counts everything from 1."""
    names = ("masterordering", "subjectim", "sharedix")
    order, of_subjects, shared = (read_array(f"{file}:{name}").astype(np.int64) - 1 for name in names)
    order = order.ravel()[:n_trials]
    fits = of_subjects.ndim == 2 and len(of_subjects) >= subject and len(order) == n_trials
    if (
        not fits
        or order.min() < 0
        or order.max() >= of_subjects.shape[1]
        or of_subjects.min() < 0
        or of_subjects.max() >= n_images
    ):
        raise InputError(f"{file} does not fit {n_trials} trials and {n_images} images; download the files again")
    return of_subjects[subject - 1, order], shared.ravel()
