"""What `estimate_betas` reads before it reads the volumes: from a BIDS folder, or from files that are named."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from brainenc.bold.events import Events, read_confounds_of_runs, read_events
from brainenc.bold.files import RunFiles, find_study
from brainenc.bold.run_files import RunTiming, for_each_run, run_timing
from brainenc.bold.study import describe_study
from brainenc.core.errors import InputError, flag
from brainenc.data.bids.confounds import read_run_confounds, strategy_for
from brainenc.data.bids.runs import choose_voxels, events_of, open_runs
from brainenc.data.brain.recordings import Recording
from brainenc.data.brain.regions import Voxels

VOXEL_KEYS = ("mask", "rois", "roi_names", "voxel_order", "resample", "anatomy")


@dataclass(frozen=True)
class RunInputs:
    """`study` describes a BIDS study in JSON values. The confounds are the estimators' arguments of those names."""

    voxels: Voxels
    timing: RunTiming
    events: list[Events]
    confounds: list[np.ndarray] | None
    simulated: bool
    study: dict[str, Any] | None
    optional_confounds: list[np.ndarray] | None = None

    @classmethod
    def read(cls, files: RunFiles, weighs_confounds: bool) -> Self:
        """Read all but the volumes. If the estimator `weighs_confounds`, those of the default strategy are optional."""
        if files.bids is not None and files.bold is not None:
            raise InputError("bids and bold both name the runs; give one of them")
        found = find_study(files)
        if found is None and (missing := [f"{key}=..." for key in ("bold", "events") if getattr(files, key) is None]):
            raise InputError(f"give {' and '.join(missing)}, or bids=FOLDER; see brainenc betas --help")
        simulated = flag("simulated", files.simulated) or bool(found and found.simulated)
        transpose = flag("transpose", files.transpose)
        recording = Recording.open(files.bold or [], transpose) if found is None else open_runs(found)
        timing = run_timing(recording, files.tr, files.reference_time)
        event_files = events_of(found) if found and files.events is None else files.events or []
        events = [read_events(file, files.column) for file in for_each_run(event_files, recording, "events")]

        tables = files.confounds
        columns = files.confound_columns
        if tables is None and columns is not None:
            tables = [run.confounds for run in found.runs if run.confounds] if found else []
            if found is None or len(tables) < len(found.runs):
                raise InputError("confound_columns needs confounds, a table for each run")
        own = None if tables is None else read_confounds_of_runs(for_each_run(tables, recording, "confounds"), columns)
        voxels = choose_voxels(found, recording, **{key: getattr(files, key) for key in VOXEL_KEYS}, prefix="")
        if found is None:
            return cls(voxels, timing, events, own, simulated, None)

        strategy = strategy_for(found, files.strategy or (None if own is None else "none"))
        are_optional = weighs_confounds and files.strategy is None and strategy != "none"
        confounds = read_run_confounds(found, recording.lengths, strategy, files.max_displacement, are_optional)
        if are_optional:
            study = describe_study(
                found, voxels, timing.tr, f"{strategy}, as far as each voxel shows them", confounds, events
            )
            spikes = [run.spikes for run in confounds]
            return cls(voxels, timing, events, spikes, simulated, study, [run.named for run in confounds])
        if own is not None:
            confounds = [run.with_columns(more) for run, more in zip(confounds, own, strict=True)]
            strategy = "your own columns" if strategy == "none" else f"{strategy}, and your own columns"
        study = describe_study(found, voxels, timing.tr, strategy, confounds, events)
        return cls(voxels, timing, events, [run.regressors for run in confounds], simulated, study)
