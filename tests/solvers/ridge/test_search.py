import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from brainenc import InputError
from brainenc.heads import BandedRidge, Ridge
from brainenc.heads.ridge_fitting import RidgeProblem
from brainenc.solvers.ridge import search
from tests.oracles import linear_problem, refit_scores

pytestmark = pytest.mark.filterwarnings("ignore:.*smallest penalty")
ALPHAS = np.logspace(-2, 5, 12)


@pytest.fixture
def walking(monkeypatch):
    """Small problems walk too. The list holds the number of voxels in each product."""
    sizes = []
    residuals = search.training_residuals

    def counted(data, voxels, *arguments):
        sizes.append(len(voxels.unique()))
        return residuals(data, voxels, *arguments)

    monkeypatch.setattr(search, "FEWEST_TO_WALK", 0)
    monkeypatch.setattr(RidgeProblem, "_is_cheaper_from_sums", lambda *arguments: False)
    monkeypatch.setattr(search, "training_residuals", counted)
    return sizes


@pytest.mark.parametrize("p", [8, 70])
@pytest.mark.parametrize("cv", ["loo", "kfold"])
def test_a_walk_ends_between_two_worse_penalties(rng, p, cv, walking):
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
