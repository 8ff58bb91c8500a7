"""A command for several subjects: who they are, each one's settings, and their jobs."""

import glob
import os
import re
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from brainenc.analysis.subjects import checked_subjects, folder_of_subject, for_subjects
from brainenc.cli.job import OF_EVERY_COMMAND, Job
from brainenc.cli.shared import saving_of, with_command
from brainenc.core.errors import InputError, counted, first_few, without_warnings
from brainenc.core.presenting import Saveable
from brainenc.data.bids.search import bids_subjects, subjects_in
from brainenc.data.datasets.downloads import data_folder
from brainenc.data.io.image_folder import natural_key
from brainenc.data.loaders.betas import BETAS_FILE
from brainenc.report.terminal import show
from brainenc.report.views import summary_of

PLACEHOLDER = "{subject}"
WITHOUT_EFFECT = (*OF_EVERY_COMMAND, "cache")  # on a result's numbers
# For the public data sets: their usual folder, and what within it names each subject.
NUMBERED = {
    "brainenc.data.load_nsd": ("nsd", "nsddata_betas/ppdata/subj{subject}"),
    "brainenc.data.load_algonauts": ("algonauts", "subj{subject}"),
}
VIM1_SUBJECTS = [1, 2]

Settings = dict[str, Any]


def subjects_of(settings: Settings) -> dict[str, Settings]:
    """Give each subject's own settings, by the name of its folder. The command of one subject gives none."""
    return _of_fit(settings) if "data" in settings else _of_betas(settings)


def run_subjects(job: Job, subjects: dict[str, Settings], work: Callable[[Job, str], Saveable]) -> None:
    """Do the `work` of each subject who is not done, and fail at the end if any did."""
    chosen = [name for name in subjects if job.only_subject in (None, name)]
    if not chosen:
        return

    def one(name: str) -> Saveable:
        print(f"[{list(subjects).index(name) + 1} of {len(subjects)}] {name}")
        own = replace(job, settings=subjects[name] | {"out": str(job.out_folder / name)}, sweep_label=None)
        own.warnings = []
        own.started = time.perf_counter()
        result = with_command(own, work(own, name))
        show(summary_of(result))
        return result

    def settings(name: str) -> Settings:
        return {key: value for key, value in subjects[name].items() if key not in WITHOUT_EFFECT}

    with without_warnings(" failed: "):  # they are errors, below
        runs = for_subjects(one, chosen, job.out_folder, settings=settings, **saving_of(job))
    for name, folder in runs.folders.items():
        print(f"{'Done already' if name in runs.skipped else 'Report'}: {folder / 'report.html'}")
    if runs.failures:
        causes = "; ".join(f"{name}: {cause}" for name, cause in runs.failures.items())
        raise InputError(
            f"{len(runs.failures)} of {counted(len(chosen), 'subject')} failed, and the same command with "
            f"out={job.settings['out']} does only those. {causes}"
        )


def _is_several(subject: object) -> bool:
    return subject == "all" or isinstance(subject, list)


def _of_betas(settings: Settings) -> dict[str, Settings]:
    wanted = settings["subject"]
    if not _is_several(wanted):
        return {}
    is_bids = settings["bids"] is not None
    if not is_bids and not _patterns(settings):
        raise InputError(f"several subjects need bids=, or paths with {PLACEHOLDER} in them")
    if wanted == "all":
        wanted = bids_subjects(settings["bids"], settings["raw"]) if is_bids else _labels_matching(_patterns(settings))
    labels = _by_folder(wanted)
    return {name: _filled(settings, label) | {"subject": label if is_bids else None} for name, label in labels.items()}


