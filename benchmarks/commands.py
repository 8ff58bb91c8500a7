"""Whole commands, each in a process of its own."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.harness import N_TRAIN, Target, Workload, race

# getrusage would report the parent's peak, which a child inherits.
PEAK = """
import re, sys

def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
"""
MEASURED_COMMAND = f"""{PEAK}
import brainenc.cli.fit, brainenc.cli.launch, brainenc.report.figures, scipy.stats
from brainenc.cli.main import main

after_imports = peak()
assert main(sys.argv[1:]) == 0
print(after_imports, peak())
"""


def _python(folder: str, *arguments: str) -> str:
    return subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True).stdout.decode()


def measured_command(folder: str, *arguments: str) -> tuple[int, int]:
    """Run a brainenc command. Returns its peak memory in bytes after the imports, and at the end."""
    after_imports, peak = _python(folder, "-c", MEASURED_COMMAND, *arguments).split()[-2:]
    return int(after_imports), int(peak)


def measured_script(folder: str, script: str) -> int:
    """Run Python code. Returns its peak memory in bytes."""
    return int(_python(folder, "-c", f"{PEAK}\n{script}\nprint(peak())").split()[-1])


def write_arrays(work: Workload, folder: str) -> list[str]:
    """Save the workload in a folder. Returns the arguments that read it from there."""
    arrays = {
        "stimuli": work.images[:N_TRAIN],
        "responses": work.responses,
        "test_stimuli": work.images[N_TRAIN:],
        "test_responses": work.test_responses,
    }
    for name, array in arrays.items():
        np.save(Path(folder, name), array)
    return ["data=arrays", "data.simulated=true", *(f"data.{name}={name}.npy" for name in arrays)]


def run(work: Workload, rounds: int, device: torch.device) -> list[Target]:
    with tempfile.TemporaryDirectory() as folder:
        fit = ["fit", f"device={device}", "overwrite=true"]
        files = write_arrays(work, folder)
        entrants: dict[str, Any] = {
            "job": partial(measured_command, folder, *fit, *files, "out=job"),
            "demo": partial(_python, folder, "-m", "brainenc", *fit, "out=demo"),
            "help": partial(_python, folder, "-m", "brainenc", "--help"),
        }
        timings = race(entrants, rounds, device)
        r = {
            name: json.loads(Path(folder, name, "metrics.json").read_text())["overall"]["pearson_r"]["mean"]
            for name in ("job", "demo")
        }
    timings["job"].row("brainenc fit, files to report, with imports", f"mean r {r['job']:.4f}")
    timings["demo"].row("brainenc fit, the demo", f"mean r {r['demo']:.4f}")
    timings["help"].row("brainenc --help")
    after_imports, peak = timings["job"].output
    return [
        Target("whole job: peak GB above the imports", (peak - after_imports) / 1e9, 2, is_ceiling=True),
        Target("demo: seconds", timings["demo"].best, 30, is_ceiling=True),
        Target("--help: seconds", timings["help"].best, 1, is_ceiling=True),
    ]
