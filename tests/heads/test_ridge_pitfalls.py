import numpy as np
import pytest
import torch

from brainenc import BrainencWarning, InputError
from brainenc.heads import Ridge
from brainenc.solvers.ridge import spectrum
from tests.oracles import linear_problem, refit_scores, ridge_predictions
from tests.watcher import Watcher

quiet_grid = pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")
every_cv = pytest.mark.parametrize("cv", ["gcv", "loo", "kfold"])


@pytest.mark.parametrize(("n", "p"), [(60, 12), (30, 80), (440, 460)])
@pytest.mark.parametrize("alpha", [0, 1e-4, 1])
def test_float32_with_repeated_rows_and_columns_gives_the_float64_answer(rng, n, p, alpha):
    x, y = (values.astype(np.float32) for values in linear_problem(rng, n + 5, p))
    x[n // 2 : n], x[:, -p // 3 :] = x[: n // 2], x[:, : -(-p // 3)]
    predicted = Ridge(alpha, scaling="none").fit(x[:n], y[:n]).predict(x[n:])
    np.testing.assert_allclose(predicted, ridge_predictions(x[:n], y[:n], alpha, x[n:]), atol=2e-4)


def test_an_ill_conditioned_choice_is_solved_again_in_float64(rng):
    x, y = linear_problem(rng, 425, 600)
    x = (x + 10 * rng.standard_normal((425, 1))).astype(np.float32)  # condition number near 1e6 at this penalty
    predicted = Ridge(20, scaling="none").fit(x[:420], y[:420]).predict(x[420:])
    np.testing.assert_allclose(predicted, ridge_predictions(x[:420], y[:420], 20, x[420:]), atol=1e-4)


@pytest.mark.parametrize(("n", "p"), [(30, 5), (20, 40), (400, 410)])
@pytest.mark.parametrize("failure", ["raises", "gives NaN"])
def test_a_failing_eigh_falls_back(rng, monkeypatch, n, p, failure):
    def broken(matrix):
        if failure == "raises":
            raise torch.linalg.LinAlgError("did not converge")
        return matrix[0] * torch.nan, matrix * torch.nan

    monkeypatch.setattr(torch.linalg, "eigh", broken)
    x, y = (values.astype(np.float32) for values in linear_problem(rng, n, p))
    np.testing.assert_allclose(Ridge(2).fit(x, y).predict(x), ridge_predictions(x, y, 2, x), atol=1e-4)


@every_cv
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "p"), [(30, 6), (15, 40)])
def test_vanishing_penalties_on_noiseless_data(rng, cv, dtype, n, p):
    x, y = (values.astype(dtype) for values in linear_problem(rng, n + 4, p, noise=0))
    y, alphas = y[:, 1:], [0, 1e-15, 1]
    head = Ridge(alphas, cv=cv).fit(x[:n], y[:n])
    assert head.cv_score.isfinite().all()
    assert head.noise_variance.isfinite().all()
    for voxel, alpha in enumerate(head.penalties.tolist()):
        expected = ridge_predictions(x[:n], y[:n, [voxel]], alpha, x[n:])
        np.testing.assert_allclose(head.predict(x[n:])[:, [voxel]], expected, atol=1e-4)
    if p < n:
        assert (head.penalties < 1).all()
    if cv != "gcv":
        folds = np.array_split(np.arange(n), n if cv == "loo" else 5)
        np.testing.assert_allclose(head.cv_score, refit_scores(x[:n], y[:n], alphas, folds).max(0), atol=1e-4)


@pytest.mark.parametrize("cv", ["loo", "kfold"])
def test_no_penalty_with_a_feature_that_one_sample_alone_excites(rng, cv):
    x, y = linear_problem(rng, 20, 4)
    x[:, 0] = np.arange(20) == 3
    expected = refit_scores(x, y, [0], np.array_split(np.arange(20), 20 if cv == "loo" else 5))[0]
    np.testing.assert_allclose(Ridge(0, cv=cv).fit(x, y).cv_score, expected, atol=1e-6)


