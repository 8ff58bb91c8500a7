"""The page of `brainenc group`."""

import math
from typing import Any

import numpy as np

from brainenc.analysis.groups.group import Group
from brainenc.analysis.groups.maps import FEWEST_TO_PERMUTE, GroupMaps
from brainenc.analysis.groups.subject import ALL
from brainenc.core.errors import counted
from brainenc.evaluation.normalised import NORMALISED
from brainenc.evaluation.subjects import ALPHA, FEWEST_SUBJECTS
from brainenc.report.brains import for_report
from brainenc.report.drawing import GREY, GUIDE_LINE, Axes, Figure, legend, model_colours, new_panels
from brainenc.report.figure_tables import columns_of, with_table
from brainenc.report.maps import maps_of_group
from brainenc.report.page import render_page
from brainenc.report.terminal import MOST_ROWS, Summary
from brainenc.report.wording import SCORE_NAMES, Table, number, p_value, titled, with_interval

MOST_REGIONS = 12  # in one row of a figure
MOST_PAIRS = 6


def render_group(group: Group, metrics: dict[str, Any], config: str) -> str:
    drawn = {"scores": scores_by_region(metrics)}
    if metrics["pairs"]:
        drawn["differences"] = differences_by_region(metrics)
    maps = group.maps
    shown = {} if maps is None else maps_of_group(maps, metrics)
    of_brains, brains = for_report(maps.geometry, maps.rois, shown) if maps else for_report(None, None, shown)
    notes = [] if maps is None else map_notes(maps)
    values = {"title": title(metrics), "config": config, "brains": brains, "map_notes": notes}
    return render_page("group", drawn | of_brains, metrics, **values)


def group_summary(metrics: dict[str, Any]) -> Summary:
    items: list[str | Table] = [lead(metrics), _first_rows(score_table(metrics, is_short=True))]
    if metrics["pairs"]:
        items.append(_first_rows(pair_table(metrics, is_short=True)))
    if max(len(metrics["scores"]), len(metrics["pairs"])) > MOST_ROWS:
        items.append("The report has the other regions.")
    return Summary(title(metrics), items)


def title(metrics: dict[str, Any]) -> str:
    return titled(
        f"{counted(len(metrics['models']), 'model')} in {counted(len(metrics['subjects']), 'subject')}", metrics
    )


def lead(metrics: dict[str, Any]) -> str:
    score = f"Held-out {SCORE_NAMES[metrics['score']]}, as means over subjects"
    if len(metrics["subjects"]) < FEWEST_SUBJECTS:
        return f"{score}. They are too few for an interval or a test over subjects, which need {FEWEST_SUBJECTS}."
    sample = "The subjects are the sample. They share no held-out stimuli, so each one's own add to their spread."
    if metrics["sample"] != "subjects":
        sample = "Both the subjects and the held-out stimuli that they share are treated as samples."
    tested = [row for row in metrics["pairs"] if not math.isnan(row["p_value"])]
    n_found = sum(row["p_corrected"] <= ALPHA for row in tested)
    found = f"{n_found} of {counted(len(tested), 'difference')} between models"
    tests = f" After correction, {found} {'is' if n_found == 1 else 'are'} significant."
    return f"{score} with 95 % intervals. {sample}{tests * bool(tested)}"


def map_notes(maps: GroupMaps) -> list[str]:
    notes = []
    for name, test in maps.tests.items():
        pair = name.replace("_less_", " less ")
        if test == "none":
            notes.append(f"{pair}: the map is not tested, which needs places that {FEWEST_SUBJECTS} subjects share.")
            continue
        p_values = maps.columns[f"p_corrected_{name}"]
        n_passed = (p_values <= ALPHA).sum()
        passed = f"{pair}: {n_passed:,} of {np.isfinite(p_values).sum():,} places pass the corrected threshold"
        weak = f", by t-tests that have little power; permutations need {FEWEST_TO_PERMUTE} subjects" * (
            test == "t-test"
        )
        notes.append(f"{passed}{weak}.")
    return notes


