"""One width of the haemodynamic response for all voxels, from those that are predicted best.

Under a moving bar a wide response looks like a wide field, so a wrong width biases every size. One voxel can hardly
tell the two apart, but several together can (Dumoulin and Wandell 2008 fit their HRF in the same way).
"""

import math
from dataclasses import replace

from torch import Tensor

from brainenc.solvers.fields.cascade import Frames
from brainenc.solvers.fields.fit import FieldFits, FieldProblem
from brainenc.solvers.progress import silent

MOST_VOXELS = 24
WELL_PREDICTED = 0.3  # the share of variance
LOG_STEP = 0.18  # between the widths that are tried
MOST_STEPS = 3  # in either direction
CLEAR_GAIN = 25  # in twice the log likelihood


def stretched(problem: FieldProblem, stretch: float) -> FieldProblem:
    haemodynamics = replace(problem.cascade.haemodynamics, stretch=stretch)
    return replace(problem, cascade=replace(problem.cascade, haemodynamics=haemodynamics))


def best_stretch(problem: FieldProblem, frames: Frames, responses: Tensor, fits: FieldFits) -> float:
    """Find the width as a factor on the canonical one, given the `fits` under that. It is 1 unless it clearly gains."""
    explained = 1 - fits.squared_error / (responses - responses.mean(0)).square().sum(0)
    best = explained.nan_to_num(0).topk(min(MOST_VOXELS, len(explained))).indices
    best = best[explained[best] > WELL_PREDICTED]
    if not len(best):
        return 1.0
    floor = 1e-6 * responses[:, best].square().sum(0)  # below it lies the search's own tolerance
    deviances = {0: float((fits.squared_error[best] + floor).log().sum())}

    def deviance(step: int) -> float:
        if step not in deviances:
            trial = stretched(problem, math.exp(step * LOG_STEP))
            refitted = trial.solve(frames, responses[:, best], fits.parameters[best], silent)
            deviances[step] = float((refitted.squared_error + floor).log().sum())
        return deviances[step]

    # Walk downhill on a grid of log widths.
    step = 0
    while abs(step) < MOST_STEPS and (lowest := min((step, step - 1, step + 1), key=deviance)) != step:
        step = lowest
    # The vertex of the parabola through the three lowest.
    before, at, after = map(deviance, (step - 1, step, step + 1))
    curvature = before - 2 * at + after
    offset = max(-1, min(1, (before - after) / (2 * curvature))) if curvature > 0 else 0
    gain = deviances[0] - at + curvature * offset**2 / 2
    return math.exp((step + offset) * LOG_STEP) if len(responses) * gain > CLEAR_GAIN else 1.0
