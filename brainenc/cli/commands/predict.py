"""brainenc predict"""

from collections import deque

import numpy as np

from brainenc.cli.job import Job
from brainenc.cli.saved_run import FittedRun
from brainenc.cli.shared import load_model, provenance
from brainenc.core.arrays import to_numpy
from brainenc.core.errors import InputError
from brainenc.core.files import atomic, require_free, write_json
from brainenc.core.processes import SINGLE_PROCESS
from brainenc.core.resources import current_resources, using
from brainenc.features import LabelFeatures
from brainenc.report.sections.labels import coverage
from brainenc.report.units import unit_of
from brainenc.report.wording import counted


def run(job: Job) -> None:
    settings = job.settings
    path = job.out_file
    if path.suffix != ".npy":
        raise InputError(f"out must be an .npy file; got {path}")
    record = path.with_name(f"{path.name}.json")
    require_free([path, record], job.overwrite)
    model = load_model(job)
    stimuli = FittedRun(model, settings).stimuli(settings["stimuli"], settings["groups"])

    prototype = model.head.response_mean
    shape = (len(stimuli), model.head.n_voxels)
    header = {"descr": to_numpy(prototype).dtype.str, "fortran_order": False, "shape": shape}
    if not current_resources().processes.is_first:
        deque(model.predict_batches(stimuli), maxlen=0)  # it does its share, and the first one writes
        return
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for _, predictions in model.predict_batches(stimuli):
            file.write(to_numpy(predictions.to(prototype.dtype)).tobytes())
    simulated = model.info.get("simulated", False)
    description = {"simulated": simulated, "shape": shape, "stimulus_names": getattr(stimuli, "names", None)}
    description["voxel_names"] = model.voxel_names
    if isinstance(model.features, LabelFeatures):
        with using(processes=SINGLE_PROCESS):
            description["labels"] = model.features.coverage(stimuli)
        print(coverage(description["labels"]))
    write_json(record, description | provenance(job, prototype.device))
    voxels = counted(shape[1], "simulated " * simulated + unit_of(model.info))
    print(f"Predicted {counted(shape[0], 'stimulus', 'stimuli')} x {voxels}: {path}")
