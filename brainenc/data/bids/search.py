"""Finding one subject's runs of one task in a folder of BIDS derivatives, such as fMRIPrep's."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

from brainenc.core.errors import InputError, first_few, warn
from brainenc.core.files import PathLike, require_fetched
from brainenc.data.bids.folders import description, raw_folder
from brainenc.data.bids.naming import entities, labels, modern_name, sidecar
from brainenc.data.bids.runs import BidsRun, BidsRuns
from brainenc.data.brain.anatomy import NO_ANATOMY
from brainenc.data.io.image_folder import natural_key

BOLD = re.compile(r"_bold\.(nii(\.gz)?|func\.gii|dtseries\.nii)$")
OF_SPACE = ("cohort", "res", "den", "rec", "proc")  # these tell apart versions of the same run
NOT_OF_RUN = (*OF_SPACE, "space", "desc", "hemi", "part", "echo")
NATIVE = "func"
AROMA = "smoothAROMAnonaggr"
MOST_LISTED = 20


def find_bids_runs(
    bids: PathLike,
    subject: str | None = None,
    task: str | Sequence[str] | None = None,
    *,
    session: str | Sequence[str] | None = None,
    space: str | None = None,
    exclude: str | Sequence[str] | None = None,
    raw: PathLike | None = None,
    aroma: bool = False,
) -> BidsRuns:
    """Find preprocessed runs with their events, masks and confounds. What has only one choice needs no naming.

    Args:
        bids: fMRIPrep's output folder, or the raw data set that has it under `derivatives`.
        subject: its label, such as "01".
        task: one label or several.
        session: one label or several; by default all.
        space: as fMRIPrep names it, such as "fsaverage5", "fsLR" or "MNI152NLin2009cAsym:res-2".
        exclude: runs to leave out, such as "ses-2_run-3".
        raw: the raw data set, for the events; by default it is looked for around `bids`.
        aroma: whether to take the runs that ICA-AROMA cleaned.

    Returns:
        The runs, in the order of their sessions and numbers.
    """
    root, source = _folders(Path(os.path.abspath(Path(bids).expanduser())), raw)
    subject = _choose("subject", subject, subjects_in(root), root)
    folder = root / f"sub-{subject}"
    files = [file for file in _bold_files(folder) if _is_preprocessed(file, aroma)]
    if not files:
        if aroma:
            raise InputError(f"{folder} has no desc-{AROMA} runs, which strategy=ica_aroma needs; choose another")
        raise InputError(f"{folder} has no preprocessed *_bold files in its func folders; check bids and subject")
    present = {labels(file).get("task", "") for file in files}
    tasks = list(dict.fromkeys(_choose("task", label, present, folder) for label in _listed(task)))
    tasks = tasks or [_choose("task", None, present, folder)]
    files = [file for file in files if labels(file).get("task", "") in tasks]
    name_of = partial(_run_name, with_task=len(tasks) > 1)
    if session is not None:
        present = {labels(file)["ses"] for file in files if "ses" in labels(file)}
        chosen = {_choose("session", label, present, folder) for label in _listed(session)}
        files = [file for file in files if labels(file).get("ses") in chosen]
    for pattern in _listed(exclude):
        named = entities(pattern)
        kept = [file for file in files if not (named and named.items() <= entities(file).items())]
        if len(kept) in (0, len(files)):
            known = first_few(dict.fromkeys(map(name_of, files)), MOST_LISTED)
            raise InputError(f"exclude={pattern} must name some of the runs in {folder}, but not all; they are {known}")
        files = kept
    whole = _without_single_echoes(files)
    if not whole:
        raise InputError(f"{folder} has only the single echoes of its runs; combine them, as fMRIPrep or tedana does")
    space = _choose("space", space, {_space_of(file) for file in whole}, folder)

    names = {_identity(file): name_of(file) for file in files}
    by_run: dict[frozenset[tuple[str, str]], list[Path]] = {identity: [] for identity in names}
    for file in whole:
        if _space_of(file) == space:
            by_run[_identity(file)].append(file)
    if lacking := [names[identity] for identity, found in by_run.items() if not found]:
        warn(f"{first_few(lacking)} of {folder} has no file in the space {space}, or single echoes, and is left out")
    runs = [_run(name_of(found[0]), found, root, source) for found in by_run.values() if found]
    if space.startswith(NATIVE) and len(runs) > 1:
        warn(f"the runs in {folder} name no space, so they may not be aligned with each other; prefer space=T1w")
    is_simulated = any(description(place).get("Simulated") is True for place in (root, source) if place)
    return BidsRuns(root, source, subject, ", ".join(tasks), space, runs, _anatomy(folder, runs), is_simulated)


def bids_subjects(bids: PathLike, raw: PathLike | None = None) -> list[str]:
    """List the labels of the subjects who have derivatives."""
    return subjects_in(_folders(Path(os.path.abspath(Path(bids).expanduser())), raw)[0])


def subjects_in(folder: Path) -> list[str]:
    """List the labels of the sub-* folders within a folder."""
    return sorted((child.name[4:] for child in folder.glob("sub-*") if child.is_dir()), key=natural_key)


def _folders(given: Path, raw: PathLike | None) -> tuple[Path, Path | None]:
    """Find the derivatives, and the raw data set if it can be found."""
    for folder in (given, Path(raw or given).expanduser()):
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder")
    root = given
    if not _has_preprocessed_runs(given):
        nearby = [
            given / "fmriprep",
            given / "derivatives",
            *sorted(given.glob("derivatives/*")),
            *sorted(given.glob("derivatives/*/fmriprep")),
        ]
        pipelines = [folder for folder in nearby if _has_preprocessed_runs(folder)]
        if len(pipelines) > 1:
            raise InputError(f"{given} has several derivatives; set bids to one of {first_few(pipelines, MOST_LISTED)}")
        for folder in (given, *nearby) if not pipelines else ():
            if any(folder.glob("sub-*/**/func/*_desc-hmc_boldref.nii*")):
                raise InputError(
                    f"{folder} has transforms but no series, as after fMRIPrep's --level minimal or resampling; run it "
                    "again with --level full"
                )
        if not pipelines and not any(folder.is_dir() for folder in given.glob("sub-*")):
            raise InputError(f"{given} holds no sub-* folders; give the folder that does, such as derivatives/fmriprep")
        if not pipelines and description(given).get("DatasetType") != "derivative":
            raise InputError(f"{given} holds no preprocessed runs; run fMRIPrep first, or name the files with bold=")
        root = pipelines[0] if pipelines else given
    if raw is not None:
        return root, Path(os.path.abspath(Path(raw).expanduser()))
    return root, raw_folder(root)


def _has_preprocessed_runs(root: Path) -> bool:
    files = (file for folder in root.glob("sub-*") for file in _bold_files(folder))
    return any(labels(file).keys() & {"desc", "space"} for file in files)


def _bold_files(subject: Path) -> list[Path]:
    files = [*subject.glob("func/sub-*"), *subject.glob("ses-*/func/sub-*")]
    return sorted((file for file in files if BOLD.search(modern_name(file))), key=lambda file: natural_key(file.name))


def _is_preprocessed(file: Path, aroma: bool) -> bool:
    """Tell whether a series is the wanted kind of output, and no phase image."""
    named = labels(file)
    return named.get("part", "mag") == "mag" and named.get("desc", "preproc") == (AROMA if aroma else "preproc")


def _without_single_echoes(files: list[Path]) -> list[Path]:
    """Drop the echoes of a run that has several in one space. A lone one is the run, as with fMRIPrep's --echo-idx."""
    echoes = defaultdict(set)
    for file in files:
        echoes[_identity(file), _space_of(file)].add(entities(file).get("echo"))
    return [file for file in files if "echo" not in labels(file) or len(echoes[_identity(file), _space_of(file)]) == 1]


