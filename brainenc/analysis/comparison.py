"""Models that were scored on the same data, held against each other."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from brainenc.analysis.matching import COMPARABLE, CORRELATIONS, MatchedRuns, checked_colours, pairs_of
from brainenc.analysis.results import Results
from brainenc.analysis.saved import Run, SavedRun
from brainenc.core.errors import InputError, first_few, flag, number_between, one_of, warn, whole_number
from brainenc.core.files import PathLike
from brainenc.core.presenting import Saveable, with_provenance
from brainenc.data import Geometry
from brainenc.data.brain.anatomy import with_anatomy
from brainenc.data.brain.recordings import Sources, each_source
from brainenc.data.io.image_folder import natural_key
from brainenc.decoding.matching import RULES, chance_correct
from brainenc.evaluation import sign_test
from brainenc.evaluation.duel import Contestant, difference_p_value
from brainenc.evaluation.normalised import NORMALISED, region_summary
from brainenc.evaluation.resampling import (
    Resampling,
    error_of_mean,
    error_of_share,
    interval_of_share,
    row_means,
    row_medians,
    wilson_interval,
)

THRESHOLD = 0.1  # of the scores that are shares of variance; Pearson's r gets its root


@dataclass(frozen=True, repr=False)
class Comparison(Saveable):
    """Runs beside each other. `save` writes the report, and `to_pandas` gives the "pairs" and the "voxels".

    Attributes:
        scores: each run's column (n_voxels,), NaN wherever any run has none.
        rois: (n_voxels,) names, or None.
        summary: JSON values: each run's statistics, and the tests of each pair.
        geometry: where the voxels lie, if that is known.
        is_significant: for each run, which voxels (n_voxels,) it predicts significantly.
        experiment: JSON values on a paper's experiment, if the runs are its models.
        findings: that experiment's further figures, by name.
        provenance: how it was made.
    """

    scores: dict[str, np.ndarray]
    rois: np.ndarray | None
    summary: dict[str, Any]
    geometry: Geometry | None = None
    is_significant: dict[str, np.ndarray] | None = None
    experiment: dict[str, Any] | None = None
    findings: dict[str, Any] = field(default_factory=dict)


@with_provenance
def compare(
    runs: Mapping[str, Results | SavedRun | PathLike] | Sources,
    *,
    score: str = "coefficient_of_determination",
    threshold: float | None = None,
    pairs: Sequence[Sequence[str]] | None = None,
    rule: str = "correlation",
    seed: int = 0,
    papers_tests: bool = False,
    anatomy: Sources | None = None,
    colours: Mapping[str, str] | None = None,
) -> Comparison:
    """Compare models that were scored on the same data. Errors and tests come from resampling the held-out stimuli.

    Args:
        runs: `Results` or run folders, by name. Or a list of folders, or the folder of a sweep.
        score: a column of scores. With "normalised_r" or "normalised_variance", voxels need a clear noise ceiling.
        threshold: above which a voxel counts as predicted; by default 0.1, or its root for "pearson_r".
        pairs: each a run and its rival. By default all pairs of up to 4 runs, or else each against the first.
        rule: of identification: "correlation" or "variance_weighted".
        seed: for the resampling.
        papers_tests: whether to add the tests over voxels that the papers used, which overstate the evidence.
        anatomy: to draw maps on: an anatomical image, or a mesh for each hemisphere; by default that of the runs.
        colours: for some models, by name. The others take theirs by the alphabetical order of the names.

    Returns:
        The scores side by side, and their summary.

    Example:
        >>> models = {"gabor": GaborPyramid(), "pixels": Pixels()}
        >>> data = Dataset(images, responses)
        >>> runs = {name: brainenc.analyse(EncodingModel(model, Ridge()), data) for name, model in models.items()}
        >>> brainenc.compare(runs).summary["pairs"][0]["overall"]["mean_difference"]["value"] > 0
        True
    """
    listed = [runs] if isinstance(runs, str | os.PathLike) else runs
    if isinstance(listed, list | tuple) and all(isinstance(run, str | os.PathLike) for run in listed):
        runs = _named_folders(listed)
    if not isinstance(runs, Mapping) or len(runs) < 2:
        raise InputError("a comparison needs two or more runs, each with a name")
    opened: dict[str, Run] = {
        str(name): run if isinstance(run, Run) else SavedRun.read(run) for name, run in runs.items()
    }
    one_of("score", score, COMPARABLE)
    matched = MatchedRuns.of(opened, score, whole_number("seed", seed, minimum=0))
    opened = matched.runs
    first = matched.first
    usual = THRESHOLD**0.5 if score in ("pearson_r", "normalised_r") else THRESHOLD
    limit = usual if threshold is None else number_between("threshold", threshold, -1, 1)
    scores = {name: matched.scores(name, score) for name in opened}
    scored = ~np.isnan(next(iter(scores.values())))
    if not scored.any():
        raise InputError(f"no voxel has a score in every run{' and a clear noise ceiling' * (score in NORMALISED)}")
    couples = pairs_of(list(opened), pairs)
    regions = {name: members & scored for name, members in matched.regions.items()}
    resampling = matched.resampling
    sides = {name: matched.contestant(name, score) for name in opened}
    if leaking := [name for name, side in sides.items() if side.leaks_drift]:
        warn(
            f"there is no valid test for {first_few(leaking)}: similar stimuli follow each other, and so do similar "
            "errors, so random folds can learn drift; fit with runs as groups, or with a test set"
        )
    describe_run = partial(_describe_run, threshold=limit, resampling=resampling)
    describe_pair = partial(
        _describe_pair,
        threshold=limit,
        resampling=resampling,
        between_models=matched.between_models,
        of_correlations=score in CORRELATIONS,
        papers_tests=flag("papers_tests", papers_tests),
    )

    def by_region(describe: Callable[..., dict[str, Any]], *names: str) -> dict[str, Any]:
        def within(members: np.ndarray) -> dict[str, Any]:
            return describe(*(sides[name].within(members) for name in names))

        return {"overall": within(scored), "rois": {roi: within(members) for roi, members in regions.items()}}

    summary = {
        "simulated": any(run.metrics["simulated"] for run in opened.values()),
        "unit": first.metrics.get("unit", "voxel"),
        "data": first.metrics["data"],
        "evaluation": first.metrics["evaluation"],
        "score": score,
        "threshold": limit,
        "n_resampled_blocks": resampling.n_blocks,
        "runs": {name: {"model": opened[name].metrics["model"]} | by_region(describe_run, name) for name in opened},
        "normalised": {name: _normalised(matched, name) for name in opened} if matched.has_ceiling else None,
        "colours": checked_colours(colours, list(opened)),
        "pairs": [{"run": a, "rival": b} | by_region(describe_pair, a, b) for a, b in couples],
        "identification": _identification(opened, couples, one_of("rule", rule, RULES)),
    }
    is_significant = {name: run.voxels["q_value"] <= run.metrics["evaluation"]["fdr"] for name, run in opened.items()}
    return Comparison(scores, first.voxels.get("roi"), summary, with_anatomy(first.geometry, anatomy), is_significant)


def _normalised(matched: MatchedRuns, name: str) -> dict[str, Any]:
    """Summarise a run's noise ceiling and its normalised scores, pooled over each region."""
    relative = matched.relative_scores(name, matched.resampling)

    def within(members: np.ndarray) -> dict[str, Any]:
        return region_summary(relative.of_region(members, matched.resampling), matched.resampling)

    return {"overall": within(matched.scored), "rois": {roi: within(each) for roi, each in matched.regions.items()}}


