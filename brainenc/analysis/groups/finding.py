"""Which subject and which model each run is of."""

import glob
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from brainenc.analysis.results import Results
from brainenc.analysis.saved import Run, SavedRun
from brainenc.core.arrays import spaced_rows
from brainenc.core.errors import InputError, first_few, warn
from brainenc.core.files import PathLike
from brainenc.data.geometry import Geometry
from brainenc.data.io.image_folder import natural_key
from brainenc.storage import model_name

Source = Results | PathLike
Runs = Mapping[str, Sequence[Source | None] | Mapping[str, Source | None] | PathLike] | Sequence[Source] | PathLike
SAMPLED_STIMULI = 64


@dataclass
class Entry:
    """One run, without its large arrays. The `model` and the `subject` are None until they are known.

    `signature` is each of a few stimuli's mean response, by which runs on the same data are recognised.
    """

    source: Results | Path
    metrics: dict[str, Any]
    fingerprints: np.ndarray
    signature: np.ndarray
    geometry: Geometry | None
    model: str | None = None
    subject: str | None = None

    @classmethod
    def of(cls, source: Source, model: str | None = None, subject: str | None = None) -> Self:
        if not isinstance(source, Results | str | os.PathLike):
            raise InputError(f"each run must be a Results or a run folder; got {source!r:.60}")
        place = source if isinstance(source, Results) else Path(source).expanduser()
        run = place if isinstance(place, Results) else SavedRun.read(place)
        measured = run.held_out.measured
        sample = np.nan_to_num(measured[spaced_rows(len(measured), SAMPLED_STIMULI)], posinf=0, neginf=0)
        signature = np.append(measured.shape, sample.mean(1, np.float64))
        return cls(place, run.metrics, run.held_out.fingerprint, signature, run.geometry, model, subject)

    def __str__(self) -> str:
        return str(self.source) if isinstance(self.source, Path) else f"a run of {self.model or self.kind}"

    @property
    def kind(self) -> str:
        return model_name(self.metrics["model"])

    def open(self) -> Run:
        return SavedRun.read(self.source) if isinstance(self.source, Path) else self.source

    def has_responses_of(self, other: "Entry") -> bool:
        if not np.array_equal(self.signature[:2], other.signature[:2]):
            return False
        means = self.signature[2:]
        return np.allclose(means, other.signature[2:], rtol=1e-6, atol=1e-3 * means.std())


def find_runs(runs: Runs) -> dict[str, dict[str, Entry]]:
    """Sort runs by subject, and then by model."""
    entries = _told(runs) if isinstance(runs, Mapping) else [Entry.of(source) for source in _expanded(runs)]
    if not entries:
        raise InputError("there is no run to make a group of; give run folders, or a pattern such as 'runs/*/*'")
    _name_subjects(entries)
    if entries[0].model is None:
        _name_models(entries)
    by_subject: dict[str, dict[str, Entry]] = {}
    for entry in entries:
        of_subject = by_subject.setdefault(str(entry.subject), {})
        if (earlier := of_subject.setdefault(str(entry.model), entry)) is not entry:
            raise InputError(
                f"{earlier} and {entry} are both of the model {entry.model} and the subject {entry.subject}; leave "
                "one out, or name the runs, as in {gabor:'gabor/*',network:'network/*'}"
            )
    if isinstance(runs, Mapping):
        _require_paired_lists(runs, len(by_subject))
    return by_subject


def _told(runs: Mapping[str, Any]) -> list[Entry]:
    entries = []
    for model, given in runs.items():
        if isinstance(given, Mapping):
            own = [Entry.of(run, str(model), str(subject)) for subject, run in given.items() if run is not None]
        else:
            own = [Entry.of(source, str(model)) for source in _expanded(given)]
        if not own:
            raise InputError(f"the model {model} has no run")
        entries += own
    return entries


def _require_paired_lists(runs: Mapping[str, Any], n_subjects: int) -> None:
    """Refuse lists that promise one place for each subject, if their runs are of more subjects than that."""
    if all(isinstance(given, list | tuple) for given in runs.values()):
        lengths = {len(_expanded(given, quietly=True)) + sum(run is None for run in given) for given in runs.values()}
        if len(lengths) == 1 and n_subjects > max(lengths):
            raise InputError(
                f"each model lists {max(lengths)} subjects, but their runs were scored on {n_subjects} different sets "
                "of responses; give a subject's models the same data, and put None where a run is missing"
            )


