"""BOLD runs under films, as a data set."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import torch

from brainenc.core.arrays import to_numpy
from brainenc.core.errors import (
    InputError,
    first_few,
    flag,
    number_between,
    one_of,
    optional,
    positive_number,
    whole_number,
)
from brainenc.core.files import PathLike
from brainenc.core.progress import track
from brainenc.data.bids.confounds import read_run_confounds, strategy_for
from brainenc.data.bids.runs import choose_voxels, events_of, open_runs
from brainenc.data.bids.search import find_bids_runs
from brainenc.data.bids.timing import common_tr, require_even_steps, warn_of_faulty_volumes
from brainenc.data.brain.recordings import Recording, Sources, with_cells
from brainenc.data.brain.region_names import RoiNames
from brainenc.data.dataset import Dataset
from brainenc.data.io.stimulus_files import ImageSize
from brainenc.data.levels import level_in_place
from brainenc.data.nuisance import nuisance_span, terms_of_runs, without_nuisance
from brainenc.data.preparation import Preparation
from brainenc.data.time_series import checked_delays
from brainenc.data.video.film import FilmReader
from brainenc.data.video.runs import FilmSettings, for_runs, onsets_of, screenings_in_events
from brainenc.data.video.volumes import FilmHistories, Screening
from brainenc.solvers.volume_weights import RESAMPLINGS

USUAL_DELAYS = (2.0, 8.0)  # seconds


def load_films(
    films: Sources | None = None,
    responses: Sources | None = None,
    *,
    fps: float | None = None,
    onsets: float | Sequence[float] = 0.0,
    tr: float | None = None,
    delays: Sequence[int] | None = None,
    resampling: str = "mean",
    test: str | int | Sequence[int] | None = None,
    spaces: Mapping[str, Sources] | None = None,
    space_rates: Mapping[str, float] | None = None,
    image_size: ImageSize = None,
    background: float | None = None,
    max_rest: float | None = None,
    bids: PathLike | None = None,
    subject: str | None = None,
    task: str | Sequence[str] | None = None,
    session: str | Sequence[str] | None = None,
    space: str | None = None,
    exclude: str | Sequence[str] | None = None,
    strategy: str | None = None,
    max_displacement: float | None = 0.5,
    stimuli: PathLike | None = None,
    mask: Sources | None = None,
    rois: Sources | None = None,
    roi_names: RoiNames = None,
    resample: bool = False,
    transpose_responses: bool = False,
    detrend: int | None = 3,
    zscore_runs: bool = True,
    detect_repeats: bool = True,
    field_of_view: float | None = None,
    simulated: bool = False,
    name: str = "films",
) -> Dataset:
    """Read BOLD runs with the films that they showed. A model fitted to them gets its resampling and delays by itself.

    Args:
        films: for each run a video file, a folder of frames or an array file; as a list, a pattern, or one for all.
        responses: a file for each run, or a pair for the hemispheres.
        fps: frames a second of folders and arrays. A video file has its own timestamps.
        onsets: seconds from the start of a run's first volume to the start of its film; one, or one for each run.
        tr: seconds between volumes; by default from the files.
        delays: in volumes; by default all from 2 to 8 s.
        resampling: how features come to the volumes' times: "mean" over each volume, or "lanczos".
        test: the runs to hold out: their numbers from 1, or a pattern for the names of their films or responses. By
            default the runs are cross-validated.
        spaces: further feature spaces by name, each with a file (n_samples, n_features) for each run.
        space_rates: their samples a second, by name. They then begin with the film; otherwise they have a row a volume.
        image_size: pixels, as one side or (height, width), to which frames are cropped and resampled. By default they
            shrink to a height of 96.
        background: the pixel value of the screen before, between and after the films; by default mid-grey.
        max_rest: the seconds by which a film may end before its run; by default 5 % of the run, or two volumes.
        bids, subject, task, session, space, exclude: instead of `responses`, as for `find_bids_runs`. Without `films`,
            the events name the clips as their `stim_file`.
        strategy: of the confounds of a BIDS study: "simple", "scrubbing", "compcor", "ica_aroma" or "none".
        max_displacement: millimetres of head motion above which a volume of a BIDS study is censored.
        stimuli: the folder from which `stim_file` counts; by default `stimuli` in the raw data set.
        mask, rois, roi_names, resample: as for `load_arrays`.
        transpose_responses: whether voxels come first in files of matrices.
        detrend: the degree of a polynomial to subtract from each run.
        zscore_runs: whether to z-score each voxel within each run.
        detect_repeats: whether films that come again are recognised, averaged and kept on one side of every split.
        field_of_view: degrees across the frames' longer side.
        simulated: whether the responses were simulated, which every output then says.
        name: what reports call the data.

    Returns:
        The data set, with a row for each volume. The frames wait in a temporary file.
    """
    if (responses is None) == (bids is None):
        raise InputError("give the runs either as data.responses=FILES or as data.bids=FOLDER")
    if bids is None and any(key is not None for key in (subject, task, session, space, exclude, strategy, stimuli)):
        raise InputError("data.subject, task, session, space, exclude, strategy and stimuli need data.bids=FOLDER")
    if films is None and bids is None and not spaces:
        raise InputError("give the films as data.films=FILES, or their features as data.spaces")
    found = None
    if bids is not None:
        aroma = strategy == "ica_aroma"
        found = find_bids_runs(bids, subject, task, session=session, space=space, exclude=exclude, aroma=aroma)
    is_turned = flag("transpose_responses", transpose_responses)
    recording = open_runs(found) if found else Recording.open(with_cells(responses or ()), is_turned)
    tr = common_tr([recording.first_files[start] for start in recording.run_starts], tr, "data.tr")
    require_even_steps(recording.first_files, "a film")
    lengths = np.bincount(recording.runs).tolist()
    paths = [recording.paths[start] for start in recording.run_starts]
    voxels = choose_voxels(found, recording, mask=mask, rois=rois, roi_names=roi_names, resample=resample)
    confounds = None if found is None else read_run_confounds(found, lengths, strategy, max_displacement)
    delays = usual_delays(tr) if delays is None else checked_delays(delays)
    rest = optional(number_between, "max_rest", max_rest, 0, 1e6)
    one_of("resampling", resampling, RESAMPLINGS)
    settings = FilmSettings(tr, fps, image_size, resampling, background, rest, _rates(spaces, space_rates))

    starts = onsets_of(onsets, len(paths))
    files = None if films is None else for_runs(films, paths, "films")
    is_test = _test_runs(test, paths, files)
    reader = FilmReader(fps, image_size)
    screenings: list[list[Screening]] = [[] for _ in paths]
    if files is not None:
        screenings = whole_films(reader, settings, files, starts, paths, lengths)
    elif found is not None:
        folder = Path(stimuli).expanduser() if stimuli else (found.raw or found.folder) / "stimuli"
        events = track(list(zip(events_of(found), lengths, strict=True)), "films")
        screenings = [screenings_in_events(reader, file, folder, length * tr) for file, length in events]
    fastest = max((shown.film.fps for of_run in screenings for shown in of_run), default=0)
    features = features_of_runs(settings, spaces or {}, starts, paths, lengths)

    voxels, values = voxels.without_background(voxels.read(recording))
    if confounds is None:
        warn_of_faulty_volumes(values, recording.runs, None)
    else:
        _remove_confounds(values, [run.regressors for run in confounds], detrend)
    values = level_in_place(values, recording.runs, flag("zscore_runs", zscore_runs), detrend)

    def of_runs(is_chosen: np.ndarray) -> tuple[FilmHistories, np.ndarray, np.ndarray]:
        chosen = np.flatnonzero(is_chosen)
        rows = slice(None) if is_chosen.all() else is_chosen[recording.runs]
        own = {name: np.concatenate([of_space[run] for run in chosen]) for name, of_space in features.items()}
        stream = settings.stream([screenings[run] for run in chosen], own, [lengths[run] for run in chosen], fastest)
        return FilmHistories(stream, delays, recording.runs[rows]), values[rows], recording.runs[rows]

    shown, measured, runs = of_runs(~is_test)
    test_shown, test_measured, test_runs = of_runs(is_test) if is_test.any() else (None, None, None)
    selections = voxels.selection()
    cleaned = "" if found is None else f"Confounds were regressed out of each run ({strategy_for(found, strategy)})."
    return Dataset(
        shown,
        measured,
        test_shown,
        test_measured,
        rois=voxels.rois,
        name=str(name or "films"),
        detect_repeats=False,
        simulated=flag("simulated", simulated) or bool(found and found.simulated),
        voxel_info=voxels.described(),
        field_of_view=field_of_view,
        tr=tr,
        geometry=voxels.geometry,
        runs=runs,
        test_runs=test_runs,
        preparation=Preparation(
            zscore_runs, detrend, transpose_responses=is_turned, selections=selections, films=settings.record()
        ),
        detect_films=flag("detect_repeats", detect_repeats),
        subject=None if found is None else f"sub-{found.subject}",
        methods=cleaned,
    )


def usual_delays(tr: float) -> list[int]:
    """List the delays, in volumes, at which a haemodynamic response is large."""
    shortest, longest = (max(round(seconds / tr), 1) for seconds in USUAL_DELAYS)
    return list(range(shortest, longest + 1))


def whole_films(
    reader: FilmReader,
    settings: FilmSettings,
    files: Sequence[PathLike],
    onsets: Sequence[float],
    runs: Sequence[PathLike],
    lengths: Sequence[int],
) -> list[list[Screening]]:
    """Read each run's one film, and check its length."""
    screenings = []
    for file, onset, run, length in track(list(zip(files, onsets, runs, lengths, strict=True)), "films"):
        film = reader.read(file)
        settings.require_length(file, onset + film.duration, run, length)
        screenings.append([Screening(film, onset, film.duration)])
    return screenings


