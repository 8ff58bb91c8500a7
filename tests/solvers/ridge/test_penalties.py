import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from brainenc.solvers.ridge.penalties import degrees_of_freedom_grid, penalties_for
from brainenc.solvers.ridge.spectrum import gram


@pytest.mark.parametrize("decades", [0, 3, 12])
def test_newton_finds_the_roots_that_brent_finds(decades):
    eigenvalues = np.logspace(-decades, 0, 200)
    targets = np.array([0.01, 1, 17.5, 150, 199.8])
    expected = [
        np.exp(brentq(lambda log, df=df: (eigenvalues / (eigenvalues + np.exp(log))).sum() - df, -60, 60))
        for df in targets
    ]
    np.testing.assert_allclose(penalties_for(torch.tensor(eigenvalues), torch.tensor(targets)), expected, rtol=1e-7)


def test_grid_runs_from_nearly_the_rank_to_one_degree():
    eigenvalues = np.logspace(0, 5, 300)
    grid = degrees_of_freedom_grid(torch.tensor(eigenvalues), n_samples=301, n_alphas=20).numpy()
    degrees = (eigenvalues / (eigenvalues + grid[:, None])).sum(1)
    assert (np.diff(grid) > 0).all()
    np.testing.assert_allclose(degrees[[0, -1]], [294, 1])


def test_gram_gives_the_lower_triangle_over_several_panels():
    rows = torch.randn(500, 7, dtype=torch.float64)
    torch.testing.assert_close(gram(rows).tril(), (rows @ rows.T).tril())


def test_grid_has_penalties_between_strong_and_weak_eigenvalues():
    eigenvalues = torch.tensor([1e-6] * 500 + [100.0] * 36, dtype=torch.float64)
    grid = degrees_of_freedom_grid(eigenvalues, n_samples=700, n_alphas=32)
    assert grid[0] < 1e-6 < 100 < grid[-1]
    assert (grid[1:] / grid[:-1]).max() <= 5
