"""A small problem for each kind of head."""

import numpy as np
import torch

from brainenc import heads

N, N_VOXELS = 48, 7

HEADS = {
    "ridge": heads.Ridge,
    "ridge on folds": lambda: heads.Ridge(cv="kfold", n_folds=3),
    "ridge with given penalties": lambda: heads.Ridge(voxel_alphas=np.arange(1.0, 1 + N_VOXELS), cv="loo"),
    "banded": lambda: heads.BandedRidge([20, 12], n_mixtures=3),
    "fields": lambda: heads.ReceptiveFieldRidge(n_centres=3, sizes=[0.1, 0.3]),
    "prior": lambda: heads.PriorRidge(max_priors=2, max_steps=2),
    "stacked": lambda: heads.StackedRidge([20, 12]),
    "lasso": lambda: heads.Lasso(patience=3),
    "lasso on folds": lambda: heads.Lasso([0.03, 0.1], cv="kfold", n_folds=2),
    "additive": lambda: heads.SparseAdditive([0.5, 1], n_screened=4),
    "soc": lambda: heads.SecondOrderContrast(n_starts=1),
    "prf": lambda: heads.PopulationReceptiveField(n_starts=1),
    "cascade": lambda: heads.CascadeModel("dn", search="shared", r=[1], s=[0.5, 2], n_search_voxels=3, n_starts=1),
}


def problem(name):
    """Float64 features, and responses (n, N_VOXELS) of which one voxel is constant."""
    rng = np.random.default_rng(0)
    n = 72 if name == "prior" else N  # with fewer it learns no prior
    maps = rng.uniform(size=(n, 2, 4, 4)) ** 2
    offsets = np.arange(4) - rng.uniform(0.8, 2.2, (2, N_VOXELS, 1))
    rows, columns = np.exp(-(offsets**2) / 2)
    responses = np.einsum("nchw,vh,vw->nv", maps, rows, columns) + 0.1 * rng.standard_normal((n, N_VOXELS))
    responses[:, 2] = 1
    return torch.from_numpy(maps[:, None, None] if name == "cascade" else maps), torch.from_numpy(responses)


def outcome(head, features):
    return {"predictions": head.predict(features), **head.voxel_statistics()}


def assert_same(actual, expected):
    """The count of an optimiser's steps, and so its last digits, can depend on rounding."""
    torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-5, equal_nan=True)
