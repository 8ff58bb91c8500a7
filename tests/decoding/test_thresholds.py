import numpy as np
import pytest

from brainenc import EncodingModel, analyse
from brainenc.data import Dataset
from brainenc.decoding import IdentificationSettings, identify
from brainenc.features import Precomputed
from brainenc.heads import Lasso


@pytest.fixture
def problem(rng):
    x = rng.standard_normal((260, 30))
    return x, x * np.linspace(0, 1.2, 30) + rng.standard_normal((260, 30))


@pytest.mark.parametrize("among_targets", [True, False])
def test_the_error_at_each_threshold_equals_a_direct_count(problem, among_targets):
    x, y = problem
    model = EncodingModel(Precomputed(), Lasso()).fit(x[:200], y[:200])
    settings = IdentificationSettings(candidates=x[240:], among_targets=among_targets)
    curve = identify(model, x[200:240], y[200:240], settings).summary()["by_threshold"]
    predicted = model.predict(x).numpy()
    score = 1 - np.square(y[:200] - predicted[:200]).mean(0) / y[:200].var(0)
    assert curve["thresholds"][-1] < score.max() <= curve["thresholds"][-1] + 0.01
    for threshold, count, error in zip(*curve.values(), strict=True):
        kept = score > threshold + 1e-12
        distances = (np.square(y[200:240, None] - predicted[200:]) / model.head.noise_variance.numpy())[..., kept].sum(
            2
        )
        rivals = distances <= np.diag(distances)[:, None]
        assert count == kept.sum()
        assert error == pytest.approx(np.mean(rivals.sum(1) > 1 if among_targets else rivals[:, 40:].any(1)))


def test_empty_models_score_0_and_count_in_the_mean(problem):
    results = analyse(
        EncodingModel(Precomputed(), Lasso()), Dataset(*(v[:200] for v in problem), *(v[200:] for v in problem))
    )
    r, empty = results.voxels["pearson_r"], results.voxels["n_terms"] == 0
    assert empty.any()
    assert (r[empty] == 0).all()
    assert results.metrics["overall"]["pearson_r"]["mean"] == pytest.approx(r.mean())


def test_folds_are_pooled_and_a_head_without_terms_has_no_curve(problem):
    curve = analyse(EncodingModel(Precomputed(), Lasso()), Dataset(*problem)).metrics["identification"]["by_threshold"]
    assert curve["error"][0] < curve["error"][-1]
    summary = analyse(EncodingModel(Precomputed(), Lasso(100)), Dataset(*problem)).metrics["identification"]
    assert summary["by_threshold"]["error"] == []
