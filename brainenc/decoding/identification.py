"""Which of many stimuli evoked a measured pattern?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import as_responses, require_paired, to_numpy
from brainenc.core.errors import InputError, flag, one_of, optional, warn, whole_number
from brainenc.data.batches import fingerprints
from brainenc.data.levels import warn_of_other_level
from brainenc.data.names import row_names_of, with_voxel_names
from brainenc.data.splits import first_rows, group_codes
from brainenc.data.stimuli import StimulusView, as_stimuli, in_order_of
from brainenc.data.video.film import content_hash
from brainenc.decoding.contest import Contest, NothingToIdentifyError, best_voxels
from brainenc.decoding.matching import RULES, chance_correct, identification_error
from brainenc.decoding.thresholds import ByThreshold, ThresholdContest
from brainenc.evaluation import repeats
from brainenc.evaluation.resampling import error_of_share
from brainenc.features.resampled import resampled_in
from brainenc.heads import Head
from brainenc.model import EncodingModel

STRETCH_SECONDS = 10


@dataclass(frozen=True)
class IdentificationSettings:
    """How to identify.

    Attributes:
        n_voxels: how many voxels to use, the best on the training set.
        candidates: further stimuli (m, ...) to tell the targets from, read a batch at a time.
        among_targets: whether the other targets count as distractors too, as in Güçlü and van Gerven (2014).
            Vu et al. (2011) use the further candidates alone.
        rank_by: "cv_score", or for the sparse heads "training_r2", as in Vu et al.
        stretch: how many consecutive volumes of a time series make one pattern. By default they span 10 s under a
            film, and otherwise each is its own.
    """

    n_voxels: int = 500
    candidates: Any = None
    among_targets: bool = True
    rank_by: str = "cv_score"
    stretch: int | None = None

    def ranking(self, head: Head) -> Tensor:
        """Read the score by which voxels are chosen.

        Args:
            head: a fitted one.

        Returns:
            (n_voxels,), higher for better voxels.
        """
        if not hasattr(head, one_of("rank_by", self.rank_by, ("cv_score", "training_r2"))):
            raise InputError("rank_by=training_r2 needs head=lasso or head=sparse_additive")
        return getattr(head, self.rank_by)

    def record(self) -> dict[str, Any]:
        """Describe the settings, without the candidates, for a model's `info`.

        Returns:
            JSON values.
        """
        settings = {"n_voxels": int(self.n_voxels), "among_targets": self.among_targets, "rank_by": self.rank_by}
        return settings | ({} if self.stretch is None else {"stretch": int(self.stretch)})

    @classmethod
    def of_run(cls, model: EncodingModel) -> "IdentificationSettings":
        """Recall how a model's analysis chose its voxels.

        Args:
            model: as `analyse` left it, or as it was loaded.

        Returns:
            Those settings, without further candidates.
        """
        stored = model.info.get("identification", {})
        return cls(**{key: stored[key] for key in ("n_voxels", "rank_by", "stretch") if key in stored})

    def __post_init__(self) -> None:
        whole_number("n_voxels", self.n_voxels)
        if (optional(whole_number, "stretch", self.stretch) or 1) > 1 and self.candidates is not None:
            raise InputError("stretches are identified among each other; leave the candidates out")
        if not flag("among_targets", self.among_targets) and self.candidates is None:
            raise InputError("with among_targets false there is nothing to choose from; give candidates")


@dataclass(frozen=True)
class Identification:
    """The outcome for each measured pattern, under the rules "correlation" and "variance_weighted".

    Attributes:
        trial: (n,) the pattern's first row among the responses.
        n_distractors: (n,) how many wrong stimuli it was compared with.
        n_rivals: for each rule, (n,) how many of those matched at least as well as the right one. Correlation is
            absent if there were fewer than 3 voxels.
        choice: for each rule, (n,) the winner: a target's `trial`, or -1 - i for further candidate i.
        n_voxels: how many voxels were used.
        by_threshold: for `Lasso` and `SparseAdditive`, the rivals when voxels are chosen by their training score.
        stretch: how many consecutive volumes made one pattern.
    """

    trial: np.ndarray
    n_distractors: np.ndarray
    n_rivals: dict[str, np.ndarray]
    choice: dict[str, np.ndarray]
    n_voxels: int
    by_threshold: ByThreshold | None = None
    stretch: int = 1

    @property
    def set_size(self) -> int:
        """The largest number of candidates, the target included, that every pattern faced."""
        return int(self.n_distractors.min()) + 1

    def error(self, rule: str = "correlation", set_sizes: Any = None) -> np.ndarray:
        """Find the exact expected error rate.

        Args:
            rule: "correlation" or "variance_weighted".
            set_sizes: (n_sizes,) numbers of candidates, the target included; by default `set_sizes()`.

        Returns:
            (n_sizes,) shares of the patterns.
        """
        sizes = self.set_sizes() if set_sizes is None else set_sizes
        return identification_error(self.n_rivals[one_of("rule", rule, self.n_rivals)], self.n_distractors, sizes)

    def accuracy(self, rule: str = "correlation") -> float:
        """Find the accuracy among `set_size` candidates.

        Args:
            rule: "correlation" or "variance_weighted".

        Returns:
            The share of the patterns that are identified.
        """
        return float(1 - self.error(rule, self.set_size)[0])

    def set_sizes(self) -> np.ndarray:
        """Space set sizes for a logarithmic axis.

        Returns:
            (n_sizes,) from 1 to `set_size`.
        """
        return np.unique(np.geomspace(1, self.set_size, 60).round().astype(np.int64))

    def summary(self, seed: int = 0) -> dict[str, Any]:
        """Sum the outcome up, with standard errors over the patterns.

        Args:
            seed: has no effect, since those errors need no draws.

        Returns:
            JSON values.
        """
        rules = {}
        for rule, rivals in self.n_rivals.items():
            correct = chance_correct(rivals, self.n_distractors, self.set_size)[0]
            rules[rule] = {
                "accuracy": self.accuracy(rule),
                "standard_error": error_of_share(correct[self.trial.argsort()]),
                "error_by_set_size": self.error(rule).tolist(),
            }
        return {
            "n_patterns": len(self.trial),
            "n_voxels": self.n_voxels,
            "set_size": self.set_size,
            "chance": 1 / self.set_size,
            "set_sizes": self.set_sizes().tolist(),
            "rules": rules,
            **({"stretch": self.stretch} if self.stretch > 1 else {}),
        } | ({} if self.by_threshold is None else {"by_threshold": self._threshold_curve(self.by_threshold)})

    def _threshold_curve(self, outcome: ByThreshold) -> dict[str, list[float]]:
        errors = [
            float(identification_error(rivals, self.n_distractors, self.set_size)[0]) for rivals in outcome.n_rivals
        ]
        return {
            "thresholds": outcome.thresholds.tolist(),
            "n_voxels": outcome.n_voxels.mean(1).tolist(),
            "error": errors,
        }

    @classmethod
    def pooled(cls, parts: list["Identification"]) -> "Identification":
        """Join the folds of a cross-validation.

        Args:
            parts: each fold's outcome.

        Returns:
            The outcome for all their patterns.
        """
        rules = [rule for rule in RULES if all(rule in part.n_rivals for part in parts)]
        curves = [part.by_threshold for part in parts if part.by_threshold is not None]
        return cls(
            trial=np.concatenate([part.trial for part in parts]),
            n_distractors=np.concatenate([part.n_distractors for part in parts]),
            n_rivals={rule: np.concatenate([part.n_rivals[rule] for part in parts]) for rule in rules},
            choice={rule: np.concatenate([part.choice[rule] for part in parts]) for rule in rules},
            n_voxels=min(part.n_voxels for part in parts),
            by_threshold=ByThreshold.pooled(curves) if len(curves) == len(parts) else None,
            stretch=parts[0].stretch,
        )


def identify(
    model: EncodingModel,
    stimuli: Any,
    responses: Any,
    settings: IdentificationSettings | None = None,
    *,
    average_repeats: bool = True,
) -> Identification:
    """Tell which stimulus evoked each measured pattern.

    Args:
        model: a fitted one.
        stimuli: (n, ...) the targets, which it has not seen.
        responses: (n, n_voxels), in the unit of the training responses.
        settings: by default voxels are chosen as they were in the analysis that fitted the model.
        average_repeats: whether the trials of one stimulus count as one pattern.

    Returns:
        The outcome for each pattern.

    Example:
        >>> from brainenc.decoding import identify
        >>> model = EncodingModel(Pixels(), Ridge()).fit(images[:50], responses[:50])
        >>> identify(model, images[50:], responses[50:]).set_size
        10
    """
    model.head.require_fitted()
    stimuli = in_order_of(as_stimuli(model.align(stimuli)), row_names_of(responses))
    measured = as_responses(with_voxel_names(responses, model.voxel_names, "the responses"))
    require_paired(stimuli.shape, measured.shape)
    if measured.shape[1] != model.head.n_voxels:
        raise InputError(f"responses have {measured.shape[1]} voxels, but the model has {model.head.n_voxels}")
    identities = fingerprints(stimuli)
    n_seen = int(np.isin(np.unique(identities), to_numpy(model.training_fingerprints)).sum())
    if n_seen:
        warn(f"{n_seen} of the stimuli to identify were in the training set, so the accuracy is not a held-out one")
    trials = np.arange(len(stimuli))
    if flag("average_repeats", average_repeats):
        measured = repeats.average_repeats(measured, identities)
        trials = first_rows(identities)
    predicted = model.predict(StimulusView(stimuli, trials))
    warn_of_other_level(measured, predicted, model.head.response_std, "the responses")
    settings = settings or IdentificationSettings.of_run(model)
    return identify_predicted(model, measured, predicted, identities[trials], trials, settings)


def identify_predicted(
    model: EncodingModel,
    measured: object,
    predicted: object,
    identities: np.ndarray,
    trials: np.ndarray,
    settings: IdentificationSettings,
) -> Identification:
    """Identify as `identify` does, given each pattern's prediction, and its stimulus's fingerprint and row."""
    patterns = as_responses(measured)
    voxels = best_voxels(settings.ranking(model.head), patterns, settings.n_voxels)
    expected = as_responses(predicted)
    stretch = settings.stretch or (1 if settings.candidates is not None else _usual_stretch(model))
    if stretch > 1:
        rows_of_stretches = _stretches(trials, stretch)
        patterns = patterns[torch.from_numpy(rows_of_stretches)]
        expected = expected[torch.from_numpy(rows_of_stretches)]
        identities = np.array([content_hash(of_volumes) for of_volumes in identities[rows_of_stretches]])
        trials = trials[rows_of_stretches[:, 0]]
    contest = Contest(model.head, patterns, voxels)
    distinct = first_rows(identities)
    target_of = group_codes(identities, len(identities))
    contest.enter_targets(expected, distinct, target_of, trials, settings.among_targets)
    thresholds = None
    if hasattr(model.head, "training_r2") and stretch == 1:
        thresholds = ThresholdContest(model.head, patterns)
        thresholds.enter_targets(expected, distinct, target_of, settings.among_targets)
    if settings.candidates is not None:
        candidates = as_stimuli(model.align(settings.candidates), "candidates")
        model.check_stimuli(candidates)
        others = fingerprints(candidates, "candidates")
        fresh = first_rows(others)
        fresh = fresh[~np.isin(others[fresh], identities)]
        if len(fresh) < len(others):
            warn(f"{len(others) - len(fresh)} candidates repeat a target or another candidate, and are left out")
        if len(fresh):
            for rows, patterns in model.predict_batches(StimulusView(candidates, fresh)):
                contest.enter_distractors(patterns, -1 - fresh[rows])
                if thresholds is not None:
                    thresholds.enter_distractors(patterns)
    if contest.n_distractors == 0:
        raise NothingToIdentifyError("identification needs at least 2 distinct stimuli; give more, or candidates")
    return Identification(
        trial=trials,
        n_distractors=np.full(len(trials), contest.n_distractors),
        n_rivals=contest.n_rivals,
        choice=contest.choice,
        n_voxels=len(contest.voxels),
        by_threshold=None if thresholds is None else thresholds.outcome(),
        stretch=stretch,
    )


def _usual_stretch(model: EncodingModel) -> int:
    films = resampled_in(model.features)
    is_series = any(part.takes_histories for part in model.parts)
    return max(round(STRETCH_SECONDS / films[0].timing.tr), 1) if films and is_series else 1


def _stretches(trials: np.ndarray, length: int) -> np.ndarray:
    """Cut patterns into stretches of consecutive `trials` that do not overlap. Returns their rows (n, length)."""
    in_time = np.argsort(trials)
    unbroken = np.split(in_time, np.flatnonzero(np.diff(trials[in_time]) != 1) + 1)
    rows = np.concatenate([each[: len(each) // length * length] for each in unbroken]).reshape(-1, length)
    if len(rows) < 2:
        raise NothingToIdentifyError(f"identification needs 2 stretches of {length} volumes; choose a shorter stretch")
    return rows
