"""The analyses that an experiment's config can name. Each takes the `Experiment` and its own keys."""

import inspect
from collections.abc import Callable
from typing import Any

from brainenc.core.errors import InputError, one_of, warn
from brainenc.papers import guclu2014, kay2013, vu2011
from brainenc.papers.experiment import Experiment, ModelLeftOutError
from brainenc.report.pages.comparison import Finding

ANALYSES: dict[str, Callable[..., Finding]] = {
    "wavelets": guclu2014.wavelets,
    "gratings": guclu2014.gratings,
    "shifts": guclu2014.shifts,
    "layers": guclu2014.layers,
    "histograms": vu2011.histograms,
    "one_voxel": vu2011.one_voxel,
    "median_responses": kay2013.median_responses,
    "explainable_variance": kay2013.explainable_variance,
    "objects": kay2013.objects,
    "parameters": kay2013.parameters,
    "surround": kay2013.surround,
    "natural_patches": kay2013.natural_patches,
}


def checked_analyses(plan: object) -> dict[str, dict[str, Any]]:
    """Check each analysis's keys, before any long work. One that is set to null is left out."""
    if not isinstance(plan, dict | None):
        raise InputError(f"experiment.analyses must give each analysis its keys; got {plan!r:.60}")
    chosen = {name: keys for name, keys in (plan or {}).items() if keys is not None}
    for name, keys in chosen.items():
        try:
            inspect.signature(ANALYSES[one_of("each of experiment.analyses", name, ANALYSES)]).bind(None, **keys)
        except TypeError as error:
            raise InputError(f"experiment.analyses.{name}: {error}") from error
    return chosen


def run_analyses(experiment: Experiment, plan: dict[str, dict[str, Any]]) -> dict[str, Finding]:
    """Run the paper's further analyses. They come after the fits, so one that cannot be done only draws a warning."""
    findings = {}
    for name, keys in plan.items():
        try:
            findings[name] = ANALYSES[name](experiment, **keys)
        except ModelLeftOutError:
            continue
        except InputError as error:
            warn(f"the analysis {name} is left out: {error}")
    return findings
