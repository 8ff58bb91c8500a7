import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from sklearn import linear_model

from brainenc import InputError
from brainenc.heads import BandedRidge, Ridge
from brainenc.heads.ridge_fitting import RidgeProblem
from brainenc.solvers.repeats import Repeats
from brainenc.solvers.ridge import search, walk
from brainenc.solvers.ridge.leading_folds import LeadingFolds
from brainenc.solvers.ridge.neighbours import Neighbours
from brainenc.solvers.ridge.spectrum import exact_spectrum
from brainenc.solvers.ridge.validation import Projection
from tests.oracles import linear_problem, refit_scores

pytestmark = pytest.mark.filterwarnings("ignore:.*smallest penalty")
ALPHAS = np.logspace(-2, 5, 12)


@pytest.fixture
def walking(monkeypatch):
    """Small problems walk too. The list holds the number of voxels in each product."""
    sizes = []
    residuals = walk.training_residuals

    def counted(data, voxels, *arguments, **options):
        sizes.append(len(voxels.unique()))
        return residuals(data, voxels, *arguments, **options)

    monkeypatch.setattr(search, "FEWEST_TO_WALK", 0)
    monkeypatch.setattr(RidgeProblem, "_is_cheaper_from_sums", lambda *arguments: False)
    monkeypatch.setattr(walk, "training_residuals", counted)
    return sizes


@pytest.mark.parametrize("p", [8, 70])
@pytest.mark.parametrize("cv", ["loo", "kfold"])
@pytest.mark.parametrize("fewest_to_estimate", [0, 2000])
def test_a_walk_ends_between_two_worse_penalties(rng, p, cv, walking, monkeypatch, fewest_to_estimate):
    monkeypatch.setattr(search, "FEWEST_COMPONENTS", fewest_to_estimate)
    x, y = linear_problem(rng, 40, p, n_voxels=60)
    scores = refit_scores(x, y, ALPHAS, np.split(np.arange(40), 40 if cv == "loo" else 5))
    head = Ridge(ALPHAS, cv=cv, scaling="none").fit(x, y)
    place = np.abs(ALPHAS[:, None] - head.penalties.numpy()).argmin(0)
    padded = np.pad(scores, ((1, 1), (0, 0)), constant_values=-np.inf)
    weaker, chosen, stronger = (padded[place + step, np.arange(60)] for step in range(3))
    np.testing.assert_allclose(head.cv_score, chosen, atol=1e-8)
    assert (chosen >= np.maximum(weaker, stronger) - 1e-10).all()
    assert (place == scores.argmax(0)).mean() > 0.9
    assert sum(walking) < 5 * 60

    walking.clear()
    exhaustive = Ridge(ALPHAS, cv=cv, scaling="none", exhaustive=True).fit(x, y)
    np.testing.assert_allclose(exhaustive.cv_score, scores.max(0), atol=1e-8)
    assert sum(walking) == len(ALPHAS) * 60


def test_a_walk_leaves_the_plateau_to_which_drift_draws_gcv(rng, device):
    x, y = (lfilter([1], [1, -0.95], rng.standard_normal((400, width)), axis=0) for width in (450, 80))
    x = torch.tensor(x, dtype=torch.float32, device=device)
    runs = np.arange(400) // 40
    grid = np.logspace(-1, 7, 17)
    assert Ridge(grid).fit(x, y).cv_score.mean() > 0.5
    walked, exhaustive = (Ridge(grid, exhaustive=choice).fit(x, y, runs) for choice in (False, True))
    assert (exhaustive.cv_score - walked.cv_score).mean() < 0.002


def slow_problem(rng, n, p, n_voxels):
    """Slow features with a falling spectrum, and voxels under slow noise of which half respond."""
    x = lfilter([1], [1, -0.7], rng.standard_normal((n, p)), axis=0) / np.arange(1, p + 1) ** 0.7
    signal = x @ rng.standard_normal((p, n_voxels))
    noise = lfilter([1], [1, -0.4], rng.standard_normal((n, n_voxels)), axis=0)
    return x, signal / signal.std(0) * rng.uniform(-1, 1, n_voxels).clip(0) + noise


