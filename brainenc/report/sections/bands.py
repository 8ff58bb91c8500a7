"""How much each feature space of a banded ridge explains."""

from typing import Any

import numpy as np

from brainenc.analysis import Results
from brainenc.data import Dataset
from brainenc.report.colours import BrainMap
from brainenc.report.drawing import BLUE, GUIDE_LINE, Figure, despine, new_figure
from brainenc.report.wording import Table, with_error, word_of

template = '{% include "sections/bands.html" %}'


def draw(results: Results, dataset: Dataset) -> dict[str, Figure]:
    return draw_saved(results)


def draw_saved(results: Results) -> dict[str, Figure]:
    return {"bands": band_parts(results.metrics["bands"])} if results.metrics["overall"]["n_scored"] else {}


def maps(voxels: dict[str, np.ndarray], metrics: dict[str, Any]) -> dict[str, BrainMap]:
    shares = {name: voxels[f"share_{name}"] for name in metrics["bands"]["names"]}
    caption = "The layer or feature space with the largest share of the held-out variance."
    found = {"best_layer": BrainMap.of_largest(shares, "best feature space", caption)}
    unique = {name: voxels[f"unique_{name}"] for name in shares if f"unique_{name}" in voxels}
    highest = np.nanmax([0.01, *(value for values in unique.values() for value in values)])
    for name, values in unique.items():
        caption = f"The share of the held-out variance that is lost without {name}."
        found[f"unique_{name}"] = BrainMap(values, f"variance unique to {name[-24:]}", caption, "inferno", (0, highest))
    return found


def terminal(metrics: dict[str, Any]) -> list[str | Table]:
    bands = metrics["bands"]
    lead = "Feature spaces, as mean shares of the held-out variance, and their median penalties:"
    return [lead, band_table(bands, [(f"all {word_of(metrics)}s", bands["overall"])])]


def band_part(column: str) -> str:
    """Put a column such as "unique_a" or "shared_a+b" into words."""
    kind, _, names = column.partition("_")
    words = {"share": names, "unique": f"unique to {names}", "shared": f"shared: {names}" if names else "shared"}
    return words[kind]


def band_table(bands: dict[str, Any], summaries: list[tuple[str, dict[str, Any]]]) -> Table:
    """Make a row for each share, part and penalty, with a column for each region."""
    labels = {f"share_{name}": f"share of {name}" for name in bands["names"]}
    labels |= {key: band_part(key) for key in bands["parts"]}
    rows = [[label, *(with_error(summary[key], digits=4) for _, summary in summaries)] for key, label in labels.items()]
    for name in bands["names"]:
        rows.append(
            [f"penalty of {name}", *(f"{summary[f'penalty_{name}']['median']:.3g}" for _, summary in summaries)]
        )
    return ["", *(name for name, _ in summaries)], rows


def band_parts(bands: dict[str, Any]) -> Figure:
    """Plot the mean shares of all voxels, and beside them the partition."""
    groups = {"share of the prediction": [f"share_{name}" for name in bands["names"]], "partition": bands["parts"]}
    groups = {title: keys for title, keys in groups.items() if keys}
    figure = new_figure(1.2 + 0.3 * max(map(len, groups.values())))
    for axes, (title, keys) in zip(
        figure.subplots(1, len(groups), sharex=True, squeeze=False)[0], groups.items(), strict=True
    ):
        means = [bands["overall"][key]["mean"] for key in keys]
        errors = [bands["overall"][key]["standard_error"] for key in keys]
        despine(axes).barh(range(len(keys)), means, xerr=np.nan_to_num(errors), color=BLUE)
        axes.set_yticks(range(len(keys)), [band_part(key)[:34] for key in keys], parse_math=False)
        axes.axvline(0, **GUIDE_LINE)
        axes.invert_yaxis()
        axes.locator_params(axis="x", nbins=4)
        axes.set_xlabel("share of held-out variance")
        axes.set_title(title, fontsize=10)
    return figure
