"""Identification, decoding and reconstruction. All data are simulated."""

import numpy as np
import pytest
from scipy import stats

from brainenc import EncodingModel, analyse, compare
from brainenc.data import Dataset
from brainenc.decoding.categories import roc
from brainenc.features import SceneCategories
from brainenc.heads import Ridge
from brainenc.probing import score_reconstructions
from brainenc.scenes import CategorySettings, analyse_categories
from tests.calibration.designs import DESIGNS, assert_covers, assert_level, dataset, every_design, fit, quiet
from tests.planted import planted_scenes

pytestmark = quiet


@pytest.mark.slow
@pytest.mark.parametrize(("name", "strength"), [("white", 0), *((name, 0.25) for name in DESIGNS)])
def test_the_errors_and_tests_of_identification(rng, name, strength):
    """The two models are each other's mirror image, and so equally good."""
    design = DESIGNS[name]
    weights = strength * rng.standard_normal((8, 30))
    seen = rng.standard_normal((200, 8))
    training = seen, seen @ weights + rng.standard_normal((200, 30))
    comparisons = []
    for _ in range(100):
        halves = design.features(rng, 100, 8), design.features(rng, 100, 8)
        responses = sum(halves) @ weights + design.noise(rng, 100, 30)
        results = {name: fit(Dataset(*training, half, responses), 10) for name, half in zip("ab", halves, strict=True)}
        comparisons.append(compare(results).summary["identification"])
    accuracies = [comparison["accuracy"]["a"] for comparison in comparisons]
    differences = [comparison["differences"][0] for comparison in comparisons]
    assert_covers(*([accuracy[key] for accuracy in accuracies] for key in ("value", "standard_error")), widest=2.5)
    assert_level([difference["binomial_test"] for difference in differences])
    for curves in (accuracies, differences):
        for size in (1, -1):
            low, high, values = (
                np.array([curve[key][size] for curve in curves]) for key in ("low", "high", "by_set_size")
            )
            assert_covers((low + high) / 2, (high - low) / 2 / 1.96, values.mean(), widest=3)
    assert (np.mean([accuracy["value"] for accuracy in accuracies]) > 0.05) == bool(strength)


@pytest.mark.parametrize("n_present", [2, 5, 15, 60])
@pytest.mark.parametrize("separation", [0, 1, 2])
def test_the_error_of_the_area_under_the_curve(rng, n_present, separation):
    present = np.arange(120) < n_present
    curves = [roc(present, rng.standard_normal(120) + separation * present) for _ in range(1000)]
    truth = stats.norm.cdf(separation / np.sqrt(2))
    assert_covers([curve.auc for curve in curves], [curve.standard_error for curve in curves], truth, widest=3)


@pytest.mark.slow
@every_design
def test_reconstructions_from_noise(rng, design):
    def p_value(effect):
        images = design.features(rng, 60, 64)
        found = effect * images + design.noise(rng, 60, 64)
        return score_reconstructions(found.reshape(60, 8, 8), images.reshape(60, 8, 8)).p_value

    assert_level([p_value(0) for _ in range(200)])
    assert p_value(0.5) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scheme"),
    [("white", "folds"), ("shared", "test set"), ("blocked, drift", "test set"), ("blocked, offsets", "folds")],
)
def test_scenes_are_not_decoded_from_noise(rng, name, scheme):
    """One category is common and one is rare. In blocked order, scenes of one category follow each other."""
    design = DESIGNS[name]
    counts, mixtures, _ = planted_scenes(rng, 2000, alpha=(1, 0.2, 0.2, 0.03), length=25)
    categories = SceneCategories(4, n_restarts=1).fit(counts)

    def p_values(effect):
        rows = rng.choice(2000, 240, replace=False)
        if design.blocked:
            blocks = rows[mixtures[rows].argmax(1).argsort()].reshape(-1, 10)
            rows = rng.permutation(blocks).ravel()
        responses = effect * mixtures[rows] @ rng.standard_normal((4, 40)) + design.noise(rng, 240, 40)
        data = dataset(counts[rows], responses, scheme)
        # A scene's threshold is then r = 0.5, about what the default gives for the paper's 20 categories.
        settings = CategorySettings(compare_with_null=False, p_value=0.5, scene_p_value=0.25)
        results = analyse_categories(analyse(EncodingModel(categories, Ridge()), data, n_folds=2), data, settings)
        decoding = results.metrics["categories"]["decoding"]
        if not decoding["n_voxels"]:
            return [np.nan] * 3
        return [test["p_value"] for test in (decoding["accuracy"], *decoding["likelihood_ratios"].values())]

    for of_test in np.transpose([p_values(0) for _ in range(40)]):
        assert_level(of_test)
    driven = np.array(p_values(12))
    assert np.isnan(driven).all() if design.blocked and scheme == "folds" else (driven < 0.02).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["white", "shared"])
def test_real_categories_beat_null_ones_only_with_signal(rng, name):
    counts, mixtures, _ = planted_scenes(rng, 300, length=25)

    def p_value(effect):
        responses = effect * mixtures @ rng.standard_normal((4, 40)) + DESIGNS[name].noise(rng, 300, 40)
        data = dataset(counts, responses, "test set")
        results = analyse(EncodingModel(SceneCategories(4, n_restarts=1), Ridge()), data)
        return analyse_categories(results, data, CategorySettings(decode=False)).metrics["categories"]["null"][
            "p_value"
        ]

    assert_level([p_value(0) for _ in range(40)])
    assert p_value(3) < 0.01
