import numpy as np
import pytest

from brainenc.data import Dataset
from brainenc.finetuning.split import TooFewStimuliError, split_trials


def subject(stimuli, **options):
    """Each stimulus is its own number, and so is its response."""
    column = np.asarray(stimuli, np.float32)[:, None]
    return Dataset(column, column, **options)


def sides(split):
    return [[trials.responses[:, 0].numpy() for trials in side] for side in (split.training, split.validation)]


def test_no_stimulus_is_on_both_sides_for_any_subject(rng):
    subjects = [subject(np.r_[:60, :30]), subject(rng.permutation(np.r_[40:100])), subject(np.r_[200:250])]
    split = split_trials(subjects, 0.2, 0)
    training, validation = sides(split)
    assert not set(np.concatenate(training)) & set(np.concatenate(validation))
    assert len(split.stimuli) == 150
    for whole, kept, held in zip(subjects, training, validation, strict=True):
        assert sorted([*kept, *held]) == sorted(whole.responses[:, 0].tolist())
        assert len(held) == pytest.approx(0.2 * len(whole.responses), abs=1)
    for trials in (*split.training, *split.validation):
        np.testing.assert_array_equal(split.stimuli[trials.stimulus], trials.responses)


def test_groups_stay_whole():
    (training,), (validation,) = sides(split_trials([subject(np.r_[:100], groups=np.r_[:100] // 10)], 0.2, 1))
    assert len(validation) == 20
    assert not set(training // 10) & set(validation // 10)


@pytest.mark.parametrize("data", [subject(np.r_[:15].repeat(5)), subject(np.r_[:100], groups=np.r_[:100] // 50)])
def test_too_little_to_split(data):
    with pytest.raises(TooFewStimuliError):
        split_trials([data], 0.2, 0)
