"""The page of `brainenc compare`, and of an experiment."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from brainenc.analysis.comparison import Comparison
from brainenc.core.errors import counted
from brainenc.evaluation.normalised import NORMALISED
from brainenc.report.brains import for_report
from brainenc.report.drawing import (
    COLOURS,
    GREY,
    GUIDE_LINE,
    WIDTH,
    Figure,
    despine,
    grouped_bars,
    legend,
    make_square,
    model_colours,
    new_figure,
    new_panels,
    new_plot,
    set_size_axis,
)
from brainenc.report.figure_tables import with_table
from brainenc.report.maps import comparison_maps
from brainenc.report.page import render_page
from brainenc.report.terminal import Summary
from brainenc.report.wording import (
    RULE_NAMES,
    SCORE_NAMES,
    Table,
    number,
    p_value,
    pooled,
    regions,
    titled,
    with_error,
    with_interval,
    word_of,
)

MEASURES = {
    "identification_accuracy": "identified among {set_size:,} (%)",
    "identification_error": "error among {set_size:,} (%)",
    "mean_above": "mean above the threshold in {roi}",
    "share_above": "{word}s above the threshold in {roi} (%)",
    "median_improvement": "median improvement over {rival} (%)",
    "share_won_above": "{word}s above the threshold in {roi} won from {rival} (%)",
    "share_won_below": "{word}s below the threshold in {roi} won from {rival} (%)",
    "win_ratio": "{word}s won for each lost to {rival}",
    "explainable_variance": "explainable variance in {roi} (%)",
}
FURTHER_TESTS = {"sign_test": "sign test", "binomial_test": "binomial test", "rank_sum_test": "rank-sum test"}
MOST_PANELS = 12
MOST_ROIS = 12
MOST_SCATTERED = 6000
LOWEST_SHOWN = -0.5
STYLES = ("-", "--", ":")


@dataclass(frozen=True)
class Finding:
    """One of a paper's figures, for the report of its experiment. `summary` holds its numbers as JSON values."""

    title: str
    figure: Figure
    caption: str
    summary: dict[str, Any]
    table: Table | None = None


def render_comparison(
    comparison: Comparison, findings: Mapping[str, Finding], metrics: dict[str, Any], config: str
) -> str:
    drawn, brains = for_report(comparison.geometry, comparison.rois, comparison_maps(comparison))
    drawn |= {"scatters": scatters(comparison.scores, metrics), "above": above_threshold(metrics)}
    if metrics["identification"] is not None:
        drawn["identification"] = identification_bands(metrics["identification"], colours_of(metrics))
    drawn |= {f"paper_{name}": finding.figure for name, finding in findings.items()}
    return render_page(
        "comparison", drawn, metrics, title=title(metrics), config=config, brains=brains, findings=findings
    )


def colours_of(metrics: dict[str, Any]) -> dict[str, str]:
    return model_colours(metrics["runs"], metrics.get("colours"))


def comparison_summary(metrics: dict[str, Any]) -> Summary:
    items: list[str | Table] = [lead(metrics), overview(metrics), short_pairs(metrics)]
    if relative := metrics.get("normalised"):
        values = ", ".join(f"{pooled(run['overall']['normalised_r'])} for {name}" for name, run in relative.items())
        items.append(f"Normalised r, pooled over all {word_of(metrics)}s, is {values}.")
    if (experiment := metrics["experiment"]) and experiment["figures"]:
        items.append(published(experiment, word_of(metrics)))
    if experiment:
        items.append(experiment_note(metrics))
    return Summary(title(metrics), items)


def title(metrics: dict[str, Any]) -> str:
    subject = (
        f"The models of {metrics['experiment']['paper']}" if metrics["experiment"] else f"{len(metrics['runs'])} models"
    )
    return titled(f"{subject} on {metrics['data']['name']}", metrics)


def lead(metrics: dict[str, Any]) -> str:
    runs = {name: run["overall"] for name, run in metrics["runs"].items()}
    # Where most voxels hold no signal, the medians are all about 0 and would rank by chance.
    first, second = sorted(runs, key=lambda name: (-runs[name]["n_above"], -runs[name]["median"]["value"]))[:2]
    counts = [f"{name} predicts {runs[name]['n_above']:,}" for name in (first, second)]
    medians = " and ".join(with_error(runs[name]["median"], "value") for name in (first, second))
    word = word_of(metrics)
    return (
        f"Of {counted(runs[first]['n_voxels'], word)}, {counts[0]} with a held-out {SCORE_NAMES[metrics['score']]} "
        f"above {metrics['threshold']:.3g}, and next {counts[1]}. Their medians over all {word}s are {medians}."
    )


