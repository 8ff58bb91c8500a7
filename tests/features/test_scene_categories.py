import numpy as np
import pytest
import torch
from scipy import optimize, special, stats
from sklearn.decomposition import LatentDirichletAllocation

import brainenc
from brainenc import BrainencWarning, EncodingModel, InputError
from brainenc.data import ObjectCounts, read_cocostuff
from brainenc.features import DiagnosticObjects, LatentSemantics, Precomputed, SceneCategories
from brainenc.heads import Ridge
from brainenc.solvers.topics import lda
from brainenc.solvers.topics.representative import matched_correlation, representative, set_distances
from tests.planted import planted_scenes

KITCHEN, STREET = ["oven", "sink", "sink", "cup"], ["car", "car", "car", "road", "cup"]


def in_column_order(model):
    return model.beta.detach().numpy()[:, np.argsort([int(column) for column in model.vocabulary])]


def test_planted_bars_and_their_prior_are_recovered(rng, device):
    """The rows and columns of a square of objects, as in Griffiths and Steyvers (2004)."""
    beta = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))]) / 4
    alpha = np.repeat([0.2, 0.1], 4)
    mixtures = rng.dirichlet(alpha, 1000)
    counts = rng.multinomial(30, mixtures @ beta)
    model = SceneCategories(8, n_restarts=3).to(device).fit(counts).cpu()
    assert matched_correlation(in_column_order(model), beta) > 0.99
    assert (np.corrcoef(in_column_order(model), beta)[:4, 8:].argmax(1) < 4).all()  # the commoner ones come first
    assert (alpha / 2 < model.alpha.numpy()).all()  # the variational bound favours too small a prior
    assert (model.alpha.numpy() < 1.25 * alpha).all()
    probabilities = model(counts).detach().numpy()
    np.testing.assert_allclose(probabilities.sum(1), 1, rtol=1e-5)
    assert matched_correlation(probabilities.T, mixtures.T) > 0.95


@pytest.mark.slow
def test_overlapping_categories_are_recovered_as_well_as_by_scikit_learn(rng):
    counts, _, beta = planted_scenes(rng, 300, alpha=[0.4, 0.2, 0.2, 0.1], length=30)  # two of them correlate at 0.7
    peer = LatentDirichletAllocation(4, random_state=0).fit(counts).components_
    found = in_column_order(SceneCategories(4, n_restarts=3).fit(counts))
    assert matched_correlation(found, beta) >= matched_correlation(peer, beta)


def test_inference_equals_scikit_learns(rng):
    counts = planted_scenes(rng, 80)[0].astype(float)
    peer = LatentDirichletAllocation(4, max_iter=2, mean_change_tol=1e-11, max_doc_update_iter=5000, random_state=0)
    expected = peer.fit(counts).transform(counts)
    gamma = lda.infer(*map(torch.tensor, (counts, np.full(4, 0.25), peer.exp_dirichlet_component_)))
    np.testing.assert_allclose(gamma / gamma.sum(1, keepdim=True), expected, atol=1e-6)


@pytest.mark.parametrize(("dtype", "rounding"), [(torch.float64, 1e-12), (torch.float32, 1e-6)])
def test_the_bound_never_falls_in_any_step(rng, monkeypatch, dtype, rounding):
    monkeypatch.setattr(lda, "CHECK_EVERY", 1)
    bounds = lda.fit_lda(torch.tensor(planted_scenes(rng, 150)[0], dtype=dtype), 6, 3, 80, -1, 0).bounds
    assert bounds.diff().min() > -rounding
    assert (bounds[:, -1] > bounds[:, 0] + 1e-3).all()


def test_the_bound_is_that_of_blei_ng_and_jordan(rng):
    counts, _, beta = planted_scenes(rng, 5)
    alpha, gamma, expected = rng.uniform(0.1, 1, 4), rng.uniform(0.2, 5, (5, 4)), 0
    for scene, own in zip(counts, gamma, strict=True):
        logs = special.digamma(own) - special.digamma(own.sum())
        phi = special.softmax(logs[:, None] + np.log(beta), 0)
        expected += special.gammaln(alpha.sum()) - special.gammaln(alpha).sum() + (alpha - 1) @ logs
        expected += stats.dirichlet(own).entropy() + (scene * phi * (logs[:, None] + np.log(beta / phi))).sum()
    corpus = lda._Corpus(torch.tensor(counts, dtype=float), 1)
    logs = special.digamma(gamma) - special.digamma(gamma.sum(1, keepdims=True))
    bounds = corpus.bounds(*(torch.tensor(own)[None] for own in (alpha, beta.T, gamma, logs)))
    assert float(bounds.sum()) == pytest.approx(expected)