def test_one_warning_when_good_voxels_choose_the_smallest_penalty(rng):
    x, y = linear_problem(rng, 200, 5, noise=0.1)
    with pytest.warns(BrainencWarning, match="5 of 5 well-predicted voxels chose the smallest penalty") as caught:
        Ridge([100, 1000]).fit(x, y)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "disguise",
    [
        lambda values: values.astype(np.uint8),
        lambda values: values.astype(np.int16),
        lambda values: values.astype(">f4"),
        lambda values: values.astype(np.float16),
        lambda values: np.broadcast_to(values, values.shape),  # read-only
        lambda values: values[::-1, ::-1].copy()[::-1, ::-1],
        np.asfortranarray,
        lambda values: values.astype(int).tolist(),
        lambda values: torch.tensor(values).bfloat16(),
        lambda values: torch.tensor(values, requires_grad=True),
    ],
)
def test_array_types_give_the_float_result(rng, disguise):
    x, y = rng.integers(0, 255, (2, 30, 8)).astype(np.float32)
    predicted = Ridge(np.array([10, 10**6])).fit(disguise(x), disguise(y)).predict(disguise(x))
    torch.testing.assert_close(predicted, Ridge([10.0, 1e6]).fit(x, y).predict(x))


@pytest.mark.parametrize("n", [40, 300])
def test_a_nearly_constant_feature_hardly_moves_a_prediction_but_the_others_extrapolate(rng, n):
    x, y = linear_problem(rng, n, 10, n_voxels=100)
    x = np.hstack([x, 1e-3 * rng.standard_normal((n, 5))])
    head = Ridge(1e-6).fit(x, y)
    usual, excited, far = np.tile(x.mean(0), (3, 1))
    excited[-1], far[0] = 5, 1000
    np.testing.assert_allclose(head.predict(excited[None]), head.predict(usual[None]), atol=30 / np.sqrt(n))
    np.testing.assert_allclose(head.predict(far[None])[0], far @ head.weights.numpy() + head.intercept.numpy())


def test_inputs_are_left_untouched(rng):
    x, y = linear_problem(rng, 20, 30)
    before = x.copy(), y.copy()
    Ridge(scaling="zscore").fit(x, y).predict(x)
    np.testing.assert_array_equal(np.hstack([x, y]), np.hstack(before))


@quiet_grid
@every_cv
@pytest.mark.parametrize("p", [5, 50])
def test_dead_and_broken_voxels_keep_their_columns(rng, cv, p):
    x, y = (values.astype(np.float32) for values in linear_problem(rng, 30, p, n_voxels=7))
    clean = Ridge(cv=cv).fit(x, y)
    y[:, 0], y[:, 1], y[3, 2], y[0, 3] = 0, 0.1, np.nan, np.inf
    with pytest.warns(BrainencWarning, match=r"2 of 7 voxels hold NaN or inf \(columns 2, 3\)") as caught:
        head = Ridge(cv=cv).fit(x, y)
    predicted = head.predict(x)
    assert sum("NaN" in str(warning.message) for warning in caught) == 1
    np.testing.assert_array_equal(predicted[:, :2], y[:, :2])
    assert predicted[:, 2:4].isnan().all()
    assert head.cv_score[:4].isnan().all()
    torch.testing.assert_close(predicted[:, 4:], clean.predict(x)[:, 4:])
    inputs = torch.tensor(x, requires_grad=True)
    head(inputs)[:, 4:].sum().backward()
    assert inputs.grad.isfinite().all()


def test_penalties_of_one_fit_can_be_fixed_for_the_next(rng):
    x, y = linear_problem(rng, 30, 8)
    y[:, 0] = 1
    first = Ridge().fit(x, y)
    torch.testing.assert_close(Ridge(voxel_alphas=first.penalties).fit(x, y).predict(x), first.predict(x))


@every_cv
@pytest.mark.parametrize("shape", [(12, 3), (12, 30), (400, 400)])
@pytest.mark.parametrize("scaling", ["capped", "zscore"])
def test_constant_features_predict_the_mean(rng, cv, shape, scaling):
    y = rng.standard_normal((shape[0], 2))
    head = Ridge(cv=cv, scaling=scaling).fit(np.full(shape, 0.1, np.float32), y)
    np.testing.assert_allclose(head.predict(np.ones((1, shape[1])))[0], y.mean(0), atol=1e-6)
    assert (head.cv_score < 0).all()


@pytest.mark.parametrize(("feature_unit", "response_unit"), [(1e-9, 1e-12), (1e9, 1e12)])
def test_units_do_not_matter(rng, feature_unit, response_unit):
    x, y = (values.astype(np.float32) for values in linear_problem(rng, 400, 500))
    predicted = Ridge().fit(x * feature_unit, y * response_unit).predict(x * feature_unit) / response_unit
    np.testing.assert_allclose(predicted, Ridge().fit(x, y).predict(x), atol=1e-3)


@quiet_grid
def test_one_feature_one_voxel_one_test_stimulus(rng):
    x = rng.standard_normal(50)
    for features, responses in ((x, 2 * x + 1), (x[:, None], (2 * x + 1)[:, None])):
        np.testing.assert_allclose(Ridge().fit(features, responses).predict([[3.0]]), [[7]], rtol=1e-2)


