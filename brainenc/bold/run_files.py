"""The files of BOLD runs: which events and confounds go with which run, and the repetition time."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from brainenc.core.errors import InputError, first_few, warn
from brainenc.core.files import PathLike
from brainenc.data.brain_files import Opened
from brainenc.data.recordings import Recording, Sources, each_source
from brainenc.data.tables import read_text
from brainenc.data.time_series import checked_tr

ENTITY = re.compile(r"(?:^|_)(sub|ses|task|run)-0*([a-zA-Z0-9]+)")


def for_each_run(sources: Sources, recording: Recording, role: str) -> list[PathLike]:
    """One file a run, in the runs' order. BIDS names that contradict that order are refused."""
    files = each_source(sources)
    if len(files) != len(recording.lengths):
        raise InputError(f"there are {len(recording.lengths)} runs but {len(files)} files of {role}; give one a run")
    for number, file in enumerate(files):
        for own in recording.part(number).files:
            first, second = (dict(ENTITY.findall(Path(path).name)) for path in (own.path, file))
            if any(first[key] != second[key] for key in first.keys() & second.keys()):
                raise InputError(f"{own.path} would get the {role} of {file}; list both in one order")
    return files


def run_timing(files: Sequence[Opened], tr: float | None, reference_time: float | None) -> tuple[float, float]:
    """The given values, or else those of the BIDS sidecars, or else the repetition time in the headers."""
    sidecars = [_sidecar(own.path) for own in files]
    stated: list[Any] = [sidecar.get("RepetitionTime") or own.tr for own, sidecar in zip(files, sidecars, strict=True)]
    if tr is None and (None in stated or not all(math.isclose(own, stated[0], rel_tol=1e-4) for own in stated)):
        raise InputError(f"the files do not state one repetition time ({first_few(stated)}); give tr, in seconds")
    tr = checked_tr(stated[0] if tr is None else tr)
    if others := {own for own in stated if own is not None and not math.isclose(own, tr, rel_tol=1e-3)}:
        warn(f"tr is {tr:g} s, as given, although the files state {first_few(others)} s")
    starts = {sidecar.get("StartTime", 0) for sidecar in sidecars}  # where fMRIPrep moved the slices to
    if reference_time is None and len(starts) > 1:
        raise InputError(f"the sidecars differ in StartTime ({first_few(starts)}); give reference_time")
    return tr, starts.pop() if reference_time is None else reference_time


def _sidecar(path: Path) -> dict[str, Any]:
    beside = path.with_name(re.sub(r"(\.(func|dtseries|ptseries))?\.\w+(\.gz)?$", "", path.name) + ".json")
    if not beside.is_file():
        return {}
    try:
        content = json.loads(read_text(beside))
        return {key: float(content[key]) for key in ("RepetitionTime", "StartTime") if key in content}
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{beside} is not a valid BIDS sidecar ({error!s:.100}); mend or remove it") from error