def test_newtons_steps_find_the_dirichlet_of_greatest_likelihood(rng):
    samples, alpha = rng.dirichlet([0.5, 2, 7], 200), torch.full((1, 3), 0.05, dtype=float)
    for _ in range(30):
        alpha = lda._better_alpha(alpha, torch.tensor(np.log(samples).mean(0))[None])
    best = optimize.minimize(lambda logs: -stats.dirichlet(np.exp(logs)).logpdf(samples.T).mean(), np.zeros(3))
    np.testing.assert_allclose(alpha[0], np.exp(best.x), rtol=1e-3)


def test_the_quick_digamma_is_exact_to_float32():
    x = np.geomspace(1e-3, 1e4, 300, dtype=np.float32)
    np.testing.assert_allclose(lda._digamma(torch.tensor(x)), special.digamma(x.astype(float)), rtol=1e-6, atol=1e-6)


def test_gradients_reach_beta_and_the_counts(rng):
    counts, *_ = planted_scenes(rng, 60, n_objects=8)
    model = SceneCategories(3, n_restarts=1).fit(counts).double()
    inputs = model.log_beta.detach().requires_grad_(), torch.tensor(counts[:2] + 0.5, dtype=float, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda log_beta, x: torch.func.functional_call(model, {"log_beta": log_beta}, x), inputs, eps=1e-4, atol=1e-4
    )


@pytest.mark.slow
def test_fine_tuning_moves_the_categories_towards_the_voxels(rng):
    counts, *_ = planted_scenes(rng, 400)
    responses = np.sqrt(counts[:, :3]) @ rng.standard_normal((3, 10)) + 0.3 * rng.standard_normal((400, 10))
    start = EncodingModel(SceneCategories(4, n_restarts=1), Ridge()).fit(counts[:300], responses[:300])
    tuned = brainenc.finetune(start, counts[:300], responses[:300], max_steps=20)
    before, after = (np.square(own.predict(counts[300:]).numpy() - responses[300:]).mean() for own in (start, tuned))
    assert after < 0.9 * before


def test_batches_chunks_and_the_default_device_change_nothing(rng, request):
    counts = torch.tensor(planted_scenes(rng, 100)[0])
    expected = SceneCategories(4, n_restarts=3).fit(counts)(counts)
    request.getfixturevalue("small_chunks")
    model = SceneCategories(4, n_restarts=3)
    with torch.device("meta"):
        model.fit(counts)
        parts = [model(part) for part in counts.split(7)]
    torch.testing.assert_close(torch.cat(parts), expected, atol=1e-3, rtol=0)


def test_the_first_set_of_the_larger_cluster_represents_the_restarts(rng):
    usual, odd = rng.uniform(size=(2, 5, 30))
    sets = np.stack(
        [rng.permutation(own + 0.02 * rng.uniform(size=own.shape)) for own in (odd, odd, usual, odd, *[usual] * 3)]
    )
    distances = set_distances(sets)
    assert distances[2, 4] < 0.01
    assert representative(distances) == 2
    assert representative(distances[:1, :1]) == representative(distances[1:3, 1:3]) == 0


def test_the_vocabulary_synonyms_unknown_labels_and_empty_scenes(tmp_path):
    scenes = ObjectCounts.from_lists([KITCHEN, STREET] * 20 + [["taxi", "gnu"], []])
    features = SceneCategories(2, vocabulary_size=4, synonyms={"Taxi": "car", "van": "car"}, n_restarts=2)
    EncodingModel(features, Ridge(1)).fit(scenes, np.arange(42), detect_repeats=False).save(tmp_path / "model.h5")
    model = brainenc.load(tmp_path / "model.h5")
    assert model.features.vocabulary == ["car", "cup", "sink", "oven"]
    assert model.features.coverage(scenes) == {"n_scenes": 42, "n_objects": 182, "n_unknown": 21, "n_empty": 1}
    with pytest.warns(BrainencWarning, match="1 objects have labels that the model does not know.*yak"):
        new = model.transform(ObjectCounts.from_lists([["van"], ["car", "yak"], ["gnu"], KITCHEN]))
    torch.testing.assert_close(new[0], new[1])
    torch.testing.assert_close(new[2], features.alpha / features.alpha.sum())
    torch.testing.assert_close(new[3], features(scenes)[0].detach())