def experiment_note(metrics: dict[str, Any]) -> str:
    if metrics["simulated"]:
        word = word_of(metrics)
        return f"The {word}s are simulated, so this shows that the analysis runs, and reproduces nothing of the paper."
    if not metrics["experiment"]["figures"]:
        return "These are not the paper's data, so its figures are not shown."
    return metrics["experiment"]["caveat"]


def published(experiment: dict[str, Any], word: str) -> Table:
    rows = []
    for figure in experiment["figures"]:
        size = figure.get("measured_set_size")
        measured = number(figure["measured"], 1 if figure["value"] > 11 else 2)
        if size != figure.get("set_size") and size is not None:
            measured = f"n/a ({measured} among {size:,})"
        values = ", ".join(f"{value:g}" for value in figure.get("subjects", [figure["value"]]))
        printed = f"over {values}" if figure.get("at_least") else values
        rows.append([figure["model"], MEASURES[figure["measure"]].format(word=word, **figure), printed, measured])
    return ["model", "measure", "published", "measured"], rows


def percent(statistic: dict[str, float], factor: float = 100) -> str:
    return with_error({key: factor * statistic[key] for key in ("value", "standard_error")}, "value", 1)


def share(statistic: dict[str, float]) -> str:
    """Write a share in percent, with its 95 % interval."""
    value, low, high = (100 * np.ravel(statistic[key])[-1] for key in ("value", "low", "high"))
    return with_interval(value, low, high, 0)


def normalised(metrics: dict[str, Any]) -> Table:
    rows = [
        [roi, name, *(pooled(region[score]) for score in ("noise_ceiling", *NORMALISED))]
        for name, run in metrics["normalised"].items()
        for roi, region in regions(run, word_of(metrics))
    ]
    order = list(dict.fromkeys(row[0] for row in rows))
    headings = ["ROI", "model", "noise ceiling", *(SCORE_NAMES[score] for score in NORMALISED)]
    return headings, sorted(rows, key=lambda row: order.index(row[0]))


def overview(metrics: dict[str, Any]) -> Table:
    found = metrics["identification"]
    rows = []
    for name, run in metrics["runs"].items():
        overall = run["overall"]
        rows.append(
            [
                name,
                with_error(overall["median"], "value"),
                f"{overall['n_above']:,}",
                with_error(overall["mean_above"], "value"),
            ]
        )
        rows[-1] += [share(found["accuracy"][name])] if found else []
    identified = [f"% identified among {found['set_size']:,}"] if found else []
    return ["model", "median", f"{word_of(metrics)}s above", "their mean", *identified], rows


def by_roi(metrics: dict[str, Any]) -> Table:
    rows = [
        [
            roi,
            name,
            f"{region['n_above']:,} of {region['n_voxels']:,}",
            share(region["share_above"]),
            *(with_error(region[key], "value") for key in ("mean_above", "median")),
        ]
        for name, run in metrics["runs"].items()
        for roi, region in run["rois"].items()
    ]
    order = list(next(iter(metrics["runs"].values()))["rois"])
    headings = ["ROI", "model", f"{word_of(metrics)}s above", "%", "their mean", "median of all"]
    return headings, sorted(rows, key=lambda row: order.index(row[0]))


def short_pairs(metrics: dict[str, Any]) -> Table:
    rows = [
        [
            f"{pair['run']} against {pair['rival']}",
            share(overall["share_won"]),
            percent(overall["median_improvement"], 1),
            with_error(overall["mean_difference"], "value"),
            p_value(overall["p_value"]),
        ]
        for pair in metrics["pairs"]
        for overall in [pair["overall"]]
    ]
    return ["", f"% of {word_of(metrics)}s won", "median % improvement", "mean difference", "p"], rows


def pair_by_roi(pair: dict[str, Any], word: str) -> Table:
    rows = []
    for name, region in regions(pair, word):
        wins = [share(region[key]) for key in ("share_won", "share_won_above", "share_won_below")]
        gains = [with_error(region["median_difference"], "value"), percent(region["median_improvement"], 1)]
        rows.append([name, *wins, *gains, with_error(region["mean_difference"], "value"), p_value(region["p_value"])])
    scores = [
        "% won",
        "% won, either above",
        "% won, both below",
        "median difference, both above",
        "median % improvement",
    ]
    return ["ROI", *scores, "mean difference", "p"], rows