@pytest.mark.parametrize("estimates", [False, True])
@pytest.mark.parametrize("p", [300, 1100])
def test_under_slow_noise_a_voxel_needs_few_exact_errors_and_loses_nothing(
    rng, walking, monkeypatch, device, p, estimates
):
    monkeypatch.setattr(search, "FEWEST_COMPONENTS", 0 if estimates else 5000)
    x, y = slow_problem(rng, 1000, p, 200)
    x = torch.tensor(x, dtype=torch.float32, device=device)
    runs = np.arange(1000) // 90  # the last is shorter
    walked = Ridge(scaling="none").fit(x, y, runs)
    assert sum(walking) < (2.5 if estimates else 4) * 200
    exhaustive = Ridge(scaling="none", exhaustive=True).fit(x, y, runs)
    is_same = walked.penalties == exhaustive.penalties
    assert is_same.float().mean() > 0.9
    torch.testing.assert_close(walked.cv_score[is_same], exhaustive.cv_score[is_same], atol=1e-5, rtol=0)
    assert (exhaustive.cv_score - walked.cv_score).mean() < 1e-4


@pytest.mark.parametrize("counts", [1, [1, 2, 3, 1]])
def test_the_leading_folds_err_as_refits_if_they_have_all_components(rng, counts):
    x, y = slow_problem(rng, 400, 4, 30)
    repeats = Repeats.of(np.repeat(np.arange(400), np.resize(counts, 400)))
    trials = repeats.row_of_trial.numpy()
    rows, responses = (repeats.merged(torch.tensor(own[trials] - own[trials].mean(0))) for own in (x, y))
    spectrum = exact_spectrum(rows, repeats.constant(rows))
    folds = np.split(np.arange(400), [100, 250])
    grid = np.logspace(0, 4, 9)
    scores = refit_scores(x[trials], y[trials], grid, [np.flatnonzero(np.isin(trials, fold)) for fold in folds])
    leading = LeadingFolds(spectrum, list(map(torch.from_numpy, folds)))
    starts = torch.full((30,), 4)
    squares = leading.errors(responses, spectrum.left.T @ responses, torch.from_numpy(grid), starts).numpy()
    found = 1 - squares / responses.square().sum(0).numpy()
    is_tried = np.isfinite(squares)
    np.testing.assert_allclose(found[is_tried], scores[is_tried], atol=1e-9)
    assert len(set(found.argmax(0))) > 3
    assert (np.abs(found.argmax(0) - scores.argmax(0)) <= 1).all()


@pytest.mark.parametrize("p", [150, 400])
def test_a_neighbours_residuals_are_those_of_its_own_fit_or_it_is_refused(rng, p):
    x, y = (own - own.mean(0) for own in slow_problem(rng, 300, p, 20))
    responses = torch.from_numpy(y)
    spectrum = exact_spectrum(torch.from_numpy(x), Repeats.none(300).constant(responses))
    data = Projection.of(responses, spectrum)
    grid = np.logspace(-2, 4, 13)
    exact = [torch.from_numpy(y - linear_model.Ridge(alpha).fit(x, y).predict(x)) for alpha in grid]
    neighbours = Neighbours(spectrum, torch.from_numpy(grid))
    found = {(place, place + step): neighbours.between(place, place + step) for place in range(13) for step in (-1, 1)}
    assert found[1, 0] is found[0, -1] is found[12, 13] is None
    assert sum(neighbour is not None for neighbour in found.values()) >= 10
    for (place, other), neighbour in found.items():
        if neighbour is not None:
            estimate = neighbour.residuals(exact[place], responses, data.inside.T, data.outside)
            assert (estimate - exact[other]).norm() < 2e-3 * exact[other].norm()


