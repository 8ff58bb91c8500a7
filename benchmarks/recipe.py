"""`brainenc fit recipe=network`, cross-validated, on a recording of real V4 neurons."""

import json

from benchmarks.harness import Bench, Target


def run(bench: Bench) -> list[Target]:
    out = bench.folder / "run"
    toy = ["recipe=wavelets", "data.n_train=40", "data.n_voxels=6", "data.image_size=16"]
    timing = bench.command("fit", *bench.sized(["recipe=network", "data=cowley_v4"], toy), f"out={out}")
    r = json.loads((out / "metrics.json").read_text())["overall"]["pearson_r"]["mean"]
    bench.note("brainenc fit recipe=network, 1,200 images, five folds", timing, {"mean r": r})
    return []  # its target is a ratio to an earlier release, which one checkout cannot measure
