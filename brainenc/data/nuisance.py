"""Terms of a time series that are fitted and not predicted, such as each run's baseline and drift."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import as_tensor, cast_like, float64_array, to_float64
from brainenc.core.errors import InputError
from brainenc.core.memory import chunks


def terms_of_runs(runs: np.ndarray, degree: int, confounds: Sequence[np.ndarray] | None = None) -> np.ndarray:
    """Build each run's own polynomial and `confounds` as columns (n_volumes, k). `runs` (n_volumes,) count from 0."""
    blocks = []
    for run in range(runs.max() + 1):
        rows = np.flatnonzero(runs == run)
        columns = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(rows)), degree)
        if confounds is not None:
            columns = np.hstack([columns, confounds[run] - confounds[run].mean(0)])
        blocks.append(np.zeros((len(runs), columns.shape[1])))
        blocks[-1][rows] = columns
    return np.hstack(blocks)


def checked_nuisance(nuisance: object, n: int, name: str = "nuisance") -> np.ndarray:
    terms = float64_array(as_tensor(nuisance, name))
    if terms.ndim != 2 or len(terms) != n or not np.isfinite(terms).all():
        raise InputError(f"{name} must hold finite terms in the shape ({n}, n_terms); got shape {terms.shape}")
    return terms


def nuisance_span(terms: np.ndarray) -> Tensor:
    """Build an orthonormal float64 basis (n, rank) for a constant and the terms (n, k), which may be redundant."""
    columns = np.hstack([np.ones((len(terms), 1)), terms[:, terms.any(0)]])
    left, sizes, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0), full_matrices=False)
    rank = int((sizes > 1e-9 * sizes[0]).sum())
    if rank >= len(terms):
        raise InputError(f"drift and confounds explain all {len(terms)} volumes; use fewer")
    return torch.from_numpy(left[:, :rank].copy())


def without_nuisance(values: Tensor, span: Tensor) -> Tensor:
    """Regress a `nuisance_span` out of values (n, n_voxels), in their own type."""
    left = torch.empty_like(values)
    for voxels in chunks(values.shape[1], 32 * len(values)):
        part = to_float64(values[:, voxels])
        part = part - part[0]  # so that a constant voxel becomes exactly 0
        basis = span.to(part.device)
        left[:, voxels] = cast_like(part - basis @ (basis.T @ part), values)
    return left


def treats_repeats_alike(terms: np.ndarray, repeats: np.ndarray) -> bool:
    """Tell whether a signal that is the same in all `repeats` (n,) stays so without the terms.

    Runs' confounds differ.
    """
    signal = np.random.default_rng(0).standard_normal((repeats.max() + 1, 1))[repeats]
    left = without_nuisance(torch.from_numpy(signal), nuisance_span(terms)).numpy()[:, 0]
    means = np.bincount(repeats, left) / np.bincount(repeats)
    return np.allclose(left, means[repeats], atol=1e-6)
