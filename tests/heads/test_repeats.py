"""Repeats are fitted as weighted rows. Every result must be that of the trials themselves."""

import numpy as np
import pytest
import torch

from brainenc import EncodingModel
from brainenc.heads import BandedRidge, Lasso, ReceptiveFieldRidge, Ridge, SparseAdditive, StackedRidge
from brainenc.solvers.repeats import KEY_COLUMNS, Repeats
from tests.oracles import hat_matrix, linear_problem, refit_scores, ridge_predictions

pytestmark = pytest.mark.filterwarnings("ignore:.*smallest penalty")
ALPHAS = [0.3, 10, 300]
widths = pytest.mark.parametrize("p", [4, 50])


def trials(rng, n, p, most=4, n_voxels=6):
    """Stimuli with 1 to `most` trials each, in a random order."""
    shown = rng.permutation(np.repeat(np.arange(n), rng.integers(1, most + 1, n)))
    x, y = linear_problem(rng, n, p, n_voxels)
    return x[shown], y[shown] + rng.standard_normal((len(shown), n_voxels)), shown


def folds_of(groups):
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]


@pytest.fixture
def unmerged(monkeypatch):
    """Calling it turns the short cut off."""
    return lambda: monkeypatch.setattr(Repeats, "among", lambda features, groups=None: Repeats.none(len(features)))


@widths
@pytest.mark.parametrize("grouping", ["stimuli", "runs that share stimuli"])
@pytest.mark.parametrize("alphas", [ALPHAS, [0]])
def test_ridge_gives_the_fit_and_the_statistics_of_the_trials(rng, p, grouping, alphas):
    x, y, shown = trials(rng, 14, p)
    groups = shown if grouping == "stimuli" else np.arange(len(x)) % 3
    head = Ridge(alphas, cv="loo" if alphas == ALPHAS else "kfold", n_folds=14, scaling="none").fit(x, y, groups)
    np.testing.assert_allclose(head.cv_score, refit_scores(x, y, alphas, folds_of(groups)).max(0), atol=1e-6)
    new = rng.standard_normal((3, p))
    for voxel, alpha in enumerate(head.penalties.tolist()):
        hat = hat_matrix(x, alpha)
        noise = ((y - hat @ y)[:, voxel] ** 2).sum() / (len(x) - hat.trace())
        np.testing.assert_allclose(head.predict(new)[:, voxel], ridge_predictions(x, y, alpha, new)[:, voxel])
        np.testing.assert_allclose(head.degrees_of_freedom[voxel], hat.trace() - 1)
        np.testing.assert_allclose(head.noise_variance[voxel], noise)


def test_by_default_unequal_repeats_leave_out_each_stimulus(rng):
    x, y, shown = trials(rng, 100, 6)
    scores = refit_scores(x, y, ALPHAS, folds_of(shown))
    np.testing.assert_allclose(Ridge(ALPHAS, scaling="none").fit(x, y, shown).cv_score, scores.max(0), atol=1e-9)


@pytest.mark.parametrize("p", [6, 110])
def test_equal_repeats_get_the_exact_score_at_the_penalty_that_gcv_chose(rng, p):
    x, y = linear_problem(rng, 100, p)
    shown = np.arange(200) % 100
    y = y[shown] + rng.standard_normal((200, 6))
    scores = refit_scores(x[shown], y, ALPHAS[1:], folds_of(shown))
    head = Ridge(ALPHAS[1:], scaling="none").fit(x[shown], y, shown)
    chosen = np.searchsorted(ALPHAS[1:], head.penalties.numpy())
    np.testing.assert_allclose(head.cv_score, scores[chosen, np.arange(6)], atol=1e-9)


def test_equal_repeats_give_the_model_of_their_means(rng, device):
    x, y = linear_problem(rng, 425, 500, n_voxels=30)
    x = torch.tensor(x, dtype=torch.float32, device=device)
    noise = rng.standard_normal((420, 30))
    both = np.vstack([y[:420] + noise, y[:420] - noise])
    twice = Ridge().fit(x[:420].repeat(2, 1), both, np.arange(840) % 420)
    once = Ridge().fit(x[:420], y[:420])
    assert twice.basis.shape == (420, 500)
    torch.testing.assert_close(twice.penalties, 2 * once.penalties, rtol=1e-3, atol=0)
    torch.testing.assert_close(twice.predict(x[420:]), once.predict(x[420:]), rtol=0, atol=1e-3)


