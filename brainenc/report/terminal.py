"""A run's result in a few lines."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from brainenc.report import category_wording, comparison_wording, data_wording, probe_wording, wording

MOST_ROWS = 16


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False)


def _table(headings: list[str], rows: list[list[str]]) -> Table:
    table = Table(headings[0], box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1), collapse_padding=True)
    for heading in headings[1:]:
        table.add_column(heading, justify="right")
    for row in rows:
        table.add_row(*row)
    return table


def print_run(metrics: dict[str, Any]) -> None:
    console = _console()
    console.print(wording.title(metrics), style="bold")
    console.print(wording.design(metrics))
    scores = {"pearson_r": "mean\nPearson r", "coefficient_of_determination": "mean coeff. of\ndetermination"}
    has_ceiling = "noise_ceiling" in metrics["overall"]
    headings = ["ROI", "voxels\nscored", *scores.values(), *["noise\nceiling"] * has_ceiling]
    regions = wording.regions(metrics)
    rows = []
    hidden = len(regions) - MOST_ROWS
    for name, summary in regions if hidden <= 0 else [*regions[: MOST_ROWS - 1], regions[-1]]:
        ceiling = [wording.number(summary["noise_ceiling"]["mean"])] if has_ceiling else []
        means = [wording.with_error(summary[score]) for score in scores]
        rows.append([name, f"{summary['n_scored']:,}", *means, *ceiling, f"{summary['n_significant']:,}"])
    console.print(_table([*headings, f"significant\n(FDR {metrics['evaluation']['fdr']:g})"], rows))
    if hidden > 0:
        console.print(f"The report has {wording.counted(hidden, 'more ROI')}.")
    if metrics["algonauts_score"] is not None:
        console.print(wording.algonauts(metrics))
    if "flat_r2" in metrics["overall"]:
        console.print("Median R² relative to zero, in percent:")
        console.print(_table(["ROI", *wording.EXPLAINABLE.values()], wording.explainable_rows(metrics)[-MOST_ROWS:]))
    if fields := metrics["fields"]:
        console.print(f"{wording.fields_lead(fields)} Lengths are {fields['unit']}.")
        console.print(_table(["ROI", *wording.field_headings(fields)], wording.field_rows(fields)[-MOST_ROWS:]))
    if bands := metrics["bands"]:
        console.print("Feature spaces, as mean shares of the held-out variance, and their median penalties:")
        console.print(_table(["", "all voxels"], wording.band_rows(bands, [("", bands["overall"])])))
    if metrics["sparsity"]:
        console.print(wording.sparsity(metrics["sparsity"]), soft_wrap=True)
    print_identification(metrics["identification"])
    if metrics["labels"]:
        console.print("\n  ".join(category_wording.label_lines(metrics["labels"])), soft_wrap=True)
    if null := metrics.get("categories", {}).get("null"):
        console.print(category_wording.null_line(null), soft_wrap=True)
    if decoding := metrics.get("categories", {}).get("decoding"):
        console.print("\n  ".join(category_wording.decoding_lines(decoding)), soft_wrap=True)
    if "finetuning" in metrics:
        console.print(wording.finetuning_verdict(metrics["finetuning"]), soft_wrap=True)
        name, *changes = wording.before_and_after_rows(metrics)[-1]
        for heading, change in zip(wording.BEFORE_AND_AFTER, changes, strict=True):
            console.print(f"  {change} {heading} ({name})", soft_wrap=True)


def print_identification(summary: dict[str, Any] | None) -> None:
    _console().print("\n  ".join(wording.identification_lines(summary)), soft_wrap=True)


def print_inspection(summary: dict[str, Any]) -> None:
    console = _console()
    rois = data_wording.roi_rows(summary)
    console.print(summary["name"] + " (simulated voxels)" * summary["simulated"], style="bold")
    console.print(_table(["", *summary["sets"]], data_wording.inspection_rows(summary)))
    if rois:
        console.print(_table(data_wording.ROI_HEADINGS, rois[:MOST_ROWS]))
    more = [f"The report has {wording.counted(len(rois) - MOST_ROWS, 'more ROI')}."] * (len(rois) > MOST_ROWS)
    problems = data_wording.inspection_problems(summary) or ["No voxel or stimulus is broken."]
    console.print("\n".join([*more, *data_wording.inspection_lines(summary), *problems]), soft_wrap=True)


def print_probes(metrics: dict[str, Any]) -> None:
    console = _console()
    fields = metrics["fields"]
    tuning = metrics["tuning"]
    console.print(probe_wording.title(metrics), style="bold")
    console.print(probe_wording.lead(metrics))
    console.print(_table(["ROI", *wording.field_headings(fields)], wording.field_rows(fields)[-MOST_ROWS:]))
    console.print(
        _table(probe_wording.tuning_headings(tuning, fields["unit"]), probe_wording.tuning_rows(tuning)[-MOST_ROWS:])
    )
    for line in (*probe_wording.shift_lines(metrics), *probe_wording.reconstruction_lines(metrics["reconstruction"])):
        console.print(line, soft_wrap=True)


def print_comparison(metrics: dict[str, Any]) -> None:
    console = _console()
    console.print(comparison_wording.title(metrics), style="bold")
    console.print(comparison_wording.lead(metrics))
    console.print(_table(*comparison_wording.overview(metrics)))
    console.print(_table(*comparison_wording.short_pairs(metrics)))
    if (experiment := metrics["experiment"]) and experiment["figures"]:
        console.print(_table(*comparison_wording.published(experiment)))
    if experiment:
        console.print(comparison_wording.experiment_note(metrics), soft_wrap=True)


def print_cells(cells: dict[str, Any]) -> None:
    headings = ["tuning width", "simple", "complex", "paper,\nsimple", "paper,\ncomplex"]
    console = _console()
    console.print(f"{wording.counted(cells['n_cells'], 'cell')} on patches of {cells['patch_size']} px", style="bold")
    console.print(_table(headings, wording.tuning_rows(cells)))
