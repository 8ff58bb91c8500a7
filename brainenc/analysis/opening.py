"""The result in a folder, whichever command wrote it."""

import json
import math
from pathlib import Path
from typing import Any

from brainenc.analysis.comparison import Comparison
from brainenc.analysis.groups.group import Group
from brainenc.analysis.groups.maps import GroupMaps
from brainenc.analysis.results import Results
from brainenc.analysis.saved import open_run
from brainenc.core.errors import InputError
from brainenc.core.files import PathLike
from brainenc.core.outputs import opened_arrays, stored_array
from brainenc.data.geometry import Geometry

REMEDY = "give a folder that fit, finetune, compare or group wrote"
MAY_BE_NULL = ("identification", "normalised", "experiment", "no_maps", "n_folds", "command", "credit", "subject")


def open_result(folder: PathLike) -> Results | Comparison | Group:
    """Read the folder of a run, a comparison or a group.

    Args:
        folder: that `save` or a command wrote.

    Returns:
        The result. An experiment's comparison has none of its paper's further figures.
    """
    place = Path(folder).expanduser()
    if (place / "results.h5").exists():
        return open_run(place)
    if (place / "comparison.h5").exists():
        return _open_comparison(place)
    if (place / "group.h5").exists():
        return _open_group(place)
    raise InputError(f"{place} holds no saved run, comparison or group; run its command again with figures=pdf")


def _open_comparison(folder: Path) -> Comparison:
    summary = _summary_in(folder)
    with opened_arrays(folder / "comparison.h5", "comparison", REMEDY) as file:
        by_run = {
            name: dict(zip(summary["runs"], file[name][()], strict=True))
            for name in ("scores", "is_significant")
            if name in file
        }
        rois = stored_array(file["roi"]) if "roi" in file else None
        geometry = Geometry.restore(file["geometry"]) if "geometry" in file else None
    return Comparison(by_run["scores"], rois, summary, geometry, by_run.get("is_significant"), summary["experiment"])


def _open_group(folder: Path) -> Group:
    summary = _summary_in(folder)
    with opened_arrays(folder / "group.h5", "group", REMEDY) as file:
        if "maps" not in file:
            return Group(summary)
        columns = dict(zip(stored_array(file["names"]).tolist(), file["maps"][()], strict=True))
        rois = stored_array(file["roi"]) if "roi" in file else None
        return Group(summary, GroupMaps(Geometry.restore(file["geometry"]), columns, rois, summary["map_tests"]))


def _summary_in(folder: Path) -> dict[str, Any]:
    def with_nan(entries: dict[str, Any]) -> dict[str, Any]:
        return {key: math.nan if value is None and key not in MAY_BE_NULL else value for key, value in entries.items()}

    try:
        return json.loads((folder / "metrics.json").read_text(encoding="utf-8"), object_hook=with_nan)
    except (OSError, ValueError) as error:
        raise InputError(f"{folder} has no readable metrics.json; {REMEDY}") from error
