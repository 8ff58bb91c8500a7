import numpy as np
import pytest
from sklearn.model_selection import KFold

from brainenc import InputError
from brainenc.data import find_repeats, grouped_folds
from brainenc.data.batches import fingerprints
from brainenc.data.splits import merge_groups
from brainenc.data.stimuli import as_stimuli


def test_repeats_are_exact_matches(small_chunks):
    stimuli = np.zeros((5, 30, 30))
    stimuli[[0, 3], 2, 2], stimuli[2], stimuli[4, 2, 2] = 1, -0.0, 1.001
    assert find_repeats(stimuli).tolist() == [0, 1, 1, 0, 2]


def test_a_grey_image_is_the_same_stimulus_in_any_layout(rng):
    grey = rng.integers(0, 256, (2, 4, 5), dtype=np.uint8)
    for other in (grey[:, None], np.stack([grey] * 3, 1), np.asfortranarray(grey, np.float64)):
        np.testing.assert_array_equal(fingerprints(as_stimuli(other)), fingerprints(as_stimuli(grey)))


def test_repeats_join_the_groups_that_they_span():
    assert merge_groups(np.array([0, 1, 2, 1, 3, 4]), ["a", "a", "b", "b", "c", "c"]).tolist() == [0, 0, 0, 0, 1, 1]


@pytest.mark.parametrize("n", [5, 23, 1750])
def test_ungrouped_folds_are_scikit_learns(n):
    assert [fold.tolist() for fold in grouped_folds(np.arange(n), 5)] == [
        f.tolist() for _, f in KFold(5).split(range(n))
    ]


@pytest.mark.parametrize("seed", range(20))
def test_folds_cover_every_sample_and_split_no_group(seed):
    rng = np.random.default_rng(seed)
    groups = np.append(rng.geometric(0.4, 30), 99)
    folds = grouped_folds(groups, 6, seed)
    assert sorted(np.concatenate(folds)) == list(range(31))
    assert len(folds) == min(6, len(set(groups)))
    assert all(map(len, folds))
    assert sum(len(set(groups[fold])) for fold in folds) == len(set(groups))


def test_a_missing_group_label_is_named():
    with pytest.raises(InputError, match="no label for stimulus 2"):
        grouped_folds([1, 1, np.nan, 2], 2)