def _expanded(given: object, quietly: bool = False) -> list[Source]:
    """List the runs that folders and patterns stand for. A folder that is no run is searched for some."""
    if isinstance(given, list | tuple):
        return [source for each in given if each is not None for source in _expanded(each, quietly)]
    if isinstance(given, Results):
        return [given]
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"runs must be Results, run folders or a pattern such as 'runs/*/*'; got {given!r:.60}")
    path = os.path.expanduser(given)
    matches = [path] if os.path.exists(path) else glob.glob(path.replace("[", "[[]"))
    folders = [Path(match) for match in sorted(matches, key=natural_key) if os.path.isdir(match)]
    inside = {folder: _runs_in(folder) for folder in folders}
    if not any(inside.values()):
        raise InputError(f"{given} names no run folder; give folders that brainenc fit wrote")
    if not quietly and (empty := [folder for folder, found in inside.items() if not found]):
        warn(f"no run was found in {first_few(empty)}")
    return [run for found in inside.values() for run in found]


def _runs_in(folder: Path, depth: int = 2) -> list[Path]:
    if (folder / "results.h5").exists():
        return [folder]
    children = sorted(folder.glob("[!.]*/"), key=lambda child: natural_key(child.name)) if depth else []
    return [run for child in children for run in _runs_in(child, depth - 1)]


def _name_subjects(entries: list[Entry]) -> None:
    """Name each run's subject: as told, as its data say, by its folder, or by number. Equal responses are one's."""
    alike: list[list[Entry]] = []
    for entry in entries:
        if (found := next((runs for runs in alike if entry.has_responses_of(runs[0])), None)) is None:
            alike.append([entry])
        else:
            found.append(entry)
    by_folder = _subjects_in_paths(alike)
    for number, runs in enumerate(alike):
        told = {run.subject for run in runs} - {None}
        if len(told) > 1:
            raise InputError(f"the subjects {first_few(sorted(map(str, told)))} have the same responses; leave one out")
        recorded = [run.metrics["data"].get("subject") for run in runs]
        name = next(filter(None, [*told, *recorded]), by_folder[number] if by_folder else f"subject {number + 1}")
        for run in runs:
            run.subject = name


def _subjects_in_paths(alike: list[list[Entry]]) -> list[str] | None:
    """Find the part of the folders' paths that is one within each subject, and differs between them."""
    for columns in _path_columns([run for runs in alike for run in runs]):
        for column in reversed(columns):
            parts = iter(column)
            names = [{next(parts) for _ in runs} for runs in alike]
            if all(len(own) == 1 for own in names) and len(set(column)) == len(alike):
                return [own.pop() for own in names]
    return None


def _name_models(entries: list[Entry]) -> None:
    """Name each run's model by the parts of its path that recur across subjects, or else by its classes."""
    subjects = [entry.subject for entry in entries]
    names = [entry.kind for entry in entries]
    for columns in _path_columns(entries):
        telling = [column for column in columns if _names_models(column, subjects)]
        by_path = ["_".join(parts) for parts in zip(*telling, strict=True)]
        if not by_path:
            continue
        are_distinct = len(set(zip(by_path, subjects, strict=True))) == len(entries)
        have_one_kind = len(set(zip(by_path, names, strict=True))) == len(set(by_path))
        if are_distinct and have_one_kind:
            names = by_path
            break
    for entry, name in zip(entries, names, strict=True):
        entry.model = name


def _names_models(column: tuple[str, ...], subjects: list[str | None]) -> bool:
    varies_within_a_subject = len(set(zip(column, subjects, strict=True))) > len(set(subjects))
    subjects_of_part = Counter(part for part, _ in set(zip(column, subjects, strict=True)))
    recurs = max(subjects_of_part.values()) > 1 or len(set(subjects)) == 1
    return varies_within_a_subject and recurs


def _path_columns(entries: list[Entry]) -> list[list[tuple[str, ...]]]:
    """Cut the runs' paths into columns: by folders, and then by words. A sweep's job numbers are dropped."""
    if not all(isinstance(entry.source, Path) for entry in entries):
        return []
    paths = [re.sub(r"/\d+_", "/", Path(os.path.abspath(str(entry))).as_posix()) for entry in entries]
    cuts = [[re.split(separator, path) for path in paths] for separator in ("/", "[/_]")]
    return [list(zip(*parts, strict=True)) for parts in cuts if len({len(each) for each in parts}) == 1]