def _identity(file: Path) -> frozenset[tuple[str, str]]:
    """Collect the entities that say which run a file is of."""
    return frozenset(pair for pair in entities(file).items() if pair[0] not in NOT_OF_RUN)


def _space_of(file: Path) -> str:
    named = labels(file)
    return ":".join([named.get("space", NATIVE), *(f"{key}-{named[key]}" for key in OF_SPACE if key in named)])


def _run_name(file: Path, with_task: bool) -> str:
    named = labels(file)
    unsaid = (*NOT_OF_RUN, "sub") if with_task else (*NOT_OF_RUN, "sub", "task")
    return (
        "_".join(f"{key}-{label}" for key, label in named.items() if key not in unsaid) or f"task-{named.get('task')}"
    )


def _listed(given: object) -> list[str]:
    if given is None:
        return []
    if isinstance(given, list | tuple):
        return [str(label) for label in given]
    return [str(given)]


def _choose(key: str, given: object, present: Collection[str], folder: Path) -> str:
    """Pick the only choice, or the `given` one, which may have a prefix such as sub- or lack leading zeros."""
    choices = sorted(present, key=natural_key)
    if isinstance(given, list | tuple):
        raise InputError(f"{key} takes one label; run the command for each of {first_few(given)} in turn")
    if given is not None:
        label = str(given).removeprefix(f"{key}-").removeprefix(f"{key[:3]}-")
        alike = [
            choice for choice in choices if choice.lstrip("0") == label.lstrip("0") or choice.startswith(f"{label}:")
        ]
        if not alike:
            raise InputError(f"{folder} has no {key} {given}; it has {first_few(choices or ['none'], MOST_LISTED)}")
        choices = [label] if label in alike else alike
    if len(choices) > 1:
        raise InputError(f"{folder} has several {key}s; set {key} to one of {first_few(choices, MOST_LISTED)}")
    return choices[0]


