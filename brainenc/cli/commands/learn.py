"""brainenc learn"""

from functools import partial
from typing import Any

from brainenc.cli.job import Job
from brainenc.cli.settings import build
from brainenc.cli.shared import choose_device, provenance
from brainenc.core.blocks import on_first_process
from brainenc.core.errors import InputError
from brainenc.data import open_stimuli
from brainenc.data.io.array_files import split_source
from brainenc.data.io.image_folder import holds_images
from brainenc.evaluation.cells import describe_cells
from brainenc.features import SparseCoder
from brainenc.report.pages.coder import print_cells
from brainenc.report.runs import CODER_FILES, write_coder


def run(job: Job) -> None:
    settings = job.settings
    job.folder.require_free(CODER_FILES)
    device = choose_device(settings["device"])
    coder = build("features", settings["features"])
    if not isinstance(coder, SparseCoder) or coder.keeps_weights or coder.images is not None:
        raise InputError("learn takes features=sparse_coder, and its images as images=...")
    coder.to(device)
    if holds_images(split_source(settings["images"])[0]):
        coder.images = settings["images"]
        coder.fit()
    else:
        coder.fit(open_stimuli(settings["images"], stimulus_axis=settings["stimulus_axis"]))
    on_first_process(partial(_deliver, job, coder, provenance(job, device)))


def _deliver(job: Job, coder: SparseCoder, made: dict[str, Any]) -> None:
    cells = describe_cells(coder)
    write_coder(job.folder, coder, cells, {"cells": cells.summary(), "seconds": job.seconds} | made)
    print_cells(cells.summary())
    print(f"Report: {job.folder.report}\n")
