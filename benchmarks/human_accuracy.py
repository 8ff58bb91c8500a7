"""The recipes on human fMRI, beside the standard mappings on the same network and folds."""

import time

import numpy as np

from benchmarks.harness import Bench, Target
from benchmarks.recordings import Recording, cross_validated_r, recipe, standard_r
from brainenc.check.measures import Timing

GOALS = {"murty185": {"network": 0.845, "ensemble": 0.855}, "object2vec": {"network": 0.555, "ensemble": 0.565}}


def run(bench: Bench) -> list[Target]:
    targets = []
    for name in list(GOALS)[: bench.sized(None, 1)]:
        if (recording := Recording.human(bench, name)) is None:
            continue
        recording = recording.less_training_means(bench)
        started = time.perf_counter()
        r = {}
        for kind, goal in GOALS[name].items():
            model = recipe(bench, kind)
            with model.reusing_features():
                r[kind] = cross_validated_r(bench, f"{name}: {kind}", model, recording)
                if kind == "network":
                    standard = standard_r(bench, name, model.features, recording)
            targets.append(Target(f"{kind}, {name}: mean r", r[kind].mean(), goal))

        # Each region's rival is the mapping and layer that turn out best on that region's test folds.
        lags = []
        for region in np.unique(np.asarray(recording.rois)):
            is_within = recording.rois == region
            scores = {kind: values[is_within].mean() for kind, values in r.items()}
            scores["best standard"] = standard[:, is_within].mean(1).max()
            bench.note(f"{name}, {region}", Timing([time.perf_counter() - started]), scores)
            lags.append(scores["best standard"] - scores["network"])
        targets.append(Target(f"network, {name}: the most that a region is behind", max(lags), 0.02, is_ceiling=True))
    return targets
