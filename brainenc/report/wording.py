"""The words that several pages and the terminal share. A table is its headings and its rows."""

import math
from typing import Any

from brainenc.core.errors import counted
from brainenc.data.dataset import UNITS

RULE_NAMES = {"correlation": "pattern correlation", "variance_weighted": "variance-weighted distance"}
SCORE_NAMES = {
    "pearson_r": "Pearson r",
    "squared_correlation": "squared correlation",
    "coefficient_of_determination": "coefficient of determination",
    "r2_relative_to_zero": "R² relative to zero",
    "normalised_r": "normalised r",
    "normalised_variance": "normalised explained variance",
}
Table = tuple[list[str], list[list[str]]]


def word_of(metrics: dict[str, Any]) -> str:
    """Give the word for a column of the responses: "voxel", or the data set's other `unit`, such as "neuron"."""
    unit = metrics.get("unit")  # that of `betas` is the amplitudes' own
    return unit if unit in UNITS else "voxel"


def with_article(word: str) -> str:
    return f"an {word}" if word[0] in "aeiou" else f"a {word}"


def titled(text: str, metrics: dict[str, Any]) -> str:
    return f"{text} (simulated {word_of(metrics)}s)" if metrics["simulated"] else text


def number(value: float, digits: int = 3) -> str:
    return f"{value:.{digits}f}" if math.isfinite(value) else "n/a"


def with_error(statistic: dict[str, float], key: str = "mean", digits: int = 3) -> str:
    error = statistic["standard_error"]
    return number(statistic[key], digits) + (f" ± {number(error, digits)}" if math.isfinite(error) else "")


def with_interval(value: float, low: float, high: float, digits: int = 3) -> str:
    return number(value, digits) + (f" [{number(low, digits)}, {number(high, digits)}]" if math.isfinite(low) else "")


def pooled(statistic: dict[str, float]) -> str:
    """Write a region's normalised score or its ceiling, with its 95 % interval."""
    return with_interval(statistic["mean"], statistic.get("low", math.nan), statistic.get("high", math.nan), 2)


def design(metrics: dict[str, Any]) -> str:
    """Say what was fitted, and what it was scored on."""
    data = metrics["data"]
    evaluation = metrics["evaluation"]

    def stimuli(role: str) -> str:
        n_stimuli = data[f"n_{role}_stimuli"]
        n_trials = data[f"n_{role}_trials"]
        return counted(n_stimuli, "stimulus", "stimuli") + (f" ({n_trials:,} trials)" if n_trials > n_stimuli else "")

    scheme = f"by grouped {evaluation['n_folds']}-fold cross-validation"
    if evaluation.get("folds_follow_time"):
        scheme = (
            f"by {evaluation['n_folds']}-fold cross-validation on stimuli that were shown together, not on whole runs"
        )
    if evaluation["n_folds"] is None:
        scheme = f"on a test set of {stimuli('scored')}"
    averaged = ", repeats averaged" if data["n_scored_trials"] > data["n_scored_stimuli"] else ""
    voxels = counted(data["n_voxels"], word_of(metrics))
    return f"{voxels}, fitted on {stimuli('training')} and scored {scheme}{averaged}."


def nothing_predicted(metrics: dict[str, Any]) -> list[str]:
    """Name the likely causes, if neither a voxel nor the mean of all is predicted significantly."""
    overall = metrics["overall"]
    r = overall["pearson_r"]
    if overall["n_significant"] or (r["mean"] or 0) > 2 * (r["standard_error"] or math.inf):
        return []
    return [
        f"This fit predicts nothing: no {word_of(metrics)} is significant. Likely causes are stimuli and responses in "
        "different orders, onsets or a tr that are wrong or in other units, a mask outside the visual cortex, or too "
        "few stimuli. brainenc inspect shows how the data were read."
    ]


def regions(metrics: dict[str, Any], word: str) -> list[tuple[str, dict[str, Any]]]:
    """List each ROI's summary, then that of all voxels unless it would repeat the only ROI's."""
    rows = list(metrics["rois"].items())
    return rows if len(rows) == 1 else [*rows, (f"all {word}s", metrics["overall"])]


def p_value(value: float) -> str:
    return "< 1e-300" if value < 1e-300 else f"{value:.0e}" if value < 0.001 else number(value)


def identification_lines(summary: dict[str, Any] | None, word: str) -> list[str]:
    if summary is None:
        return [
            f"No identification: it needs a usable {word}, and two held-out stimuli together or further candidates."
        ]
    patterns = counted(summary["n_patterns"], "pattern")
    if "stretch" in summary:
        patterns = f"{summary['n_patterns']:,} stretches of {summary['stretch']} volumes"
    lines = [
        f"Identification of {patterns} among {summary['set_size']:,} candidates, "
        f"from {counted(summary['n_voxels'], word)} (chance {100 * summary['chance']:.2g} %):"
    ]
    for rule, result in summary["rules"].items():
        error = f" ± {100 * result['standard_error']:.1f}" if math.isfinite(result["standard_error"]) else ""
        lines.append(f"{100 * result['accuracy']:.1f}{error} % by {RULE_NAMES[rule]}")
    return lines
