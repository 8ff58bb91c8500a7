"""The recipes on real V4 neurons, beside the standard mappings on the same network and folds."""

import brainenc
from benchmarks.harness import Bench, Target
from benchmarks.recordings import SETTLED_ON, UNTOUCHED, Recording, cross_validated_r, recipe, standard_r
from brainenc.features import GaborPyramid
from brainenc.heads import Ridge

# What three layers, chosen for V4 alone, reached. The recipe for all areas may lose 0.005 of it.
MADE_FOR_V4 = {"210225": 0.601, "190923": 0.667, "210224": 0.615, "210325": 0.647}


def run(bench: Bench) -> list[Target]:
    first_1000 = Recording.of(bench, SETTLED_ON[0]).some(slice(1000))
    untrained = recipe(bench)
    bench.note("network, one fit to 1,000 images, features included", bench.timed(lambda: untrained.fit(*first_1000)))
    targets = []
    for name in bench.sized(SETTLED_ON + UNTOUCHED, SETTLED_ON[:1]):
        recording = Recording.of(bench, name)
        model = recipe(bench)
        with model.reusing_features():
            r = cross_validated_r(bench, f"{name}: network", model, recording).mean()
            margin = r - standard_r(bench, name, model.features, recording).mean(1).max()
        cross_validated_r(bench, f"{name}: wavelets", brainenc.recipe("wavelets").to(bench.device), recording)
        plain = brainenc.EncodingModel(GaborPyramid(), Ridge()).to(bench.device)
        cross_validated_r(bench, f"{name}: grey GaborPyramid and Ridge", plain, recording)
        targets.append(Target(f"network, {name}: mean r", r, MADE_FOR_V4[name] - 0.005))
        targets.append(Target(f"network, {name}: mean r above the best standard mapping", margin, 0.03))
    return targets
