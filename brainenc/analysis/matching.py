"""Runs of several models on one subject's data, made ready to be held against each other."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from brainenc.analysis.saved import Run, SavedRun
from brainenc.core.errors import InputError, first_few, one_of
from brainenc.data.dataset import regions_of
from brainenc.data.names import column_order
from brainenc.evaluation.duel import Contestant
from brainenc.evaluation.held_out import SCORES
from brainenc.evaluation.normalised import (
    NORMALISED,
    UNCLIPPED,
    RelativeScores,
    ceiling_replicates,
    divisors,
    stored_score,
    unclipped_ceiling,
    usable_ceiling,
)
from brainenc.evaluation.resampling import Resampling
from brainenc.evaluation.summaries import resampled_score, resampling_of

MOST_RUNS_IN_ALL_PAIRS = 4
CORRELATIONS = ("pearson_r", "squared_correlation", "normalised_r")
COMPARABLE = (*SCORES, *NORMALISED)


@dataclass(frozen=True)
class MatchedRuns:
    """Runs with the same voxels, responses and folds.

    Attributes:
        scored: (n_voxels,) true where every run has a score.
        is_serial: whether neighbours in time share their noise.
        resampling: of the held-out stimuli.
    """

    runs: dict[str, Run]
    scored: np.ndarray
    is_serial: bool
    resampling: Resampling

    @classmethod
    def of(cls, runs: Mapping[str, Run], score: str, seed: int) -> Self:
        (first_name, first), *others = runs.items()
        matched = {first_name: first}
        for name, run in others:
            matched[name] = _with_voxels_of(first, run)
            if difference := _difference(first, matched[name]):
                raise InputError(f"{first_name} and {name} cannot be compared: {difference}")
        scored = np.all([~np.isnan(run.voxels[NORMALISED.get(score, score)]) for run in matched.values()], 0)
        is_serial = any(run.held_out.is_serial() for run in matched.values())
        rivals = [matched[name].held_out for name, _ in others]
        return cls(matched, scored, is_serial, resampling_of(first.held_out, is_serial, seed, rivals=rivals))

    @property
    def first(self) -> Run:
        return next(iter(self.runs.values()))

    @property
    def regions(self) -> dict[str, np.ndarray]:
        """Each ROI's scored voxels (n_voxels,)."""
        return {name: members & self.scored for name, members in regions_of(self.first.voxels.get("roi")).items()}

    @property
    def has_ceiling(self) -> bool:
        return unclipped_ceiling(self.first.voxels) is not None

    @property
    def between_models(self) -> Resampling:
        """The resampling for a test between models.

        Two equal models differ by what each made of this training set (Nadeau and Bengio 2003).
        """
        training_luck = len(self.first.held_out.measured) / self.first.metrics["data"]["n_training_stimuli"]
        return replace(self.resampling, training_luck=training_luck)

    def scores(self, name: str, score: str) -> np.ndarray:
        """Give a run's score (n_voxels,), NaN where any run has none. All runs are normalised by one ceiling."""
        if score not in NORMALISED:
            return np.where(self.scored, stored_score(self.runs[name].voxels, score), np.nan)
        return self.scores(name, NORMALISED[score]) / self._divisor(score)

    def contestant(self, name: str, score: str) -> Contestant:
        held_out = self.runs[name].held_out
        plain = NORMALISED.get(score, score)
        side = Contestant.of(held_out, plain, self.scores(name, score), self.resampling, self.is_serial)
        return replace(side, replicates=side.replicates / self._divisor(score)) if score in NORMALISED else side

    def relative_scores(self, name: str, resampling: Resampling) -> RelativeScores:
        """Collect what a run's pooled normalised scores are made of."""
        run = self.runs[name]
        ceiling = unclipped_ceiling(self.first.voxels)
        assert ceiling is not None
        replicates = {score: resampled_score(run.held_out, score, resampling) for score in NORMALISED.values()}
        replicates[UNCLIPPED] = ceiling_replicates(run.held_out, ceiling, resampling)
        return RelativeScores.of(run.held_out, run.voxels | {UNCLIPPED: ceiling}, replicates)

    def _divisor(self, score: str) -> np.ndarray:
        if not self.has_ceiling:
            raise InputError(f"score={score} needs a noise ceiling, and so repeats of the scored stimuli")
        voxels = self.first.voxels
        is_usable = ~np.isnan(voxels[score]) if score in voxels else True
        return divisors(np.where(is_usable, usable_ceiling(voxels), np.nan))[score]


