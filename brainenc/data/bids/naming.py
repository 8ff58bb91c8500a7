"""What BIDS says with a file's name and with its sidecars."""

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from brainenc.core.errors import InputError
from brainenc.core.files import PathLike, require_fetched
from brainenc.data.io.tables import read_text

ENTITY = re.compile(r"(?:^|_)([a-z]+)-([a-zA-Z0-9+]+)")
RUN_ENTITIES = ("sub", "ses", "task", "acq", "ce", "dir", "run")
EXTENSION = re.compile(r"(\.(func|dtseries|ptseries))?\.\w+(\.gz)?$")
# How fMRIPrep named its files before the specification covered derivatives, and today's names.
EARLY_NAMES = (
    (r"_bold(_space-\w+?)_variant-([a-zA-Z]+)_preproc\.", r"\1_desc-\2_bold."),
    (r"_(bold|T1w)(_space-[a-zA-Z0-9]+)?_preproc\.", r"\2_desc-preproc_\1."),
    (r"_bold(_space-[a-zA-Z0-9]+)?_brainmask\.", r"\1_desc-brain_mask."),
    (r"_bold(_space-[a-zA-Z0-9]+)\.([LR])\.func\.gii", r"_hemi-\2\1_bold.func.gii"),
    (r"_hemi-([LR])\.func\.gii", r"_hemi-\1_bold.func.gii"),
    (r"_T1w_inflated\.([LR])\.surf\.gii", r"_hemi-\1_inflated.surf.gii"),
    (r"_(bold_confounds|desc-confounds_regressors)\.", "_desc-confounds_timeseries."),
)


def modern_name(path: PathLike) -> str:
    """Give the name that fMRIPrep would give a file today."""
    name = Path(path).name
    for early, modern in EARLY_NAMES:
        name = re.sub(early, modern, name)
    return name


def labels(path: PathLike) -> dict[str, str]:
    """Read the pairs in a name such as sub-01_run-2_bold.nii, as they are written."""
    return dict(ENTITY.findall(modern_name(path)))


def entities(path: PathLike) -> dict[str, str]:
    """Read a name's `labels` without leading zeros, so that run-01 is run-1."""
    return {key: value.lstrip("0") or "0" for key, value in labels(path).items()}


def run_entities(path: PathLike) -> dict[str, str]:
    """Keep those of a name's `entities` that tell one run from another."""
    return {key: value for key, value in entities(path).items() if key in RUN_ENTITIES}


def agree(first: dict[str, str], second: dict[str, str]) -> bool:
    return all(first[key] == second[key] for key in first.keys() & second.keys())


def pair_with_runs(files: Sequence[PathLike], runs: Sequence[PathLike], role: str) -> list[int]:
    """Find the number of each run's file: by their names where those tell, and otherwise by position.

    As in BIDS, a file whose name leaves out the run serves all the runs that agree with it.
    """
    of_files = [run_entities(file) for file in files]
    of_runs = [run_entities(run) for run in runs]
    are_named_alike = len({tuple(named) for named in of_files}) == 1
    if len(files) == len(runs) and all(map(agree, of_files, of_runs)) and are_named_alike:
        return list(range(len(runs)))
    chosen = []
    for run, wanted in zip(runs, of_runs, strict=True):
        fitting = [k for k, named in enumerate(of_files) if named.keys() & wanted.keys() and agree(named, wanted)]
        shared = [len(of_files[k].keys() & wanted.keys()) for k in fitting]
        closest = [k for k, count in zip(fitting, shared, strict=True) if count == max(shared)]
        if len(closest) == 1:
            chosen.append(closest[0])
        elif len(files) != len(runs):
            raise InputError(f"there are {len(runs)} runs but {len(files)} files of {role}; give one a run")
        elif all(map(agree, of_files, of_runs)):
            return list(range(len(runs)))
        else:
            raise InputError(f"no single file of {role} has a name that fits {run}; check sub, ses, task and run")
    return chosen


def sidecar(path: Path) -> dict[str, Any]:
    """Read a file's metadata by the inheritance principle: nearer and more specific JSON files override the others."""
    path = Path(os.path.abspath(path))  # not resolved, since DataLad's files are links into its store
    stem = EXTENSION.sub("", path.name)
    named = entities(path)
    suffix = EXTENSION.sub("", modern_name(path)).rpartition("_")[2]
    files = []
    for folder in _folders_from_root(path.parent) if named else ():
        of_kind = [file for file in folder.glob("[!.]*.json") if file.stem.rpartition("_")[2] == suffix]
        inherited = [file for file in of_kind if entities(file).items() <= named.items()]
        files += sorted(inherited, key=lambda file: (len(entities(file)), file.name))
    metadata: dict[str, Any] = {}
    for file in [*files, path.with_name(f"{stem}.json")]:
        if os.path.lexists(file) and not file.is_dir():
            metadata |= read_json(file)
    return metadata


def _folders_from_root(folder: Path) -> list[Path]:
    """List the folders from the study's root down to `folder`.

    The root holds the subject or dataset_description.json.
    """
    upward = [folder, *folder.parents][:4]  # data type, session, subject, root
    for count, parent in enumerate(upward, 1):
        if (parent / "dataset_description.json").is_file():
            return upward[:count][::-1]
        if parent.name.startswith("sub-"):
            return upward[: count + 1][::-1]
    return [folder]


def read_json(file: Path) -> dict[str, Any]:
    require_fetched(file)
    try:
        content = json.loads(read_text(file))
        if not isinstance(content, dict):
            raise TypeError("it holds no keys")
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{file} is not a valid BIDS sidecar ({error!s:.100}); mend or remove it") from error
    return content
