"""The sentences on object labels and scene categories that the page and the terminal share."""

import math
from typing import Any

from brainenc.report.wording import counted, number


def p_value(value: float) -> str:
    if math.isnan(value):
        return "no valid test"
    return f"p = {value:.0e}" if value < 0.001 else f"p = {number(value)}"


def coverage(counts: dict[str, int]) -> str:
    return (
        f"Of {counted(counts['n_objects'], 'object')} in {counted(counts['n_scenes'], 'scene')}, "
        f"{counts['n_unknown']:,} are outside the vocabulary; {counted(counts['n_empty'], 'scene has', 'scenes have')} "
        "no known object."
    )


def label_lines(labels: dict[str, Any]) -> list[str]:
    lines = [f"The vocabulary has {counted(labels['vocabulary_size'], 'label')}."]
    return lines + [f"{name.capitalize()}: {coverage(labels[name])}" for name in ("training", "test") if labels[name]]


def null_line(null: dict[str, Any]) -> str:
    return (
        f"Null categories give a mean r of {number(null['pearson_r']['mean'])} and "
        f"{counted(null['n_significant'], 'significant voxel')}. The real ones are better in {null['n_better']:,} of "
        f"the {null['n_compared']:,} that either predicts (difference in mean r: {p_value(null['p_value'])})."
    )


def decoding_lines(decoding: dict[str, Any]) -> list[str]:
    if not decoding["n_voxels"]:
        return [f"No decoding: no voxel is predicted at p < {decoding['p_value']:g} within the training set."]

    def result(own: dict[str, float], level: str) -> str:
        share = number(100 * own["share_above"], 0)
        return f"{number(own['median'], 2)}, above {level} in {share} % ({p_value(own['p_value'])})"

    accuracy = decoding["accuracy"]
    ratios = decoding["likelihood_ratios"]
    threshold = number(accuracy["threshold"], 2)
    blind = number(accuracy["without_voxels"], 2)
    scenes = counted(decoding["n_scenes"], "held-out scene")
    voxels = counted(decoding["n_voxels"], "voxel")
    untestable = (
        "similar scenes follow each other, so drift could pass for decoding; give runs as groups, or a test set"
    )
    return [
        f"Decoding of {scenes} from {voxels}, as medians over scenes:",
        f"categories, r: {result(accuracy, threshold)}; without voxels {blind}",
        f"objects, likelihood ratio over uniform: {result(ratios['uniform'], '1')}",
        f"objects, likelihood ratio over their frequencies: {result(ratios['frequency'], '1')}",
        *[untestable] * (not decoding["is_testable"]),
    ]


def search_line(metrics: dict[str, Any]) -> str:
    settings = counted(len(metrics["n_categories"]) * len(metrics["vocabulary_sizes"]), "setting")
    if (best := metrics["best"]) is None:
        return f"None of {settings} predicts a voxel of every subject."
    counts = ", ".join(f"{own['at_peak']:,} of {own['n_voxels']:,}" for own in metrics["subjects"].values())
    return (
        f"The best of {settings} has {best['n_categories']} categories and {best['vocabulary_size']} objects. On a "
        f"held-out tenth of the training scenes it predicts {counts} {'simulated ' * metrics['simulated']}voxels at "
        f"p < {metrics['p_value']:g}."
    )
