"""Scene categories beside scikit-learn's batch LDA, and the cost of the paper's search."""

import itertools
import time
from functools import partial

import numpy as np
import torch
from scipy.sparse import csr_array
from sklearn.decomposition import LatentDirichletAllocation

from benchmarks.harness import Target, Workload, race
from brainenc import EncodingModel
from brainenc.data import Dataset, read_cocostuff
from brainenc.features import SceneCategories
from brainenc.heads import Ridge
from brainenc.scenes import search_categories
from brainenc.scenes.search import N_CATEGORIES, VOCABULARY_SIZES

N_HELD_OUT, N_PARTICLES, SEEDS = 500, 400, (0, 1, 2)
PEER_STEPS = (5, 10, 20)
SAMPLED_CATEGORIES, SAMPLED_SIZES = (6, 16, 26, 36), (175, 475, 800)  # their means are those of the paper's grids


def log_likelihood(counts: np.ndarray, alpha: np.ndarray, beta: np.ndarray) -> float:
    """Per object, by sequential importance sampling of the objects' categories. It uses no variational bound."""
    rng, total = np.random.default_rng(0), 0.0
    for scene in counts:
        urn, weights = np.tile(alpha, (N_PARTICLES, 1)).astype(float), np.ones(N_PARTICLES)
        for column in np.repeat(np.arange(len(scene)), scene.astype(int)):
            joint = (urn / urn.sum(1, keepdims=True) * beta[:, column]).cumsum(1)
            weights *= joint[:, -1]
            urn[np.arange(N_PARTICLES), (joint < rng.uniform(size=(N_PARTICLES, 1)) * joint[:, -1:]).sum(1)] += 1
        total += np.log(weights.mean())
    return total / counts.sum()


def _against_scikit_learn(device: torch.device) -> list[Target]:
    counts = np.random.default_rng(0).permutation(read_cocostuff().counts)
    counts = counts[:, counts[N_HELD_OUT:].any(0)]
    held_out, train = counts[:N_HELD_OUT], counts[N_HELD_OUT:]

    def ours(seed: int) -> tuple[np.ndarray, np.ndarray]:
        model = SceneCategories(n_restarts=1, seed=seed).to(device).fit(train)
        order = np.argsort([int(column) for column in model.vocabulary])
        return model.alpha.cpu().numpy(), model.beta.detach().cpu().numpy()[:, order]

    def peer(steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        model = LatentDirichletAllocation(20, learning_method="batch", max_iter=steps, random_state=seed)
        weights = model.fit(csr_array(train)).components_
        return np.full(20, model.doc_topic_prior_), weights / weights.sum(1, keepdims=True)

    entrants = {"brainenc": ours} | {f"scikit-learn, {steps} steps": partial(peer, steps) for steps in PEER_STEPS}
    ours(0)
    runs = [race({name: partial(own, seed) for name, own in entrants.items()}, 1, device) for seed in SEEDS]
    seconds = {name: float(np.mean([own[name].best for own in runs])) for name in entrants}
    scores = {name: float(np.mean([log_likelihood(held_out, *own[name].output) for own in runs])) for name in entrants}
    for name in entrants:
        print(f"  {name:<30}{seconds[name]:>8.2f} s   held-out log likelihood {scores[name]:.4f} an object", flush=True)
    best = max(list(entrants)[1:], key=scores.__getitem__)
    return [
        Target("LDA: against scikit-learn's most accurate setting", seconds[best] / seconds["brainenc"], 10),
        Target("LDA: held-out log likelihood less its", scores["brainenc"] - scores[best], 0),
    ]


def _time_the_search(device: torch.device) -> None:
    """On simulated scenes of the paper's size: 4,116 with 950 labels, of which 1,260 are shown to 5,000 voxels."""
    rng = np.random.default_rng(0)
    beta = rng.gamma(0.15, size=(20, 950)) / np.arange(1, 951) ** 0.8
    mixtures = rng.dirichlet(np.full(20, 0.05), 4116)
    counts = rng.multinomial(1 + rng.poisson(9, 4116), mixtures @ (beta / beta.sum(1, keepdims=True))) + np.eye(
        4116, 950
    )
    responses = mixtures[:1260] @ rng.standard_normal((20, 5000)) + 2 * rng.standard_normal((1260, 5000))
    model = EncodingModel(SceneCategories(database=counts), Ridge()).to(device)
    start, subjects = time.perf_counter(), {"": Dataset(counts[:1260].astype(np.float32), responses)}
    search_categories(model, subjects, SAMPLED_CATEGORIES, SAMPLED_SIZES)
    each = (time.perf_counter() - start) / len(list(itertools.product(SAMPLED_CATEGORIES, SAMPLED_SIZES)))
    whole = len(N_CATEGORIES) * len(VOCABULARY_SIZES)
    print(f"  search, 10 restarts: {each:.1f} s a setting over 12; {whole} would take {each * whole / 60:.0f} minutes")


def run(work: Workload, rounds: int, device: torch.device) -> list[Target]:
    targets = _against_scikit_learn(device)
    _time_the_search(device)
    return targets