def test_categories_come_from_a_database_with_other_columns():
    database = ObjectCounts.from_lists([KITCHEN, STREET] * 20)
    shown = ObjectCounts.from_lists([["sink"], ["car"], ["gnu", "car"], ["sink", "sink"]])
    model = EncodingModel(SceneCategories(2, database=database, n_restarts=1), Ridge(1e-3)).fit(shown, [1, 5, 5, 1])
    alone = SceneCategories(2, n_restarts=1).fit(database)
    assert torch.equal(model.features.beta, alone.beta)
    assert model.predict(ObjectCounts.from_lists([["oven"], ["road"]])).round().tolist() == [[1], [5]]


def test_any_feature_model_matches_columns_by_label(tmp_path):
    scenes = ObjectCounts.from_lists([["a"], ["b"], ["c"], ["a", "b"], []])
    EncodingModel(Precomputed(), Ridge(0)).fit(scenes, [1, 2, 4, 3, 0]).save(tmp_path / "model.h5")
    with pytest.warns(BrainencWarning, match="new to the model.*d"):
        predicted = brainenc.load(tmp_path / "model.h5").predict(ObjectCounts.from_lists([["b"], ["c", "d"]]))
    np.testing.assert_allclose(predicted[:, 0], [2, 4], atol=1e-4)


@pytest.mark.slow
def test_real_categories_are_recognisable_and_null_ones_are_not(real_data):
    real_data("cocostuff")
    kinds = {
        "kitchen": {"cabinet", "counter", "oven", "refrigerator", "sink", "microwave"},
        "street": {"road", "car", "pavement", "traffic light", "bus", "truck", "building-other"},
        "office": {"laptop", "keyboard", "mouse", "desk-stuff", "tv"},
        "beach": {"sea", "surfboard", "sand", "kite"},
        "meal": {"dining table", "bowl", "cup", "food-other", "vegetable", "fork"},
    }
    found = []
    for scrambled in (False, True):
        tops = SceneCategories(n_restarts=1, scrambled=scrambled).fit(read_cocostuff()).top_objects(8)
        found.append({kind for kind, objects in kinds.items() if any(len(objects & set(top)) >= 3 for top in tops)})
    assert found[0] == set(kinds)
    assert len(found[1]) <= 1  # the objects of streets are frequent enough to meet by chance


def test_latent_semantics_are_the_leading_singular_vectors(rng):
    counts, *_ = planted_scenes(rng, 80)
    weighted = counts / np.maximum(stats.entropy(counts), np.log(2))
    left, singular, _ = np.linalg.svd(weighted, full_matrices=False)
    kept = np.searchsorted(np.cumsum(singular**2) / np.sum(singular**2), 0.9) + 1
    features = LatentSemantics().fit(counts)(counts).detach().numpy()
    np.testing.assert_allclose(np.abs(features), np.abs(left * singular)[:, :kept], atol=1e-4)


def test_diagnostic_objects_count_each_categorys_best_object():
    scenes = ObjectCounts.from_lists([KITCHEN, STREET, STREET] * 10)
    model = DiagnosticObjects(2, n_restarts=2).fit(scenes)
    assert model.objects == ["car", "sink"]
    assert model(scenes)[:2].tolist() == [[0, 2], [3, 0]]


@pytest.mark.parametrize(
    "make", [LatentSemantics, lambda: DiagnosticObjects(3, n_restarts=1), lambda: SceneCategories(3, n_restarts=1)]
)
def test_saved_models_predict_identically(rng, tmp_path, make):
    counts, mixtures, _ = planted_scenes(rng, 60)
    model = EncodingModel(make(), Ridge(1)).fit(counts, mixtures)
    model.save(tmp_path / "model.h5")
    assert torch.equal(brainenc.load(tmp_path / "model.h5").predict(counts), model.predict(counts))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda x: SceneCategories().fit(-x), "scene 0 .* negative"),
        (lambda x: SceneCategories().fit(0 * x), "no scene of the stimuli holds any object"),
        (lambda x: SceneCategories().fit(x[:, :, None]), "takes counts of objects"),
        (lambda x: SceneCategories()(x), "call fit first"),
        (lambda x: SceneCategories(1), "n_categories must"),
        (lambda x: LatentSemantics().fit(x)(-x), "negative"),
        (lambda x: LatentSemantics().fit(x)(x[:, :2]), r"\(n, 3\)"),
        (lambda x: LatentSemantics().fit(x)(ObjectCounts(x, "abc")), "without labels"),
        (lambda x: LatentSemantics(database=ObjectCounts(x, "abc")).fit(x), "must both have labels"),
        (lambda x: LatentSemantics(synonyms={"a": "b"}).fit(x), "synonyms need labels"),
    ],
)
def test_mistakes_are_named(action, message):
    with pytest.raises(InputError, match=message):
        action(np.ones((4, 3)))