def further_tests(pair: dict[str, Any], word: str) -> Table:
    """Tabulate a pair's further tests. In an experiment, the paper's own p-values follow in brackets."""
    rows = []
    for name, summary in regions(pair, word):
        papers = {key: f" ({p_value(value)})" for key, value in summary.get("papers_tests", {}).items()}
        rows.append([name, *(p_value(summary[key]) + papers.get(key, "") for key in FURTHER_TESTS)])
    return ["ROI", *FURTHER_TESTS.values()], rows


def identification(found: dict[str, Any]) -> Table:
    rows = [
        [
            f"{difference['run']} against {difference['rival']}",
            percent(difference),
            f"{100 * difference['low'][-1]:.1f} to {100 * difference['high'][-1]:.1f}",
            p_value(difference["binomial_test"]),
        ]
        for difference in found["differences"]
    ]
    return [f"by {RULE_NAMES[found['rule']]}", "difference in points", "95 % interval", "binomial test"], rows


def scatters(scores: dict[str, np.ndarray], metrics: dict[str, Any]) -> Figure:
    """Plot each voxel's score under a run against that under its rival, one panel a pair."""
    pairs = metrics["pairs"][:MOST_PANELS]
    threshold = metrics["threshold"]
    n_columns = min(len(pairs), 3) if len(pairs) != 4 else 2
    figure, panels = new_panels(min(3.6, WIDTH / n_columns), len(pairs), n_columns, margin=0.2)
    scored = np.flatnonzero(~np.isnan(next(iter(scores.values()))))
    shown = np.random.default_rng(0).permutation(scored)[:MOST_SCATTERED]
    for axes, pair in zip(panels, pairs, strict=True):
        y = scores[pair["run"]][shown].clip(LOWEST_SHOWN)
        x = scores[pair["rival"]][shown].clip(LOWEST_SHOWN)
        of_winner = np.where(y > x, *(colours_of(metrics)[pair[role]] for role in ("run", "rival")))
        colours = np.where((np.maximum(x, y) > threshold) & (x != y), of_winner, "#aaaaaa")
        axes.scatter(x, y, s=7 if len(x) > 300 else 14, c=colours, alpha=0.6, linewidths=0)
        make_square(axes)
        axes.axline((0, 0), slope=1, **GUIDE_LINE)
        axes.set_xlabel(pair["rival"][-32:], parse_math=False, fontsize=9)
        axes.set_ylabel(pair["run"][-32:], parse_math=False, fontsize=9)
        axes.set_title(SCORE_NAMES[metrics["score"]], fontsize=8, color=GREY)
    return with_table(figure, {"voxel": scored} | {name: values[scored] for name, values in scores.items()})


def above_threshold(metrics: dict[str, Any]) -> Figure:
    """Plot each region's share of voxels above the threshold, and their mean score, for each run."""
    figure = new_figure(3.3 + 0.1 * len(metrics["runs"]))
    runs = metrics["runs"]
    word = word_of(metrics)
    labels = {
        "share_above": f"{word}s above {metrics['threshold']:.3g} (%)",
        "mean_above": f"their mean\n{SCORE_NAMES[metrics['score']]}",
    }
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        factor = 100 if key == "share_above" else 1
        estimates = {}
        for name, run in runs.items():
            groups = dict(regions(run, word) if len(run["rois"]) <= MOST_ROIS else [(f"all {word}s", run["overall"])])
            estimates[name] = [
                {part: factor * np.nan_to_num(value) for part, value in region[key].items()}
                for region in groups.values()
            ]
        grouped_bars(axes, [name[:12] for name in groups], estimates, 45 * (len(groups) > 4), colours_of(metrics))
        despine(axes).set_ylabel(label)
    legend(figure, figure.axes[0])
    return figure


def identification_bands(found: dict[str, Any], colours: dict[str, str]) -> Figure:
    sizes = np.array(found["set_sizes"])
    figure, axes = new_plot(3.5 + 0.1 * len(found["accuracy"]))
    for place, (name, accuracy) in enumerate(found["accuracy"].items()):
        middle, low, high = 100 * (1 - np.array([accuracy["by_set_size"], accuracy["low"], accuracy["high"]]))
        axes.plot(
            sizes, middle, STYLES[place // len(COLOURS) % 3], color=colours[name], label=name[-32:], clip_on=False
        )
        axes.fill_between(sizes, low, high, color=colours[name], alpha=0.15, linewidth=0)
    set_size_axis(axes, sizes)
    legend(figure, axes)
    return figure
