"""Models that were scored on the same data, held against each other."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from brainenc.core.errors import InputError, first_few, number_between, one_of, warn, whole_number
from brainenc.core.files import PathLike
from brainenc.core.outputs import opened_arrays, stored_array
from brainenc.data.dataset import regions_of
from brainenc.decoding.identification import Identification
from brainenc.decoding.matching import chance_correct
from brainenc.evaluation.comparison import sign_test
from brainenc.evaluation.held_out import SCORES, HeldOut
from brainenc.evaluation.statistics import estimate
from brainenc.study import Results

__all__ = ["Comparison", "compare"]

THRESHOLD = 0.1  # of the scores that are shares of variance; Pearson's r gets its root
MOST_RUNS_IN_ALL_PAIRS = 4
N_RESAMPLES = 2000


@dataclass(frozen=True)
class SavedRun:
    """What a run folder holds beside its model. The fields are those of `Results`."""

    voxels: dict[str, np.ndarray]
    metrics: dict[str, Any]
    held_out: HeldOut
    identification: Identification | None

    @classmethod
    def read(cls, folder: PathLike) -> Self:
        place = Path(folder).expanduser()
        try:
            metrics = json.loads((place / "metrics.json").read_text(encoding="utf-8"))
        except (OSError, ValueError) as error:
            raise InputError(f"{place} has no readable metrics.json; give a folder that fit wrote") from error
        with opened_arrays(place / "results.h5", "results", "give a folder that fit wrote") as file:
            voxels = {name: stored_array(own) for name, own in file["voxels"].items() if hasattr(own, "dtype")}
            held_out, outcome = HeldOut(**{name: own[()] for name, own in file["held_out"].items()}), None
            if (own := file.get("identification")) is not None:
                rules = metrics["identification"]["rules"]
                rivals, choice = ({rule: own[rule][key][()] for rule in rules} for key in ("n_rivals", "choice"))
                n_voxels = metrics["identification"]["n_voxels"]
                outcome = Identification(own["trial"][()], own["n_distractors"][()], rivals, choice, n_voxels)
        return cls(voxels, metrics, held_out, outcome)


Run = SavedRun | Results


@dataclass(frozen=True)
class Comparison:
    """`scores` has each run's column (n_voxels,), NaN wherever any run has none. `summary` holds JSON values."""

    scores: dict[str, np.ndarray]
    rois: np.ndarray | None
    summary: dict[str, Any]


def compare(
    runs: Mapping[str, Any],
    *,
    score: str = "coefficient_of_determination",
    threshold: float | None = None,
    pairs: Sequence[Sequence[str]] | None = None,
    rule: str = "correlation",
    seed: int = 0,
) -> Comparison:
    """Compare `Results` or run folders, by name. Errors and tests take voxels, or patterns, to be independent.

    Args:
        score: a column of scores.
        threshold: above which a voxel counts as predicted; by default 0.1, or its root for "pearson_r".
        pairs: each a run and its rival. By default all pairs of up to 4 runs, or else each against the first.
        rule: of identification.
    """
    if not isinstance(runs, Mapping) or len(runs) < 2:
        raise InputError("a comparison needs two or more runs, each with a name")
    own: dict[str, Run] = {str(name): run if isinstance(run, Run) else SavedRun.read(run) for name, run in runs.items()}
    (first_name, first), *others = own.items()
    for name, run in others:
        if difference := _difference(first, run):
            raise InputError(f"{first_name} and {name} cannot be compared: {difference}")
    one_of("score", score, SCORES)
    usual = THRESHOLD**0.5 if score == "pearson_r" else THRESHOLD
    limit = usual if threshold is None else number_between("threshold", threshold, -1, 1)
    whole_number("seed", seed, minimum=0)
    scored = np.all([~np.isnan(run.voxels[score]) for run in own.values()], 0)
    if not scored.any():
        raise InputError("no voxel has a score in every run")
    scores = {name: np.where(scored, run.voxels[score], np.nan) for name, run in own.items()}
    rois, couples = first.voxels.get("roi"), _pairs(list(own), pairs)
    regions = {name: members & scored for name, members in regions_of(rois).items()}

    def by_region(describe: Any, *columns: np.ndarray) -> dict[str, Any]:
        rest = {name: describe(*(own[members] for own in columns), limit, seed) for name, members in regions.items()}
        return {"overall": describe(*(own[scored] for own in columns), limit, seed), "rois": rest}

    summary = {
        "simulated": any(run.metrics["simulated"] for run in own.values()),
        "data": first.metrics["data"],
        "evaluation": first.metrics["evaluation"],
        "score": score,
        "threshold": limit,
        "runs": {name: {"model": own[name].metrics["model"]} | by_region(_describe_run, scores[name]) for name in own},
        "pairs": [{"run": a, "rival": b} | by_region(_describe_pair, scores[a], scores[b]) for a, b in couples],
        "identification": _identification(
            own, couples, one_of("rule", rule, ("correlation", "variance_weighted")), seed
        ),
    }
    return Comparison(scores, rois, summary)


