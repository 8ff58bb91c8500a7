import numpy as np
import pytest
from scipy import optimize, stats

from brainenc import InputError, evaluation
from brainenc.data import select_voxels
from brainenc.evaluation.fields import summarise_fields, summarised_voxels
from brainenc.evaluation.shared_noise import SharedNoise


@pytest.mark.parametrize("rescaled", [False, True])
def test_the_ceiling_equals_a_literal_simulation(rng, rescaled):
    measured = [2, 0.3, 0] + [1, 0.8, 0.2] * rng.standard_normal((30, 3))
    errors = rng.uniform(0.3, 0.7, (30, 3))
    expected = []
    for y, own in zip(measured.T, errors.T, strict=True):
        noise = np.mean(own**2)
        signal = rng.normal(y.mean(), np.sqrt(max(y.var(ddof=1) - noise, 0)), (5000, 30))
        data = signal + rng.normal(0, np.sqrt(noise), signal.shape)
        if rescaled:
            signal *= np.maximum((signal * data).sum(1) / (signal**2).sum(1), 0)[:, None]
        expected.append(np.median(1 - ((data - signal) ** 2).sum(1) / (data**2).sum(1)))
    np.testing.assert_allclose(evaluation.monte_carlo_ceiling(measured, errors, rescaled=rescaled), expected, atol=0.01)


def test_flat_model_rescaling_and_explainable_variance(rng):
    np.testing.assert_allclose(evaluation.flat_r2([1, 2, 3]), 12 / 14)
    measured = 1 + rng.standard_normal((20, 3))
    predicted = (measured + rng.standard_normal((20, 3))) * [3, -1, 0]
    expected = [
        1 - optimize.nnls(p[:, None], y)[1] ** 2 / (y @ y) for p, y in zip(predicted.T, measured.T, strict=True)
    ]
    np.testing.assert_allclose(evaluation.rescaled_r2(measured, predicted), expected, atol=1e-12)
    np.testing.assert_allclose(
        evaluation.percent_explainable_variance([0.7, 0.7], [0.5, 0.8], [0.9, 0.8]), [50, np.nan]
    )
    with pytest.raises(InputError, match="standard_errors has shape"):
        evaluation.monte_carlo_ceiling(measured, measured.T)


def test_sign_and_randomisation_tests(rng):
    assert evaluation.sign_test([1] * 9 + [-1, 0, np.nan], [0] * 12) == pytest.approx(22 / 1024)
    a, b = rng.standard_normal(7), 1 + rng.standard_normal(6)
    exact = stats.permutation_test((a, b), lambda a, b: abs(np.median(a) - np.median(b)), alternative="greater")
    assert evaluation.randomisation_test([*a, np.nan], b, n_shuffles=5000) == pytest.approx(exact.pvalue, abs=0.02)


def test_voxels_are_selected_as_in_the_paper():
    responses = np.array([[1, 1, -1, 1, 1, np.nan, 1]] * 2)
    reliability, rois = [5, -1, 9, 7, 1, 9, 6], list("aaaabba")
    assert select_voxels(responses, reliability).tolist() == [0, 3, 4, 6]
    assert select_voxels(responses, reliability, rois, n_best=2).tolist() == [3, 4, 6]


def test_summaries_read_the_line_at_two_degrees_and_skip_poor_voxels(rng):
    eccentricity, second = rng.uniform(3, 6, 40), np.arange(40) >= 20
    columns = {"eccentricity": eccentricity, "x": eccentricity, "sigma": 0.1 + 0.2 * eccentricity + second}
    columns |= {"n": np.tile(np.arange(20.0), 2), "coverage": np.ones(40), "coefficient_of_determination": np.ones(40)}
    columns["sigma"][:2], columns["coverage"][0], columns["coefficient_of_determination"][1] = 99, 0.8, -0.1
    noise = SharedNoise(residuals=rng.standard_normal((200, 40)))
    summary = summarise_fields(columns, summarised_voxels(columns), {"a": ~second, "b": second}, True, 0, noise)
    assert [own["sigma_at_2_degrees"]["value"] for own in summary["rois"].values()] == pytest.approx([0.5, 1.5])
    assert (summary["rois"]["a"]["n_summarised"], summary["rois"]["a"]["n"]["value"]) == (18, 10.5)
    assert summary["p_values"][0]["n"] > 0.5
