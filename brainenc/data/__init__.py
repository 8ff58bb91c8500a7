"""Data sets, file readers and splits."""

from brainenc.data.algonauts import load_algonauts
from brainenc.data.array_files import read_array
from brainenc.data.arrays import load_arrays
from brainenc.data.bdpy import load_bdpy
from brainenc.data.betas import load_betas
from brainenc.data.cocostuff import load_cocostuff, read_cocostuff
from brainenc.data.dataset import Dataset
from brainenc.data.demo import load_demo
from brainenc.data.frames import stack_frames
from brainenc.data.geometry import Geometry
from brainenc.data.image_folder import ImageFolder
from brainenc.data.kay2013 import load_kay2013
from brainenc.data.label_files import read_labels
from brainenc.data.levels import level_runs
from brainenc.data.miyawaki import load_miyawaki
from brainenc.data.nsd import load_nsd
from brainenc.data.object_counts import ObjectCounts, scramble
from brainenc.data.selection import select_voxels
from brainenc.data.soc_simulated import load_soc_simulated
from brainenc.data.splits import find_repeats, grouped_folds
from brainenc.data.stimulus_files import open_stimuli
from brainenc.data.szinte import load_szinte
from brainenc.data.time_series import ApertureHistories, StimulusHistories
from brainenc.data.vim1 import load_neuromatch, load_vim1

__all__ = [
    "ApertureHistories",
    "Dataset",
    "Geometry",
    "ImageFolder",
    "ObjectCounts",
    "StimulusHistories",
    "find_repeats",
    "grouped_folds",
    "level_runs",
    "load_algonauts",
    "load_arrays",
    "load_bdpy",
    "load_betas",
    "load_cocostuff",
    "load_demo",
    "load_kay2013",
    "load_miyawaki",
    "load_neuromatch",
    "load_nsd",
    "load_soc_simulated",
    "load_szinte",
    "load_vim1",
    "open_stimuli",
    "read_array",
    "read_cocostuff",
    "read_labels",
    "scramble",
    "select_voxels",
    "stack_frames",
]