def features_of_runs(
    settings: FilmSettings,
    spaces: Mapping[str, Sources],
    onsets: Sequence[float],
    runs: Sequence[PathLike],
    lengths: Sequence[int],
) -> dict[str, list[np.ndarray]]:
    """Read each further space's features (n_volumes, n_features) of each run."""
    features = {}
    for name, sources in spaces.items():
        files = for_runs(sources, runs, name)
        features[name] = [settings.space(name, *each) for each in zip(files, onsets, runs, lengths, strict=True)]
        if len({values.shape[1] for values in features[name]}) > 1:
            raise InputError(f"{first_few(files, 3)} differ in their columns; give every run the same features")
    return features


def _rates(spaces: Mapping[str, Sources] | None, rates: Mapping[str, float] | None) -> dict[str, float | None]:
    if not isinstance(spaces or {}, Mapping) or not isinstance(rates or {}, Mapping) or "film" in (spaces or {}):
        raise InputError("give each further space a name other than film, as in +data.spaces.sound='sound/*.npy'")
    if unknown := sorted(set(rates or {}) - set(spaces or {})):
        raise InputError(f"data.space_rates names {first_few(unknown)}, which data.spaces lacks")
    return {name: optional(positive_number, f"the rate of {name}", (rates or {}).get(name)) for name in spaces or {}}


