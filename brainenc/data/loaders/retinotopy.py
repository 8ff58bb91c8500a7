"""Raw runs under moving apertures, as a data set for population receptive fields."""

from collections.abc import Sequence

import numpy as np

from brainenc.core.errors import (
    InputError,
    first_few,
    flag,
    number_between,
    optional,
    positive_number,
    warn,
    whole_number,
)
from brainenc.core.files import PathLike
from brainenc.data.bids.confounds import read_run_confounds
from brainenc.data.bids.naming import pair_with_runs
from brainenc.data.bids.runs import choose_voxels, open_runs
from brainenc.data.bids.search import find_bids_runs
from brainenc.data.bids.timing import common_start, common_tr, require_even_steps
from brainenc.data.brain.recordings import Recording, Sources, each_source, open_file, with_cells
from brainenc.data.brain.region_names import RoiNames
from brainenc.data.dataset import Dataset
from brainenc.data.faulty_volumes import bright_volumes, faulty_volumes, listed_volumes
from brainenc.data.io.apertures import by_volume, read_apertures
from brainenc.data.io.stimulus_files import ImageSize
from brainenc.data.levels import to_percent_in_place
from brainenc.data.nuisance import terms_of_runs
from brainenc.data.preparation import Preparation
from brainenc.data.time_series import ApertureHistories


def load_retinotopy(
    apertures: Sources,
    bold: Sources | None = None,
    *,
    bids: PathLike | None = None,
    subject: str | None = None,
    task: str | Sequence[str] | None = None,
    session: str | Sequence[str] | None = None,
    space: str | None = None,
    exclude: str | Sequence[str] | None = None,
    strategy: str | None = None,
    max_displacement: float | None = 0.5,
    field_of_view: float | None = None,
    tr: float | None = None,
    drift_degree: int = 3,
    mask: Sources | None = None,
    rois: Sources | None = None,
    roi_names: RoiNames = None,
    resample: bool = False,
    image_size: ImageSize = None,
    background: float | None = None,
    aperture_order: str | None = None,
    simulated: bool = False,
    name: str = "retinotopy",
    reference_time: float | None = None,
    fps: float | None = None,
) -> Dataset:
    """Read BOLD runs and their apertures. Each run's baseline, drift and confounds become the data set's `nuisance`.

    Args:
        apertures: one a volume, as a folder of images, an array or a NIfTI file. Give one sequence for all runs, one
            for each, or all runs' end to end.
        bold: a file for each run, or a pair for the hemispheres. Both may be MATLAB cell arrays of runs, as analyzePRF
            takes them.
        bids, subject, task, session, space, exclude: instead of `bold`, as for `find_bids_runs`.
        strategy: of the confounds of a BIDS study: "simple", "scrubbing", "compcor", "ica_aroma" or "none".
        max_displacement: millimetres of head motion above which a volume of a BIDS study is censored.
        field_of_view: degrees across the apertures' longer side.
        tr: seconds between volumes; by default from the files.
        drift_degree: of each run's polynomial.
        mask, rois, roi_names, resample: as for `load_arrays`.
        image_size: pixels, as the longer side or (height, width); by default those over 100 shrink to 64.
        background: the value of a blank pixel, if that is not 0. All other values then count as stimulated.
        aperture_order: of an array or a NIfTI file: "rows" from the top and then columns, or "xy" with y upward.
        simulated: whether the responses were simulated, which every output then says.
        name: what reports call the data.
        reference_time: seconds into a volume that it stands for; by default as the files say, or else its middle.
        fps: apertures a second, if there is not one a volume. They are averaged over each volume.

    Returns:
        The data set, in percent signal change if the runs had a baseline.
    """
    if (bold is None) == (bids is None):
        raise InputError("give the runs either as data.bold=FILES or as data.bids=FOLDER")
    if bids is None and any(key is not None for key in (subject, task, session, space, exclude, strategy)):
        raise InputError("data.subject, task, session, space, exclude and strategy need data.bids=FOLDER")
    whole_number("drift_degree", drift_degree, minimum=0)
    background = optional(number_between, "background", background, -1e30, 1e30)
    found = None
    if bids is not None:
        found = find_bids_runs(
            bids, subject, task, session=session, space=space, exclude=exclude, aroma=strategy == "ica_aroma"
        )
    recording = open_runs(found) if found is not None else _opened(bold or ())
    tr = common_tr([recording.first_files[start] for start in recording.run_starts], tr, "data.tr")
    require_even_steps(recording.first_files, "a receptive field")
    runs = recording.runs
    lengths = np.bincount(runs).tolist()
    confounds = None if found is None else read_run_confounds(found, lengths, strategy, max_displacement)
    voxels = choose_voxels(found, recording, mask=mask, rois=rois, roi_names=roi_names, resample=resample)
    a_volume = 1.0 if fps is None else positive_number("fps", fps) * tr
    reading = {"background": background, "order": aperture_order} | ({} if fps is None else {"a_volume": a_volume})
    shown = _apertures_of_runs(apertures, recording, lengths, a_volume, image_size, background, aperture_order)

    voxels, values = voxels.without_background(voxels.read(recording))
    parts = np.split(values, np.cumsum(lengths)[:-1])
    regressors = (
        [np.zeros((length, 0)) for length in lengths] if confounds is None else [run.regressors for run in confounds]
    )
    n_bright = [bright_volumes(run) for run in parts]
    if confounds is None and any(n_bright):
        warn(f"up to {max(n_bright)} first volumes of a run are too bright, like dummy scans, and are left out")
    is_dummy = [np.arange(length) < count for length, count in zip(lengths, n_bright, strict=True)]
    is_faulty = [faulty_volumes(run) & ~dummies for run, dummies in zip(parts, is_dummy, strict=True)]
    if faults := listed_volumes(is_faulty):
        warn(f"{faults}, and are left out of the fit")
    for number, (run, faulty) in enumerate(zip(parts, is_faulty, strict=True)):
        run[faulty] = run[~faulty][-1]  # NaN would spread
        regressors[number] = np.hstack([regressors[number], np.eye(len(run))[:, faulty | is_dummy[number]]])
    to_percent_in_place(values, runs, recording.name)
    return Dataset(
        ApertureHistories(shown, tr, runs),
        values,
        rois=voxels.rois,
        name=str(name or "retinotopy"),
        detect_repeats=False,
        simulated=flag("simulated", simulated) or bool(found and found.simulated),
        voxel_info=voxels.described(),
        field_of_view=field_of_view,
        tr=tr,
        geometry=voxels.geometry,
        runs=runs,
        preparation=Preparation(detrend=drift_degree, selections=voxels.selection(), apertures=reading),
        nuisance=terms_of_runs(runs, drift_degree, regressors),
        detect_films=True,
        reference_time=common_start(recording.first_files) if reference_time is None else reference_time,
        subject=None if found is None else f"sub-{found.subject}",
    )


