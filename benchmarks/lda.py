"""Scene categories beside scikit-learn's batch LDA, and the cost of the paper's search."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array
from sklearn.decomposition import LatentDirichletAllocation

from benchmarks.harness import Bench, Row, Target
from brainenc import EncodingModel
from brainenc.check.measures import Timing
from brainenc.data import Dataset, read_cocostuff
from brainenc.features import SceneCategories
from brainenc.heads import Ridge
from brainenc.scenes import search_categories
from brainenc.scenes.search import N_CATEGORIES, VOCABULARY_SIZES

N_PARTICLES = 400
SCORE = "held-out log likelihood an object"
PEER_STEPS = (5, 10, 20)
# Their means are those of the paper's grids.
SAMPLED_CATEGORIES = [6, 16, 26, 36]
SAMPLED_SIZES = [175, 475, 800]


def log_likelihood(counts: np.ndarray, alpha: np.ndarray, beta: np.ndarray) -> float:
    """Per object, by sequential importance sampling of the objects' categories. It uses no variational bound."""
    rng = np.random.default_rng(0)
    total = 0.0
    for scene in counts:
        urn = np.tile(alpha, (N_PARTICLES, 1)).astype(float)
        weights = np.ones(N_PARTICLES)
        for column in np.repeat(np.arange(len(scene)), scene.astype(int)):
            joint = (urn / urn.sum(1, keepdims=True) * beta[:, column]).cumsum(1)
            weights *= joint[:, -1]
            urn[np.arange(N_PARTICLES), (joint < rng.uniform(size=(N_PARTICLES, 1)) * joint[:, -1:]).sum(1)] += 1
        total += np.log(weights.mean())
    return total / counts.sum()


def _simulated_scenes(n_scenes: int, n_labels: int) -> tuple[np.ndarray, np.ndarray]:
    """Counts in which every label occurs, and each scene's mixture of 20 categories."""
    rng = np.random.default_rng(0)
    beta = rng.gamma(0.15, size=(20, n_labels)) / np.arange(1, n_labels + 1) ** 0.8
    mixtures = rng.dirichlet(np.full(20, 0.05), n_scenes)
    counts = rng.multinomial(1 + rng.poisson(9, n_scenes), mixtures @ (beta / beta.sum(1, keepdims=True)))
    return counts + np.eye(n_scenes, n_labels), mixtures


def _against_scikit_learn(bench: Bench) -> list[Target]:
    device = bench.device
    n_held_out, n_categories, n_seeds = bench.sized((500, 20, 3), (5, 3, 1))
    counts = _simulated_scenes(40, 12)[0] if bench.is_toy else read_cocostuff().counts
    counts = np.random.default_rng(0).permutation(counts)
    held_out, train = np.split(counts[:, counts[n_held_out:].any(0)], [n_held_out])

    def ours(seed: int) -> tuple[np.ndarray, np.ndarray]:
        model = SceneCategories(n_categories, n_restarts=1, seed=seed).to(device).fit(train)
        order = np.argsort([int(column) for column in model.vocabulary])
        return model.alpha.cpu().numpy(), model.beta.detach().cpu().numpy()[:, order]

    def peer(steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        model = LatentDirichletAllocation(n_categories, learning_method="batch", max_iter=steps, random_state=seed)
        weights = model.fit(csr_array(train)).components_
        return np.full(n_categories, model.doc_topic_prior_), weights / weights.sum(1, keepdims=True)

    entrants = {"brainenc": ours} | {f"scikit-learn, {steps} steps": partial(peer, steps) for steps in PEER_STEPS}
    ours(0)
    runs = [
        bench.race({name: partial(entrant, seed) for name, entrant in entrants.items()}, 1) for seed in range(n_seeds)
    ]
    rows: list[Row] = []
    for name in entrants:
        timings = [run[name] for run in runs]
        score = np.mean([log_likelihood(held_out, *timing.output) for timing in timings])
        seconds = float(np.mean([timing.best for timing in timings]))
        mean = Timing([seconds], None, max(timing.peak_gb for timing in timings))
        rows.append(bench.note(name, mean, {SCORE: score}, against=rows[0] if rows else None))
    best = max(rows[1:], key=lambda row: row.accuracy[SCORE])
    return [
        Target("LDA: against scikit-learn's most accurate setting", best.ratio, 10),
        Target("LDA: held-out log likelihood less its", rows[0].accuracy[SCORE] - best.accuracy[SCORE], 0),
    ]


def _time_the_search(bench: Bench) -> None:
    """On simulated scenes of the paper's size: 4,116 with 950 labels, of which 1,260 are shown to 5,000 voxels."""
    n_scenes, n_labels, n_shown, n_voxels = bench.sized((4116, 950, 1260, 5000), (60, 12, 60, 5))
    counts, mixtures = _simulated_scenes(n_scenes, n_labels)
    rng = np.random.default_rng(1)
    responses = mixtures[:n_shown] @ rng.standard_normal((20, n_voxels)) + 2 * rng.standard_normal((n_shown, n_voxels))
    model = EncodingModel(SceneCategories(database=counts), Ridge()).to(bench.device)
    subjects = {"": Dataset(counts[:n_shown].astype(np.float32), responses)}
    categories, sizes = bench.sized((SAMPLED_CATEGORIES, SAMPLED_SIZES), ([2], [10]))
    timing = bench.timed(partial(search_categories, model, subjects, categories, sizes))
    count = len(categories) * len(sizes)
    minutes = timing.best / count * len(N_CATEGORIES) * len(VOCABULARY_SIZES) / 60
    bench.note("search, 10 restarts, a setting", timing, {"minutes for the paper's grid": minutes}, factor=1 / count)


def run(bench: Bench) -> list[Target]:
    targets = _against_scikit_learn(bench)
    _time_the_search(bench)
    return targets
