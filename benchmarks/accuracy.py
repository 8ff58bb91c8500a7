"""The recipes on real V4 neurons, beside the standard mappings on the same network and folds.

A score is the neurons' mean r between their responses and five-fold predictions, with image i in fold i % 5.
"""

import copy
import time
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

import brainenc
from benchmarks import mappings
from benchmarks.harness import Bench, Target
from benchmarks.measures import Timing
from brainenc.core.errors import without_warnings
from brainenc.data import find_repeats, load_cowley_v4
from brainenc.evaluation import average_repeats, pearson_r
from brainenc.features import Backbone, GaborPyramid
from brainenc.features.reuse import reusing_features
from brainenc.heads import PriorRidge, Ridge, StackedRidge

SETTLED_ON = ("210225", "190923")  # the recordings on which the recipes' settings were chosen
UNTOUCHED = ("210224", "210325")


@dataclass(frozen=True)
class Recording:
    """Distinct images (n, 3, height, width) and their mean responses (n, n_neurons)."""

    images: np.ndarray
    responses: np.ndarray

    @classmethod
    def of(cls, bench: Bench, name: str) -> "Recording":
        if bench.is_toy:
            return cls(bench.work.split(bench.work.images)[0][:, None].repeat(3, 1), bench.work.responses)
        data = load_cowley_v4(recording=name)
        repeats = find_repeats(data.stimuli)
        images = data.stimuli[np.unique(repeats, return_index=True)[1]]
        return cls(images, average_repeats(data.responses, repeats).float().numpy())

    def training_sets(self, bench: Bench) -> list[np.ndarray]:
        n_folds = bench.sized(5, 2)
        return [np.arange(len(self.images)) % n_folds != fold for fold in range(n_folds)]


def network(bench: Bench) -> brainenc.EncodingModel:
    if not bench.is_toy:
        return brainenc.recipe("network").to(bench.device)
    with without_warnings():
        untrained = Backbone("timm/test_resnet", weights="random", input_size=32, grid=2)
    return brainenc.EncodingModel(untrained, PriorRidge()).to(bench.device)


def neurons_r(bench: Bench, name: str, model: brainenc.EncodingModel, recording: Recording) -> np.ndarray:
    """(n_neurons,), noted under a name. Every fold fits the whole model anew."""
    predicted = np.empty_like(recording.responses)

    def cross_validate() -> None:
        for is_training in recording.training_sets(bench):
            fitted = copy.deepcopy(model).fit(recording.images[is_training], recording.responses[is_training])
            predicted[~is_training] = fitted.predict(recording.images[~is_training]).cpu()

    timing = bench.timed(cross_validate)
    r = pearson_r(recording.responses, predicted).nan_to_num().numpy()
    bench.note(name, timing, {"mean r": r.mean()})
    return r


def best_standard_r(bench: Bench, name: str, features: Backbone, recording: Recording) -> float:
    """Each mapping gets every layer in turn, and all of them together. Their rows have the time of all four."""
    started = time.perf_counter()
    fitted = copy.deepcopy(features).fit(recording.images)
    outputs = brainenc.EncodingModel(fitted, Ridge()).transform(recording.images).cpu()
    layers = (outputs - outputs.mean(0)).split(list(fitted.bands(recording.images.shape).values()), 1)
    kernels = [(layer @ layer.T).double().numpy() for layer in layers]
    predicted: dict[tuple[str, int], np.ndarray] = defaultdict(lambda: np.empty_like(recording.responses))
    for is_training in recording.training_sets(bench):
        responses = recording.responses[is_training].astype(np.float64)
        of_fold = [mappings.fold_kernel(kernel, is_training) for kernel in kernels]
        for layer, kernel in enumerate([*of_fold, np.mean(of_fold, 0)]):
            for mapping, values in mappings.on_one_layer(kernel, is_training, responses).items():
                predicted[mapping, layer][~is_training] = values
        predicted[mappings.BANDED, 0][~is_training] = mappings.banded(
            of_fold, is_training, responses, bench.sized(20, 2)
        )
    best: dict[str, float] = {}
    for (mapping, _), values in predicted.items():
        best[mapping] = max(best.get(mapping, -1), float(pearson_r(recording.responses, values).nan_to_num().mean()))
    for mapping, r in best.items():
        bench.note(f"{name}: {mapping}", Timing([time.perf_counter() - started]), {"mean r": r})
    return max(best.values())


def run(bench: Bench) -> list[Target]:
    names = bench.sized(SETTLED_ON + UNTOUCHED, SETTLED_ON)
    recordings = {name: Recording.of(bench, name) for name in names}
    first, second = (recordings[name] for name in SETTLED_ON)
    timing = bench.timed(lambda: network(bench).fit(first.images[:1000], first.responses[:1000]))
    bench.note("network, one fit to 1,000 images, features included", timing)
    targets = [Target("network: seconds for one fit to 1,000 images", timing.best, 60, is_ceiling=True)]

    alone = {}
    wavelets = {}
    for name, recording in recordings.items():
        model = network(bench)
        with reusing_features(model):
            alone[name] = neurons_r(bench, f"{name}: network", model, recording).mean()
            neurons_r(bench, f"{name}: StackedRidge", brainenc.EncodingModel(model.features, StackedRidge()), recording)
            assert isinstance(model.features, Backbone)
            margin = alone[name] - best_standard_r(bench, name, model.features, recording)
        targets.append(Target(f"network, {name}: mean r above the best standard mapping", margin, 0.03))
        wavelets[name] = neurons_r(bench, f"{name}: wavelets", brainenc.recipe("wavelets").to(bench.device), recording)
        plain = brainenc.EncodingModel(GaborPyramid(), Ridge()).to(bench.device)
        neurons_r(bench, f"{name}: grey GaborPyramid and Ridge", plain, recording)

    joined = Recording(np.concatenate([first.images, second.images], 3), np.hstack([first.responses, second.responses]))
    model = network(bench)
    with reusing_features(model):
        together = neurons_r(bench, f"{' beside '.join(SETTLED_ON)}: network", model, joined)
    halves = np.split(together, [first.responses.shape[1]])
    for name, half in zip(SETTLED_ON, halves, strict=True):
        targets.append(Target(f"network, {name}: mean r lost beside the other", alone[name] - half.mean(), 0.02, True))
    return [
        Target("network, 210225: mean r", alone["210225"], 0.58),
        Target("wavelets, 210225: mean r", wavelets["210225"].mean(), 0.475),
        *targets,
    ]
