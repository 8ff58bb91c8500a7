"""brainenc learn"""

import time
from functools import partial
from typing import Any

from brainenc.cli.job import Job
from brainenc.cli.settings import build
from brainenc.cli.shared import choose_device, provenance
from brainenc.core.blocks import on_first_process
from brainenc.core.errors import InputError
from brainenc.core.files import require_free
from brainenc.data.io.array_files import split_source
from brainenc.data.io.stimulus_files import open_stimuli
from brainenc.evaluation.cells import describe_cells
from brainenc.features.sparse_coder import SparseCoder
from brainenc.report.pages.coder import print_cells
from brainenc.report.runs import CODER_FILES, write_coder


def run(job: Job) -> None:
    settings = job.settings
    folder = job.out_folder
    started = time.perf_counter()
    require_free([folder / name for name in CODER_FILES], job.overwrite)
    device = choose_device(settings["device"])
    coder = build("features", settings["features"])
    if not isinstance(coder, SparseCoder) or coder.keeps_weights or coder.images is not None:
        raise InputError("learn takes features=sparse_coder, and its images as images=...")
    coder.to(device)
    if split_source(settings["images"])[0].is_dir():
        coder.images = settings["images"]
        coder.fit()
    else:
        coder.fit(open_stimuli(settings["images"], stimulus_axis=settings["stimulus_axis"]))
    on_first_process(partial(_deliver, job, coder, provenance(job, device), started))


def _deliver(job: Job, coder: SparseCoder, made: dict[str, Any], started: float) -> None:
    folder = job.out_folder
    cells = describe_cells(coder)
    metrics = {"cells": cells.summary(), "seconds": time.perf_counter() - started} | made
    write_coder(folder, coder, cells, metrics, job.config_text, job.overwrite)
    print_cells(cells.summary())
    print(f"Report: {folder / 'report.html'}\n")
