"""A user's own files as a `Dataset`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from brainenc.core.arrays import as_responses, require_paired
from brainenc.core.errors import InputError, first_few, flag, height_and_width, whole_number
from brainenc.core.files import PathLike
from brainenc.data.array_files import open_array, read_array, split_source
from brainenc.data.dataset import Dataset, label_text
from brainenc.data.image_folder import SUFFIXES, ImageFolder
from brainenc.data.label_files import is_label_source, read_labels
from brainenc.data.stimuli import StimulusView, as_stimuli, resize
from brainenc.data.time_series import ApertureHistories, time_blocks


def is_image_source(source: PathLike) -> bool:
    path, _ = split_source(source)
    return path.is_dir() or path.suffix.lower() in SUFFIXES


def open_stimuli(source: PathLike, image_size: int | tuple[int, int] | None = None, stimulus_axis: int = 0) -> Any:
    """Stimuli from an array file, an image, a folder of images or a file of labels, left on disk where possible.

    `stimulus_axis` is the axis of an array that counts the stimuli. Colour stored last is moved to second place.
    """
    if is_image_source(source):
        return ImageFolder(source, image_size)
    if is_label_source(source):
        return read_labels(source)
    array = as_stimuli(open_array(source), str(source))
    if array.dtype.kind not in "biuf":
        raise InputError(f"{source} must hold real numbers; got an array of type {array.dtype}")
    axes = list(range(len(array.shape)))
    if whole_number("stimulus_axis", stimulus_axis, minimum=-len(axes)) >= len(axes):
        raise InputError(f"stimulus_axis is {stimulus_axis}, but {source} has shape {array.shape}")
    axes.insert(0, axes.pop(stimulus_axis))
    if len(axes) == 4 and array.shape[axes[3]] in (1, 3) and array.shape[axes[1]] not in (1, 3):
        axes.insert(1, axes.pop())
    array = array.transpose(axes)
    if image_size is None:
        return array
    return StimulusView(array, transform=partial(resize, size=height_and_width("image_size", image_size)))


def read_responses(source: PathLike, stimuli: Any, transpose: bool = False, prefix: str = "") -> Any:
    """Responses (n, n_voxels) to `stimuli`. `prefix` goes before the options that an error suggests."""
    array = read_array(source)
    responses = as_responses(array.T if flag(f"{prefix}transpose_responses", transpose) else array, str(source))
    remedy = f"set {prefix}transpose_responses={str(not transpose).lower()}"
    try:
        require_paired(stimuli.shape, responses.shape, remedy)
    except InputError as error:
        last_fits = len(stimuli.shape) > 1 and stimuli.shape[-1] == len(responses)
        hint = f"; if the stimuli are counted along their last axis, set {prefix}stimulus_axis=-1" if last_fits else ""
        raise InputError(f"{source}: {error}{hint}") from error
    return responses


def load_arrays(
    stimuli: PathLike,
    responses: PathLike,
    *,
    test_stimuli: PathLike | None = None,
    test_responses: PathLike | None = None,
    rois: PathLike | None = None,
    roi_names: Mapping[Any, str] | Sequence[str] | None = None,
    groups: PathLike | None = None,
    image_size: int | tuple[int, int] | None = None,
    stimulus_axis: int = 0,
    transpose_responses: bool = False,
    detect_repeats: bool = True,
    simulated: bool = False,
    name: str = "arrays",
    standard_errors: PathLike | None = None,
    tr: float | None = None,
    field_of_view: float | None = None,
    scenes: PathLike | None = None,
    test_scenes: PathLike | None = None,
) -> Dataset:
    """Read a data set. Each source is `file` or `file:variable`; stimuli may be a folder of images too.

    `roi_names` names the codes in `rois`: a mapping from code to name, or a list whose first entry names code 0.
    With `tr`, in seconds, the rows are the volumes of a time series, the stimuli are apertures, and `groups` are runs.
    If the stimuli are files of labels, `scenes` and `test_scenes` may name each trial's scene, one a line.
    """
    if (test_stimuli is None) != (test_responses is None):
        raise InputError("a test set needs both data.test_stimuli and data.test_responses")
    if roi_names is not None and rois is None:
        raise InputError("data.roi_names needs data.rois, the file with each voxel's code")

    def read_pair(source: PathLike | None, responses: PathLike | None, order: PathLike | None) -> tuple[Any, Any]:
        if order is not None and (source is None or not is_label_source(source)):
            raise InputError("data.scenes and data.test_scenes pick from files of labels; give one as their stimuli")
        if source is None or responses is None:
            return None, None
        shown = open_stimuli(source, image_size, stimulus_axis) if order is None else read_labels(source, order)
        return shown, read_responses(responses, shown, transpose_responses, prefix="data.")

    training, test = read_pair(stimuli, responses, scenes), read_pair(test_stimuli, test_responses, test_scenes)
    labels = None if groups is None else read_array(groups)
    scored = training[0] if test[0] is None else test[0]
    errors = standard_errors and read_responses(standard_errors, scored, transpose_responses, prefix="data.")
    if tr is not None:
        training = ApertureHistories(training[0], tr, labels), training[1]
        test = test if test[0] is None else (ApertureHistories(test[0], tr), test[1])
        labels = time_blocks(len(training[0]), labels)
    return Dataset(
        *training,
        *test,
        rois=None if rois is None else _name_rois(read_array(rois), roi_names),
        groups=labels,
        name=str(name or "arrays"),
        detect_repeats=flag("detect_repeats", detect_repeats) and tr is None,
        simulated=simulated,
        stimulus_names=getattr(training[0], "names", None),
        test_stimulus_names=getattr(test[0], "names", None),
        standard_errors=errors,
        field_of_view=field_of_view,
        tr=tr,
    )


def _name_rois(codes: np.ndarray, names: Mapping[Any, str] | Sequence[str] | None) -> np.ndarray:
    if names is None:
        return codes
    if isinstance(names, str) or not isinstance(names, Mapping | Sequence):
        raise InputError(f"data.roi_names must be a list such as [other,V1,V2]; got {names!r}")
    pairs = names.items() if isinstance(names, Mapping) else enumerate(names)
    lookup = {"unlabelled": "unlabelled"} | {label_text(code): str(name) for code, name in pairs}
    labels = [label_text(code) for code in codes.ravel().tolist()]
    unnamed = sorted(set(labels) - set(lookup))
    if unnamed:
        raise InputError(
            f"data.roi_names has no name for ROI code {first_few(unnamed)}; a list's first entry names code 0"
        )
    return np.array([lookup[label] for label in labels]).reshape(codes.shape)
