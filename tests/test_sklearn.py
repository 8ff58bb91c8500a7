import numpy as np
import pytest
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.utils.estimator_checks import check_estimator

from brainenc import EncodingModel
from brainenc.features import GaborPyramid
from brainenc.heads import BandedRidge, Lasso, ReceptiveFieldRidge, Ridge, SparseAdditive
from brainenc.sklearn import FeatureTransformer, HeadRegressor


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")  # the checks' data are noiseless
@pytest.mark.parametrize(
    "estimator",
    [
        HeadRegressor(),
        HeadRegressor(Lasso()),
        HeadRegressor(SparseAdditive(alphas=1, tolerance=1e-2)),
        FeatureTransformer(),
    ],
    ids=["ridge", "lasso", "additive", "features"],
)
def test_the_estimator_checks(estimator):
    excused = {"check_estimators_overwrite_params": "joblib hashes a tensor by its address, so no copy equals it"}
    results = check_estimator(estimator, on_skip=None, expected_failed_checks=excused)
    assert sum(result["status"] == "passed" for result in results) > 35


def test_cross_validation_and_a_search_equal_scikit_learns(rng):
    x = rng.standard_normal((40, 30))
    y = x[:, :3] + rng.standard_normal((40, 3))
    ours, theirs = HeadRegressor(Ridge(5, scaling="none")), linear_model.Ridge(5)
    np.testing.assert_allclose(cross_val_score(ours, x, y), cross_val_score(theirs, x, y))
    searches = GridSearchCV(ours, {"head__alphas": [1, 30, 900]}), GridSearchCV(theirs, {"alpha": [1, 30, 900]})
    np.testing.assert_allclose(*(search.fit(x, y).cv_results_["mean_test_score"] for search in searches))
    assert (ours.head.alphas, ours.head.is_fitted) == ([5], False)


@pytest.mark.parametrize("head", [Ridge(), BandedRidge([100, 69], n_mixtures=2)])
def test_a_pipeline_equals_an_encoding_model(rng, head):
    images, y = rng.integers(0, 256, (30, 16, 16), dtype=np.uint8), rng.standard_normal((30, 2))
    steps = [
        ("features", FeatureTransformer(GaborPyramid(frequencies=[1, 2]), (16, 16))),
        ("head", HeadRegressor(head)),
    ]
    pipeline = Pipeline(steps).set_params(features__features__frequencies=[1, 2, 4]).fit(images.reshape(30, -1), y)
    expected = EncodingModel(GaborPyramid(frequencies=[1, 2, 4]), head).fit(images, y).predict(images[:5])
    np.testing.assert_allclose(pipeline.predict(images[:5].reshape(5, -1)), expected, atol=1e-5)


def test_maps_reach_a_head_with_their_axes(rng):
    maps = rng.standard_normal((60, 2, 5, 5))
    head = HeadRegressor(ReceptiveFieldRidge()).fit(maps, maps[:, 0, 0, 4] + 0.3 * rng.standard_normal(60)).head_
    assert head.x > 0.2
    assert head.y > 0.2
