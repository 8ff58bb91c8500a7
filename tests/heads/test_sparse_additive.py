import numpy as np
import pytest
import torch

from benchmarks.additive_equations import AdditiveVoxel, Smoother, additive_voxels
from brainenc import BrainencWarning, InputError
from brainenc.data import load_demo
from brainenc.evaluation import residual_trends, squared_correlation
from brainenc.features import GaborPyramid
from brainenc.heads import Lasso, SparseAdditive


def fit_and_predict(x, y, penalty, new, n_screened):
    voxel = AdditiveVoxel(x, y, n_screened).backfit(penalty)
    return voxel.predict(new), voxel.active


@pytest.fixture
def problem(rng):
    x = rng.gamma(3, size=(170, 40)) + 0.8 * rng.gamma(3, size=(170, 1))
    x[:, 1], x[:, 2], x[:, 3] = np.maximum(x[:, 1], np.median(x[:, 1])), x[:, 2] > 5, (x[:, 3] / 4).round().clip(0, 2)
    signal = np.stack([np.tanh(x[:, 0] - 4) + np.sqrt(x[:, 1]), x[:, 2] - x[:, 3] + np.log(x[:, 4]), 0 * x[:, 0]], 1)
    x[150:] *= 1.5  # partly beyond the training range
    return x, 5 + signal + 0.4 * rng.standard_normal(signal.shape)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-5)])
@pytest.mark.parametrize("penalty", [0.5, 2])
def test_it_equals_figure_6_with_tied_deciles_and_new_extremes(problem, penalty, dtype, tolerance):
    x, y = problem
    head = SparseAdditive(penalty, cv="bic", n_screened=30, tolerance=tolerance).fit(x[:150].astype(dtype), y[:150])
    for voxel in range(3):
        expected, active = fit_and_predict(x[:150], y[:150, voxel], penalty, x, 30)
        np.testing.assert_allclose(head.predict(x)[:, voxel], expected, atol=100 * tolerance)
        assert sorted(head.active_features(voxel).tolist()) == active
        assert head.degrees_of_freedom[voxel] == 4 * len(active)


def test_the_oracles_smoother_has_four_degrees_of_freedom(rng):
    smoother = Smoother(rng.gamma(2, size=200))
    assert np.trace(smoother.basis @ smoother.projection) == pytest.approx(4)


def test_bic_and_cross_validation_choose_as_brute_force_does(problem):
    x, y, alphas = problem[0][:150], problem[1][:150, 0], [0.4, 0.9, 1.5, 3, 30]
    scores, errors = [], []
    for alpha in alphas:
        fitted, active = fit_and_predict(x, y, alpha, x, 10)
        scores.append(
            150 * np.log(np.mean((y - fitted) ** 2)) + max(4 * len(active), 8 * len(active) - 37.5) * np.log(150)
        )
        halves = [(slice(75), slice(75, None)), (slice(75, None), slice(75))]
        errors.append(
            sum(np.square(fit_and_predict(x[a], y[a], alpha / 2**0.5, x[b], 10)[0] - y[b]).sum() for a, b in halves)
        )
    by_bic = SparseAdditive(alphas, n_screened=10).fit(x, y)
    assert float(by_bic.penalties) == pytest.approx(alphas[np.argmin(scores)])
    assert float(by_bic.bic_path(0)[1].min()) == pytest.approx(min(scores) - scores[-1], abs=0.1)
    by_folds = SparseAdditive(alphas, n_screened=10, cv="kfold", n_folds=2).fit(x, y)
    assert float(by_folds.penalties) == pytest.approx(alphas[np.argmin(errors)])
    assert float(by_folds.cv_score) == pytest.approx(1 - min(errors) / 150 / y.var(), abs=1e-3)


@pytest.mark.slow
def test_the_default_path_finds_the_planted_functions(problem):
    x, y = (values[:150] for values in problem)
    head = SparseAdditive().fit(x, y)
    assert sorted(head.active_features(0).tolist()) == [0, 1]
    assert head.n_terms[2] == 0
    inputs, outputs = head.functions(0)
    term = head.active_features(0).tolist().index(0)
    assert np.corrcoef(np.tanh(inputs[term].numpy() - 4), outputs[term])[0, 1] > 0.95
    torch.testing.assert_close(SparseAdditive(patience=None).fit(x, y).predict(x), head.predict(x))


def test_almost_tied_deciles_and_outliers_are_safe(rng):
    x = np.stack([1 + 1e-7 * rng.standard_normal(300) + (rng.uniform(size=300) < 0.3), rng.lognormal(0, 4, 300)], 1)
    y = x[:, 0] + 0.1 * rng.standard_normal(300)
    head = SparseAdditive(0.01).fit(x.astype(np.float32), y)
    predicted = head.predict(np.array([[1, 1], [1.5, 1], [2, 1], [-1e30, 1e30]]))[:, 0]
    np.testing.assert_allclose(predicted[:3], [1, 1.5, 2], atol=0.1)
    assert y.min() < predicted[3] < y.max()


def test_unfinished_backfitting_is_reported(problem, monkeypatch):
    monkeypatch.setattr("brainenc.solvers.sparse.backfitting.MOST_SWEEPS", 2)
    with pytest.warns(BrainencWarning, match="did not settle"):
        SparseAdditive(0.5).fit(*problem)


@pytest.mark.slow
def test_it_beats_both_lassos_on_saturating_voxels_and_loses_little_on_linear_ones(rng):
    images = load_demo(n_train=1200, n_test=2, n_voxels=1, image_size=24).stimuli
    x = {output: GaborPyramid(output=output).fit(images)(images).detach().numpy() for output in ("sqrt", "log_sqrt")}
    y = np.hstack([additive_voxels(x["sqrt"], 8, saturating, rng) for saturating in (True, False)])
    scores, bends = [], []
    additive, lasso = SparseAdditive(cv="bic", n_screened=100), Lasso(cv="bic")  # the paper's rule
    for head, output in ((additive, "log_sqrt"), (lasso, "sqrt"), (lasso, "log_sqrt")):
        predicted = head.fit(x[output][:900], y[:900]).predict(x[output])
        scores.append(squared_correlation(y[900:], predicted[900:]).numpy().reshape(2, 8).mean(1))
        bends.append(float(residual_trends(y[:900], predicted[:900]).curvature[:8].median()))
    additive, *lassos = scores
    assert additive[0] > 1.1 * max(own[0] for own in lassos)
    assert additive[1] > 0.9 * max(own[1] for own in lassos)
    assert bends[0] < min(0.1, min(bends[1:]) / 2)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda head: SparseAdditive(degrees=1), "degrees must be a number from 2 to 11"),
        (lambda head: SparseAdditive(n_screened=0), "n_screened must"),
        (lambda head: head.functions(3), "no voxel 3"),
    ],
)
def test_mistakes_are_named(problem, action, message):
    with pytest.raises(InputError, match=message):
        action(SparseAdditive(50).fit(*problem))