def _named_folders(sources: Sequence[PathLike]) -> dict[str, Path]:
    """Name run folders, and those within the folder of a sweep, by their paths less what they all share."""
    folders = []
    for place in (Path(source).expanduser() for source in each_source(sources)):
        inside = [file.parent for file in place.glob("[!.]*/results.h5")]
        inside.sort(key=lambda folder: natural_key(folder.name))
        folders += [place] if (place / "results.h5").exists() or not inside else inside
    paths = [os.path.abspath(folder) for folder in folders]
    if len(set(paths)) < max(2, len(paths)):
        raise InputError(f"runs must name two or more different run folders, or a sweep; got {first_few(sources)}")
    shared = os.path.commonpath([os.path.dirname(path) for path in paths])
    return {Path(path).relative_to(shared).as_posix(): folder for path, folder in zip(paths, folders, strict=True)}


def _estimate(
    statistic: Callable[..., np.ndarray], values: np.ndarray, replicates: np.ndarray, resampling: Resampling
) -> dict[str, float]:
    """Compute a statistic over voxels (n_voxels,) and its error from their `replicates`. NaN voxels are left out."""
    value = float(statistic(values[None])[0])
    error = math.nan if math.isnan(value) else resampling.error(statistic(replicates))
    return {"value": value, "standard_error": error}


