"""The command line of the check. It does without Hydra, which a GPU machine may lack."""

import argparse
import math
import re
import sys
from collections.abc import Sequence

from brainenc.check.jobs import JOBS
from brainenc.check.running import JobCheck, check_device
from brainenc.core.devices import choose_device
from brainenc.core.errors import InputError

DESCRIPTION = "Run every main job on a device and on the CPU, on simulated data, and compare the results."
ROW = "{:<22}{:<10}{:>11}{:>10}{:>8}{:>9}"


def main(arguments: Sequence[str]) -> int:
    """Run the check. The exit status is 1 if a job failed or disagreed, and 2 for a mistake in the arguments."""
    parser = argparse.ArgumentParser(prog="brainenc check", description=DESCRIPTION)
    parser.add_argument("--device", default="auto", help="cuda, cuda:1, mps or cpu; by default the best at hand")
    parser.add_argument("--quick", action="store_true", help="small sizes, whose times say little")
    parser.add_argument("--only", nargs="+", metavar="JOB", help=f"some of: {', '.join(JOBS)}")
    parser.add_argument("--out", default="brainenc_check.json", help="the file to which the results are added")
    try:
        options = parser.parse_args([word for argument in arguments for word in _as_options(argument)])
        device = choose_device(options.device)
        if device.type == "cpu":
            print("No GPU takes part, so the CPU is held against itself.")
        print(ROW.format("job", "result", "difference", f"{device} s", "cpu s", "peak GB"), flush=True)
        found = check_device(device, quick=options.quick, only=options.only, out=options.out, on_result=_print)
    except SystemExit as stop:
        return int(stop.code or 0)
    except (InputError, OSError) as error:
        print(f"brainenc: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    faulty = [job.name for job in found if not job.agrees]
    verdict = f"These failed or disagree: {', '.join(faulty)}." if faulty else f"All {len(found)} agree."
    print(f"{verdict} The results are in {options.out}.")
    return int(bool(faulty))


def _as_options(argument: str) -> list[str]:
    """Turn key=value, as the other commands take it, into options."""
    pair = re.fullmatch(r"(\w+)=(.*)", argument)
    if pair is None:
        return [argument]
    key, value = pair.groups()
    if key == "quick" and value.lower() in ("true", "false"):
        return ["--quick"] if value.lower() == "true" else []
    return [f"--{key}", *(value.strip("[]").split(",") if key == "only" else [value])]


def _print(job: JobCheck) -> None:
    if job.error is not None:
        print(f"{job.name:<22}FAILED    {job.error.strip().splitlines()[-1][:200]}", flush=True)
        return
    peak = "" if math.isnan(job.peak_gb) else f"{job.peak_gb:.2f}"
    figures = f"{job.difference:.1e}", f"{job.seconds:.2f}", f"{job.cpu_seconds:.2f}", peak
    print(ROW.format(job.name, "agrees" if job.agrees else "DIFFERS", *figures), flush=True)
