"""A paper's figures, each beside what a comparison measured of the same thing."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from brainenc.analysis.comparison import Run
from brainenc.core.errors import one_of
from brainenc.decoding import identification_error

MEASURES = (
    "identification_accuracy",
    "identification_error",
    "mean_above",
    "share_above",
    "median_improvement",
    "share_won_above",
    "share_won_below",
    "win_ratio",
    "explainable_variance",
)


def beside(figure: Mapping[str, Any], summary: dict[str, Any], runs: Mapping[str, Run]) -> dict[str, Any] | None:
    """Add the measured value to a paper's `figure`.

    That has a `measure`, a `model`, the paper's `value`, and any `roi`, `rival` or `set_size`. Returns it with what was
    `measured`, NaN if nothing could be, or None if one of its models did not run.
    """
    measure = one_of("measure", figure["measure"], MEASURES)
    name = figure["model"]
    roi = figure.get("roi")
    if name not in runs or figure.get("rival", name) not in runs:
        return None

    def region(summaries: dict[str, Any]) -> dict[str, Any]:
        return summaries["overall"] if roi is None else summaries["rois"].get(roi, {})

    found: dict[str, Any] = {"measured": math.nan}
    if measure.startswith("identification"):
        if (outcome := runs[name].identification) is not None and summary["identification"] is not None:
            size = min(figure["set_size"], outcome.set_size)
            rivals = outcome.n_rivals[summary["identification"]["rule"]]
            error = float(identification_error(rivals, outcome.n_distractors, size)[0])
            found = {"measured": 100 * (error if measure.endswith("error") else 1 - error), "measured_set_size": size}
    elif measure == "explainable_variance":
        found["measured"] = region(runs[name].metrics).get("percent_explainable_variance", {}).get("median")
    else:
        pairs = [pair for pair in summary["pairs"] if (pair["run"], pair["rival"]) == (name, figure.get("rival"))]
        value = region(pairs[0] if pairs else summary["runs"][name]).get(measure, math.nan)
        if isinstance(value, dict):
            value = value["value"]
        found["measured"] = value * (100 if "share" in measure else 1)
    return dict(figure) | found | {"measured": float(np.float64(found["measured"]))}
