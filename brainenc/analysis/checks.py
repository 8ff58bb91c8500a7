"""What is refused or warned of before any long work."""

import numpy as np
from torch import Tensor

from brainenc.analysis.parts import placed_parts
from brainenc.core.arrays import some_voxels
from brainenc.core.errors import InputError, warn
from brainenc.core.module import tuned_on
from brainenc.data import Dataset
from brainenc.data.levels import warn_of_levels
from brainenc.data.stimuli import as_stimuli, with_columns
from brainenc.data.study import Study
from brainenc.decoding import IdentificationSettings
from brainenc.heads.loans import warn_of_seen_stimuli
from brainenc.heads.scaling import warn_of_broken_voxels
from brainenc.model import EncodingModel


def check_model(model: EncodingModel, dataset: Dataset, identification: IdentificationSettings) -> None:
    """Refuse stimuli that the model will not take once it is fitted."""
    training = dataset.training.stimuli
    model.check_stimuli(training, for_training=True)
    for part in placed_parts(model, training):
        part.check_dataset(dataset)
    identification.ranking(model.head)
    expected = training.shape
    for name, given in (("test_stimuli", dataset.test_stimuli), ("candidates", identification.candidates)):
        if given is None:
            continue
        stimuli = as_stimuli(given, name)
        if stimuli.kind == training.kind == "labels":  # they are matched by label
            continue
        stimuli = with_columns(stimuli, training.column_names, f"the {name}")
        shape = tuple(stimuli.shape)
        if shape[1:][-2:] != expected[1:][-2:]:  # grey and colour images may be mixed
            raise InputError(f"{name} have shape {shape} but the training stimuli {expected}; bring them to one size")
        model.check_stimuli(stimuli, for_training=True)


def check_trials(model: EncodingModel, study: Study) -> None:
    """Warn of broken voxels, and of scored stimuli that fine-tuning or a source knows already."""
    warn_of_broken_voxels(_is_broken(study.training.responses) | _is_broken(study.scored.responses))
    check_levels(study)
    seen = np.intersect1d(study.scored.identities, tuned_on(model.features))
    if len(seen) and (study.dataset.detect_repeats or not study.has_test_set):
        warn(f"the features were fine-tuned on {len(seen)} of the scored stimuli, so the scores may be too high")
    warn_of_seen_stimuli(model.seen_by_sources(study.scored.distinct_stimuli()), "the scored")


def check_levels(study: Study) -> None:
    """Warn of offsets and drift, and of a remedy that removed the signal."""
    dataset = study.dataset
    is_time_series = dataset.tr is not None
    for trials in (study.training, study.scored) if study.has_test_set else (study.training,):
        order = slice(None) if trials.showings is None else trials.showings.rows_by_first_showing()
        sample = some_voxels(trials.responses)[order] if trials.showings else trials.responses
        runs = None if trials.runs is None else trials.runs[order]
        warn_of_levels(sample, runs, trials.repeats[order], is_time_series)
    removes_means = dataset.preparation.zscore_runs or dataset.preparation.detrend is not None
    if removes_means and dataset.runs is not None:
        pairs = np.unique(np.stack([dataset.runs, study.training.repeats]), axis=1)
        if pairs.shape[1] == dataset.runs.max() + 1:
            warn("each run shows one stimulus, so removing its mean removed the signal; turn zscore_runs off")


def _is_broken(responses: Tensor) -> Tensor:
    """Mark the voxels that hold NaN or inf. Their extremes show it without a copy of the responses."""
    return ~(responses.amin(0).isfinite() & responses.amax(0).isfinite())
