"""The papers' experiments as a call. They are configs, so this one call lives beside the command line."""

import os
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from brainenc.analysis.comparison import Comparison
from brainenc.cli.job import Job
from brainenc.cli.overrides import protected_path, quoted
from brainenc.core.errors import InputError, flag, hearing
from brainenc.core.files import PathLike
from brainenc.core.resources import resources
from brainenc.data import Dataset


def run_experiment(
    name: str, out: PathLike, dataset: Dataset | None = None, *, overrides: Sequence[str] = (), overwrite: bool = False
) -> Comparison:
    """Fit a paper's models and controls, each into a run folder, and compare them as the paper did.

    Args:
        name: "guclu2014", "vu2011", "kay2013" or "stansbury2013".
        out: the folder for the runs, and for the report of their comparison.
        dataset: your own; by default that of `overrides`, or else simulated voxels.
        overrides: keys of `brainenc fit`, as on the command line: "data=vim1", "features.max_steps=500".
        overwrite: whether earlier results in `out` may be replaced.

    Returns:
        The comparison, with the paper's further figures as its `findings`.
    """
    from brainenc.cli import experiment  # Hydra is slow to load
    from brainenc.cli.settings import composed

    if isinstance(overrides, str):
        raise InputError(f"overrides must be a list of key=value; got {overrides!r}")
    keys = [f"experiment={name}", f"out={quoted(os.fspath(out))}", f"overwrite={flag('overwrite', overwrite)}"]
    if dataset is not None:
        keys.append(f"++data.field_of_view={dataset.field_of_view or 'null'}")
    settings = composed("fit", [*keys, *(protected_path(override, False) for override in overrides)])
    if dataset is not None:
        settings["data"] = {"name": dataset.name}
    with TemporaryDirectory(prefix="brainenc-") as scratch, resources(memory=settings["memory"]), hearing() as heard:
        return experiment.run(Job(settings, None, None, Path(scratch), {}, heard), dataset)
