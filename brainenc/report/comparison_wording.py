"""Sentences and tables about a comparison. A table is its headings and its rows."""

from typing import Any

from brainenc.report.wording import RULE_NAMES, SCORE_NAMES, counted, number, p_value, regions, with_error

Table = tuple[list[str], list[list[str]]]

MEASURES = {
    "identification_accuracy": "identified among {set_size:,} (%)",
    "identification_error": "error among {set_size:,} (%)",
    "mean_above": "mean above the threshold in {roi}",
    "share_above": "voxels above the threshold in {roi} (%)",
    "median_improvement": "median improvement over {rival} (%)",
    "win_ratio": "voxels won for each lost to {rival}",
    "explainable_variance": "explainable variance in {roi} (%)",
}
FURTHER_TESTS = {"sign_test": "sign test", "binomial_test": "binomial test", "rank_sum_test": "rank-sum test"}


def title(metrics: dict[str, Any]) -> str:
    subject = (
        f"The models of {metrics['experiment']['paper']}" if metrics["experiment"] else f"{len(metrics['runs'])} models"
    )
    return f"{subject} on {metrics['data']['name']}" + " (simulated voxels)" * metrics["simulated"]


def lead(metrics: dict[str, Any]) -> str:
    runs = {name: own["overall"] for name, own in metrics["runs"].items()}
    # Where most voxels hold no signal, the medians are all about 0 and would rank by chance.
    first, second = sorted(runs, key=lambda name: (-runs[name]["n_above"], -runs[name]["median"]["value"]))[:2]
    counts = [f"{name} predicts {runs[name]['n_above']:,}" for name in (first, second)]
    medians = " and ".join(with_error(runs[name]["median"], "value") for name in (first, second))
    return (
        f"Of {counted(runs[first]['n_voxels'], 'voxel')}, {counts[0]} with a held-out {SCORE_NAMES[metrics['score']]} "
        f"above {metrics['threshold']:.3g}, and next {counts[1]}. Their medians over all voxels are {medians}."
    )


def experiment_note(metrics: dict[str, Any]) -> str:
    if metrics["simulated"]:
        return "The voxels are simulated, so this shows that the analysis runs, and reproduces nothing of the paper."
    if not metrics["experiment"]["figures"]:
        return "These are not the paper's data, so its figures are not shown."
    return metrics["experiment"]["caveat"]


def published(experiment: dict[str, Any]) -> Table:
    rows = []
    for figure in experiment["figures"]:
        size = figure.get("measured_set_size")
        measured = number(figure["measured"], 1 if figure["value"] > 11 else 2)
        if size != figure.get("set_size") and size is not None:
            measured = f"n/a ({measured} among {size:,})"
        rows.append([figure["model"], MEASURES[figure["measure"]].format(**figure), f"{figure['value']:g}", measured])
    return ["model", "measure", "published", "measured"], rows


def percent(statistic: dict[str, float], factor: float = 100) -> str:
    return with_error({key: factor * statistic[key] for key in ("value", "standard_error")}, "value", 1)


def overview(metrics: dict[str, Any]) -> Table:
    found = metrics["identification"]
    rows = []
    for name, run in metrics["runs"].items():
        own = run["overall"]
        rows.append(
            [name, with_error(own["median"], "value"), f"{own['n_above']:,}", with_error(own["mean_above"], "value")]
        )
        rows[-1] += [percent(found["accuracy"][name])] if found else []
    identified = [f"% identified among {found['set_size']:,}"] if found else []
    return ["model", "median", "voxels above", "their mean", *identified], rows


def by_roi(metrics: dict[str, Any]) -> Table:
    rows = [
        [
            roi,
            name,
            f"{own['n_above']:,} of {own['n_voxels']:,}",
            percent(own["share_above"]),
            *(with_error(own[key], "value") for key in ("mean_above", "median")),
        ]
        for name, run in metrics["runs"].items()
        for roi, own in run["rois"].items()
    ]
    order = list(next(iter(metrics["runs"].values()))["rois"])
    return ["ROI", "model", "voxels above", "%", "their mean", "median of all"], sorted(
        rows, key=lambda row: order.index(row[0])
    )


def short_pairs(metrics: dict[str, Any]) -> Table:
    rows = [
        [
            f"{pair['run']} against {pair['rival']}",
            percent(own["share_won"]),
            percent(own["median_improvement"], 1),
            with_error(own["mean_difference"], "value"),
            p_value(own["p_value"]),
        ]
        for pair in metrics["pairs"]
        for own in [pair["overall"]]
    ]
    return ["", "% of voxels won", "median % improvement", "mean difference", "p"], rows


def pair_by_roi(pair: dict[str, Any]) -> Table:
    rows = []
    for name, own in regions(pair):
        wins = [percent(own["share_won"]), percent(own["share_won_above"])]
        gains = [with_error(own["median_difference"], "value"), percent(own["median_improvement"], 1)]
        rows.append([name, *wins, *gains, with_error(own["mean_difference"], "value"), p_value(own["p_value"])])
    scores = ["% won", "% won, either above", "median difference, both above", "median % improvement"]
    return ["ROI", *scores, "mean difference", "p"], rows


def further_tests(pair: dict[str, Any]) -> Table:
    """With the paper's own p-values in brackets, in an experiment."""
    rows = []
    for name, summary in regions(pair):
        papers = {key: f" ({p_value(value)})" for key, value in summary.get("papers_tests", {}).items()}
        rows.append([name, *(p_value(summary[key]) + papers.get(key, "") for key in FURTHER_TESTS)])
    return ["ROI", *FURTHER_TESTS.values()], rows


def identification(found: dict[str, Any]) -> Table:
    rows = [
        [
            f"{own['run']} against {own['rival']}",
            percent(own),
            f"{100 * own['low'][-1]:.1f} to {100 * own['high'][-1]:.1f}",
            p_value(own["binomial_test"]),
        ]
        for own in found["differences"]
    ]
    return [f"by {RULE_NAMES[found['rule']]}", "difference in points", "95 % interval", "binomial test"], rows
