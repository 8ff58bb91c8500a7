import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import r2_score

from brainenc import BrainencWarning, EncodingModel, InputError, analyse
from brainenc.data import Dataset
from brainenc.features import Precomputed
from brainenc.heads import Ridge
from tests.oracles import linear_problem, ridge_predictions


def run(dataset, alphas=None, **options):
    return analyse(EncodingModel(Precomputed(), Ridge(alphas)), dataset, **options)


def test_test_set_scores_and_roi_summaries(rng):
    x, y = linear_problem(rng, 100, 5)
    trials = np.tile(np.arange(70, 100), 2)
    repeated = y[trials] + rng.standard_normal((60, 6))
    results = run(Dataset(x[:70], y[:70], x[trials], repeated, rois=[10, 2, 2, 10, 10, 2]), alphas=3)
    measured, predicted = (repeated[:30] + repeated[30:]) / 2, ridge_predictions(x[:70], y[:70], 3, x[70:])
    expected = stats.pearsonr(measured, predicted, alternative="greater")
    np.testing.assert_allclose(results.voxels["pearson_r"], expected.statistic)
    np.testing.assert_allclose(results.voxels["p_value"], expected.pvalue)
    assert list(results.metrics["rois"]) == ["2", "10"]
    summary = results.metrics["rois"]["10"]
    assert summary["pearson_r"]["mean"] == pytest.approx(expected.statistic[[0, 3, 4]].mean())
    assert summary["coefficient_of_determination"]["mean"] == pytest.approx(
        r2_score(measured[:, [0, 3, 4]], predicted[:, [0, 3, 4]])
    )
    assert summary["n_significant"] == (stats.false_discovery_control(expected.pvalue)[[0, 3, 4]] <= 0.05).sum()
    assert "noise_ceiling" in summary


@pytest.mark.filterwarnings("ignore:the test responses")
def test_test_responses_do_not_reach_the_model(rng):
    x, y = linear_problem(rng, 60, 5)
    models = [run(Dataset(x[:40], y[:40], x[40:] * k, y[40:] * k)).model for k in (1, -3)]
    np.testing.assert_array_equal(models[0].predict(x), models[1].predict(x))


def test_cross_validation_predicts_each_stimulus_from_the_other_folds(rng):
    trials = rng.permutation(np.repeat(np.arange(20), 3))
    x, y = linear_problem(rng, 20, 4)
    x, y = x[trials], y[trials] + rng.standard_normal((60, 6))
    results = run(Dataset(x, y), alphas=2, n_folds=4)
    held_out = results.held_out
    assert np.bincount(held_out.fold).tolist() == [5] * 4
    for row, (trial, fold) in enumerate(zip(held_out.trial, held_out.fold, strict=True)):
        training = ~np.isin(trials, trials[held_out.trial[held_out.fold == fold]])
        np.testing.assert_allclose(
            held_out.predicted[[row]], ridge_predictions(x[training], y[training], 2, x[[trial]])
        )
        np.testing.assert_allclose(held_out.measured[row], y[trials == trials[trial]].mean(0))
    np.testing.assert_allclose(results.model.predict(x), ridge_predictions(x, y, 2, x))
    assert (results.identification.set_size, len(results.identification.trial)) == (5, 20)