@pytest.mark.parametrize("p", [150, 400])
def test_very_strong_penalties_need_no_product_with_all_components(rng, walking, monkeypatch, p):
    monkeypatch.setattr(search, "FEWEST_COMPONENTS", 0)
    x, y = slow_problem(rng, 400, p, 20)
    wide = np.tile(x / 5**0.5, 5).astype(np.float32)  # the same model, but large enough to be fitted in float32
    folds = np.split(np.arange(400), 4)
    for alpha, is_short in ((100, False), (1e8, True)):
        walking.clear()
        head = Ridge([alpha, 1.5 * alpha], scaling="none").fit(wide, y, np.arange(400) // 100)
        assert (not walking) == is_short
        scores = refit_scores(x, y, [alpha, 1.5 * alpha], folds)
        np.testing.assert_allclose(head.cv_score, scores[(head.penalties.numpy() > alpha) * 1, range(20)], atol=3e-6)


def test_rows_that_repeat_across_folds_need_no_fit_in_float64(rng, monkeypatch):
    """The first volume of every run has the same delayed features."""
    x, y = slow_problem(rng, 420, 700, 40)
    x = (x * np.arange(1, 701) ** -0.3).astype(np.float32)
    x[::42] = 0
    y[:, :5] = x @ rng.standard_normal((700, 5)) + 0.05 * y[:, :5]
    runs = np.arange(420) // 42
    settings = {"alphas": np.logspace(-2.5, 4, 14), "scaling": "none"}
    exact = Ridge(**settings).fit(x.astype(np.float64), y, runs)
    types = []
    fits = search.Search.fits
    monkeypatch.setattr(search.Search, "fits", lambda own, *rest: types.append(own._grid.dtype) or fits(own, *rest))
    head = Ridge(**settings).fit(x, y, runs)
    assert set(types) == {torch.float32}
    assert not head.rotation.numel(), "this problem should need the decomposition in float64"
    torch.testing.assert_close(head.cv_score.double(), exact.cv_score, atol=1e-4, rtol=0)
    new = x[:20] + x[20:40]
    torch.testing.assert_close(head.predict(new).double(), exact.predict(new.astype(float)), atol=1e-3, rtol=0)


@pytest.mark.parametrize("bands", [None, [300, 600]])
def test_rounding_does_not_move_the_default_grid(rng, device, bands):
    """Rows that repeat across folds leave eigenvalues of 0, to which float32 gives any sign."""
    x, y = linear_problem(rng, 420, 900, n_voxels=20)
    x[::60] = 0
    runs = np.arange(420) // 60
    found = []
    for features in (torch.tensor(x), torch.tensor(x, dtype=torch.float32, device=device)):
        head = (BandedRidge(bands, mixtures=[[1, 0.5]]) if bands else Ridge()).fit(features, y, runs)
        found.append((head.penalties["0"] if bands else head.penalties).cpu().float())
    torch.testing.assert_close(*found, rtol=1e-3, atol=0)


def test_a_voxel_walks_alike_in_any_company(rng, walking, request):
    x, y = linear_problem(rng, 40, 70, n_voxels=30)
    together = Ridge(cv="kfold").fit(x, y).penalties
    request.getfixturevalue("small_chunks")
    torch.testing.assert_close(Ridge(cv="kfold").fit(x, y[:, ::3]).penalties, together[::3])


def test_given_mixtures_weigh_the_bands_kernels(rng):
    x, y = linear_problem(rng, 30, 50)
    head = BandedRidge([10, 40], mixtures=[[1, 0.25]], alphas=7, scaling="none").fit(x, y)
    first, second = (band.var(0).sum() for band in np.split(x, [10], 1))
    scaled = x * np.repeat([second / first, 0.25], [10, 40]) ** 0.5
    np.testing.assert_allclose(head.predict(x), Ridge(7, scaling="none").fit(scaled, y).predict(scaled))


@pytest.mark.parametrize("mixtures", [[], [1, 1], [[1, -1]], [[0, 0]], [[1, np.nan]], [[1], [1, 2]], "a", [[1, 1, 1]]])
def test_bad_mixtures_are_refused(rng, mixtures):
    with pytest.raises(InputError, match="mixtures"):
        BandedRidge([2, 3], mixtures=mixtures).fit(*linear_problem(rng, 10, 5))
