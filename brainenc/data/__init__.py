"""Data sets, file readers and splits."""

from brainenc.data.bids.runs import BidsRun, BidsRuns
from brainenc.data.bids.search import find_bids_runs
from brainenc.data.dataset import Dataset
from brainenc.data.datasets.algonauts import load_algonauts
from brainenc.data.datasets.bdpy import load_bdpy
from brainenc.data.datasets.cowley import load_cowley_v4
from brainenc.data.datasets.kay2013 import load_kay2013
from brainenc.data.datasets.miyawaki import load_miyawaki
from brainenc.data.datasets.nsd import load_nsd
from brainenc.data.datasets.szinte import load_szinte
from brainenc.data.datasets.vim1 import load_neuromatch, load_vim1
from brainenc.data.frames import stack_frames
from brainenc.data.geometry import Geometry
from brainenc.data.io.array_files import read_array
from brainenc.data.io.image_folder import ImageFolder
from brainenc.data.io.image_sets import ImageSets
from brainenc.data.io.label_files import read_labels
from brainenc.data.io.stimulus_files import open_stimuli
from brainenc.data.kinds import StimulusKinds
from brainenc.data.levels import level_runs
from brainenc.data.loaders.arrays import load_arrays
from brainenc.data.loaders.betas import load_betas
from brainenc.data.loaders.films import load_films
from brainenc.data.loaders.retinotopy import load_retinotopy
from brainenc.data.loaders.side_tables import with_tables
from brainenc.data.object_counts import ObjectCounts, scramble
from brainenc.data.selection import select_voxels
from brainenc.data.showings import Showings
from brainenc.data.simulated.bids import simulate_bids
from brainenc.data.simulated.cocostuff import load_cocostuff, read_cocostuff
from brainenc.data.simulated.demo import load_demo
from brainenc.data.simulated.films import simulate_films
from brainenc.data.simulated.soc import load_soc_simulated
from brainenc.data.splits import find_repeats, grouped_folds
from brainenc.data.time_series import ApertureHistories, StimulusHistories
from brainenc.data.video.film import Film, read_film

__all__ = [
    "ApertureHistories",
    "BidsRun",
    "BidsRuns",
    "Dataset",
    "Film",
    "Geometry",
    "ImageFolder",
    "ImageSets",
    "ObjectCounts",
    "Showings",
    "StimulusHistories",
    "StimulusKinds",
    "find_bids_runs",
    "find_repeats",
    "grouped_folds",
    "level_runs",
    "load_algonauts",
    "load_arrays",
    "load_bdpy",
    "load_betas",
    "load_cocostuff",
    "load_cowley_v4",
    "load_demo",
    "load_films",
    "load_kay2013",
    "load_miyawaki",
    "load_neuromatch",
    "load_nsd",
    "load_retinotopy",
    "load_soc_simulated",
    "load_szinte",
    "load_vim1",
    "open_stimuli",
    "read_array",
    "read_cocostuff",
    "read_film",
    "read_labels",
    "scramble",
    "select_voxels",
    "simulate_bids",
    "simulate_films",
    "stack_frames",
    "with_tables",
]
