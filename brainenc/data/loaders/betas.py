"""The amplitudes that `brainenc betas` wrote, as a data set."""

from fnmatch import fnmatchcase
from pathlib import Path

import h5py
import numpy as np

from brainenc.core.arrays import best_first
from brainenc.core.errors import InputError, first_few, warn
from brainenc.core.files import PathLike
from brainenc.core.outputs import opened_arrays, stored_array
from brainenc.data.dataset import Dataset
from brainenc.data.geometry import Geometry
from brainenc.data.io.stimulus_files import ImageSize, named_stimuli
from brainenc.data.loaders.trials import runs_as_groups
from brainenc.data.preparation import Preparation
from brainenc.data.showings import Showings, showings_of
from brainenc.data.splits import first_rows
from brainenc.data.stimuli import as_stimuli

BETAS_FILE = "betas.h5"
N_BEST = 100  # voxels, whose mean HRF is the typical one


def load_betas(
    folder: PathLike,
    stimuli: PathLike,
    *,
    test: str | None = None,
    image_size: ImageSize = None,
    field_of_view: float | None = None,
) -> Dataset:
    """Read what `brainenc betas` wrote: one row a stimulus with its errors, or one row a trial.

    Args:
        folder: the run folder of `brainenc betas`.
        stimuli: the folder from which the events' names count, or an array whose rows they number.
        test: a pattern for the names of the test stimuli, such as `val/*`.
        image_size: pixels, as one side or (height, width), to which images are cropped and resampled.
        field_of_view: degrees across the stimuli's longer side.

    Returns:
        The data set.
    """
    place = Path(folder).expanduser()
    with opened_arrays(place / BETAS_FILE, "betas", "give a folder that brainenc betas wrote") as file:
        shown = file["has_image"][()]
        is_known = ~np.isnan(file["amplitudes"][()]).all(1)
        if is_known.any() and (unknown := shown & ~is_known).any():
            listed = first_few(dict.fromkeys(stored_array(file["stimuli"])[unknown]))
            some = f"{unknown.sum()} trials of " * ("runs" in file)
            warn(f"the design could not determine the amplitudes of {some}{listed}, which are left out")
            shown &= is_known
        names = stored_array(file["stimuli"])[shown]
        amplitudes = stored_array(file["amplitudes"])[shown]
        trial_runs = file["runs"][()][shown] if "runs" in file else None
        if trial_runs is None:
            runs = file["presentations"][()][shown]
        else:
            runs = trial_runs[:, None] == np.arange(trial_runs.max(initial=0) + 1)
        showings = showings_of(_stored_showings(file), np.flatnonzero(shown), len(shown))
        errors = file["standard_errors"][()][shown] if "standard_errors" in file else None
        rois = stored_array(file["voxels/roi"]) if "voxels/roi" in file else None
        info = {
            f"glm_{key}": file["voxels"][key][()] for key in ("left_out_score", "reliability") if key in file["voxels"]
        }
        info |= {key: stored_array(file["voxels"][key]) for key in ("name",) if key in file["voxels"]}
        geometry = Geometry.restore(file["geometry"]) if "geometry" in file else None
        simulated = bool(file.attrs["simulated"])
        subject = str(stored_array(file["subject"])) if "subject" in file else None
        methods = str(stored_array(file["methods"])) if "methods" in file else ""
    is_test = np.array([test is not None and fnmatchcase(name, str(test)) for name in names])
    if test is not None and is_test.all() == is_test.any():
        raise InputError(f"data.test={test} must match some names but not all; they are {first_few(names)}")
    images = named_stimuli(stimuli, names.tolist(), image_size)
    training = np.flatnonzero(~is_test)
    scored = training if test is None else np.flatnonzero(is_test)
    if errors is not None and (single := int(((runs[scored] > 0).sum(1) < 2).sum())):
        if single < len(scored):
            warn(f"{single} scored stimuli were shown in one run only and have no errors, so there is no noise ceiling")
        errors = None
    stimulus, run = runs[training].nonzero()
    units = runs_as_groups(names[training][stimulus], run, knows_times=showings is not None)
    return Dataset(
        as_stimuli(images).take(training),
        amplitudes[training],
        None if test is None else as_stimuli(images).take(scored),
        None if test is None else amplitudes[scored],
        rois=rois,
        groups=None if units is None else units[first_rows(stimulus)],
        name=place.resolve().name,
        simulated=simulated,
        stimulus_names=names[training].tolist(),
        test_stimulus_names=None if test is None else names[scored].tolist(),
        standard_errors=None if errors is None else errors[scored],
        voxel_info=info,
        field_of_view=field_of_view,
        geometry=geometry,
        runs=None if trial_runs is None else trial_runs[training],
        test_runs=None if trial_runs is None or test is None else trial_runs[scored],
        preparation=Preparation(image_size=image_size),
        showings=showings_of(showings, training, len(names)),
        test_showings=None if test is None else showings_of(showings, scored, len(names)),
        subject=subject,
        methods=methods,
    )


def typical_hrf(folder: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Read the mean HRF of the best voxels that `brainenc betas` fitted. Returns seconds, and the impulse response."""
    with opened_arrays(
        Path(folder).expanduser() / BETAS_FILE, "betas", "give a folder that brainenc betas wrote"
    ) as file:
        times = file["hrf_times"][()]
        curves = file["hrf"][()]
        duration = float(file["hrf_duration"][()]) if "hrf_duration" in file else 0.0
        scores = [file["voxels"][name][()] for name in ("left_out_score", "reliability") if name in file["voxels"]]
        score = next((values for values in scores if np.isfinite(values).any()), None)
        if score is None:  # without repeats, the size of the mean response has to do
            amplitudes = np.nan_to_num(file["amplitudes"][()])
            score = amplitudes.mean(0) / amplitudes.std(0).clip(1e-30)
    best = best_first(np.where(np.isnan(curves[0]), np.nan, score), min(N_BEST, 1 + len(score) // 4))
    response = curves[:, best].sum(1)
    if duration <= times[1]:
        return times, response
    # The responses to events that follow each other without a gap sum to that to a step, whose slope is wanted.
    to_step = np.sum(
        [np.interp(times - start, times, response, left=0) for start in np.arange(0, times[-1], duration)], 0
    )
    return times, np.gradient(to_step, times)


def _stored_showings(file: h5py.File) -> Showings | None:
    """Read the trials' times. Earlier files have them only for single trials."""
    if "showings" in file:
        return Showings(*(file["showings"][name][()] for name in ("rows", "runs", "onsets")))
    return Showings(np.arange(len(file["runs"])), file["runs"][()], file["onsets"][()]) if "onsets" in file else None
