from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from brainenc import BrainencWarning, EncodingModel, InputError, analyse
from brainenc.data import Dataset
from brainenc.features import SceneCategories
from brainenc.heads import Ridge
from brainenc.scenes import (
    CategorySearch,
    CategorySettings,
    analyse_categories,
    roi_permutation_test,
    search_categories,
)
from brainenc.scenes.decoding import _threshold
from tests.planted import planted_scenes

pytestmark = pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")


def model():
    return EncodingModel(SceneCategories(4, n_restarts=1), Ridge())


@pytest.fixture
def data(rng):
    """Region a follows the planted categories, and b is noise."""
    counts, mixtures, _ = planted_scenes(rng, 460, length=25)
    responses = np.pad(mixtures @ rng.standard_normal((4, 30)), ((0, 0), (0, 30))) + 0.5 * rng.standard_normal(
        (460, 60)
    )
    return Dataset(counts[:400], responses[:400], counts[400:], responses[400:], rois=np.repeat(["a", "b"], 30))


def test_planted_scenes_are_decoded_and_the_null_loses(data):
    results = analyse_categories(analyse(model(), data), data)
    summary = results.metrics["categories"]
    decoding, arrays = summary["decoding"], results.arrays
    assert arrays["decoding/selected"][:30].sum() >= 27
    assert arrays["decoding/selected"][30:].sum() <= 2
    r = [stats.pearsonr(*pair)[0] for pair in zip(arrays["decoding/inferred"], arrays["decoding/decoded"], strict=True)]
    assert decoding["accuracy"]["median"] == pytest.approx(np.median(r), abs=1e-5)
    assert np.median(r) > 0.9 > 0.5 > decoding["accuracy"]["without_voxels"]
    ratios = decoding["likelihood_ratios"]
    assert ratios["uniform"]["median"] > ratios["frequency"]["median"] > 1.05
    assert min(decoding["decoders"][0]["auc"]) > 0.9
    assert summary["null"]["n_better"] > 0.8 * summary["null"]["n_compared"]
    assert summary["permutation_test"]["a"]["p_value"] < 0.01
    weights = results.model.head.weights.numpy()[:, :30] / data.responses[:, :30].numpy().std(0)
    np.testing.assert_allclose(summary["weights"]["a"]["mean"], (weights - weights.mean(0)).mean(1), atol=1e-5)


@pytest.mark.slow
def test_test_responses_never_reach_the_choice_of_voxels_or_the_decoder(data, rng):
    order, settings = rng.permutation(60), CategorySettings(compare_with_null=False, roi_groups={})
    shuffled = replace(data, test_responses=data.test_responses[order])
    first, second = (analyse_categories(analyse(model(), own), own, settings) for own in (data, shuffled))
    np.testing.assert_allclose(second.arrays["decoding/decoded"], first.arrays["decoding/decoded"][order], atol=1e-6)
    assert second.metrics["categories"]["decoding"]["likelihood_ratios"]["frequency"]["p_value"] > 0.5


def test_noise_is_not_decoded_under_cross_validation(data, rng):
    noise = Dataset(data.stimuli[:150], rng.standard_normal((150, 400)))
    settings = CategorySettings(compare_with_null=False, p_value=0.2)
    decoding = analyse_categories(analyse(model(), noise, n_folds=2), noise, settings).metrics["categories"]["decoding"]
    assert decoding["n_scenes"] == 75
    assert decoding["n_voxels"] > 5
    assert decoding["likelihood_ratios"]["frequency"]["p_value"] > 0.05


def test_thresholds_are_those_of_equation_9():
    assert [round(_threshold(*own), 3) for own in ((126, 0.01), (126, 5e-5), (20, 0.01))] == [0.207, 0.340, 0.516]


