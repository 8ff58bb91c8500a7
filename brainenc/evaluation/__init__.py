"""Scores, noise ceilings and statistics."""

from brainenc.evaluation.repeats import average_repeats, noise_ceiling
from brainenc.evaluation.scores import (
    coefficient_of_determination,
    pearson_r,
    r2_relative_to_zero,
    squared_correlation,
)
from brainenc.evaluation.statistics import bootstrap_error, correlation_p_values, fdr_q_values

__all__ = [
    "average_repeats",
    "bootstrap_error",
    "coefficient_of_determination",
    "correlation_p_values",
    "fdr_q_values",
    "noise_ceiling",
    "pearson_r",
    "r2_relative_to_zero",
    "squared_correlation",
]
