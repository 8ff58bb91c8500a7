"""The data of the Algonauts Project 2023 challenge."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from brainenc.core.arrays import seeded
from brainenc.core.errors import InputError, first_few, one_of, whole_number
from brainenc.core.files import PathLike
from brainenc.data.brain.recordings import Recording
from brainenc.data.dataset import Challenge, Dataset
from brainenc.data.datasets.downloads import data_folder, existing
from brainenc.data.datasets.nsd import CREDIT, FIELD_OF_VIEW, HEMISPHERES, subject_name
from brainenc.data.geometry import Geometry
from brainenc.data.io.array_files import open_array, read_array, read_dictionary
from brainenc.data.io.image_folder import ImageFolder
from brainenc.data.io.stimulus_files import ImageSize, resized
from brainenc.data.selection import in_areas
from brainenc.data.stimuli import StimulusView

ROI_CLASSES = ("prf-visualrois", "floc-bodies", "floc-faces", "floc-places", "floc-words", "streams")
REMEDY = "the subject's folder is incomplete; unpack it again"


def load_algonauts(
    folder: PathLike | None = None,
    *,
    subject: int = 1,
    roi_classes: Sequence[str] = ("streams",),
    areas: Sequence[str] | None = None,
    n_validation: int | None = None,
    image_size: ImageSize = 128,
    field_of_view: float | None = FIELD_OF_VIEW,
    seed: int = 0,
) -> Dataset:
    """Load one subject's vertices, the left hemisphere first, with images read from disk as they are needed.

    Args:
        folder: the subject's folder, or the one above it; by default algonauts under BRAINENC_DATA.
        subject: 1 to 8.
        roi_classes: of `ROI_CLASSES`. A vertex in several takes its name from the first.
        areas: the ROIs to keep. Only with all vertices is there a submission, and a challenge score.
        n_validation: score so many random training images. By default the test images are scored if their responses
            are there, and otherwise the model is cross-validated.
        image_size: pixels, as one side or (height, width), to which images are resampled; None keeps their size.
        field_of_view: degrees across an image.
        seed: of the choice of validation images.

    Returns:
        The data set.
    """
    name = subject_name(subject)
    place = data_folder(folder, "algonauts")
    if re.fullmatch(r"subj\d\d", place.name) and place.name != name:
        raise InputError(f"{place} is not the folder of subject {subject}; set data.subject")
    place = existing(
        place if place.name == name else place / name, "give the folder with subj01 to subj08 as data.folder"
    )
    classes = [one_of("each of roi_classes", given, ROI_CLASSES) for given in np.ravel(roi_classes).tolist()]
    files = _pair(place / "training_split/training_fmri", "{}_training_fmri.npy")
    widths = {side: open_array(file).shape[-1] for side, file in zip(HEMISPHERES, files, strict=True)}
    rois = _rois(place / "roi_masks", classes, widths)
    voxels = in_areas(rois, areas)
    is_whole = len(voxels) == len(rois)

    images = _images(place / "training_split/training_images", "train")
    shown = resized(images, image_size)
    names = np.array(images.names)
    responses = _responses(files, len(images), widths, voxels)
    test_folder = place / "test_split"
    test_images = _images(test_folder / "test_images", "test") if (test_folder / "test_images").exists() else None
    test = test_images and resized(test_images, image_size)
    test_responses = None
    test_names = None
    ceiling = None
    challenge = Challenge(test, {f"{name}/{side}_pred_test.npy": widths[side] for side in widths}) if test else None
    if n_validation is not None:
        if whole_number("n_validation", n_validation) > len(images) - 2:
            raise InputError(f"n_validation is {n_validation}, but there are only {len(images)} training images")
        order = seeded(seed).permutation(len(images))
        held = np.sort(order[:n_validation])
        kept = np.sort(order[n_validation:])
        test = StimulusView(shown, held)
        test_responses = responses[held]
        test_names = names[held].tolist()
        shown = StimulusView(shown, kept)
        responses = responses[kept]
        names = names[kept]
    elif test_images is not None and (test_folder / "test_fmri").exists():
        test_files = _pair(test_folder / "test_fmri", "{}_test_fmri.npy")
        test_responses = _responses(test_files, len(test_images), widths, voxels)
        test_names = test_images.names
        if (test_folder / "noise_ceiling").exists():
            ceiling = _joined(_pair(test_folder / "noise_ceiling", "{}_noise_ceiling.npy"), widths)[voxels]
    geometry = _geometry(place / "roi_masks", widths)
    return Dataset(
        shown,
        responses,
        None if test_responses is None else test,
        test_responses,
        rois=rois[voxels],
        name=f"Algonauts 2023, {name}",
        credit=f"{CREDIT} As prepared for the Algonauts Project 2023 (Gifford et al. 2023).",
        methods=(
            "The responses came from the Algonauts 2023 part of the Natural Scenes Dataset [@allen2022; @gifford2023]."
        ),
        stimulus_names=names.tolist(),
        test_stimulus_names=test_names,
        field_of_view=field_of_view,
        geometry=geometry.at(geometry.places[voxels]),
        noise_ceiling=ceiling,
        challenge=challenge if is_whole else None,
    )


def _pair(folder: Path, pattern: str) -> list[Path]:
    return [existing(folder / pattern.format(side), REMEDY) for side in HEMISPHERES]


def _joined(files: list[Path], widths: dict[str, int]) -> np.ndarray:
    parts = [read_array(file).ravel() for file in files]
    for file, part, width in zip(files, parts, widths.values(), strict=True):
        if len(part) != width:
            raise InputError(f"{file} has {len(part)} values for {width} vertices; {REMEDY}")
    return np.concatenate(parts)


def _images(folder: Path, kind: str) -> ImageFolder:
    """Open a folder of images, and check their numbers. A missing file would shift all later rows."""
    images = ImageFolder(folder)
    numbers = [re.fullmatch(rf"{kind}-(\d+)_nsd-\d+\.png", name) for name in images.names]
    if wrong := [
        images.names[row] for row, number in enumerate(numbers) if number is None or int(number[1]) != row + 1
    ]:
        raise InputError(f"{folder}: {first_few(wrong, 1)} is a stray, or an image before it is missing; {REMEDY}")
    return images


def _responses(files: list[Path], n: int, widths: dict[str, int], voxels: np.ndarray) -> np.ndarray:
    sides = []
    for file, (side, width) in zip(files, widths.items(), strict=True):
        (opened,) = Recording.open(file).files
        if opened.array.shape != (n, width):
            raise InputError(f"{file} has shape {opened.array.shape}, for {n} images and {width} vertices; {REMEDY}")
        sides.append(replace(opened, space=Geometry.whole("surface", (width,), hemispheres=(side,))))
    return Recording(sides).read(voxels)


def _rois(folder: Path, classes: list[str], widths: dict[str, int]) -> np.ndarray:
    rois = np.full(sum(widths.values()), "unlabelled", object)
    for name in reversed(classes):
        file = existing(folder / f"mapping_{name}.npy", REMEDY)
        names = read_dictionary(file)
        codes = _joined(_pair(folder, f"{{}}.{name}_challenge_space.npy"), widths)
        for code in np.unique(codes[codes > 0]).tolist():
            if not isinstance(names.get(code), str):
                raise InputError(f"{file} has no name for code {code}; {REMEDY}")
            rois[codes == code] = names[code]
    return rois.astype(str)


def _geometry(folder: Path, widths: dict[str, int]) -> Geometry:
    files = _pair(folder, "{}.all-vertices_fsaverage_space.npy")
    masks = [read_array(file).ravel() != 0 for file in files]  # a sum of two masks, so not only 0 and 1
    for file, mask, width in zip(files, masks, widths.values(), strict=True):
        if mask.sum() != width:
            raise InputError(f"{file} marks {mask.sum()} vertices, but the responses have {width}; {REMEDY}")
    space = Geometry.whole("surface", tuple(map(len, masks)), hemispheres=HEMISPHERES)
    return space.at(np.flatnonzero(np.concatenate(masks)))