def _opened(bold: Sources) -> Recording:
    """Open runs. Matrices in a cell array have the voxels first, as analyzePRF's do."""
    sources = with_cells(bold, "data")
    are_cells = sources != each_source(bold)
    return Recording.open(sources, are_cells and open_file(sources[0]).space is None)


def _apertures_of_runs(
    sources: Sources,
    recording: Recording,
    lengths: list[int],
    a_volume: float,
    size: ImageSize,
    background: float | None,
    order: str | None,
) -> np.ndarray:
    """Read the apertures (n_volumes, height, width) of the runs, end to end. There are `a_volume` in each volume."""
    files = with_cells(sources, "stimulus")
    paths = [recording.paths[start] for start in recording.run_starts]
    counts = [round(a_volume * length) for length in lengths]
    sequences = [read_apertures(file, size, background, order, (*counts, sum(counts))) for file in files]
    if len(files) == 1 and len(sequences[0]) == sum(counts):
        of_runs = np.split(sequences[0], np.cumsum(counts)[:-1])
    else:
        chosen = [0] * len(paths) if len(files) == 1 else pair_with_runs(files, paths, "apertures")
        of_runs = [sequences[number] for number in chosen]
        for number, path, length, count in zip(chosen, paths, lengths, counts, strict=True):
            if len(sequences[number]) != count:
                wanted = "one aperture a volume" if a_volume == 1 else f"{count} apertures"
                raise InputError(
                    f"{files[number]} has {len(sequences[number])} apertures, but {path} has {length} volumes; give "
                    f"{wanted}, with blank ones for any dummy scans, or their rate as data.fps"
                )
    if len({sequence.shape[1:] for sequence in sequences}) > 1:
        raise InputError(f"{first_few(files)} differ in their height and width; give apertures of one screen")
    return np.concatenate([by_volume(each, a_volume, length) for each, length in zip(of_runs, lengths, strict=True)])
