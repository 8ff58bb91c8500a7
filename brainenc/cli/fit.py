"""brainenc fit"""

import torch

from brainenc.analysis import analyse
from brainenc.cli.job import Job
from brainenc.cli.settings import build
from brainenc.cli.shared import choose_device, provenance
from brainenc.core.arrays import as_tensor
from brainenc.core.errors import one_of
from brainenc.core.files import require_free
from brainenc.data.arrays import is_image_source, open_stimuli
from brainenc.data.dataset import Dataset
from brainenc.data.stimuli import StimulusView
from brainenc.decoding.identification import IdentificationSettings
from brainenc.features.base import ImageFeatures
from brainenc.model import EncodingModel
from brainenc.report.terminal import print_run
from brainenc.runs import RUN_FILES, write_run


def run(job: Job) -> None:
    settings, folder = job.settings, job.out_folder
    require_free([folder / name for name in RUN_FILES], job.overwrite)
    device = choose_device(settings["device"])
    dtype = getattr(torch, one_of("dtype", settings["dtype"], ("float32", "float64")))
    model = EncodingModel(build("features", settings["features"]), build("head", settings["head"])).to(device)
    dataset: Dataset = build("data", settings["data"])
    dataset.stimuli = StimulusView(dataset.stimuli, transform=lambda batch: as_tensor(batch, "stimuli").to(dtype))
    model.check_stimuli(dataset.stimuli, for_training=True)

    options = dict(settings["identification"])
    if (source := options["candidates"]) is not None:
        resizing = is_image_source(source) or settings["data"].get("image_size") is not None
        size = dataset.stimuli.shape[-2:] if resizing and isinstance(model.features, ImageFeatures) else None
        options["candidates"] = open_stimuli(source, size, settings["data"].get("stimulus_axis", 0))
    identification = IdentificationSettings(**options)
    results = analyse(model, dataset, **settings["evaluation"], identification=identification, seed=settings["seed"])

    write_run(folder, results, dataset, job.config_text, provenance(job, device), job.overwrite)
    print_run(results.metrics)
    print(f"Report: {folder / 'report.html'}\n")