def _difference(first: Run, second: Run) -> str | None:
    """Stimuli are left out of it, since two models may take the same ones in different forms."""
    a, b = first.held_out, second.held_out
    if a.measured.shape != b.measured.shape:
        return f"they were scored on different data, of {a.measured.shape} and {b.measured.shape} stimuli and voxels"
    spread = np.nan_to_num(np.where(np.isfinite(a.measured), a.measured, 0).std(0))

    def agree(x: np.ndarray, y: np.ndarray, within: float = 1e-5) -> bool:
        return x.shape == y.shape and bool(np.isclose(x, y, rtol=1e-6, atol=within * spread, equal_nan=True).all())

    if not agree(a.measured, b.measured, 1e-3):  # responses that were computed round differently on another processor
        return "they were scored on different responses"
    if not np.array_equal(a.fold, b.fold):
        return "their folds differ; give both the same seed, groups and evaluation.n_folds"
    sizes = {run.metrics["data"]["n_training_trials"] for run in (first, second)}
    if len(sizes) > 1 or not agree(a.training_mean, b.training_mean):
        return "they were fitted to different training sets"
    return None if np.array_equal(first.voxels.get("roi", []), second.voxels.get("roi", [])) else "their ROIs differ"


def _pairs(names: list[str], given: Sequence[Sequence[str]] | None) -> list[tuple[str, str]]:
    if given is None:
        everyone = [(b, a) for a, b in itertools.combinations(names, 2)]
        return everyone if len(names) <= MOST_RUNS_IN_ALL_PAIRS else everyone[: len(names) - 1]
    couples = [tuple(map(str, np.ravel(pair))) for pair in given] if isinstance(given, list | tuple) else []
    if not couples or any(len(set(pair)) != 2 or len(pair) != 2 or not set(pair) <= set(names) for pair in couples):
        raise InputError(f"pairs must be like [[a,b],[c,b]], of the runs {first_few(names, 12)}; got {given!r:.80}")
    return [(a, b) for a, b in couples]


def _describe_run(scores: np.ndarray, threshold: float, seed: int) -> dict[str, Any]:
    above = scores > threshold
    return {
        "n_voxels": len(scores),
        "n_above": int(above.sum()),
        "share_above": estimate(above, np.mean, seed),
        "mean_above": estimate(scores[above], np.mean, seed),
        "mean": estimate(scores, np.mean, seed),
        "median": estimate(scores, np.median, seed),
    }


def _describe_pair(run: np.ndarray, rival: np.ndarray, threshold: float, seed: int) -> dict[str, Any]:
    from scipy.stats import mannwhitneyu  # slow to load

    above, rival_above = run > threshold, rival > threshold
    either, both, wins = above | rival_above, above & rival_above, (np.sign(run - rival) + 1) / 2  # a tie is half
    n_wins, n_losses = (int((own & either).sum()) for own in (run > rival, run < rival))
    gains = 100 * (run[both] / rival[both] - 1) if threshold >= 0 else run[:0]
    return {
        "n_voxels": len(run),
        "share_won": estimate(wins, np.mean, seed),
        "n_either_above": int(either.sum()),
        "share_won_above": estimate(wins[either], np.mean, seed),
        "win_ratio": n_wins / n_losses if n_losses else math.nan,
        "n_both_above": int(both.sum()),
        "median_difference": estimate((run - rival)[both], np.median, seed),
        "median_improvement": estimate(gains, np.median, seed),
        "sign_test": sign_test(run, rival),
        "binomial_test": sign_test(above, rival_above),
        "rank_sum_test": float(mannwhitneyu(run, rival).pvalue) if len(run) and np.ptp([run, rival]) else math.nan,
    }


def _identification(runs: dict[str, Run], pairs: list[tuple[str, str]], rule: str, seed: int) -> dict[str, Any] | None:
    outcomes = {name: run.identification for name, run in runs.items() if run.identification is not None}
    if len(outcomes) < len(runs) or any(rule not in own.n_rivals for own in outcomes.values()):
        return None
    first, *others = outcomes.values()
    if any(not np.array_equal(own.n_distractors, first.n_distractors) for own in others):
        warn("the runs identified among different candidates, so their identification is not compared")
        return None
    sizes, n = first.set_sizes(), len(first.trial)
    correct = {name: chance_correct(own.n_rivals[rule], own.n_distractors, sizes) for name, own in outcomes.items()}
    draws = np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), N_RESAMPLES) / n

    def curve(values: np.ndarray) -> dict[str, Any]:
        resampled = values @ draws.T
        low, high = np.percentile(resampled, [2.5, 97.5], axis=1)
        ends = {"value": float(values[-1].mean()), "standard_error": float(resampled[-1].std(ddof=1))}
        return ends | {"by_set_size": values.mean(1).tolist(), "low": low.tolist(), "high": high.tolist()}

    def test(a: str, b: str) -> float:
        return sign_test(*(outcomes[name].n_rivals[rule] == 0 for name in (a, b)))

    return {
        "rule": rule,
        "n_patterns": n,
        "set_size": first.set_size,
        "set_sizes": sizes.tolist(),
        "accuracy": {name: curve(own) for name, own in correct.items()},
        "differences": [
            {"run": a, "rival": b, "binomial_test": test(a, b)} | curve(correct[a] - correct[b]) for a, b in pairs
        ],
    }
