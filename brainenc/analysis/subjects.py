"""One job for each subject of a study, into a folder each."""

import copy
import json
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from brainenc import storage
from brainenc.analysis.fitting import analyse
from brainenc.analysis.results import Results
from brainenc.bold import estimate_betas
from brainenc.core.blocks import on_first_process
from brainenc.core.digests import digest
from brainenc.core.errors import InputError, LostProcessError, first_few, flag, hearing, warn
from brainenc.core.files import PathLike
from brainenc.core.presenting import Saveable
from brainenc.data.bids.search import bids_subjects
from brainenc.data.dataset import Dataset
from brainenc.model import EncodingModel

RESERVED_FOLDERS = ("logs", "checkpoints")


@dataclass(frozen=True)
class SubjectRuns:
    """How a study's jobs went.

    Attributes:
        folders: of the subjects who have a result, by name.
        skipped: those of them whose result was there already.
        failures: for each of the others, the cause.
    """

    folders: dict[str, Path] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)


def for_subjects(
    job: Callable[[str], Saveable],
    subjects: Iterable[str],
    out: PathLike,
    *,
    settings: Callable[[str], Mapping[str, Any]] = lambda _: {},
    overwrite: bool = False,
    **saving: Any,
) -> SubjectRuns:
    """Run a job for each subject, and save its result in `out/SUBJECT`.

    A subject who fails is warned of, and the others go on. One whose folder is finished is skipped.

    Args:
        job: gives the result for a subject's name.
        subjects: their names.
        out: the study's folder.
        settings: gives the JSON values that a subject's result depends on. A finished folder with other settings
            counts as a failure. Changes within the input files are not noticed.
        overwrite: whether to do finished subjects again.
        **saving: `figures` and `figure_width`, as for `Results.save`.

    Returns:
        The folders, and the failures.
    """
    flag("overwrite", overwrite)
    runs = SubjectRuns()
    for name in checked_subjects(subjects):
        folder = Path(out).expanduser() / name
        try:
            described = json.loads(json.dumps(settings(name), default=_as_json))
            if not overwrite and on_first_process(partial(_is_finished, folder, described)):
                runs.skipped.append(name)
            else:
                _run_and_save(job, name, folder, described, overwrite=overwrite, **saving)
            runs.folders[name] = folder
        except Exception as error:  # hours of other subjects' work are still worth having
            if os.environ.get("BRAINENC_DEBUG") or isinstance(error, LostProcessError):
                raise
            cause = str(error) if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {error}"
            runs.failures[name] = " ".join(cause.split())
            warn(f"{name} failed: {runs.failures[name]}")
    return runs


def analyse_subjects(
    model: EncodingModel,
    subjects: Mapping[str, Dataset | Callable[[], Dataset]],
    out: PathLike,
    *,
    overwrite: bool = False,
    **options: Any,
) -> SubjectRuns:
    """Fit and score a copy of a model for each subject, as `for_subjects` does. Shared stimuli's features are reused.

    Args:
        model: the start, which stays as it is.
        subjects: each one's data by name, or a function that loads them when their turn comes.
        out: the study's folder.
        overwrite: whether to do finished subjects again.
        **options: of `analyse`.

    Returns:
        The run folders, and the failures.

    Example:
        >>> subjects = {"s1": Dataset(images, responses), "s2": Dataset(images, -responses)}
        >>> list(brainenc.analyse_subjects(EncodingModel(Pixels(), Ridge()), subjects, "pixels").folders)
        ['s1', 's2']
    """
    by_name = {str(name): data for name, data in subjects.items()}
    settings = {"features": storage.describe(model.features), "head": storage.describe(model.head)} | options

    def job(name: str) -> Results:
        given = by_name[name]
        dataset = copy.copy(given) if isinstance(given, Dataset) else given()
        dataset.subject = name
        return analyse(copy.deepcopy(model), dataset, **options)

    with model.reusing_features():
        return for_subjects(job, by_name, out, settings=lambda _: settings, overwrite=overwrite)


def betas_of_subjects(
    bids: PathLike, out: PathLike, subjects: Iterable[str] | None = None, *, overwrite: bool = False, **options: Any
) -> SubjectRuns:
    """Estimate the betas of a BIDS study's subjects, each into `out/sub-LABEL`, as `for_subjects` does.

    Args:
        bids: fMRIPrep's output folder, or the raw data set that has it under `derivatives`.
        out: the folder for the subjects' folders.
        subjects: their labels, such as "01"; by default all.
        overwrite: whether to do finished subjects again.
        **options: of `estimate_betas`.

    Returns:
        The folders, and the failures.
    """
    labels = bids_subjects(bids, options.get("raw")) if subjects is None else subjects
    return for_subjects(
        lambda name: estimate_betas(bids, subject=name, **options),
        map(folder_of_subject, labels),
        out,
        settings=lambda _: {"bids": bids} | options,
        overwrite=overwrite,
    )


def folder_of_subject(label: object) -> str:
    """Name a subject's folder as BIDS does: 1, "1" and "sub-01" give "sub-01"."""
    text = str(label).removeprefix("sub-")
    return f"sub-{text.zfill(2) if text.isdigit() else text}"


def checked_subjects(subjects: Iterable[object]) -> list[str]:
    names = [subjects] if isinstance(subjects, str) else [str(name) for name in subjects]
    if not names:
        raise InputError("there is no subject; give one or more")
    taken = list(RESERVED_FOLDERS)
    for name in names:
        if not re.fullmatch(r"\w[\w-]*", name) or name.lower() in taken:
            raise InputError(f"a subject cannot be called {name!r}, which must name a folder of its own")
        taken.append(name.lower())
    return names


def _run_and_save(job: Callable[[str], Saveable], name: str, folder: Path, settings: Any, **saving: Any) -> None:
    """Do one subject. Its result is freed on return, before the next one's data are read."""
    with hearing() as heard:
        result = job(name)
    warnings = list(dict.fromkeys(heard + result.provenance.warnings))
    replace(result, provenance=replace(result.provenance, warnings=warnings, settings=json.dumps(settings))).save(
        folder, **saving
    )


def _is_finished(folder: Path, settings: dict[str, Any]) -> bool:
    """Tell whether the folder holds a result with these settings. Its metrics.json is the last file to arrive."""
    try:
        earlier = json.loads((folder / "metrics.json").read_text(encoding="utf-8")).get("settings")
    except FileNotFoundError:
        return False
    except ValueError:
        earlier = None
    before = {} if earlier is None else json.loads(earlier)
    changed = [key for key in sorted({*settings, *before}) if before.get(key) != settings.get(key)]
    if earlier is None or changed:
        how = f"with another {first_few(changed)}" if changed else "by another command"
        raise InputError(f"{folder} was made {how}; set overwrite=true, or choose another out")
    return True


def _as_json(value: Any) -> Any:
    """Describe a setting that JSON cannot hold."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray | Tensor):
        return digest(value)
    return vars(value) if is_dataclass(value) else type(value).__name__
