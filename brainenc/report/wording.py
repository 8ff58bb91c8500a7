"""The sentences and table rows that the page and the terminal share."""

import math
from typing import Any

RULE_NAMES = {"correlation": "pattern correlation", "variance_weighted": "variance-weighted distance"}
SCORE_NAMES = {
    "pearson_r": "Pearson r",
    "squared_correlation": "squared correlation",
    "coefficient_of_determination": "coefficient of determination",
    "r2_relative_to_zero": "R² relative to zero",
}
BEFORE_AND_AFTER = ("Pearson r", "coefficient of determination", "significant voxels")
EXPLAINABLE = {
    "flat_r2": "flat model",
    "r2_relative_to_zero": "this model",
    "monte_carlo_ceiling": "ceiling",
    "percent_explainable_variance": "explainable variance",
}
FIELD_ERRORS = {
    "refits": "It covers the spread among voxels, and the change when a fold is left out.",
    "residuals": "It covers the spread among voxels, and is widened for the noise that they share.",
    None: "There are no errors or tests here: they need held-out responses, to tell how much noise the voxels share.",
}
# Simple and complex cells in Güçlü and van Gerven (2014), as printed there.
PUBLISHED_WIDTHS = {
    "phase": ("50.0", "158.1"),
    "location": ("3.70", "5.86"),
    "orientation": ("21.8", "22.9"),
    "frequency": ("0.52", "0.54"),
}


def number(value: float, digits: int = 3) -> str:
    return f"{value:.{digits}f}" if math.isfinite(value) else "n/a"


def with_error(statistic: dict[str, float], key: str = "mean", digits: int = 3) -> str:
    error = statistic["standard_error"]
    return number(statistic[key], digits) + (f" ± {number(error, digits)}" if math.isfinite(error) else "")


def counted(count: int, singular: str, plural: str | None = None) -> str:
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def title(metrics: dict[str, Any]) -> str:
    return f"{model_name(metrics['model'])} on {metrics['data']['name']}" + " (simulated voxels)" * metrics["simulated"]


def model_name(model: dict[str, Any]) -> str:
    return f"{_class_name(model['features'])} + {_class_name(model['head'])}"


def _class_name(module: dict[str, Any]) -> str:
    name = module.get("class") or module["user_class"]
    return f"Delayed {_class_name(module['parts']['features'])}" if module.get("class") == "Delayed" else name


def algonauts(metrics: dict[str, Any]) -> str:
    return f"The Algonauts score, the mean over this subject's vertices, is {number(metrics['algonauts_score'], 2)}."


def design(metrics: dict[str, Any]) -> str:
    """What was fitted, and what it was scored on."""
    data = metrics["data"]
    evaluation = metrics["evaluation"]

    def stimuli(role: str) -> str:
        n_stimuli = data[f"n_{role}_stimuli"]
        n_trials = data[f"n_{role}_trials"]
        return counted(n_stimuli, "stimulus", "stimuli") + (f" ({n_trials:,} trials)" if n_trials > n_stimuli else "")

    scheme = f"by grouped {evaluation['n_folds']}-fold cross-validation"
    if evaluation["n_folds"] is None:
        scheme = f"on a test set of {stimuli('scored')}"
    averaged = ", repeats averaged" if data["n_scored_trials"] > data["n_scored_stimuli"] else ""
    return f"{counted(data['n_voxels'], 'voxel')}, fitted on {stimuli('training')} and scored {scheme}{averaged}."


