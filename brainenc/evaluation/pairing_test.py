"""Whether each output matches its own stimulus better than it matches the others."""

import numpy as np

from brainenc.core.memory import chunks


def shuffled_means(match: np.ndarray, groups: np.ndarray | None, n_shuffles: int, seed: int) -> np.ndarray:
    """Average the diagonal of `match` (n, n) after each shuffle of its columns within `groups` (n,): (n_shuffles,)."""
    n = len(match)
    rng = np.random.default_rng(seed)
    codes = np.zeros(n) if groups is None else np.unique(groups, return_inverse=True)[1]
    rows = codes.argsort(kind="stable")
    means = []
    for part in chunks(n_shuffles, 32 * n):
        columns = (codes + rng.random((part.stop - part.start, n))).argsort(1)
        means.append(match[rows, columns].mean(1))
    return np.concatenate(means)


def pairing_p_value(match: np.ndarray, groups: np.ndarray | None, is_serial: bool, n_shuffles: int, seed: int) -> float:
    """Test whether the diagonal of `match` (n, n) is high, one-tailed.

    If both sides change slowly over the rows (`is_serial`), the pairing must also beat its own circular shifts.
    """
    observed = match.diagonal().mean()
    rows = np.arange(len(match))
    p_value = share_reaching(observed, shuffled_means(match, groups, n_shuffles, seed))
    if not is_serial:
        return p_value
    shifted = np.array([match[rows, (rows + shift) % len(rows)].mean() for shift in rows[1:]])
    return max(p_value, share_reaching(observed, shifted))


def share_reaching(observed: float, null: np.ndarray) -> float:
    """Compute the p-value of a permutation test, which counts the observed order among the others."""
    return float(1 + (null >= observed - 1e-9 * max(abs(observed), 1e-3)).sum()) / (1 + len(null))
