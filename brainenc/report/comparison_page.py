"""The page of `brainenc compare`, and of an experiment."""

from typing import Any

from brainenc.analysis.comparison import Comparison
from brainenc.report import comparison_wording
from brainenc.report.page import mark_simulated, render


def render_comparison(comparison: Comparison, metrics: dict[str, Any], config: str) -> str:
    from brainenc.report import comparison_figures

    drawn = {"scatters": comparison_figures.scatters(comparison.scores, metrics)}
    drawn["above"] = comparison_figures.above_threshold(metrics)
    if metrics["identification"] is not None:
        drawn["identification"] = comparison_figures.identification_bands(metrics["identification"])
    if metrics["simulated"]:
        mark_simulated(drawn)
    title = comparison_wording.title(metrics)
    return render("comparison.html", drawn, title=title, metrics=metrics, config=config, words=comparison_wording)
