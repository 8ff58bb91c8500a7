"""Which stimulus evoked each pattern, by a fitted run: all that `brainenc identify` does."""

from dataclasses import dataclass
from typing import Any

import torch

from brainenc.core.errors import InputError, flag, whole_number
from brainenc.core.module import device_of
from brainenc.core.presenting import Provenance, Saveable, with_provenance
from brainenc.data.names import row_names_of
from brainenc.decoding.identification import Identification, IdentificationSettings, identify, identify_predicted
from brainenc.saved.candidates import read_candidates
from brainenc.saved.fitted_run import FittedRun, RunSource


@dataclass(frozen=True, repr=False)
class IdentifiedRun(Saveable):
    """The outcome of `identify_run`.

    Attributes:
        outcome: each pattern's rivals and choices.
        patterns: columns (n_patterns,) with each one's stimulus, rank and choice by name, as in identification.tsv.
        summary: JSON values, as in identification.json.
        provenance: how it was made.
    """

    outcome: Identification
    patterns: dict[str, Any]
    summary: dict[str, Any]


@with_provenance
def identify_run(
    run: RunSource,
    stimuli: Any = None,
    responses: Any = None,
    *,
    candidates: Any = None,
    n_voxels: int | None = None,
    rank_by: str | None = None,
    among_targets: bool | None = None,
    average_repeats: bool | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    **reading: Any,
) -> IdentifiedRun:
    """Tell which stimulus evoked each row of responses. New files are treated as those of the run were.

    Args:
        run: a run folder, a model file, results or a fitted model.
        stimuli, responses: files, or arrays (n, ...) and (n, n_voxels); by default the run's own test set.
        candidates: further distractors, as a folder, a file or an array; by default the run's.
        n_voxels, rank_by, among_targets: as in `IdentificationSettings`; by default the run's.
        average_repeats: whether the trials of one stimulus count as one pattern; by default as in the run.
        seed: for the standard errors.
        device: to move the model to.
        **reading: attributes of `Reading`.

    Returns:
        The ranks and choices, with their summary.
    """
    whole_number("seed", seed, minimum=0)
    if (stimuli is None) != (responses is None):
        raise InputError("give both stimuli and responses, or neither to use the run's own test set")
    fitted = FittedRun.open(run, device, reading)
    model = fitted.model
    distractors = read_candidates(fitted, candidates)
    is_only_choice = distractors is None and among_targets is None
    options = IdentificationSettings(
        n_voxels=fitted.identification("n_voxels", n_voxels, IdentificationSettings.n_voxels),
        candidates=distractors,
        among_targets=True if is_only_choice else fitted.identification("among_targets", among_targets, True),
        rank_by=fitted.identification("rank_by", rank_by, IdentificationSettings.rank_by),
        stretch=fitted.identification("stretch", None, None),
    )
    if stimuli is None:
        outcome = _identify_test_set(fitted, options, average_repeats)
        files = fitted.test_stimulus_names()
    else:
        shown, measured = fitted.trials(stimuli, responses)
        averages = fitted.preparation.detect_repeats if average_repeats is None else average_repeats
        outcome = identify(model, shown, measured, options, average_repeats=averages)
        files = row_names_of(shown)

    # A choice is a target's trial, or -1 - i for candidate i.
    names = {trial: files[trial] if files else str(trial) for trial in outcome.trial.tolist()}
    if distractors is not None:
        labels = row_names_of(distractors) or range(len(distractors))
        names |= {-1 - index: f"candidate {label}" for index, label in enumerate(labels)}
    summary = {"simulated": model.info.get("simulated", False), "unit": model.info.get("unit", "voxel")}
    made = Provenance(device=str(device_of(model)))
    return IdentifiedRun(outcome, _columns(outcome, names), summary | outcome.summary(seed), provenance=made)


def _identify_test_set(fitted: FittedRun, options: IdentificationSettings, averages: bool | None) -> Identification:
    if fitted.scores is None:
        raise InputError("give stimuli and responses, or a run folder as the model to use its own test set")
    if averages is not None and not flag("average_repeats", averages):
        raise InputError("a run folder keeps only averaged responses; give stimuli and responses for single trials")
    held_out = fitted.scores.held_out
    if held_out.cross_validated:
        raise InputError(
            f"{fitted.path or 'the run'} was cross-validated and has no test set; give stimuli and responses"
        )
    patterns = (held_out.measured, held_out.predicted, held_out.fingerprint, held_out.trial)
    return identify_predicted(fitted.model, *patterns, options)


def _columns(outcome: Identification, names: dict[int, str]) -> dict[str, Any]:
    columns: dict[str, Any] = {
        "trial": outcome.trial,
        "stimulus": [names[trial] for trial in outcome.trial],
        "n_distractors": outcome.n_distractors,
    }
    for rule, rivals in outcome.n_rivals.items():
        columns[f"{rule}_rank"] = rivals + 1
        columns[f"{rule}_choice"] = [names[choice] for choice in outcome.choice[rule]]
    return columns
