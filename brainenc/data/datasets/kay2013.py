"""The published files of Kay et al. (2013): stimuli.mat and dataset01.mat to dataset05.mat."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from brainenc.core.arrays import as_tensor, to_numpy
from brainenc.core.errors import InputError, flag, one_of, whole_number
from brainenc.core.files import PathLike
from brainenc.data.dataset import Dataset
from brainenc.data.datasets.downloads import data_folder, existing
from brainenc.data.frames import stack_frames
from brainenc.data.io.array_files import read_array
from brainenc.data.io.matlab_cells import read_cells
from brainenc.data.selection import in_areas, select_voxels
from brainenc.solvers.images.contrast import PAPER_RESOLUTION, resample
from brainenc.stimuli.soc import FIELD_OF_VIEW, GREY, soc_stimulus_names

ENTRIES = {1: range(69), 2: range(69), 3: range(69, 225), 4: range(69, 225), 5: range(225, 260)}  # of `images`
MAIN_COLUMNS = {"fitted": range(99), "reported": [*range(99), *range(111, 115)], "all": range(156)}
N_APERTURES = 69
APERTURE_SIZE = 100
HOME = "http://kendrickkay.net/socmodel/"


def load_kay2013(
    folder: PathLike | None = None,
    *,
    dataset: int = 3,
    subset: str = "fitted",
    apertures: bool = False,
    areas: Sequence[str] | None = None,
    select: bool = True,
    n_best: int | None = None,
    field_of_view: float | None = FIELD_OF_VIEW,
    objects: bool = False,
) -> Dataset:
    """Load one data set, with its frames shrunk to the 150 px at which the model works.

    Args:
        folder: where the files are; by default kay2013 under BRAINENC_DATA.
        dataset: 1 and 2 hold the 69 apertures, 3 and 4 the main experiment, and 5 the 35 objects.
        subset: of the main experiment: the 99 "fitted" stimuli, the 103 "reported" ones, or "all" 156.
        apertures: give the 69 masks at 100 px, for a population receptive field, in place of the images.
        areas: the ROIs to keep; by default all.
        select, n_best: whether to keep only the voxels of `select_voxels`, and how many an ROI.
        field_of_view: degrees across a stimulus.
        objects: give the same voxels' responses to the 35 objects instead. Data set 5 must be of the same subject.

    Returns:
        The data set, in percent signal change, with standard errors.
    """
    if whole_number("dataset", dataset) not in ENTRIES:
        raise InputError(f"dataset must be 1 to 5; got {dataset}")
    if dataset < 3 and field_of_view == FIELD_OF_VIEW:
        raise InputError("data sets 1 and 2 span about 24°, varying with the display; set field_of_view, or null it")
    if flag("apertures", apertures) and dataset == 5:
        raise InputError("data set 5 shows objects, and has no apertures")
    if n_best is not None and not flag("select", select):
        raise InputError("n_best needs select=true")
    entries = ENTRIES[dataset]
    main = dataset in (3, 4)
    columns = list(MAIN_COLUMNS[one_of("subset", subset, MAIN_COLUMNS)] if main else range(len(entries)))
    columns = columns[:N_APERTURES] if apertures else columns
    images_file, file = _files(folder, dataset)

    amplitudes, errors = (read_array(f"{file}:{name}").T for name in ("betamn", "betase"))
    reliability = read_array(f"{file}:glmr2").ravel()
    rois = _areas(file)
    if {amplitudes.shape, errors.shape} != {(len(entries), len(rois))} or len(reliability) != len(rois):
        raise InputError(
            f"{file}: betamn has shape {amplitudes.T.shape} and betase {errors.T.shape}, with {len(rois)} entries in "
            f"roi and {len(reliability)} in glmr2; data set {dataset} has {len(entries)} columns, and a row a voxel"
        )
    voxels = in_areas(rois, areas)
    if flag("select", select) and len(voxels):
        voxels = voxels[select_voxels(amplitudes[:, voxels], reliability[voxels], rois[voxels], n_best)]
    if not len(voxels):
        raise InputError(f"{file}: no voxel is left; give other areas, or set select to false")

    if flag("objects", objects):
        shown = load_kay2013(folder, dataset=5, select=False, field_of_view=field_of_view)
        shown = shown.with_voxels(_same_voxels(file, _files(folder, 5)[1], voxels))
        return replace(shown, voxel_info={"file_row": voxels + 1, "glm_r2_percent": reliability[voxels]})

    cells = read_cells(images_file, "conimages" if apertures else "images", [entries[column] for column in columns])
    stimuli = [_aperture(cell) if apertures else _frames(cell) for cell in cells]
    names = dict(zip(MAIN_COLUMNS["reported"], soc_stimulus_names(), strict=True)) if dataset < 5 else {}
    return Dataset(
        np.stack(stimuli) if apertures else stack_frames(stimuli),
        amplitudes[columns][:, voxels].astype(np.float32),
        rois=rois[voxels],
        name=f"kay2013, data set {dataset}",
        credit="fMRI data and stimuli of Kay, Winawer, Rokem, Mezer and Wandell (2013), PLoS Comput Biol 9:e1003079.",
        methods="The responses came from published fMRI measurements [@kay2013soc].",
        stimulus_names=[names.get(column, f"OTHER {column + 1}") for column in columns],
        standard_errors=errors[columns][:, voxels],
        voxel_info={"file_row": voxels + 1, "glm_r2_percent": reliability[voxels]},
        field_of_view=field_of_view,
    )


def _files(folder: PathLike | None, dataset: int) -> tuple[Path, Path]:
    place = data_folder(folder, "kay2013")
    remedy = f"download it from {HOME}, and give its folder as data.folder"
    return existing(place / "stimuli.mat", remedy), existing(place / f"dataset{dataset:02}.mat", remedy)


def _same_voxels(file: Path, other: Path, voxels: np.ndarray) -> np.ndarray:
    """Find the rows of the `other` file that have these voxels' places and areas."""
    here, there = (zip(read_array(f"{path}:vxs").ravel().tolist(), _areas(path), strict=True) for path in (file, other))
    row_of = {voxel: row for row, voxel in enumerate(there)}
    rows = np.array([row_of.get(voxel, -1) for voxel in here])[voxels]
    if (rows < 0).any():
        raise InputError(f"{other} lacks voxels of {file.name}, and so is of another subject; choose another dataset")
    return rows


def _areas(file: Path) -> np.ndarray:
    codes = read_array(f"{file}:roi").ravel()
    labels = read_array(f"{file}:roilabels").ravel()
    if not np.isin(codes, np.arange(1, len(labels) + 1)).all():
        raise InputError(f"{file}: roi must count the {len(labels)} entries of roilabels from 1")
    return np.where(labels == "?", "unlabelled", labels)[codes.astype(np.int64) - 1]


def _frames(cell: np.ndarray) -> np.ndarray:
    """Resample height x width x frames to (n_frames, 150, 150).

    Grey is subtracted first, so that it stays exactly grey.
    """
    contrast = as_tensor(np.atleast_3d(cell).transpose(2, 0, 1), "images").float() - GREY
    return to_numpy((resample(contrast, (PAPER_RESOLUTION, PAPER_RESOLUTION)) + GREY).clamp(0, 2 * GREY))


def _aperture(cell: np.ndarray) -> np.ndarray:
    mask = as_tensor(cell, "conimages").to(torch.float32)
    return to_numpy(resample(mask, (APERTURE_SIZE, APERTURE_SIZE)).clamp(0, 1))
