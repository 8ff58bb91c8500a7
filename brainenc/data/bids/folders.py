"""The folders of a BIDS study: its derivatives, the raw data set that they were made from, and their descriptions."""

import json
import os
import re
from pathlib import Path
from typing import Any

from brainenc.core.errors import InputError, warn
from brainenc.data.io.tables import read_text


def root_of(file: Path) -> Path | None:
    """Find the data set that a file lies in: the folder above its subject's."""
    above = Path(os.path.abspath(file)).parents[:3]  # not resolved, since DataLad's files are links into its store
    return next((folder.parent for folder in above if folder.name.startswith("sub-")), None)


def raw_folder(root: Path) -> Path | None:
    """Look for the raw data set around a folder of derivatives."""
    around = [parent.parent for parent in (root, *root.parents[:2]) if parent.name == "derivatives"]
    candidates = [*around, *(parent / "rawdata" for parent in around), root / "sourcedata/raw", root / "sourcedata"]
    return next((folder for folder in candidates if any(folder.glob("sub-*"))), None)


def description(root: Path) -> dict[str, Any]:
    """Read a data set's dataset_description.json; empty without a usable one."""
    path = root / "dataset_description.json"
    if not os.path.lexists(path):
        return {}
    try:
        return dict(json.loads(read_text(path)))
    except (OSError, ValueError, TypeError) as error:
        problem = error if isinstance(error, InputError) else f"{path} is no valid JSON; mend it"
        warn(f"{problem}. It is passed over, with any note of fMRIPrep's version or that the data are simulated")
        return {}


def fmriprep_version(root: Path) -> tuple[int, ...] | None:
    """Read which version of fMRIPrep wrote a folder; None if it does not say."""
    described = description(root)
    makers = described.get("GeneratedBy")
    for maker in [*(makers if isinstance(makers, list) else []), described.get("PipelineDescription")]:
        if isinstance(maker, dict) and str(maker.get("Name")).lower() == "fmriprep":
            return tuple(map(int, re.findall(r"\d+", str(maker.get("Version")))[:3])) or None
    return None
