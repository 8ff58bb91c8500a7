import numpy as np
import pytest
import torch

from brainenc.heads import Ridge
from tests.oracles import hat_matrix, linear_problem, refit_scores

pytestmark = pytest.mark.filterwarnings("ignore:.*smallest penalty")
SHAPES = {"wide": (14, 20), "tall": (24, 3)}
shapes = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
schemes = pytest.mark.parametrize(
    ("criterion", "grouped"), [("loo", False), ("gcv", False), ("loo", True), ("kfold", True)]
)


def uneven_groups(n):
    return np.array([0, 1, 1, 2, 2, 3, 3, 3, *[4] * (n - 8)])


def gradient(head, x, y, **options):
    x = x.clone().requires_grad_()
    head.fit_and_validate(x, y, **options).sum().backward()
    return x.grad


@shapes
@pytest.mark.parametrize("grouped", [False, True])
def test_the_error_is_that_of_refitting(rng, shape, grouped):
    x, y = linear_problem(rng, *shape)
    groups = uneven_groups(len(x)) if grouped else np.arange(len(x))
    alphas = [0.1, 0.1, 3, 3, 50, 1e4]
    errors = Ridge(voxel_alphas=alphas, scaling="none").fit_and_validate(torch.tensor(x), y, groups)
    folds = [np.flatnonzero(groups == label) for label in np.unique(groups)]
    np.testing.assert_allclose(errors, 1 - refit_scores(x, y, alphas, folds).diagonal(), rtol=1e-8)


@shapes
def test_gcv_follows_its_definition(rng, shape):
    x, y = linear_problem(rng, *shape)
    rest = np.eye(len(x)) - hat_matrix(x, 2)
    expected = ((rest @ y) ** 2).mean(0) / rest.diagonal().mean() ** 2 / y.var(0)
    errors = Ridge(2, scaling="none").fit_and_validate(torch.tensor(x), y, criterion="gcv")
    np.testing.assert_allclose(errors, expected, rtol=1e-8)


@shapes
@schemes
@pytest.mark.parametrize("scaling", ["capped", "zscore", "none"])
def test_gradcheck(rng, shape, criterion, grouped, scaling):
    x, y = linear_problem(rng, *shape, n_voxels=4)
    x[:, 0] *= 9  # beyond the cap
    head, groups = Ridge(voxel_alphas=[0.5, 0.5, 8, 90], scaling=scaling), uneven_groups(len(x)) if grouped else None
    features = torch.tensor(x, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: head.fit_and_validate(x, y, groups, criterion), features, fast_mode=True)


@shapes
def test_gradcheck_with_penalties_that_follow_the_features(rng, shape):
    x, y = linear_problem(rng, *shape, n_voxels=3, noise=3)
    features = torch.tensor(x, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: Ridge().fit_and_validate(x, y), features, fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["equal eigenvalues", "repeated rows", "repeated and dead columns"])
def test_gradcheck_on_degenerate_features(rng, case):
    x, y = linear_problem(rng, 12, 16, n_voxels=2)
    x = {
        "equal eigenvalues": np.eye(12, 16),
        "repeated rows": np.tile(x[:6], (2, 1)),
        "repeated and dead columns": np.hstack([x[:, :3], x[:, :3], np.ones((12, 2))]),
    }[case]
    head = Ridge(0.3, scaling="none")
    features = torch.tensor(x, requires_grad=True)
    # A smaller step would split the repeated columns by no more than the decomposition's rounding error.
    assert torch.autograd.gradcheck(lambda x: head.fit_and_validate(x, y), features, eps=1e-4)
    for scaling in ("capped", "zscore"):
        assert gradient(Ridge(scaling=scaling), torch.tensor(x), y).isfinite().all()


def test_constant_features_have_no_gradient(rng):
    assert not gradient(Ridge(), torch.ones(9, 4), rng.standard_normal((9, 2))).any()


@pytest.mark.parametrize("grouped", [False, True])
def test_float32_gives_the_float64_gradient(rng, device, grouped):
    x, y = linear_problem(rng, 420, 600, n_voxels=20)
    groups = np.arange(420) // 3 if grouped else None
    head = Ridge([30, 300, 3000])
    exact = gradient(head, torch.tensor(x), y, groups=groups)
    quick = gradient(head, torch.tensor(x, dtype=torch.float32, device=device), y, groups=groups)
    assert (quick.cpu() - exact).norm() < 1e-3 * exact.norm()


@pytest.mark.filterwarnings("ignore:.*hold NaN")
@shapes
def test_dead_voxels_and_small_chunks_change_nothing(rng, shape, request):
    x, y = linear_problem(rng, *shape, n_voxels=60)
    expected = gradient(Ridge(), torch.tensor(x), y)
    request.getfixturevalue("small_chunks")
    dead = np.tile([np.nan, 3.0], (len(x), 1))
    with torch.device("meta"):  # catches tensors made without a device
        found = gradient(Ridge().to_empty(device="cpu"), torch.from_numpy(x), np.hstack([dead, y]))
    torch.testing.assert_close(found, expected)
