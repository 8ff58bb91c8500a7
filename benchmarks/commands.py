"""Whole commands, from files to the report."""

import json
from pathlib import Path
from typing import Any

from benchmarks.harness import Bench, Target
from benchmarks.measures import measured_command

TOY_PROBES = ["n_positions=4", "held_out=false"]


def mean_r(run: Path) -> dict[str, Any]:
    return {"mean r": json.loads((run / "metrics.json").read_text())["overall"]["pearson_r"]["mean"]}


def run(bench: Bench) -> list[Target]:
    job = bench.folder / "job"
    fit = bench.command("fit", *bench.work.write(bench.folder), f"out={job}")
    bench.note("brainenc fit, files to report", fit, mean_r(job))
    options = ["n_exciting=0", "n_reconstructions=0", *bench.sized([], TOY_PROBES)]
    probe = bench.command("probe", f"model={job}", *options, f"out={bench.folder / 'probes'}")
    bench.note("brainenc probe of that run, without gradient methods", probe)
    usage = bench.note("brainenc --help", measured_command("--help"))
    return [
        Target("whole job: peak GB above torch's and brainenc's imports", fit.peak_gb - bench.imports_gb, 2, True),
        Target("probe: seconds", probe.best, 60, is_ceiling=True),
        Target("--help: seconds", usage.seconds, 1, is_ceiling=True),
    ]
