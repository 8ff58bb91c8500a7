import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import r2_score

from brainenc import InputError, evaluation

SCORES = [
    evaluation.pearson_r,
    evaluation.squared_correlation,
    evaluation.coefficient_of_determination,
    evaluation.r2_relative_to_zero,
]


def test_scores_match_their_definitions(rng):
    y = rng.standard_normal((40, 5)) + 3
    prediction = 0.5 * y + rng.standard_normal((40, 5))
    r = stats.pearsonr(y, prediction)
    expected = [
        r.statistic,
        r.statistic**2,
        r2_score(y, prediction, multioutput="raw_values"),
        r2_score(np.vstack([y, -y]), np.vstack([prediction, -prediction]), multioutput="raw_values"),  # mean zero
    ]
    for score, values in zip(SCORES, expected, strict=True):
        np.testing.assert_allclose(score(y, prediction), values)
    one_sided = stats.pearsonr(y, prediction, alternative="greater").pvalue
    np.testing.assert_allclose(evaluation.correlation_p_values(r.statistic, 40), one_sided)


@pytest.mark.parametrize("score", SCORES)
def test_what_cannot_be_scored_is_nan(rng, score):
    y, prediction = rng.standard_normal((2, 7, 6))
    y[:, 0], y[:, 1], y[2, 2], y[3, 3], prediction[1, 4] = 0, 0.1, np.nan, np.inf, np.inf
    assert score(y, prediction).isnan().tolist() == [True] * 5 + [False]
    with pytest.raises(InputError, match=r"\(7, 6\).*\(7, 1\)"):
        score(y, prediction[:, :1])


def test_q_values_by_hand_with_an_untested_voxel():
    q = evaluation.fdr_q_values([0.01, np.nan, 0.04, 0.03, 0.5])
    np.testing.assert_allclose(q, [0.04, np.nan, 0.16 / 3, 0.16 / 3, 0.5])
    p = np.random.default_rng(0).uniform(size=300).round(2) ** 3  # with ties and zeros
    np.testing.assert_allclose(evaluation.fdr_q_values(p), stats.false_discovery_control(p))


def test_bootstrap_error_is_the_standard_error_of_the_mean(rng, small_chunks):
    values = rng.exponential(size=400)
    assert evaluation.bootstrap_error(np.append(values, np.nan)) == pytest.approx(stats.sem(values), rel=0.07)
    assert np.isnan(evaluation.bootstrap_error([1.0]))


def test_noise_ceiling_is_what_the_true_signal_scores(rng):
    repeats = np.repeat(np.arange(4000), rng.integers(1, 6, 4000))
    signal = rng.standard_normal((4000, 3)) * [0.4, 1, 3]
    trials = signal[repeats] + 10 + rng.standard_normal((len(repeats), 3))
    reached = r2_score(evaluation.average_repeats(trials, repeats), signal + 10, multioutput="raw_values")
    np.testing.assert_allclose(evaluation.noise_ceiling(trials, repeats), reached, atol=0.025)


def test_averages_come_in_order_of_first_appearance():
    trials = np.array([[1, 0.1, np.nan], [2, 0.1, 4], [3, 0.1, 1], [8, 0.1, 1]])
    averages = evaluation.average_repeats(trials, ["z", "a", "z", "z"])
    np.testing.assert_array_equal(averages, [[4, 0.1, np.nan], [2, 0.1, 4]])


def test_noise_ceiling_needs_repeats(rng):
    with pytest.raises(InputError, match="needs repeats"):
        evaluation.noise_ceiling(rng.standard_normal((5, 2)), np.arange(5))