def score_table(metrics: dict[str, Any], is_short: bool = False) -> Table:
    headings = ["ROI", "model", f"mean {SCORE_NAMES[metrics['score']]}"]
    rows = [[row["roi"], row["model"], *_cells(row, "mean", is_short)] for row in metrics["scores"]]
    return [*headings, *_test_headings(is_short)], rows


def pair_table(metrics: dict[str, Any], is_short: bool = False) -> Table:
    rows = [
        [row["roi"], f"{row['run']} less {row['rival']}", *_cells(row, "mean_difference", is_short)]
        for row in metrics["pairs"]
    ]
    return ["ROI", "models", "mean difference", *_test_headings(is_short)], rows


def subject_table(metrics: dict[str, Any], score: str) -> Table:
    """Tabulate every subject's score. A star marks those whom a model predicts significantly on their own."""
    cells: dict[tuple[str, str], dict[str, str]] = {(row["roi"], row["model"]): {} for row in metrics["scores"]}
    for row in metrics["values"]:
        cells[row["roi"], row["model"]][row["subject"]] = number(row[score]) + "*" * (row["p_value"] < ALPHA)
    rows = [[*names, *(own.get(subject, "") for subject in metrics["subjects"])] for names, own in cells.items()]
    return ["ROI", "model", *metrics["subjects"]], rows


def _test_headings(is_short: bool) -> list[str]:
    return ["corrected p", "holds in"] if is_short else ["p", "corrected p", "holds in", "prevalence (%)"]


def _cells(row: dict[str, Any], key: str, is_short: bool) -> list[str]:
    mean = with_interval(row[key], row["low"], row["high"])
    corrected = p_value(row["p_corrected"])
    holds = f"{row['n_significant']} of {row['n_subjects']}"
    prevalence = f"{number(100 * row['prevalence'], 0)}, over {number(100 * row['prevalence_low'], 0)}"
    if math.isnan(row["prevalence"]):  # some subject has no valid test
        holds = prevalence = ""
    return [mean, corrected, holds] if is_short else [mean, p_value(row["p_value"]), corrected, holds, prevalence]


def _first_rows(table: Table) -> Table:
    return table[0], table[1][:MOST_ROWS]


def scores_by_region(metrics: dict[str, Any]) -> Figure:
    """Plot each model's mean with its interval, each subject's value, and the mean noise ceiling."""
    score = metrics["score"]
    colours = model_colours(metrics["models"], metrics["colours"])
    figure, places = _region_panels(metrics, n_sets=1, height=3.0)
    width = 0.8 / len(colours)
    table = []
    for row in metrics["scores"]:
        axes, place = places[0][row["roi"]]
        place += (list(metrics["models"]).index(row["model"]) + 0.5) * width - 0.4
        values = _values(metrics, row["roi"], row["model"], score)
        label = row["model"][-32:] if row["roi"] == ALL else None
        _dots_and_mean(axes, place, width, values, row["mean"], row, colours[row["model"]], label)
        table += _table_rows({key: row[key] for key in ("roi", "model")}, values, row["mean"], row)
    for roi, (axes, place) in places[0].items():
        axes.set_ylabel(SCORE_NAMES[score])
        if math.isfinite(ceiling := _ceiling(metrics, roi)):
            label = "noise ceiling" if "noise ceiling" not in axes.get_legend_handles_labels()[1] else ""
            axes.hlines(ceiling, place - 0.42, place + 0.42, GREY, "dashed", label=label, linewidth=1)
            table.append({"roi": roi, "model": "noise ceiling", "subject": "mean", "value": ceiling})
    legend(figure, figure.axes[0], markerscale=1)
    return with_table(figure, columns_of(table))


