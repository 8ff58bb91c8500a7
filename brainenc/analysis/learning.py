"""A sparse coder from unlabelled images: all that `brainenc learn` does."""

import os
from dataclasses import dataclass
from typing import Any

from brainenc.core.blocks import on_first_process
from brainenc.core.errors import InputError
from brainenc.core.module import device_of
from brainenc.core.presenting import Provenance, Saveable, with_provenance
from brainenc.data import open_stimuli
from brainenc.data.io.array_files import split_source
from brainenc.data.io.image_folder import holds_images
from brainenc.evaluation.cells import CellProperties, describe_cells
from brainenc.features import SparseCoder


@dataclass(frozen=True, repr=False)
class LearnedCoder(Saveable):
    """The outcome of `learn_coder`. `save` writes the folder that `load_coder` reads.

    Attributes:
        coder: fitted.
        cells: their Gabor fits and tuning.
        provenance: how it was made.
    """

    coder: SparseCoder
    cells: CellProperties


@with_provenance
def learn_coder(images: Any, coder: SparseCoder | None = None, *, stimulus_axis: int = 0) -> LearnedCoder:
    """Learn a sparse coder from unlabelled images, and describe its cells.

    Args:
        images: a folder of images of any sizes, a file, or an array (n, height, width).
        coder: a new one with your settings, which is fitted in place; by default the paper's.
        stimulus_axis: of a file's array, the one that counts the images.

    Returns:
        The coder, with its cells.
    """
    learner = SparseCoder() if coder is None else coder
    if not isinstance(learner, SparseCoder) or learner.keeps_weights or learner.images is not None:
        raise InputError("learn takes a new SparseCoder (features=sparse_coder), and its images as images=...")
    if not isinstance(images, str | os.PathLike):
        learner.fit(images)
    elif holds_images(split_source(images)[0]):
        learner.images = os.fspath(images)
        learner.fit()
    else:
        learner.fit(open_stimuli(images, stimulus_axis=stimulus_axis))
    cells = on_first_process(lambda: describe_cells(learner))
    return LearnedCoder(learner, cells, provenance=Provenance(device=str(device_of(learner))))