@pytest.mark.filterwarnings("ignore:.*chose the smallest penalty", "ignore:.*differ in their mean responses")
@pytest.mark.parametrize("design", ["few stimuli", "many stimuli", "repeats", "run offsets"])
@pytest.mark.parametrize("alphas", [None, 1])
def test_pure_noise_scores_at_chance_with_valid_p_values(rng, design, alphas):
    n = 10 if design == "few stimuli" else 100
    x, y, groups = rng.standard_normal((n, 40)), rng.standard_normal((n, 4000)), None
    blocks = np.arange(n) // 10
    if design == "repeats":
        x, y = x[np.arange(n) // 4], y + 2 * y[np.arange(n) // 4][:, ::-1]
    if design == "run offsets":
        x, y, groups = (
            x + 2 * rng.standard_normal((10, 40))[blocks],
            y + 2 * rng.standard_normal((10, 4000))[blocks],
            blocks,
        )
    results = run(Dataset(x, y, groups=groups), alphas)
    assert -0.15 < results.metrics["overall"]["pearson_r"]["mean"] < 0.05
    for level in (0.05, 0.005):
        assert (results.voxels["p_value"] < level).sum() <= stats.binom.isf(0.001, 4000, level)
    assert results.metrics["overall"]["n_significant"] == 0


def test_real_signal_is_significant_with_groups(rng):
    x, y = linear_problem(rng, 200, 5)
    results = run(Dataset(x, y, groups=np.arange(200) // 20))
    assert (results.voxels["q_value"] < 0.05).tolist() == [False, False, True, True, True, True]


@pytest.mark.parametrize("with_test_set", [True, False])
def test_dead_and_broken_voxels_are_left_out_with_one_warning(rng, with_test_set):
    x, y = linear_problem(rng, 50, 4, n_voxels=9)

    def results():
        return run(
            Dataset(x[:40], y[:40], x[40:], y[40:]) if with_test_set else Dataset(x, y, groups=np.arange(50) // 10)
        )

    clean = results()
    y[:, 0], y[:, 1], y[40:, 2], y[5, 3], y[45, 4] = 0, 0.1, 7, np.nan, np.inf
    with pytest.warns(BrainencWarning, match=r"2 of 9 voxels hold NaN or inf \(columns 3, 4\)") as caught:
        damaged = results()
    assert len(caught) == 1
    for name in ("pearson_r", "coefficient_of_determination", "r2_relative_to_zero", "p_value"):
        np.testing.assert_allclose(damaged.voxels[name], [*[np.nan] * 5, *clean.voxels[name][5:]])
    assert damaged.metrics["overall"]["n_scored"] == 4
    assert damaged.metrics["overall"]["pearson_r"]["mean"] == pytest.approx(clean.voxels["pearson_r"][5:].mean())


def test_training_trials_of_test_stimuli_are_left_out(rng):
    x, y = linear_problem(rng, 50, 4)
    with pytest.warns(BrainencWarning, match="5 training trials show a stimulus of the test set"):
        results = run(Dataset(x[:40], y[:40], x[35:], y[35:]), alphas=1)
    np.testing.assert_allclose(results.model.predict(x), ridge_predictions(x[:35], y[:35], 1, x))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda x, y: run(Dataset(x, y), noise_ceiling=True), "needs repeats"),
        (lambda x, y: run(Dataset(x, y, x, y)), "every training stimulus is in the test set"),
        (lambda x, y: run(Dataset(x, y, x[:, :2], y)), "one size"),
        (lambda x, y: run(Dataset(x, y, x, y[:, :2])), "same voxels"),
        (lambda x, y: run(Dataset(x[np.arange(20) % 5], y, groups=np.arange(20) // 5)), "link all the groups"),
        (lambda x, y: run(Dataset(x, y, rois=[1, 2])), "each of the 6 voxels"),
        (lambda x, y: run(Dataset(x, y), fdr=5), "between 0 and 1"),
    ],
)
def test_mistakes_are_named(rng, action, message):
    with pytest.raises(InputError, match=message):
        action(*linear_problem(rng, 20, 4))


@pytest.mark.parametrize("n_trials", [30, 50])
def test_a_large_cross_validation_holds_its_responses_in_float32_and_scores_alike(rng, monkeypatch, n_trials):
    x = rng.standard_normal((30, 4)).astype(np.float32)[np.arange(n_trials) % 30]
    dataset = Dataset(x, x[:, :3] + rng.standard_normal((n_trials, 3), np.float32))
    small = analyse(EncodingModel(Precomputed(), Ridge(1)), dataset)
    monkeypatch.setattr("brainenc.analysis.prediction.MOST_IN_FLOAT64", 0)
    large = analyse(EncodingModel(Precomputed(), Ridge(1)), dataset)
    assert (small.held_out.measured.dtype, large.held_out.measured.dtype) == (np.float64, np.float32)
    for name, values in small.voxels.items():
        np.testing.assert_allclose(large.voxels[name], values, rtol=1e-4, atol=1e-6)