def regions(metrics: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    """Each ROI's summary, then that of all voxels unless it would repeat the only ROI's."""
    rows = list(metrics["rois"].items())
    return rows if len(rows) == 1 else [*rows, ("all voxels", metrics["overall"])]


def explainable_rows(metrics: dict[str, Any]) -> list[list[str]]:
    """Each region's name, and the medians of `EXPLAINABLE` in percent."""
    return [
        [name, *(number(summary[key]["median"] * (1 if "percent" in key else 100), 1) for key in EXPLAINABLE)]
        for name, summary in regions(metrics)
    ]


def fields_lead(fields: dict[str, Any]) -> str:
    overall = fields["overall"]
    kept = counted(overall["n_summarised"], "voxel")
    text = f"Summarised: {kept} with a held-out coefficient of determination above 0"
    if "n_converged" not in overall:
        return f"{text} and a field smaller than the largest candidate."
    converged = f"The fit converged for {overall['n_converged']:,} of {counted(overall['n_fitted'], 'voxel')}."
    limited = f"; {overall['n_at_bound']:,} of them have a parameter on a limit" if overall["n_at_bound"] else ""
    return f"{converged} {text} and 90 % of their receptive field within the stimuli{limited}."


def field_headings(fields: dict[str, Any]) -> list[str]:
    names = [name.replace("_at_2_degrees", " at 2°").replace("delay", "delay (s)") for name in fields["parameters"]]
    return ["voxels", *names]


def field_rows(fields: dict[str, Any]) -> list[list[str]]:
    """Each region's name, and the columns of `field_headings`."""
    return [
        [name, f"{own['n_summarised']:,}", *(with_error(own[key], "value") for key in fields["parameters"])]
        for name, own in regions(fields)
    ]


def sparsity(summary: dict[str, Any]) -> str:
    if not summary["n_with_terms"]:
        return "No voxel's model uses any feature."
    return (
        f"The models of {counted(summary['n_with_terms'], 'voxel')} use features: a median of "
        f"{summary['median_terms']:g}, and at most {summary['most_terms']:,}. The others predict their mean."
    )


def band_part(column: str) -> str:
    """A column such as "unique_a" or "shared_a+b" in words."""
    kind, _, names = column.partition("_")
    words = {"share": names, "unique": f"unique to {names}", "shared": f"shared: {names}" if names else "shared"}
    return words[kind]


def band_rows(bands: dict[str, Any], summaries: list[tuple[str, dict[str, Any]]]) -> list[list[str]]:
    """A row for each share, part and penalty, with a column for each region."""
    labels = {f"share_{name}": f"share of {name}" for name in bands["names"]}
    labels |= {key: band_part(key) for key in bands["parts"]}
    rows = [[label, *(with_error(own[key], digits=4) for _, own in summaries)] for key, label in labels.items()]
    for name in bands["names"]:
        rows.append([f"penalty of {name}", *(f"{own[f'penalty_{name}']['median']:.3g}" for _, own in summaries)])
    return rows


def finetuning_verdict(record: dict[str, Any]) -> str:
    text = f"Fine-tuning kept the starting model: {record['reason']}."
    if record["improved"]:
        text = (
            f"Fine-tuning beat the starting model on the validation stimuli, most of all at step {record['best_step']}."
        )
    if record["n_subjects"] > 1:
        text += f" {record['n_subjects']} subjects share the features."
    if record["n_folds_improved"] is not None:
        text += (
            f" The scores come from tuning each fold anew, which changed {counted(record['n_folds_improved'], 'fold')}."
        )
    return text


def before_and_after_rows(metrics: dict[str, Any]) -> list[list[str]]:
    """Each region's name, and the columns of `BEFORE_AND_AFTER`."""
    rows = []
    for (name, after), (_, before) in zip(regions(metrics), regions(metrics["finetuning"]["before"]), strict=True):
        scores = ("pearson_r", "coefficient_of_determination")
        means = [f"{number(before[score]['mean'])} → {number(after[score]['mean'])}" for score in scores]
        rows.append([name, *means, f"{before['n_significant']:,} → {after['n_significant']:,}"])
    return rows


def identification_lead(summary: dict[str, Any] | None) -> str:
    if summary is None:
        return ""
    accuracy = next(iter(summary["rules"].values()))["accuracy"]
    return (
        f"The seen stimulus is identified among {summary['set_size']:,} for {100 * accuracy:.0f} % of the patterns "
        f"(chance {100 * summary['chance']:.2g} %)."
    )


def p_value(value: float) -> str:
    return "< 1e-300" if value < 1e-300 else f"{value:.0e}" if value < 0.001 else number(value)


def identification_lines(summary: dict[str, Any] | None) -> list[str]:
    if summary is None:
        return ["No identification: it needs a usable voxel, and two held-out stimuli together or further candidates."]
    lines = [
        f"Identification of {counted(summary['n_patterns'], 'pattern')} among {summary['set_size']:,} candidates, "
        f"from {counted(summary['n_voxels'], 'voxel')} (chance {100 * summary['chance']:.2g} %):"
    ]
    for rule, result in summary["rules"].items():
        error = f" ± {100 * result['standard_error']:.1f}" if math.isfinite(result["standard_error"]) else ""
        lines.append(f"{100 * result['accuracy']:.1f}{error} % by {RULE_NAMES[rule]}")
    return lines


def tuning_rows(cells: dict[str, Any]) -> list[list[str]]:
    """Each property's name, its simple and complex tuning widths, and the paper's."""
    rows = []
    for name, widths in cells["tuning_widths"].items():
        published = PUBLISHED_WIDTHS[name]
        digits = len(published[0].partition(".")[2])
        measured = [
            "flat" if math.isinf(widths[kind]) else number(widths[kind], digits) for kind in ("simple", "complex")
        ]
        rows.append([f"{name} ({widths['unit']})", *measured, *published])
    return rows
