"""Commands on a small study and the demo, beside the time that Python takes to import torch."""

import compileall
import math
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import brainenc
from benchmarks.harness import Bench, Target
from benchmarks.workload import write_arrays

N_RUNS = 10


def run(bench: Bench) -> list[Target]:
    n_images, n_voxels = bench.sized((200, 51), (30, 4))
    work = bench.work
    voxels = work.spread_of_voxels(n_voxels)
    arrays = {"stimuli": work.images[:n_images], "responses": work.responses[:n_images, voxels]}
    study = write_arrays(bench.folder, arrays)
    in_runs = write_arrays(bench.folder, arrays | {"groups": np.arange(n_images) * N_RUNS // n_images})
    small_demo = bench.sized([], ["data.n_train=30", "data.n_voxels=6", "data.image_size=16"])
    cases = {
        f"fit, {n_images} images and {n_voxels} voxels": (study, 1.8),
        "the same with head=lasso": ([*study, "head=lasso"], 4),
        f"the same with head=lasso and {N_RUNS} runs": ([*in_runs, "head=lasso"], 4),
        "fit, the demo": (small_demo, 3),
    }
    if not bench.is_toy:
        compileall.compile_dir(Path(brainenc.__file__).parent, quiet=1)  # as pip has done for torch

    out = [f"out={bench.folder / 'run'}", "overwrite=true"]
    importing = [sys.executable, "-c", bench.sized("import torch", "pass")]
    entrants: dict[str, Any] = {"import torch": partial(subprocess.run, importing, check=True)}
    entrants |= {name: partial(bench.command, "fit", *arguments, *out) for name, (arguments, _) in cases.items()}
    timings = bench.race(entrants, bench.rounds)
    imports = bench.note('python -c "import torch"', replace(timings.pop("import torch"), peak_gb=math.nan))
    targets = []
    for name, timing in timings.items():
        row = bench.note(name, replace(timing, peak_gb=timing.output.peak_gb), against=imports)
        targets.append(Target(f"{name}: times importing torch", row.ratio, cases[name][1], is_ceiling=True))
    return targets
