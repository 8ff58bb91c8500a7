"""How many of the scenes' objects the vocabulary knows."""

from typing import Any

from brainenc.analysis import Results
from brainenc.core.errors import counted
from brainenc.data import Dataset
from brainenc.report.drawing import Figure
from brainenc.report.terminal import indented
from brainenc.report.wording import Table

template = '<h2>Labels</h2><p>{{ words.label_lines(metrics.labels) | join(" ") }}</p>'


def draw(results: Results, dataset: Dataset) -> dict[str, Figure]:
    return draw_saved(results)


def draw_saved(results: Results) -> dict[str, Figure]:
    return {}


def terminal(metrics: dict[str, Any]) -> list[str | Table]:
    return [indented(label_lines(metrics["labels"]))]


def coverage(counts: dict[str, int]) -> str:
    return (
        f"Of {counted(counts['n_objects'], 'object')} in {counted(counts['n_scenes'], 'scene')}, "
        f"{counts['n_unknown']:,} are outside the vocabulary; {counted(counts['n_empty'], 'scene has', 'scenes have')} "
        "no known object."
    )


def label_lines(labels: dict[str, Any]) -> list[str]:
    lines = [f"The vocabulary has {counted(labels['vocabulary_size'], 'label')}."]
    return lines + [f"{name.capitalize()}: {coverage(labels[name])}" for name in ("training", "test") if labels[name]]
