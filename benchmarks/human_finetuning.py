"""What fine-tuning does on human fMRI, and whether it adds to the network recipe on V4."""

import copy
from typing import Any

import numpy as np

import brainenc
from benchmarks.harness import Bench, Target
from benchmarks.recordings import UNTOUCHED, Recording, recipe
from brainenc.core.errors import without_warnings
from brainenc.data.images import resize
from brainenc.features import Backbone, GaborPyramid
from brainenc.heads import Ridge

SIDE = 64  # pixels
SIZES = (60, 100, 148)  # of the training sets


def _gain(
    bench: Bench, name: str, model: brainenc.EncodingModel, data: Recording, size: int, n_draws: int, **settings: Any
) -> float:
    """Tune on random sets of a size, and score on the other images. Returns the mean rise in r."""
    before = []
    after = []

    def tune_each() -> None:
        for draw in range(n_draws):
            order = np.random.default_rng([1, draw]).permutation(len(data.responses))
            seen, new = np.split(order, [size])
            tuned = brainenc.finetune(model, *data.some(seen), **settings)
            before.append(data.r_of(copy.deepcopy(model).fit(*data.some(seen)), new).mean())
            after.append(data.r_of(tuned, new).mean())

    timing = bench.timed(tune_each)
    gains = np.subtract(after, before)
    scores = {"mean r before": np.mean(before), "after": np.mean(after), "least gain": gains.min()}
    bench.note(f"{name}, {size} images", timing, scores | {"sets changed": np.count_nonzero(gains)})
    return float(gains.mean())


def run(bench: Bench) -> list[Target]:
    targets = []
    with without_warnings():  # that nothing was gained is a result here
        if (murty := Recording.human(bench, "murty185")) is not None:
            side = bench.sized(SIDE, 16)
            murty = Recording(resize(murty.images[:], (side, side)).numpy(), murty.responses)
            network = bench.sized("timm/resnet18.a1_in1k", "timm/test_resnet")
            resnet = Backbone(network, ["layer3", "layer4"], weights=bench.sized("DEFAULT", "random"))
            for name, features, n_draws in (("pyramid", GaborPyramid(), 5), ("ResNet-18", resnet, 2)):
                model = brainenc.EncodingModel(features, Ridge()).to(bench.device)
                settings = bench.sized({}, {"max_steps": 1})
                for size in bench.sized(SIZES if name == "pyramid" else SIZES[1:], (35,)):
                    gain = _gain(bench, f"murty185, {name}", model, murty, size, bench.sized(n_draws, 1), **settings)
                    targets.append(Target(f"fine-tuning on murty185, {name}, {size} images: rise in r", gain, 0))
        v4 = Recording.of(bench, UNTOUCHED[1])
        size, max_steps = bench.sized((300, 3), (35, 1))
        _gain(bench, f"{UNTOUCHED[1]}, network recipe", recipe(bench), v4, size, n_draws=1, max_steps=max_steps)
    return targets
