"""What is refused or warned of before any long work."""

import numpy as np
from torch import Tensor

from brainenc.analysis.parts import placed_parts
from brainenc.core.arrays import some_voxels
from brainenc.core.errors import InputError, warn
from brainenc.core.module import tuned_on
from brainenc.data import Dataset
from brainenc.data.levels import warn_of_levels
from brainenc.data.names import column_names_of
from brainenc.data.object_counts import labels_of
from brainenc.data.stimuli import as_stimuli, with_columns
from brainenc.data.study import Study
from brainenc.decoding import IdentificationSettings
from brainenc.heads.loans import warn_of_seen_stimuli
from brainenc.heads.scaling import warn_of_broken_voxels
from brainenc.model import EncodingModel


def check_model(model: EncodingModel, dataset: Dataset, identification: IdentificationSettings) -> None:
    """Refuse stimuli that the model will not take once it is fitted."""
    model.check_stimuli(dataset.stimuli, for_training=True)
    for part in placed_parts(model, dataset.stimuli):
        part.check_dataset(dataset)
    identification.ranking(model.head)
    expected = tuple(dataset.stimuli.shape)
    for name, stimuli in (("test_stimuli", dataset.test_stimuli), ("candidates", identification.candidates)):
        if stimuli is None or (labels_of(stimuli) and labels_of(dataset.stimuli)):
            continue
        stimuli = with_columns(as_stimuli(stimuli, name), column_names_of(dataset.stimuli), f"the {name}")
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
    sets = [(study.training, dataset.known_runs(), dataset.showings)]
    sets += [(study.scored, dataset.test_runs, dataset.test_showings)] if study.has_test_set else []
    for trials, runs, showings in sets:
        order = slice(None) if showings is None else showings.rows_by_first_showing()
        sample = some_voxels(trials.responses)[order] if showings else trials.responses
        warn_of_levels(sample, None if runs is None else runs[order], trials.repeats[order], is_time_series)
    removes_means = dataset.preparation.zscore_runs or dataset.preparation.detrend is not None
    if removes_means and dataset.runs is not None:
        pairs = np.unique(np.stack([dataset.runs, study.training.repeats]), axis=1)
        if pairs.shape[1] == dataset.runs.max() + 1:
            warn("each run shows one stimulus, so removing its mean removed the signal; turn zscore_runs off")


def _is_broken(responses: Tensor) -> Tensor:
    """Mark the voxels that hold NaN or inf. Their extremes show it without a copy of the responses."""
    return ~(responses.amin(0).isfinite() & responses.amax(0).isfinite())
