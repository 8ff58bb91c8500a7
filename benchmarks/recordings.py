"""Real responses for the accuracy suites, and the scores that they share.

A score is the mean r between the responses and five-fold predictions, with stimulus i in fold i % 5.
"""

import copy
import os
import time
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import brainenc
from benchmarks import mappings
from benchmarks.harness import Bench
from brainenc.check.measures import Timing
from brainenc.core.errors import without_warnings
from brainenc.data import ImageFolder, find_repeats, load_arrays, load_cowley_v4
from brainenc.data.datasets.cowley import RECORDINGS
from brainenc.data.splits import first_rows
from brainenc.data.stimuli import StimulusView, as_stimuli
from brainenc.evaluation import average_repeats, pearson_r
from brainenc.features import Backbone
from brainenc.features.wrapping import for_stimuli
from brainenc.heads import PriorRidge, Ridge, StackedRidge

SETTLED_ON = ("210225", "190923")  # the V4 recordings on which the recipes' settings were chosen
UNTOUCHED = ("210224", "210325")
IMAGE_SIZES = {"object2vec": 224}  # its images differ in size
STACKED = "stacked ridge"


def data_folder(name: str) -> Path | None:
    """Find a folder under BRAINENC_DATA, or say that it is not there."""
    root = os.environ.get("BRAINENC_DATA")
    if root and Path(root, name).exists():
        return Path(root, name)
    print(f"  skipped: BRAINENC_DATA has no {name}; docs/accuracy.md gives its layout")
    return None


@dataclass(frozen=True)
class Recording:
    """Distinct stimuli (n, ...), their mean responses (n, n_voxels), and each voxel's region.

    With a `baseline` (n, n_voxels), r is that of the responses and predictions less it.
    """

    images: Any
    responses: np.ndarray
    rois: np.ndarray | None = None
    baseline: np.ndarray | None = None

    @classmethod
    def toy(cls, bench: Bench) -> "Recording":
        responses = bench.work.responses
        rois = np.arange(responses.shape[1]) % 4
        return cls(bench.work.split(bench.work.images)[0][:, None].repeat(3, 1), responses, rois.astype(str))

    @classmethod
    def of(cls, bench: Bench, name: str) -> "Recording":
        """Open a V4 recording. Those that brainenc does not download lie in BRAINENC_DATA/cowley_v4."""
        if bench.is_toy:
            return cls.toy(bench)
        if name in RECORDINGS:
            data = load_cowley_v4(recording=name)
            images, responses = data.stimuli[:], data.responses
        else:
            folder = Path(os.environ["BRAINENC_DATA"], "cowley_v4")
            images = ImageFolder(folder / f"images_{name}.zip")[:].astype(np.uint8)
            responses = np.load(folder / f"responses_{name}.npy").T
        repeats = find_repeats(images)
        return cls(images[first_rows(repeats)], average_repeats(responses, repeats).float().numpy())

    @classmethod
    def human(cls, bench: Bench, name: str) -> "Recording | None":
        """Open BRAINENC_DATA/NAME, which holds stimuli/, responses.npy and rois.txt."""
        if bench.is_toy:
            return cls.toy(bench)
        if (folder := data_folder(name)) is None:
            return None
        with without_warnings("are resized"):
            files = folder / "stimuli", folder / "responses.npy"
            data = load_arrays(*files, rois=folder / "rois.txt", image_size=IMAGE_SIZES.get(name))
        return cls(data.stimuli, data.responses.float().numpy(), data.rois)

    def some(self, rows: Any) -> tuple[Any, np.ndarray]:
        """Pick stimuli and their responses."""
        return StimulusView(self.images, np.arange(len(self.responses))[rows]), self.responses[rows]

    def training_sets(self, bench: Bench) -> list[np.ndarray]:
        n_folds = bench.sized(5, 2)
        return [np.arange(len(self.responses)) % n_folds != fold for fold in range(n_folds)]

    def r(self, predicted: Any, rows: Any = slice(None)) -> np.ndarray:
        baseline = 0 if self.baseline is None else self.baseline[rows]
        return pearson_r(self.responses[rows] - baseline, np.asarray(predicted) - baseline).nan_to_num().numpy()

    def less_training_means(self, bench: Bench) -> "Recording":
        """Score as `brainenc fit` does. In a small set, the folds' differing means would pull every r down."""
        baseline = np.empty_like(self.responses)
        for is_training in self.training_sets(bench):
            baseline[~is_training] = self.responses[is_training].mean(0)
        return replace(self, baseline=baseline)

    def r_of(self, model: brainenc.EncodingModel, rows: Any) -> np.ndarray:
        return self.r(model.predict(self.some(rows)[0]).cpu(), rows)