def _with_voxels_of(first: Run, second: Run) -> Run:
    """Put the second run's voxels in the first one's order, if both name the same ones."""
    wanted = first.voxels.get("name", np.empty(0)).tolist()
    given = second.voxels.get("name", np.empty(0)).tolist()
    if sorted(given) != sorted(wanted) or (order := column_order(given, wanted, "the runs' voxels")) is None:
        return second
    voxels = {name: values[order] for name, values in second.voxels.items()}
    return SavedRun(voxels, second.metrics, second.held_out.of_voxels(order), second.identification)


def _difference(first: Run, second: Run) -> str | None:
    """Say why two runs cannot be compared, or return None.

    Their stimuli may differ in form, so those are not checked.
    """
    a = first.held_out
    b = second.held_out
    if a.measured.shape != b.measured.shape:
        return f"they were scored on different data, of {a.measured.shape} and {b.measured.shape} stimuli and voxels"
    spread = np.nan_to_num(np.where(np.isfinite(a.measured), a.measured, 0).std(0))

    def agree(x: np.ndarray, y: np.ndarray, within: float = 1e-5) -> bool:
        return x.shape == y.shape and bool(np.isclose(x, y, rtol=1e-6, atol=within * spread, equal_nan=True).all())

    if not agree(a.measured, b.measured, 1e-3):  # responses that were computed round differently on another processor
        return "they were scored on different responses; give both the same files, data.zscore_runs and data.detrend"
    if not np.array_equal(a.fold, b.fold):
        return "their folds differ; give both the same seed, groups and evaluation.n_folds"
    sizes = {run.metrics["data"]["n_training_trials"] for run in (first, second)}
    # Folds are fitted to the scored responses. A head's own mean depends on whether it averages repeats.
    if a.trial_mean is not None and b.trial_mean is not None:
        has_same_mean = agree(a.trial_mean, b.trial_mean, 1e-3)
    else:
        has_same_mean = a.cross_validated or agree(a.training_mean, b.training_mean)
    if len(sizes) > 1 or not has_same_mean:
        return "they were fitted to different training sets"
    return None if np.array_equal(first.voxels.get("roi", []), second.voxels.get("roi", [])) else "their ROIs differ"


def pairs_of(names: list[str], given: Sequence[Sequence[str]] | None) -> list[tuple[str, str]]:
    """Check the given pairs of a run and its rival. By default all are paired, or if they are many, with the first."""
    if given is None:
        everyone = [(b, a) for a, b in itertools.combinations(names, 2)]
        return everyone if len(names) <= MOST_RUNS_IN_ALL_PAIRS else everyone[: len(names) - 1]
    couples = [tuple(map(str, np.ravel(pair))) for pair in given] if isinstance(given, list | tuple) else []
    if not couples or any(len(set(pair)) != 2 or len(pair) != 2 or not set(pair) <= set(names) for pair in couples):
        raise InputError(f"pairs must be like [[a,b],[c,b]], of the runs {first_few(names, 12)}; got {given!r:.80}")
    return [(a, b) for a, b in couples]


def checked_colours(colours: Mapping[str, str] | None, names: list[str]) -> dict[str, str]:
    """Check the colours that a user gives to some of the models."""
    if colours is None:
        return {}
    from matplotlib import colors  # slow to load

    if not isinstance(colours, Mapping) or not all(isinstance(colour, str) for colour in colours.values()):
        raise InputError(f"colours must give each model a colour's name or hex code, as in {{{names[0]}:teal}}")
    for name, colour in colours.items():
        one_of("each model in colours", str(name), names)
        if not colors.is_color_like(colour):
            raise InputError(f"{colour!r} is no colour; give one of Matplotlib's names, or a code such as '#0072B2'")
    return {str(name): colors.to_hex(colour) for name, colour in colours.items()}
