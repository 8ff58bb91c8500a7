"""Each voxel's HRF from the library.

A voxel with a clear response takes the one that fits it best. In a weak voxel that one follows the noise, which costs
more than a wrong HRF does. So it takes the one nearest to its posterior mean, with the clear voxels' HRFs as its prior.
"""

import numpy as np
from scipy import special

from brainenc.bold.design import SHAPES
from brainenc.solvers.fields.haemodynamics import PEAK_TIME

PEAK_SPREAD = 1.0  # seconds, by which HRFs are expected to differ from the canonical one
WIDTH_SPREAD = 0.2  # likewise, in the logarithm of the stretch
IMAGINED_VOXELS = 30  # that follow this expectation, beside the clear ones


def choose_hrfs(deviances: np.ndarray, is_clear: np.ndarray) -> np.ndarray:
    """Choose places in the library (n_voxels,), given -2 log likelihood (n_hrfs, n_voxels), or inf if ruled out."""
    stretch, shift = SHAPES.T
    positions = np.stack([((stretch - 1) * PEAK_TIME + shift) / PEAK_SPREAD, np.log(stretch) / WIDTH_SPREAD], 1)
    likeliest = deviances.argmin(0)
    counts = np.bincount(likeliest[is_clear], minlength=len(SHAPES))
    prior = counts + IMAGINED_VOXELS * special.softmax(-np.square(positions).sum(1) / 2)
    posteriors = special.softmax(np.log(prior)[:, None] - np.nan_to_num(deviances, posinf=1e30) / 2, 0)
    means = positions.T @ posteriors  # (2, n_voxels)
    distances = np.square(positions[:, :, None] - means).sum(1)
    nearest = np.where(np.isinf(deviances), np.inf, distances).argmin(0)
    return np.where(is_clear, likeliest, nearest)