def _of_fit(settings: Settings) -> dict[str, Settings]:
    data = settings["data"]
    alone = settings | {"subject": None, "subjects": None}
    wanted = settings.get("subject")
    if named := settings["subjects"]:
        if wanted is not None:
            raise InputError("give subject or subjects, but not both")
        if not isinstance(named, dict) or not all(isinstance(keys, dict) for keys in named.values()):
            raise InputError("give each subject's keys of data, as in +subjects.s1.responses=s1.npy")
        by_name = zip(checked_subjects(named), named.values(), strict=True)
        return {name: alone | {"data": data | keys} for name, keys in by_name}
    if wanted is None and _is_several(data.get("subject")):
        wanted = data["subject"]
    if wanted is None and not _holds_subjects(data) and not _patterns(data):
        return {}
    labels = _all_labels(data) if wanted in (None, "all") else wanted if isinstance(wanted, list) else [wanted]
    return {name: _filled(alone | {"data": _data_of(data, label)}, label) for name, label in _by_folder(labels).items()}


def _by_folder(labels: list[Any]) -> dict[str, str]:
    return dict(zip(checked_subjects(map(folder_of_subject, labels)), map(str, labels), strict=True))


def _holds_subjects(data: Settings) -> bool:
    """Tell whether the data's folder is the one that `brainenc betas` wrote for several subjects."""
    folder = Path(str(data.get("folder"))).expanduser()
    return not (folder / BETAS_FILE).exists() and any(folder.glob(f"sub-*/{BETAS_FILE}"))


def _all_labels(data: Settings) -> list[Any]:
    if patterns := _patterns(data):
        return _labels_matching(patterns)
    if _holds_subjects(data):
        return subjects_in(Path(data["folder"]).expanduser())
    if data.get("bids"):
        return bids_subjects(data["bids"])
    if data["_target_"] in NUMBERED:
        name, pattern = NUMBERED[data["_target_"]]
        return _labels_matching([str(data_folder(data["folder"], name) / pattern)])
    if data["_target_"] == "brainenc.data.load_vim1":
        return VIM1_SUBJECTS
    raise _no_subjects()


def _data_of(data: Settings, label: str) -> Settings:
    if _holds_subjects(data):
        return data | {"folder": str(Path(data["folder"]) / folder_of_subject(label))}
    if data.get("bids"):
        return data | {"subject": label}
    if "subject" in data and "bids" not in data:  # a public data set, which numbers its subjects
        return data | {"subject": int(label) if label.isdigit() else label}
    if _patterns(data):
        return data
    raise _no_subjects()


def _no_subjects() -> InputError:
    return InputError(
        f"these data are of one subject; put {PLACEHOLDER} in their paths, as in data.responses='{PLACEHOLDER}.npy', "
        f"or give data=betas the folder of several subjects"
    )


def _patterns(node: object) -> list[str]:
    """List the paths with a placeholder among some settings."""
    if isinstance(node, dict | list):
        return [text for value in (node.values() if isinstance(node, dict) else node) for text in _patterns(value)]
    return [node] if isinstance(node, str) and PLACEHOLDER in node else []


def _filled(node: Any, label: str) -> Any:
    if isinstance(node, dict):
        return {key: _filled(value, label) for key, value in node.items()}
    if isinstance(node, list):
        return [_filled(value, label) for value in node]
    return node.replace(PLACEHOLDER, label) if isinstance(node, str) else node


def _labels_matching(patterns: list[str]) -> list[str]:
    """Find what stands for the placeholder in existing files. A subject with only some files fails later, by name."""
    labels = set()
    for pattern in patterns:
        path = re.sub(r":\w[\w/]*$", "", os.path.expanduser(pattern))  # without a variable's name
        before, _, after = path.partition(PLACEHOLDER)
        start, end = (re.escape(part).replace(r"\*", ".*").replace(r"\?", ".") for part in (before, after))
        same_label = end.replace(re.escape(PLACEHOLDER), r"\1")
        for file in glob.glob(path.replace("[", "[[]").replace(PLACEHOLDER, "*")):
            if match := re.fullmatch(rf"{start}(\w[\w-]*?){same_label}", file):
                labels.add(match[1])
    if not labels:
        raise InputError(f"no subject was found, since no file matches {first_few(patterns)}")
    return sorted(labels, key=natural_key)