def _run(name: str, bold: list[Path], root: Path, raw: Path | None) -> BidsRun:
    first = bold[0]
    if len({labels(file).get("hemi") for file in bold}) < len(bold):
        raise InputError(f"{first_few(bold)} are the same run in the same space; keep one")
    folders = [first.parent] if raw is None else [first.parent, raw / first.parent.relative_to(root)]
    depth = len(first.parent.relative_to(root).parts)
    upward = [place for folder in folders for place in (folder, *folder.parents[:depth])]
    events = _closest(first, [file for folder in upward for file in folder.glob("[!.]*_events.tsv")])
    # Confounds and masks are never inherited: those of a run whose name lies within this one's are not its own.
    own = {
        modern_name(file): file for file in sorted(first.parent.glob("sub-*")) if _identity(file) == _identity(first)
    }
    confounds = _closest(first, [file for name, file in own.items() if name.endswith("_desc-confounds_timeseries.tsv")])
    masks = [
        file for name, file in own.items() if "_desc-brain_mask.nii" in name and _space_of(file) == _space_of(first)
    ]
    mask = _closest(first, masks) if _is_volume(first) else None
    for file in (*bold, events, confounds, mask):
        if file is not None:
            require_fetched(file)
    raw_tr = None if raw is None else sidecar(folders[1] / modern_name(first)).get("RepetitionTime")
    return BidsRun(name, bold, events, confounds, mask, raw_tr if isinstance(raw_tr, int | float) else None)


def _closest(bold: Path, candidates: Sequence[Path]) -> Path | None:
    """Pick a run's file by the inheritance principle: of those whose names fit it, the first with the most entities."""
    of_run = entities(bold)
    ignored = ("desc",) if "echo" in of_run else ("desc", "echo")  # some versions named a table after the first echo
    named = {file: {pair for pair in entities(file).items() if pair[0] not in ignored} for file in candidates}
    fitting = [file for file in candidates if named[file] <= of_run.items()]
    return max(fitting, key=lambda file: len(named[file]), default=None)


def _is_volume(bold: Path) -> bool:
    return "_bold.nii" in modern_name(bold)


def _anatomy(subject: Path, runs: list[BidsRun]) -> list[Path] | str | None:
    """Find the subject's own anatomy in the space of the runs. None leaves it to the template."""
    bold = runs[0].bold[0]
    space = labels(bold).get("space")
    own = (None, "T1w") if space in ("T1w", "anat", "fsnative") else (space,) * (space is not None)
    files = sorted([*subject.glob("anat/sub-*"), *subject.glob("ses-*/anat/sub-*")])
    in_space = [file for file in files if labels(file).get("space") in own and file.exists()]
    if _is_volume(bold):
        heads = [file for file in in_space if "desc-preproc_T1w.nii" in modern_name(file)]
        return _of_session(heads, runs, is_own_space=None in own)[:1] or None
    if space is not None and space.startswith("fsaverage"):
        return None
    meshes = [file for file in in_space if modern_name(file).endswith("_inflated.surf.gii")]
    inflated = _of_session(meshes, runs, is_own_space=None in own)
    if not inflated and space == "fsnative":
        surfaces = (
            subject.parent / place / subject.name / "surf" for place in ("sourcedata/freesurfer", "../freesurfer")
        )
        inflated = [file for folder in surfaces for file in sorted(folder.glob("[lr]h.inflated")) if file.exists()][:2]
    if len(inflated) == 2:
        return inflated
    return None if space == "fsLR" and labels(bold).get("den") != "164k" else NO_ANATOMY


def _of_session(files: list[Path], runs: list[BidsRun], is_own_space: bool) -> list[Path]:
    """Choose among the anatomies of several sessions: the runs' own, or else the subject's, or else the only one."""
    by_session = defaultdict(list)
    for file in files:
        by_session[entities(file).get("ses")].append(file)
    sessions = list(dict.fromkeys(entities(run.bold[0]).get("ses") for run in runs))
    with_own = [session for session in sessions if session in by_session]
    if is_own_space and len(with_own) > 1 and None not in by_session:
        warn(
            f"the sessions {first_few(with_own)} each have an anatomy, and so a space, of their own, so their voxels "
            "may not match; choose one session, or a template's space"
        )
    if with_own and (len(sessions) == 1 or None not in by_session):
        return by_session[with_own[0]]
    return files if len(by_session) == 1 or (not is_own_space and None not in by_session) else by_session[None]
