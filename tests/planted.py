"""Simulated voxels that read a Gabor pyramid with other settings than the defaults."""

from dataclasses import dataclass

import numpy as np
import torch

from brainenc.data.simulated.photographs import bundled_photographs, random_crops
from brainenc.evaluation import coefficient_of_determination


@dataclass
class Planted:
    images: np.ndarray
    responses: np.ndarray
    test_images: np.ndarray
    test_responses: np.ndarray
    test_signal: np.ndarray

    def score(self, model):
        return float(coefficient_of_determination(self.test_responses, model.predict(self.test_images)).mean())

    @property
    def ceiling(self):
        return float(coefficient_of_determination(self.test_responses, self.test_signal).mean())


def crops(n, size, rng):
    return np.asarray(random_crops(bundled_photographs(), n, size, rng), np.float32)


def plant(features, images, n_test, reliability, rng, n_read=6):
    """Each voxel is a random sum of `n_read` features, and noise. `reliability` (n_voxels,) is the signal's share."""
    with torch.no_grad():
        values = features(torch.as_tensor(images)).flatten(1).numpy()
    chosen = rng.integers(values.shape[1], size=(n_read, len(reliability)))
    signal = sum(values[:, columns] * rng.standard_normal(len(columns)) for columns in chosen)
    signal = np.sqrt(reliability) * (signal - signal.mean(0)) / signal.std(0)
    responses = (signal + np.sqrt(1 - reliability) * rng.standard_normal(signal.shape)).astype(np.float32)
    return Planted(images[:-n_test], responses[:-n_test], images[-n_test:], responses[-n_test:], signal[-n_test:])


def planted_scenes(rng, n, alpha=(0.2,) * 4, length=12, n_objects=24):
    """Counts (n, n_objects) from LDA, with the scenes' mixtures and the categories."""
    beta = rng.dirichlet(np.full(n_objects, 0.2), len(alpha)) + 0.005
    beta, mixtures = beta / beta.sum(1, keepdims=True), rng.dirichlet(alpha, n)
    return rng.multinomial(length, mixtures @ beta).astype(np.float32), mixtures, beta
