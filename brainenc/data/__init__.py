"""Data sets, file readers and splits."""

from brainenc.data.array_files import read_array
from brainenc.data.arrays import load_arrays, open_stimuli
from brainenc.data.dataset import Dataset
from brainenc.data.demo import load_demo
from brainenc.data.image_folder import ImageFolder
from brainenc.data.miyawaki import load_miyawaki
from brainenc.data.splits import find_repeats, grouped_folds

__all__ = [
    "Dataset",
    "ImageFolder",
    "find_repeats",
    "grouped_folds",
    "load_arrays",
    "load_demo",
    "load_miyawaki",
    "open_stimuli",
    "read_array",
]
