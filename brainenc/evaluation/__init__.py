"""Scores, noise ceilings and statistics."""

from brainenc.evaluation.algonauts import algonauts_score
from brainenc.evaluation.bands import band_shares, partition_variance
from brainenc.evaluation.ceilings import noise_ceiling
from brainenc.evaluation.comparison import randomisation_test, sign_test
from brainenc.evaluation.diagnostics import Diagnostic, Fold, ScoredModel
from brainenc.evaluation.explainable import flat_r2, monte_carlo_ceiling, percent_explainable_variance, rescaled_r2
from brainenc.evaluation.fields import value_at_eccentricity
from brainenc.evaluation.repeats import average_repeats
from brainenc.evaluation.residuals import ResidualTrends, residual_trends
from brainenc.evaluation.scores import (
    coefficient_of_determination,
    pearson_r,
    r2_relative_to_zero,
    squared_correlation,
)
from brainenc.evaluation.statistics import bootstrap_error, correlation_p_values, fdr_q_values

__all__ = [
    "Diagnostic",
    "Fold",
    "ResidualTrends",
    "ScoredModel",
    "algonauts_score",
    "average_repeats",
    "band_shares",
    "bootstrap_error",
    "coefficient_of_determination",
    "correlation_p_values",
    "fdr_q_values",
    "flat_r2",
    "monte_carlo_ceiling",
    "noise_ceiling",
    "partition_variance",
    "pearson_r",
    "percent_explainable_variance",
    "r2_relative_to_zero",
    "randomisation_test",
    "rescaled_r2",
    "residual_trends",
    "sign_test",
    "squared_correlation",
    "value_at_eccentricity",
]
