"""Sentences about data: what was read, and what a GLM found."""

from typing import Any

from brainenc.core.errors import first_few
from brainenc.report.wording import counted, number

SIMULATED = "The responses are simulated."
ROI_HEADINGS = ["ROI", "voxels", "NaN or inf", "constant"]


def inspection_rows(summary: dict[str, Any]) -> list[list[str]]:
    """A row for each property, with a column for each set."""

    def span(extremes: list[float] | None) -> str:
        return "none finite" if extremes is None else f"{extremes[0]:.4g} to {extremes[1]:.4g}"

    def cells(own: dict[str, Any]) -> dict[str, str]:
        fewest, most = own["repeats"]
        return {
            "stimuli": " x ".join(f"{side:,}" for side in own["stimuli_shape"]) + " labels" * bool(own["n_labels"]),
            "their values": span(own["stimulus_range"]),
            "distinct stimuli": f"{own['n_distinct']:,}",
            "trials of each": f"{fewest}" if fewest == most else f"{fewest} to {most}",
            "responses": " x ".join(f"{side:,}" for side in own["responses_shape"]),
            "their range": span(own["response_range"]),
        }

    columns = [cells(own) for own in summary["sets"].values()]
    return [[name, *(own[name] for own in columns)] for name in columns[0]]


def roi_rows(summary: dict[str, Any]) -> list[list[str]]:
    return [[name, *(f"{count:,}" for count in own.values())] for name, own in summary["rois"].items()]


def inspection_lines(summary: dict[str, Any]) -> list[str]:
    lines = [] if "test" in summary["sets"] else ["There is no test set, so scores will come from cross-validation."]
    if summary["tr"]:
        lines.append(f"The rows are a time series, {summary['tr']:g} s apart.")
    if summary["n_groups"]:
        lines.append(f"Validation keeps {counted(summary['n_groups'], 'group')} of training trials whole.")
    ceiling = summary["ceiling_from"]
    place = summary["geometry"]
    degrees = summary["field_of_view"]
    lines.append(f"The noise ceiling comes from {ceiling}." if ceiling else "There will be no noise ceiling.")
    lines.append(
        f"The voxels lie in {place}." if place else "The voxels' places are unknown, so there will be no maps."
    )
    return lines + ([f"The stimuli span {degrees:g}°."] if degrees else [])


def inspection_problems(summary: dict[str, Any]) -> list[str]:
    """Rows and columns are counted from 0."""
    lists = {
        "Voxels with NaN or inf, which will not be scored": summary["broken_voxels"],
        "Constant voxels, which will not be scored": summary["constant_voxels"],
    }
    for name, own in summary["sets"].items():
        lists[f"{name.capitalize()} stimuli with NaN or inf, which stop a fit"] = own["broken_stimuli"]
        lists[f"Uniform {name} stimuli"] = own["uniform_stimuli"]
    lines = [f"{what}: {len(places):,} (number {first_few(places)})." for what, places in lists.items() if places]
    if shared := summary["n_trials_with_test_stimuli"]:
        lines.append(f"Training trials that show a test stimulus, which will be left out: {shared:,}.")
    return lines


def betas_lines(metrics: dict[str, Any]) -> list[str]:
    hrf = {"fitted": "an HRF fitted to each voxel", "canonical": "the canonical HRF", "given": "the given HRF"}
    lines = [SIMULATED] * metrics["simulated"] + [
        f"{counted(metrics['n_stimuli'], 'amplitude')} for each of {counted(metrics['n_voxels'], 'voxel')}, in "
        f"{metrics['unit']}, under {hrf[metrics['hrf']]}.",
        f"They come from {counted(metrics['n_events'], 'event')} in {counted(metrics['n_runs'], 'run')} "
        f"({metrics['n_volumes']:,} volumes of {metrics['tr']:g} s). The noise's median AR(1) coefficient is "
        f"{number(metrics['median_rho'], 2)}.",
    ]
    if left_out := metrics["left_out"]:
        lines.append(
            f"Left-out runs are predicted with a coefficient of determination above {left_out['threshold']} in "
            f"{counted(left_out['n_above'], 'voxel')}; the best is {number(left_out['best'])}."
            + f" Their median response peaks {left_out['median_time_to_peak']:g} s after the onset."
            * bool(left_out["n_above"])
        )
    lines.append(
        f"{counted(metrics['n_with_errors'], 'stimulus has', 'stimuli have')} bootstrap errors, which need two runs."
    )
    if undetermined := metrics.get("n_undetermined"):
        lines.append(
            f"The design cannot determine {counted(undetermined, 'amplitude')}: NaN, and left out by data=betas."
        )
    if unfinished := metrics["n_fitted"] - metrics["n_converged"]:
        lines.append(f"The HRF had not come to rest in {counted(unfinished, 'voxel')}; see converged in voxels.tsv.")
    if others := metrics["other_conditions"]:
        lines.append(f"Conditions without an image, which data=betas leaves out: {first_few(others)}.")
    return lines