def test_run_offsets_score_at_chance_when_grouped(rng):
    runs = np.repeat(np.arange(20), 10)
    x, y = (rng.standard_normal((200, k)) + 2 * rng.standard_normal((20, k))[runs] for k in (100, 60))
    assert Ridge().fit(x, y).cv_score.mean() > 0.6
    assert abs(Ridge().fit(x, y, runs).cv_score.mean()) < 0.1
    with pytest.warns(BrainencWarning, match="cv=gcv ignores repeats and groups"):
        Ridge(cv="gcv").fit(x, y, runs)


@quiet_grid
@every_cv
def test_memory_ignores_the_penalty_count_and_waits_ignore_the_voxel_count(rng, cv):
    x, y = linear_problem(rng, 150, 200, n_voxels=400)
    watchers = []
    for n_alphas, n_voxels in ((5, 400), (100, 400), (5, 4)):
        with Watcher() as watcher:
            Ridge(np.logspace(0, 4, n_alphas), cv=cv).fit(x, y[:, :n_voxels])
        watchers.append(watcher)
    assert watchers[0].largest == watchers[1].largest
    assert watchers[0].n_waits == watchers[2].n_waits < 20


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda x, y: Ridge().fit(x, y.T), r"\(10, 4\).*\(6, 10\).*responses\.T"),
        (lambda x, y: Ridge().fit(x, y[1:]), r"\(10, 4\).*\(9, 6\)"),
        (lambda x, y: Ridge().fit(np.where(np.arange(10)[:, None] == 7, np.nan, x), y), "stimulus 7 "),
        (lambda x, y: Ridge().fit(x, y).predict(x * np.inf), "stimulus 0 "),
        (lambda x, y: Ridge().fit(x, y).predict(x[:, :3]), r"\(n, 4\).*\(10, 3\)"),
        (lambda x, y: Ridge().fit(x[:1], y[:1]), "at least 2"),
        (lambda x, y: Ridge().fit(x + 1j, y), "real numbers"),
        (lambda x, y: Ridge().fit(x, y, groups=[1, 2]), "each of the 10"),
        (lambda x, y: Ridge().fit(x, y, groups=[1] * 10), "at least 2 groups"),
        (lambda x, y: Ridge(voxel_alphas=[1, 2]).fit(x, y), "2 entries for 6 voxels"),
        (lambda x, y: Ridge().predict(x), "not fitted"),
        (lambda x, y: Ridge([1, -1]), "at least 0"),
        (lambda x, y: Ridge([]), "one or more"),
        (lambda x, y: Ridge("big"), "alphas must"),
        (lambda x, y: Ridge(cv=5), "cv must be one of"),
    ],
)
def test_mistakes_are_named(rng, action, message):
    with pytest.raises(InputError, match=message):
        action(*linear_problem(rng, 10, 4))


@quiet_grid
@every_cv
@pytest.mark.parametrize("alphas", [[20, 200], [1e-3]])
def test_a_large_ill_conditioned_problem_is_decomposed_once_in_float64(rng, monkeypatch, cv, alphas):
    x, y = linear_problem(rng, 425, 430)
    x = (x + 15 * rng.standard_normal((425, 1))).astype(np.float32)  # a condition number near 1e7 at the least
    exact = Ridge(alphas, cv=cv, scaling="none").fit(x[:420].astype(np.float64), y[:420])
    monkeypatch.setattr("brainenc.solvers.ridge.dual.MANY_SAMPLES", 400)
    monkeypatch.setattr("brainenc.core.products.FEWEST_FOR_NUMPY", 1)
    decomposed = []
    decompose = spectrum._eigh_in_place
    monkeypatch.setattr(spectrum, "_eigh_in_place", lambda lower: decomposed.append(lower.dtype) or decompose(lower))
    head = Ridge(alphas, cv=cv, scaling="none").fit(x[:420], y[:420])
    assert torch.float32 not in decomposed
    np.testing.assert_allclose(head.cv_score, exact.cv_score, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(head.predict(x[420:]), exact.predict(x[420:].astype(np.float64)), atol=2e-3)


def test_two_groups_of_constant_features_give_the_error_of_the_other_groups_mean(rng):
    responses = torch.from_numpy(rng.standard_normal((20, 1)))
    errors = Ridge(1.0).fit_and_validate(torch.zeros(20, 1).double(), responses, np.repeat([0, 1], 10))
    halves = responses.view(2, 10)
    expected = (halves - halves.mean(1, keepdim=True).flip(0)).square().mean() / responses.var(correction=0)
    assert errors.item() == pytest.approx(expected.item())