def test_repeated_noise_earns_no_score(rng):
    x, _, shown = trials(rng, 150, 200)
    of_stimuli = rng.standard_normal((150, 200))[shown]  # the same in every repeat, and unrelated to the features
    head = Ridge().fit(x, of_stimuli + rng.standard_normal(of_stimuli.shape), shown)
    assert -0.03 < head.cv_score.mean() < 0.01


def test_rows_that_differ_in_one_feature_stay_apart(rng):
    x = torch.tensor(rng.standard_normal((2, 3 * KEY_COLUMNS)))[[0, 0, 0, 1, 0]]
    x[2, 1] += 1e-12
    assert Repeats.among(x, np.array([0, 0, 0, 0, 1])).row_of_trial.tolist() == [0, 0, 1, 2, 3]


@widths
@pytest.mark.parametrize("criterion", ["loo", "kfold"])
def test_the_tuning_objective_and_its_gradient(rng, p, criterion):
    _, y, shown = trials(rng, 12, p, n_voxels=3)
    of_stimuli = torch.tensor(rng.standard_normal((12, p)), requires_grad=True)

    def errors(x):
        return Ridge(3, n_folds=12, scaling="none").fit_and_validate(x[shown], y, shown, criterion)

    expected = 1 - refit_scores(of_stimuli.detach().numpy()[shown], y, [3], folds_of(shown))[0]
    np.testing.assert_allclose(errors(of_stimuli).detach(), expected)
    assert torch.autograd.gradcheck(errors, of_stimuli, fast_mode=True)
    assert torch.autograd.gradcheck(lambda x: Ridge(3).fit_and_validate(x[shown], y, shown), of_stimuli, fast_mode=True)


HEADS = {
    "banded": lambda: BandedRidge([12, 36], alphas=ALPHAS, n_mixtures=4),
    "stacked": lambda: StackedRidge([3, 45]),
    "fields": lambda: ReceptiveFieldRidge(n_centres=3),
    "lasso": lambda: Lasso(n_folds=3),
    "lasso on a grid": lambda: Lasso([0.02, 0.1, 0.5], cv="bic"),
    "additive": lambda: SparseAdditive([3, 6, 12], n_screened=8, n_folds=2, tolerance=1e-8),
    "additive by AIC": lambda: SparseAdditive(n_screened=8, cv="aic", tolerance=1e-8),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HEADS)
def test_every_head_gives_what_it_gives_on_the_trials(rng, name, unmerged, monkeypatch):
    x, y, shown = trials(rng, 30, 48, n_voxels=3)
    y += x[:, :16].sum(1, keepdims=True) / 2 + 2 * x[:, [5]]
    maps = x.reshape(-1, 3, 4, 4)
    groups = None if "AIC" in name or "grid" in name else shown
    if name == "stacked":  # its default grid follows the number of rows
        monkeypatch.setattr(Ridge, "_grid", lambda self: torch.tensor(ALPHAS, dtype=torch.float64)[:, None])
    quick = HEADS[name]().fit(maps, y, groups)
    unmerged()
    slow = HEADS[name]().fit(maps, y, groups)
    new = maps[:9] + 0.1
    assert slow.predict(new).std(0).min() > 0.1
    torch.testing.assert_close(quick.predict(new), slow.predict(new), rtol=0, atol=1e-5)
    for column, values in slow.voxel_statistics().items():
        torch.testing.assert_close(quick.voxel_statistics()[column], values, rtol=1e-5, atol=1e-5)


def test_a_model_computes_the_features_of_a_repeated_stimulus_once(rng):
    class Counting(torch.nn.Flatten):
        n_seen = 0

        def forward(self, images):
            self.n_seen += len(images)
            return super().forward(images)

    x, y, shown = trials(rng, 20, 16)
    model = EncodingModel(Counting(), Ridge(ALPHAS)).fit(x.reshape(-1, 4, 4), y)
    assert model.features.n_seen == 20
    torch.testing.assert_close(model.head.weights, Ridge(ALPHAS).fit(x, y, shown).weights)


@pytest.mark.parametrize("n_trials", [240, 200])
def test_a_set_too_large_to_hold_is_summed_over_folds_however_its_repeats_fall(rng, monkeypatch, n_trials):
    x, y = linear_problem(rng, 120, 4)
    shown = np.arange(n_trials) % 120
    y = y[shown] + rng.standard_normal((n_trials, 6))
    expected = Ridge(ALPHAS, cv="kfold").fit(x[shown], y, shown).cv_score
    monkeypatch.setattr("brainenc.heads.ridge.MOST_VALUES_TO_LEAVE_OUT", 0)
    torch.testing.assert_close(Ridge(ALPHAS).fit(x[shown], y, shown).cv_score, expected)
