import numpy as np
import pytest

from brainenc.evaluation import residual_trends


def test_the_curves_are_weighted_local_lines(rng):
    fitted = rng.gamma(2, size=(101, 2))
    responses = np.sqrt(fitted) + 0.1 * rng.standard_normal(fitted.shape)
    trends = residual_trends(responses, fitted)
    x, residuals = (fitted - fitted.mean(0))[:, 1] / fitted[:, 1].std(), (responses - fitted)[:, 1]
    for at, value in zip(trends.at[:, 1].tolist(), trends.curves[:, 1].tolist(), strict=True):
        distances = np.abs(x - at)
        weights = (1 - np.minimum(distances / np.sort(distances)[49], 1) ** 3) ** 3
        assert value == pytest.approx(np.polyval(np.polyfit(x, residuals / residuals.std(), 1, w=weights**0.5), at))


def test_a_bend_counts_but_a_slope_does_not_and_a_flat_fit_has_none(rng):
    x, noise = rng.standard_normal((2, 2000))
    responses = np.stack([1.5 * x + noise, x + 0.5 * x**2 + noise, noise], 1)
    straight, bent, flat = residual_trends(responses, np.stack([x, x, np.full(2000, 0.1)], 1)).curvature.tolist()
    assert straight < 0.05 < 0.3 < bent
    assert np.isnan(flat)
