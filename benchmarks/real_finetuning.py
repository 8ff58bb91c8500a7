"""What fine-tuning gains on real V4 neurons. Images whose number is a multiple of 5 are the test set."""

import copy

import numpy as np

import brainenc
from benchmarks.harness import Bench, Target
from benchmarks.recordings import UNTOUCHED, Recording
from brainenc.core.errors import without_warnings
from brainenc.data import Dataset
from brainenc.features import Backbone, GaborPyramid
from brainenc.heads import Ridge

SMALL_SET = 80
WELL_PREDICTED = 0.3  # r


def _gain(
    bench: Bench, name: str, model: brainenc.EncodingModel, recordings: dict[str, Recording], max_steps: int
) -> float:
    """The least rise in mean r, with the features shared among the recordings."""
    is_test = {key: np.arange(len(recording.images)) % 5 == 0 for key, recording in recordings.items()}
    training = {
        key: Dataset(data.images[~is_test[key]], data.responses[~is_test[key]]) for key, data in recordings.items()
    }
    timing = bench.timed(lambda: brainenc.finetune_shared(model, training, max_steps=bench.sized(max_steps, 1)))
    gains = []
    for key, recording in recordings.items():
        start = copy.deepcopy(model).fit(training[key].stimuli, training[key].responses)
        before, after = (recording.r_of(fitted, is_test[key]).mean() for fitted in (start, timing.output[key]))
        bench.note(f"{name}, {key}", timing, {"mean r before": before, "after": after})
        gains.append(after - before)
    return min(gains)


def _small_sets(bench: Bench, model: brainenc.EncodingModel, recording: Recording, validation: str) -> float:
    """The mean r on all other images, after tuning on each of several disjoint sets."""
    size = bench.sized(SMALL_SET, 40)
    before = []
    after = []

    def tune_each() -> None:
        for number in range(bench.sized(5, 1)):
            is_seen = np.arange(len(recording.images)) // size == number
            seen = recording.images[is_seen], recording.responses[is_seen]
            tuned = brainenc.finetune(model, *seen, validation=validation, max_steps=bench.sized(None, 1))
            before.append(recording.r_of(copy.deepcopy(model).fit(*seen), ~is_seen))
            after.append(recording.r_of(tuned, ~is_seen))

    timing = bench.timed(tune_each)
    scores = {"mean r before": np.mean(before), "after": np.mean(after)}
    for name, r in (("before", before), ("after", after)):
        scores[f"share above {WELL_PREDICTED} {name}"] = np.mean(np.array(r) > WELL_PREDICTED)
    bench.note(f"pyramid, sets of {size}, validation={validation}", timing, scores)
    return float(np.mean(after) - np.mean(before))


def run(bench: Bench) -> list[Target]:
    recordings = {name: Recording.of(bench, name) for name in UNTOUCHED}
    first = dict([next(iter(recordings.items()))])
    pyramid = brainenc.EncodingModel(GaborPyramid(), Ridge()).to(bench.device)
    with without_warnings():  # that nothing was gained is a result here
        weights = bench.sized("DEFAULT", "random")
        features = Backbone(
            bench.sized("timm/resnet18.a1_in1k", "timm/test_resnet"), ["layer1", "layer2"], weights=weights
        )
        backbone = brainenc.EncodingModel(features, Ridge()).to(bench.device)
        _small_sets(bench, pyramid, recordings[UNTOUCHED[0]], "split")
        gains = {
            "small sets": _small_sets(bench, pyramid, recordings[UNTOUCHED[0]], "auto"),
            "pyramid": _gain(bench, "pyramid", pyramid, first, 30),
            "shared pyramid": _gain(bench, "shared pyramid", pyramid, recordings, 30),
            "backbone": _gain(bench, "ResNet-18", backbone, first, 12),
        }
    return [Target(f"fine-tuning on V4, {name}: rise in mean r", gain, 0.005) for name, gain in gains.items()]