def differences_by_region(metrics: dict[str, Any]) -> Figure:
    """Plot each pair's mean difference with its interval, and each subject's, in the colour of the model ahead."""
    colours = model_colours(metrics["models"], metrics["colours"])
    pairs = list(dict.fromkeys((row["run"], row["rival"]) for row in metrics["pairs"]))[:MOST_PAIRS]
    figure, places = _region_panels(metrics, n_sets=len(pairs), height=2.4)
    table = []
    for row in metrics["pairs"]:
        run, rival = pair = row["run"], row["rival"]
        if pair not in pairs:
            continue
        axes, place = places[pairs.index(pair)][row["roi"]]
        first, second = (_values(metrics, row["roi"], name, metrics["score"]) for name in pair)
        values = {subject: first[subject] - second[subject] for subject in first if subject in second}
        mean = row["mean_difference"]
        _dots_and_mean(axes, place, 0.5, values, mean, row, colours[run if mean > 0 else rival])
        if row["p_corrected"] <= ALPHA:
            axes.text(place, 0.97, "*", transform=axes.get_xaxis_transform(), ha="center", va="top", fontsize=12)
        axes.set_ylabel(f"difference in\n{SCORE_NAMES[metrics['score']]}")
        axes.set_title(f"{run[-32:]} less {rival[-32:]}", fontsize=10, parse_math=False)
        axes.margins(y=0.15)
        table += _table_rows({key: row[key] for key in ("roi", "run", "rival")}, values, mean, row)
    return with_table(figure, columns_of(table))


def _region_panels(
    metrics: dict[str, Any], n_sets: int, height: float
) -> tuple[Figure, list[dict[str, tuple[Axes, float]]]]:
    """Make rows of panels, and for each of some sets give every region its panel and its place."""
    names = list(dict.fromkeys(row["roi"] for row in metrics["scores"]))
    n_rows = math.ceil(len(names) / MOST_REGIONS)
    figure, panels = new_panels(min(height, 50 / (n_sets * n_rows)), n_sets * n_rows, 1, margin=0.3)
    places: list[dict[str, tuple[Axes, float]]] = [{} for _ in range(n_sets)]
    for panel, axes in enumerate(panels):
        own = names[panel % n_rows * MOST_REGIONS :][:MOST_REGIONS]
        places[panel // n_rows] |= {name: (axes, place) for place, name in enumerate(own)}
        slanted: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(own) * max(map(len, own)) > 55 else {}
        axes.set_xticks(range(len(own)), [name[:20] for name in own], parse_math=False, **slanted)
        axes.set_xlim(-0.6, min(len(names), MOST_REGIONS) - 0.4)
        axes.axhline(0, **GUIDE_LINE)
    return figure, places


def _values(metrics: dict[str, Any], roi: str, model: str, score: str) -> dict[str, float]:
    rows = (row for row in metrics["values"] if (row["roi"], row["model"]) == (roi, model))
    return {row["subject"]: row[score] for row in rows if math.isfinite(row.get(score, math.nan))}


def _ceiling(metrics: dict[str, Any], roi: str) -> float:
    """Average the subjects' ceilings, if they bound this score. A correlation's is not the root of a region's mean."""
    if metrics["score"] in NORMALISED:
        return 1.0
    values = list(_values(metrics, roi, next(iter(metrics["models"])), "noise_ceiling").values())
    return float(np.mean(values)) if values and metrics["score"] == "coefficient_of_determination" else math.nan


def _dots_and_mean(
    axes: Axes,
    place: float,
    width: float,
    values: dict[str, float],
    mean: float,
    row: dict[str, Any],
    colour: str,
    label: str | None = None,
) -> None:
    offsets = width * np.linspace(-0.36, -0.06, len(values))
    axes.scatter(place + offsets, list(values.values()), s=12, color=colour, alpha=0.5, linewidths=0)
    axes.vlines(place + 0.15 * width, row["low"], row["high"], colour, linewidth=1.5)
    axes.plot(place + 0.15 * width, mean, "o", color=colour, markersize=5, label=label)


def _table_rows(
    names: dict[str, str], values: dict[str, float], mean: float, row: dict[str, Any]
) -> list[dict[str, Any]]:
    of_group = names | {"subject": "mean", "value": mean} | {key: row[key] for key in ("low", "high", "p_corrected")}
    return [of_group, *(names | {"subject": subject, "value": value} for subject, value in values.items())]