def _with_interval(share: dict[str, float], n_voxels: int) -> dict[str, float]:
    """Add the 95 % interval to the `_estimate` of a share of so many voxels."""
    low, high = wilson_interval(share["value"], share["standard_error"], max(n_voxels, 1))
    return share | {"low": low, "high": high}


def _describe_run(run: Contestant, threshold: float, resampling: Resampling) -> dict[str, Any]:
    def estimate(statistic: Callable[..., np.ndarray], measure: Callable[..., np.ndarray]) -> dict[str, float]:
        return _estimate(statistic, measure(run.scores), measure(run.replicates), resampling)

    return {
        "n_voxels": len(run.scores),
        "n_above": int((run.scores > threshold).sum()),
        "share_above": _with_interval(estimate(row_means, lambda scores: 1.0 * (scores > threshold)), len(run.scores)),
        "mean_above": estimate(row_means, lambda scores: np.where(scores > threshold, scores, np.nan)),
        "mean": estimate(row_means, np.asarray),
        "median": estimate(row_medians, np.asarray),
    }


def _describe_pair(
    run: Contestant,
    rival: Contestant,
    threshold: float,
    resampling: Resampling,
    between_models: Resampling,
    of_correlations: bool,
    papers_tests: bool,
) -> dict[str, Any]:
    from scipy.stats import mannwhitneyu  # slow to load

    def wins(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (np.sign(a - b) + 1) / 2  # a tie is half

    def wins_above(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(np.maximum(a, b) > threshold, wins(a, b), np.nan)

    def wins_below(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(np.maximum(a, b) > threshold, np.nan, wins(a, b))

    def differences_above(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(np.minimum(a, b) > threshold, a - b, np.nan)

    def improvements(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return 100 * differences_above(a, b) / np.where((b > 0) & (threshold >= 0), b, np.nan)

    def estimate(statistic: Callable[..., np.ndarray], measure: Callable[..., np.ndarray]) -> dict[str, float]:
        values = measure(run.scores, rival.scores)
        replicates = measure(run.replicates, rival.replicates)
        return _estimate(statistic, values, replicates, resampling)

    def over_stimuli(contrast: Callable[..., Any]) -> float:
        """Compute the p-value of a contrast between the two runs, by resampling the stimuli."""
        if not len(run.scores):
            return math.nan
        return resampling.p_value(contrast(run.scores, rival.scores), contrast(run.replicates, rival.replicates))

    first = run.scores
    second = rival.scores
    has_ranks = len(first) and np.ptp([first, second])
    over_voxels = {
        "sign_test": sign_test(first, second),
        "binomial_test": sign_test(first > threshold, second > threshold),
        "rank_sum_test": float(mannwhitneyu(first, second).pvalue) if has_ranks else math.nan,
    }
    resampled = {
        "sign_test": over_stimuli(lambda a, b: wins(a, b).mean(-1) - 0.5),
        "binomial_test": over_stimuli(lambda a, b: (a > threshold).mean(-1) - (b > threshold).mean(-1)),
        "rank_sum_test": over_stimuli(lambda a, b: np.median(a, -1) - np.median(b, -1)),
    }
    p_value = difference_p_value(run, rival, between_models, of_correlations)
    n_wins = int((wins_above(first, second) == 1).sum())
    n_losses = int((wins_above(first, second) == 0).sum())
    n_either_above = int((np.maximum(first, second) > threshold).sum())
    summary = {
        "n_voxels": len(first),
        "mean_difference": estimate(row_means, np.subtract),
        "p_value": p_value,
        "share_won": _with_interval(estimate(row_means, wins), len(first)),
        "n_either_above": n_either_above,
        "share_won_above": _with_interval(estimate(row_means, wins_above), n_either_above),
        "share_won_below": _with_interval(estimate(row_means, wins_below), len(first) - n_either_above),
        "win_ratio": n_wins / n_losses if n_losses else math.nan,
        "n_both_above": int((np.minimum(first, second) > threshold).sum()),
        "median_difference": estimate(row_medians, differences_above),
        "median_improvement": estimate(row_medians, improvements),
    }
    summary |= {name: float(np.max([over_voxels[name], resampled[name], p_value])) for name in over_voxels}
    return summary | ({"papers_tests": over_voxels} if papers_tests else {})


def _identification(runs: dict[str, Run], pairs: list[tuple[str, str]], rule: str) -> dict[str, Any] | None:
    outcomes = {name: run.identification for name, run in runs.items() if run.identification is not None}
    if len(outcomes) < len(runs) or any(rule not in outcome.n_rivals for outcome in outcomes.values()):
        return None
    first, *others = outcomes.values()
    if any(not np.array_equal(outcome.n_distractors, first.n_distractors) for outcome in others):
        warn("the runs identified among different candidates, so their identification is not compared")
        return None
    if any(outcome.n_voxels != first.n_voxels for outcome in others):
        counts = first_few(outcome.n_voxels for outcome in outcomes.values())
        warn(f"the runs identified from different numbers of voxels ({counts}), which their difference includes")
    sizes = first.set_sizes()
    in_time = first.trial.argsort()
    correct = {
        name: chance_correct(outcome.n_rivals[rule], outcome.n_distractors, sizes)[:, in_time]
        for name, outcome in outcomes.items()
    }

    def curve(values: np.ndarray, error: float, intervals: list[tuple[float, float]]) -> dict[str, Any]:
        """Summarise `values` (n_sizes, n_patterns) by set size, with intervals. A set of one candidate has no error."""
        means = values.mean(1).tolist()
        low, high = zip((means[0], means[0]), *intervals[1:], strict=True)
        return {"value": means[-1], "standard_error": error, "by_set_size": means, "low": list(low), "high": list(high)}

    def accuracy(values: np.ndarray) -> dict[str, Any]:
        return curve(values, error_of_share(values[-1]), [interval_of_share(row) for row in values])

    def difference(a: str, b: str) -> dict[str, Any]:
        gains = correct[a] - correct[b]
        # One more pattern won by each keeps the interval from vanishing where the two agree throughout.
        errors = [math.hypot(error_of_mean(row), math.sqrt(2) / len(row)) for row in gains]
        intervals = [
            (max(mean - 1.96 * error, -1), min(mean + 1.96 * error, 1))
            for mean, error in zip(gains.mean(1), errors, strict=True)
        ]
        exact = sign_test(*(outcomes[name].n_rivals[rule] == 0 for name in (a, b)))
        in_blocks = 2 * special.ndtr(-abs(gains[-1].mean()) / max(error_of_mean(gains[-1]), 1e-150))
        test = {"run": a, "rival": b, "binomial_test": float(np.maximum(exact, in_blocks))}
        return test | curve(gains, errors[-1], intervals)

    return {
        "rule": rule,
        "n_patterns": len(in_time),
        "set_size": first.set_size,
        "set_sizes": sizes.tolist(),
        "accuracy": {name: accuracy(values) for name, values in correct.items()},
        "differences": [difference(a, b) for a, b in pairs],
    }
