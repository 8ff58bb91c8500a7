"""Whatever a user gives becomes one type, which knows its kind and its names."""

import numpy as np
import pandas as pd
import pytest
import torch

from brainenc import EncodingModel
from brainenc.data import Dataset, ImageSets, ObjectCounts, StimulusHistories
from brainenc.data.stimuli import StimulusView, as_stimuli
from brainenc.features import Concatenate, FeatureModel
from brainenc.features.pixels import Pixels
from brainenc.heads import Ridge

GREY = np.zeros((6, 8, 8), np.float32)
GIVEN = {
    "vectors": lambda: [np.zeros((6, 3)), [1, 2, 3], pd.DataFrame({"a": range(6)})],
    "images": lambda: [GREY, torch.zeros(6, 3, 8, 8)],
    "frames": lambda: [np.zeros((6, 4, 8, 8)), np.zeros((6, 4, 1, 8, 8))],
    "labels": lambda: [ObjectCounts.from_lists([["sky"], ["tree"], ["sky"]])],
    "sets": lambda: [ImageSets([GREY, GREY[:2], GREY[:3]])],
    "stream": lambda: [StimulusHistories(GREY, [1, 2])],
    "several": lambda: [{"images": GREY, "table": np.zeros((6, 2))}],
}


@pytest.mark.parametrize("kind", GIVEN)
def test_stimuli_and_their_rows_know_their_kind(kind):
    for given in GIVEN[kind]():
        stimuli = as_stimuli(given)
        assert stimuli.kind == stimuli.take(np.array([2, 0])).kind == kind
        assert as_stimuli(stimuli) is stimuli


def test_a_view_of_one_delay_is_no_stream():
    assert StimulusView(StimulusHistories(GREY, [1, 2]), transform=lambda batch: batch[:, 0, 0]).kind == "images"


def test_a_data_set_gives_each_set_of_trials_with_what_is_known_of_it(rng):
    table = pd.DataFrame(rng.random((6, 2)), list("abcdef"), ["x", "y"])
    dataset = Dataset(table[:4], np.zeros((4, 1)), table[4:], np.ones((2, 1)), runs=list("ppqq"), test_runs=[7, 7])
    assert (dataset.training.stimuli.names, dataset.training.runs.tolist()) == (list("abcd"), [0, 0, 1, 1])
    assert (dataset.scored.stimuli.names, dataset.scored.stimuli.column_names) == (["e", "f"], ["x", "y"])
    assert list(dataset.sets) == ["training", "test"]
    assert Dataset(table, np.zeros((6, 1))).test is None


def test_an_array_is_still_an_array_in_a_users_code(rng):
    seen = []

    class Centred(FeatureModel):
        is_fitted = False

        def fit(self, stimuli):
            seen.append(stimuli)
            return self

        def forward(self, stimuli):
            return stimuli

    values = rng.random((20, 3))
    for features in (Centred(), Concatenate(own=Centred())):
        model = EncodingModel(features, Ridge()).fit(values, rng.random((20, 2)))
        assert model.align(values) is values
    assert seen[0] is seen[1] is Dataset(values, values).stimuli is values


def test_a_single_image_of_bytes_may_come_from_a_reversed_array(rng):
    """NumPy counts a reversed axis of length one as contiguous, and torch refuses it."""
    images = rng.integers(0, 256, (20, 4, 4), np.uint8)
    model = EncodingModel(Pixels(), Ridge([1e3])).fit(images, rng.random((20, 2)))
    torch.testing.assert_close(model.predict(images[::-1][:1]), model.predict(images[-1:]))