def test_the_permutation_test_keeps_its_level(rng):
    measured, predicted = rng.standard_normal((30, 1000)), 0.3 * rng.standard_normal((30, 1000))
    tests = roi_permutation_test(measured, predicted, np.arange(1000) // 5, n_permutations=200)
    assert stats.kstest([own["p_value"] for own in tests.values()], "uniform").pvalue > 0.01
    expected = 1 - np.square(measured - predicted)[:, :5].mean(0) / measured[:, :5].var(0)
    assert tests["0"]["mean"] == pytest.approx(expected.mean(), abs=1e-6)


def test_the_search_ignores_test_sets_and_resumes(data, tmp_path, monkeypatch):
    grid = {"n_categories": [2, 4], "vocabulary_sizes": [3, 24, 900], "checkpoints": tmp_path}
    first = search_categories(model(), {"s1": data}, **grid)
    assert first.best == {"n_categories": 4, "vocabulary_size": 24}
    assert first.vocabulary_sizes == [3, 24]
    threshold = _threshold(40, 0.01)
    np.testing.assert_array_equal(first.n_significant["s1"], (first.correlations["s1"] > threshold).sum(2))

    next(tmp_path.glob("*/2_3.npz")).write_bytes(b"PK\x03\x04 cut short")
    learn, learned = SceneCategories._learn, []
    monkeypatch.setattr(SceneCategories, "_learn", lambda self, counts: learned.append(1) or learn(self, counts))
    again = search_categories(model(), {"s1": replace(data, test_responses=-data.test_responses)}, **grid)
    assert len(learned) == 1
    np.testing.assert_array_equal(again.correlations["s1"], first.correlations["s1"])
    search_categories(model(), {"s1": replace(data, responses=-data.responses)}, [2], [3], checkpoints=tmp_path)
    assert len(learned) == 2


def test_subjects_are_combined_by_the_product_of_their_shares():
    counts = {"large": [[90, 60], [0, 50]], "small": [[1, 4], [5, 0]]}
    significant = {name: np.arange(100) < np.array(own)[..., None] for name, own in counts.items()}
    search = CategorySearch([2, 4], [25, 50], {name: own * 0.5 for name, own in significant.items()}, significant)
    np.testing.assert_allclose(search.combined, [[90 / 330, 240 / 330], [0, 0]])
    assert search.best == {"n_categories": 2, "vocabulary_size": 50}
    own = search.best_for_voxels("small")
    assert (own["n_categories"][4], own["vocabulary_size"][4], own["pearson_r_at_peak"][4]) == (4, 25, 0)


def test_mistakes_and_an_empty_search_are_named(data):
    with pytest.warns(BrainencWarning, match="no setting predicts"):
        assert search_categories(model(), {"s": data}, [2], [5], p_value=1e-200).best is None
    with pytest.raises(InputError, match="too few to correlate"):
        search_categories(model(), {"s": Dataset(data.stimuli[:20], data.responses[:20])})
    with pytest.raises(InputError, match="names FFA, but the ROIs are: a, b"):
        CategorySettings(roi_groups={"faces": ["FFA"]}).regions(data)


def test_the_choice_of_voxels_leaves_the_decoding_threshold_alone(data):
    results = analyse(model(), data)
    thresholds = [
        analyse_categories(results, data, CategorySettings(False, roi_groups={}, **level)).metrics["categories"][
            "decoding"
        ]["accuracy"]["threshold"]
        for level in ({"p_value": 5e-5}, {"scene_p_value": 0.05})
    ]
    assert thresholds == [_threshold(4, 0.01), _threshold(4, 0.05)]


def test_a_null_model_that_did_not_converge_is_named(data):
    hasty = EncodingModel(SceneCategories(4, n_restarts=1, max_steps=2), Ridge())
    with pytest.warns(BrainencWarning, match="still changing"):
        results = analyse(hasty, data)
    with pytest.warns(BrainencWarning, match="in the null model, the scene categories were still changing"):
        analyse_categories(results, data, CategorySettings(decode=False))


def test_held_out_scenes_in_the_database_are_named(data):
    def with_database(scenes):
        return analyse(EncodingModel(SceneCategories(4, n_restarts=1, database=scenes), Ridge()), data)

    with_database(data.stimuli)
    with pytest.warns(BrainencWarning, match="60 of the held-out scenes are in the database"):
        with_database(np.concatenate([data.stimuli, data.test_stimuli]))


def test_a_database_with_other_frequencies_does_not_make_noise_decode_objects(rng):
    counts, mixtures, _ = planted_scenes(rng, 1500, length=25)
    shown = counts[:1000][mixtures[:1000, 0] > 0.4]
    noise = rng.standard_normal((len(shown), 300))
    data = Dataset(shown[:150], noise[:150], shown[150:], noise[150:])
    results = analyse(EncodingModel(SceneCategories(4, n_restarts=1, database=counts[1000:]), Ridge()), data)
    summary = analyse_categories(results, data, CategorySettings(False, p_value=0.3)).metrics["categories"]
    ratio = summary["decoding"]["likelihood_ratios"]["frequency"]
    assert ratio["median"] < 1.01
    assert ratio["p_value"] > 0.05