def _test_runs(test: object, paths: Sequence[Path], films: Sequence[PathLike] | None) -> np.ndarray:
    """Mark the runs (n_runs,) that are held out."""
    is_test = np.zeros(len(paths), bool)
    if test is None:
        return is_test
    if isinstance(test, str) and re.fullmatch(r"\[[\d, ]+\]", test):  # the command line keeps this key as text
        test = re.findall(r"\d+", test)
    for wanted in np.ravel(np.array(test, object)):
        if isinstance(wanted, str) and not wanted.isdigit():
            names = zip(paths, films or paths, strict=True)
            is_test |= [any(fnmatchcase(Path(file).name, wanted) for file in own) for own in names]
        elif (
            number := whole_number("each run in data.test", int(wanted) if isinstance(wanted, str) else wanted)
        ) <= len(paths):
            is_test[number - 1] = True
        else:
            raise InputError(f"data.test names run {number}, but there are {len(paths)}")
    if is_test.all() == is_test.any():
        raise InputError(
            f"data.test={test} must name some runs but not all; they are {first_few((path.name for path in paths), 2)}"
        )
    return is_test


def _remove_confounds(values: np.ndarray, regressors: Sequence[np.ndarray], degree: int | None) -> None:
    """Regress each run's confounds out, in place, together with its drift. A censored volume becomes 0."""
    runs = np.split(values, np.cumsum([len(terms) for terms in regressors])[:-1])
    for run, terms in zip(runs, regressors, strict=True):
        span = nuisance_span(terms_of_runs(np.zeros(len(run), np.int64), degree or 0, [terms]))
        run[:] = to_numpy(without_nuisance(torch.from_numpy(run), span))
