import numpy as np
import pytest
import torch
from scipy import linalg, stats

from brainenc import BrainencWarning, EncodingModel, analyse, load
from brainenc.core.errors import without_warnings
from brainenc.data import load_demo, load_miyawaki
from brainenc.evaluation import coefficient_of_determination, pearson_r
from brainenc.features import Concatenate, GaborPyramid, Precomputed
from brainenc.heads import PriorRidge, Ridge
from brainenc.heads.pooled_ridge import PooledRidge
from brainenc.solvers.ridge.prior import Evidence, kernel_spectrum
from tests.planted import crops

N = 160


def planted(rng, n=N + 200, n_voxels=12, noise=0.7):
    """Half of the voxels pool the top left of 4 of the 16 maps, and the others the bottom right."""
    maps = rng.standard_normal((n, 16, 6, 6)).astype(np.float32)
    corners = maps[:, :4, :2, :2].mean((2, 3)), maps[:, :4, 4:, 4:].mean((2, 3))
    signal = np.hstack([corner @ rng.standard_normal((4, n_voxels // 2)) for corner in corners])
    return maps, (signal / signal.std(0) + noise * rng.standard_normal(signal.shape)).astype(np.float32)


def score(head, maps, responses):
    return coefficient_of_determination(responses[N:], head.fit(maps[:N], responses[:N]).predict(maps[N:])).mean()


def test_the_loss_is_the_gaussian_likelihood_and_its_gradient_is_exact(rng):
    z, y = (torch.tensor(rng.standard_normal((20, k))) for k in (30, 3))
    z, y = (z - z.mean(0)) / 30**0.5, y + z[:, :3]
    y = y - y.mean(0)
    evidence = Evidence.of(kernel_spectrum(z), y)
    alphas = 1 / evidence.inverse[0] - kernel_spectrum(z)[0][0]
    contrasts = torch.linalg.svd(torch.ones(20, 1, dtype=torch.float64))[0][:, 1:]
    kernel = (z @ z.T).requires_grad_()
    total = 0
    for voxel, alpha in enumerate(alphas):
        covariance = contrasts.T @ kernel @ contrasts + alpha * torch.eye(19)
        sample = contrasts.T @ y[:, voxel]
        fit = sample @ torch.linalg.solve(covariance, sample)
        log_density = stats.multivariate_normal(cov=(covariance * fit / 19).detach()).logpdf(sample)
        assert -2 * log_density - 19 * (1 + np.log(2 * np.pi / 19)) == pytest.approx(float(evidence.loss[voxel]))
        total = total + covariance.logdet() + 19 * fit.log()
    torch.testing.assert_close(evidence.kernel_gradient(), torch.autograd.grad(total, kernel)[0])


def test_it_finds_where_each_group_of_voxels_looks_and_beats_ridge(rng, device):
    maps, responses = planted(rng)
    head = PriorRidge()
    assert score(head, torch.tensor(maps, device=device), responses) > score(Ridge(), maps, responses) + 0.3
    peaks = head.prior_maps().flatten(1).argmax(1)[head.prior_of_voxel].cpu()
    assert (torch.maximum(peaks // 6, peaks % 6)[:6] <= 1).all()
    assert (torch.minimum(peaks // 6, peaks % 6)[6:] >= 4).all()
    assert (head.gains[:, :4].mean(1) > 1.2 * head.gains[:, 4:].mean(1)).all()
    assert score(PriorRidge(max_priors=1, max_steps=0), maps, responses) < score(head, maps, responses) - 0.1


def test_the_shortcuts_for_large_sets_find_the_same(rng, monkeypatch):
    maps, responses = planted(rng)
    whole = score(PriorRidge(), maps, responses)
    monkeypatch.setattr("brainenc.heads.prior_search.BLOCK", 90)
    monkeypatch.setattr("brainenc.heads.prior_search.MOST_VOXELS", 8)
    monkeypatch.setattr("brainenc.heads.prior_ridge.MOST_DECOMPOSED", 100)
    head = PriorRidge()
    assert score(head, maps, responses) > whole - 0.1
    assert head.kept_outputs.shape == (head.n_priors, 100)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["white", "shared", "offsets"])
def test_noise_scores_nothing(seed, kind):
    rng = np.random.default_rng(seed)
    maps = rng.standard_normal((N, 8, 4, 4))
    noise = rng.standard_normal((N, 30)) + (kind == "shared") * rng.standard_normal((N, 1))
    runs = np.arange(N) // 8 if kind == "offsets" else None
    if runs is not None:
        maps += rng.standard_normal((20, 8, 4, 4))[runs]
        noise += rng.standard_normal((20, 30))[runs]
    assert PriorRidge().fit(maps, noise, runs).cv_score.mean() < 0.03


def test_its_own_score_is_near_that_on_new_stimuli(rng):
    maps, responses = planted(rng, n_voxels=40, noise=1.5)
    head = PriorRidge()
    assert score(head, maps, responses) == pytest.approx(float(head.cv_score.mean()), abs=0.06)


@pytest.mark.slow
def test_the_curve_follows_rectified_responses_and_leaves_linear_ones(rng):
    maps, responses = planted(rng, noise=0.1)
    rectified = responses.clip(0)
    curved = PriorRidge()
    assert score(curved, maps, rectified) > score(PriorRidge(curved=False), maps, rectified) + 0.05
    assert curved.curvature.min() > 0.2
    assert PriorRidge().fit(maps, responses).curvature.abs().mean() < 0.1


def test_with_few_stimuli_it_is_ridge(rng):
    maps, responses = planted(rng, n=100)
    maps = np.tile(maps[:25], (4, 1, 1, 1))
    groups = np.arange(100) % 25
    head = PriorRidge().fit(maps, responses, groups)
    torch.testing.assert_close(head.predict(maps), Ridge().fit(maps, responses, groups).predict(maps))
    assert head.n_priors == 0


def test_repeats_are_averaged(rng):
    maps, responses = planted(rng, n=N)
    difference = rng.standard_normal(responses.shape).astype(np.float32)
    trials = np.vstack([responses + difference, responses - difference])
    model = EncodingModel(Precomputed(), PriorRidge()).fit(np.vstack([maps, maps]), trials)
    torch.testing.assert_close(model.predict(maps), PriorRidge().fit(maps, responses).predict(maps), atol=1e-2, rtol=0)


def test_dead_and_broken_voxels_keep_their_columns_and_gradients_stay_finite(rng):
    maps, responses = planted(rng, n=N)
    responses[:, 0], responses[3, 7] = 2.5, np.nan
    with pytest.warns(BrainencWarning, match=r"1 of 12 voxels hold NaN or inf \(columns 7\)") as caught:
        head = PriorRidge().fit(maps, responses)
    assert len(caught) == 1
    inputs = torch.tensor(maps, requires_grad=True)
    predicted = head(inputs)
    others = [voxel for voxel in range(12) if voxel not in (0, 7)]
    assert (predicted[:, 0] == 2.5).all()
    assert predicted[:, 7].isnan().all()
    assert head.cv_score[[0, 7]].isnan().all()
    assert head.cv_score[others].min() > 0.2
    predicted[:, others].sum().backward()
    assert inputs.grad.isfinite().all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_saved_model_predicts_identically_and_can_be_refitted(rng, tmp_path, dtype):
    maps, responses = (values.astype(dtype) for values in planted(rng, n=N))
    model = EncodingModel(Precomputed(), PriorRidge()).fit(maps, responses)
    model.save(tmp_path / "model.h5")
    loaded = load(tmp_path / "model.h5")
    assert loaded.head.n_priors > 1
    assert torch.equal(loaded.predict(maps), model.predict(maps))
    assert torch.equal(loaded.head.prior_maps(), model.head.prior_maps())
    torch.testing.assert_close(loaded.fit(maps, responses).predict(maps), model.predict(maps))


@pytest.mark.slow
def test_gradients_match_finite_differences(rng):
    maps, responses = (values.astype(float) for values in planted(rng, n=N))
    assert torch.autograd.gradcheck(PriorRidge().fit(maps, responses), torch.tensor(maps[:1], requires_grad=True))


@pytest.mark.slow
def test_units_chunks_and_the_default_device_change_nothing(rng, request):
    maps, responses = map(torch.tensor, planted(rng, n=N))
    expected = PriorRidge().fit(maps, responses).predict(maps)
    request.getfixturevalue("small_chunks")
    with torch.device("meta"):
        predicted = PriorRidge().fit(1e-9 * maps, 1e12 * responses).predict(1e-9 * maps)
    torch.testing.assert_close(predicted / 1e12, expected, atol=1e-2, rtol=0)


def test_plain_vectors_and_constant_features(rng):
    features = rng.standard_normal((N + 200, 200))
    responses = features[:, :5] @ rng.standard_normal((5, 20)) + 2 * rng.standard_normal((N + 200, 20))
    assert score(PriorRidge(), features, responses) > score(Ridge(), features, responses) + 0.1
    constant = PriorRidge().fit(np.full((N, 3), 0.1), responses[:N]).predict(np.full((1, 3), 0.1))
    np.testing.assert_allclose(constant[0], responses[:N].mean(0), atol=1e-6)


@pytest.mark.slow
def test_it_does_not_lose_to_ridge_on_the_simulated_cortex():
    data = load_demo(n_train=800, n_voxels=400, image_size=64)
    r = {}
    for head in (Ridge(), PriorRidge()):
        predicted = EncodingModel(GaborPyramid(), head).fit(data.stimuli, data.responses).predict(data.test_stimuli)
        r[type(head)] = pearson_r(data.test_responses, predicted).nan_to_num().mean()
    assert r[PriorRidge] >= r[Ridge]


def test_it_does_not_lose_to_ridge_on_real_fmri(real_data):
    real_data("miyawaki")
    plain, learned = (analyse(EncodingModel(GaborPyramid(), head), load_miyawaki()) for head in (Ridge(), PriorRidge()))
    assert np.nanmean(learned.voxels["pearson_r"]) >= np.nanmean(plain.voxels["pearson_r"]) - 1e-4


@pytest.mark.parametrize("strength", [0, 1, 4])
def test_penalties_follow_the_posterior_mean_of_the_degrees_of_freedom(strength, rng):
    x, y = rng.standard_normal((25, 8)), rng.standard_normal((25, 1))
    y += strength * x[:, :1]
    alphas = [0.01, 0.1, 1, 3, 10, 30, 100, 1000]
    squares = linalg.svdvals(x - x.mean(0)) ** 2
    degrees = np.array([np.sum(squares / (squares + alpha)) for alpha in alphas])
    contrasts = linalg.null_space(np.ones((1, 25)))
    densities = []
    for alpha in alphas:
        covariance = contrasts.T @ x @ x.T @ contrasts + alpha * np.eye(24)
        sample = contrasts.T @ y[:, 0]
        scale = sample @ np.linalg.solve(covariance, sample) / 24
        densities.append(stats.multivariate_normal(cov=scale * covariance).pdf(sample))
    nearest = np.abs(degrees - np.average(degrees, weights=densities)).argmin()
    assert PooledRidge(alphas, scaling="none").fit(x, y).penalties.item() == alphas[nearest]


@pytest.mark.parametrize("n_voxels", [20, 400])
@pytest.mark.parametrize("strength", [0, 1])
def test_voxels_that_respond_alike_gain_from_pooling_and_its_score_is_honest(n_voxels, strength, rng):
    x = rng.standard_normal((480, 40))
    shared = x @ rng.standard_normal((40, 2)) / 40**0.5
    y = strength * shared @ rng.standard_normal((2, n_voxels)) + 1.5 * rng.standard_normal((480, n_voxels))
    pooled = PooledRidge()
    list(pooled.fit_pooled(torch.tensor(x[:80]), torch.tensor(y[:80]), torch.arange(n_voxels), None))
    new, alone = (
        float(coefficient_of_determination(y[80:], head.predict(x[80:])).mean())
        for head in (pooled, Ridge().fit(x[:80], y[:80]))
    )
    assert new > alone + 0.05 * strength - 0.005
    assert float(pooled.cv_score.mean()) == pytest.approx(new, abs=0.05)


@pytest.mark.slow
def test_it_does_not_lose_to_ridge_in_noise_that_the_voxels_share(rng):
    images = crops(400, 16, rng)
    pyramid = GaborPyramid().fit(images)
    features = pyramid(images).detach().numpy()
    gains = []
    for _ in range(8):
        signal = features @ rng.standard_normal((features.shape[1], 40))
        signal /= signal.std(0)
        noise = 0.5 * rng.standard_normal((100, 40)) + rng.standard_normal((100, 3)) @ rng.standard_normal((3, 40))
        r = []
        for head in (PriorRidge(), Ridge()):
            head.connect(pyramid, images.shape)
            with without_warnings("smallest penalty"):
                head.fit(features[:100], signal[:100] + noise)
            r.append(pearson_r(signal[100:], head.predict(features[100:])).mean())
        gains.append(r[0] - r[1])
    assert np.mean(gains) > 0


def two_layers(rng, n):
    """A feature model whose two layers are the halves of the stimuli's channels, and such stimuli."""
    features = Concatenate(early=Channels(slice(0, 12)), late=Channels(slice(12, 24)), balance=False)
    return features, rng.standard_normal((n, 24, 3, 3)).astype(np.float32)


class Channels(torch.nn.Module):
    def __init__(self, chosen):
        super().__init__()
        self.chosen = chosen

    def forward(self, maps):
        return maps[:, self.chosen]


def test_voxels_that_draw_on_different_layers_get_different_priors(rng):
    features, maps = two_layers(rng, 200)
    means = maps.mean((2, 3))
    signal = np.hstack([means[:, :12] @ rng.standard_normal((12, 15)), means[:, 12:] @ rng.standard_normal((12, 15))])
    head = EncodingModel(features, PriorRidge()).fit(maps, signal + rng.standard_normal(signal.shape)).head
    early_share = head.layer_shares["early"] @ head.memberships
    assert early_share[:15].mean() > 0.7 > 0.3 > early_share[15:].mean()
    torch.testing.assert_close(head.memberships.sum(0), torch.ones(30))


def test_a_layer_that_was_faint_in_training_is_not_magnified(rng):
    features, maps = two_layers(rng, 300)
    responses = maps[:, :12].mean((2, 3)) @ rng.standard_normal((12, 8)) + rng.standard_normal((300, 8))
    faint = maps[:200].copy()
    faint[:, 12:] = 0.01 * (faint[:, :12] + faint[:, 12:])  # as blur leaves a trace of the coarse scales in the fine
    prior, plain = (
        coefficient_of_determination(responses[200:], model.fit(faint, responses[:200]).predict(maps[200:])).mean()
        for model in (EncodingModel(features, PriorRidge()), EncodingModel(features, Ridge()))
    )
    assert prior > plain
