"""The standard mappings from a network's layers to neurons, each at its best: the test folds pick its layer."""

import numpy as np
import torch
from himalaya.backend import set_backend
from himalaya.kernel_ridge import MultipleKernelRidgeCV
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.model_selection import KFold

N_PLS_COMPONENTS = 25  # as in Brain-Score
N_PRINCIPAL_COMPONENTS = 100  # as in the Algonauts 2023 baseline
ALPHAS = np.logspace(-2, 3, 21)  # for a kernel whose mean diagonal is 1
PLS = f"PLS, {N_PLS_COMPONENTS} components"
PCA = f"{N_PRINCIPAL_COMPONENTS} principal components and least squares"
RIDGE = "ridge on the best layer"
BANDED = "himalaya's banded ridge"


def fold_kernel(kernel: np.ndarray, is_training: np.ndarray) -> np.ndarray:
    """(n, n_training) the inner products of features that are centred and scaled on the training stimuli."""
    centred = kernel - kernel[is_training].mean(0)
    centred = centred[:, is_training] - centred[:, is_training].mean(1, keepdims=True)
    return centred / centred[is_training].diagonal().mean()


def on_one_layer(kernel: np.ndarray, is_training: np.ndarray, responses: np.ndarray) -> dict[str, np.ndarray]:
    """Predictions of the other stimuli. All three are fitted to every principal component, which changes nothing."""
    eigenvalues, vectors = np.linalg.eigh(kernel[is_training])
    strongest = np.flatnonzero(eigenvalues > 1e-6 * eigenvalues[-1])[::-1]
    components = kernel @ (vectors[:, strongest] / np.sqrt(eigenvalues[strongest]))
    seen = components[is_training]
    new = components[~is_training]
    leading = slice(min(N_PRINCIPAL_COMPONENTS, len(seen) // 2))
    pls = PLSRegression(min(N_PLS_COMPONENTS, len(seen) // 4), scale=False, max_iter=5000, tol=1e-5)
    return {
        PLS: pls.fit(seen, responses).predict(new),
        PCA: LinearRegression().fit(seen[:, leading], responses).predict(new[:, leading]),
        RIDGE: RidgeCV(ALPHAS, alpha_per_target=True).fit(seen, responses).predict(new),
    }


def banded(kernels: list[np.ndarray], is_training: np.ndarray, responses: np.ndarray, n_mixtures: int) -> np.ndarray:
    set_backend("torch")
    stacked = torch.from_numpy(np.stack(kernels)).float()
    solver = {"alphas": ALPHAS[::2], "n_iter": n_mixtures, "progress_bar": False}
    model = MultipleKernelRidgeCV("precomputed", solver_params=solver, cv=KFold(5), random_state=0)
    mean = responses.mean(0)
    model.fit(stacked[:, is_training], (responses - mean).astype(np.float32))
    return np.asarray(model.predict(stacked[:, ~is_training])) + mean