def recipe(bench: Bench, name: str = "network") -> brainenc.EncodingModel:
    if not bench.is_toy:
        return brainenc.recipe(name).to(bench.device)
    with without_warnings():
        untrained = Backbone("timm/test_resnet", weights="random", input_size=32, grid=2)
    return brainenc.EncodingModel(untrained, PriorRidge(max_steps=1)).to(bench.device)


def cross_validated_r(bench: Bench, name: str, model: brainenc.EncodingModel, recording: Recording) -> np.ndarray:
    """Score each voxel (n_voxels,), and note the mean under a name. Every fold fits the whole model anew."""
    predicted = np.empty_like(recording.responses)

    def cross_validate() -> None:
        for is_training in recording.training_sets(bench):
            fitted = copy.deepcopy(model).fit(*recording.some(is_training))
            predicted[~is_training] = fitted.predict(recording.some(~is_training)[0]).cpu()

    timing = bench.timed(cross_validate)
    r = recording.r(predicted)
    bench.note(name, timing, {"mean r": r.mean()})
    return r


def standard_r(bench: Bench, name: str, backbone: Any, recording: Recording) -> np.ndarray:
    """Score the standard mappings (n_mappings, n_voxels), each on every layer in turn and on all of them together.

    Each mapping's best is noted, with the time of them all.
    """
    started = time.perf_counter()
    fitted: Any = for_stimuli(copy.deepcopy(backbone), as_stimuli(recording.images))
    outputs = brainenc.EncodingModel(fitted.fit(recording.images), Ridge()).transform(recording.images).cpu()
    bands = fitted.bands(recording.images.shape)
    layers = (outputs - outputs.mean(0)).split(list(bands.values()), 1)
    kernels = [(layer @ layer.T).double().numpy() for layer in layers]
    predicted: dict[tuple[str, int], np.ndarray] = defaultdict(lambda: np.empty_like(recording.responses))
    for is_training in recording.training_sets(bench):
        responses = recording.responses[is_training].astype(np.float64)
        of_fold = [mappings.fold_kernel(kernel, is_training) for kernel in kernels]
        for layer, kernel in enumerate([*of_fold, np.mean(of_fold, 0)]):
            for mapping, values in mappings.on_one_layer(kernel, is_training, responses).items():
                predicted[mapping, layer][~is_training] = values
        n_mixtures = bench.sized(20, 2)
        predicted[mappings.BANDED, 0][~is_training] = mappings.banded(of_fold, is_training, responses, n_mixtures)
        stacked = StackedRidge(bands).fit(outputs[is_training], recording.responses[is_training])
        predicted[STACKED, 0][~is_training] = stacked.predict(outputs[~is_training])
    scores = {key: recording.r(values) for key, values in predicted.items()}
    for mapping in dict.fromkeys(mapping for mapping, _ in scores):
        best = max(r.mean() for (kind, _), r in scores.items() if kind == mapping)
        bench.note(f"{name}: {mapping}", Timing([time.perf_counter() - started]), {"mean r": best})
    return np.stack(list(scores.values()))
