"""Time brainenc beside its peers, and hold it against its targets."""

import argparse
import sys
import tempfile
import time
import traceback
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from benchmarks import machine
from benchmarks.harness import Bench, Target
from benchmarks.workload import TOY, VIM1, Workload, photograph_folder
from brainenc import InputError
from brainenc.check.measures import host_gb
from brainenc.core.devices import choose_device

SUITES = (
    *("ridge", "gabor", "identification", "commands", "small_study", "scaling", "whole_brain"),
    *("groups", "reading", "recipe", "motion_energy", "delays"),
    *("sparse_coder", "finetuning"),
    *(
        "soc",
        "lasso",
        "sparse_additive",
        "receptive_field_ridge",
        "banded_ridge",
        "lda",
        "betas",
        "designs",
        "trials",
        "retinotopy",
    ),
    *(
        "backbone",
        "accuracy",
        "human_accuracy",
        "human_group",
        "borrowing",
        "prior_ridge",
        "real_finetuning",
        "human_finetuning",
    ),
)
FORMER_NAMES = {"job": "commands"}


def main(arguments: list[str] | None = None) -> int:
    """The exit status is 1 if a suite failed. A missed target is a result, and no failure."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1 or mps, for the peers too where they can")
    parser.add_argument("--only", nargs="+", type=lambda name: FORMER_NAMES.get(name, name), choices=SUITES)
    parser.add_argument("--rounds", type=int, default=5, help="the best of this many runs counts")
    parser.add_argument("--size", choices=("full", "toy"), default="full", help="toy only shows that all of it runs")
    parser.add_argument("--out", type=Path, default=Path(time.strftime("runs/benchmarks_%Y-%m-%d_%H-%M-%S")))
    options = parser.parse_args(arguments)
    imports_gb = host_gb()
    try:
        device = choose_device(options.device)
        is_toy = options.size == "toy"
    except InputError as error:
        parser.error(str(error))
    if options.rounds < 1 or (options.out / "results.json").exists():
        parser.error("give one or more --rounds, and an --out that holds no results yet")

    from benchmarks.outputs import target_table, write_plot, write_results  # after the imports were weighed

    product_side = 2048 if device.type == "cpu" else 8192
    rates = machine.matmul_rates(device, 64 if is_toy else product_side)
    work = Workload.make(TOY, None) if is_toy else Workload.make(VIM1, photograph_folder())
    about = {"size": options.size, "date": time.strftime("%Y-%m-%d"), "workload": work.description}
    about |= machine.describe(device) | {"matmul_gflops": {name: round(rate / 1e9, 1) for name, rate in rates.items()}}
    print(*(f"{key}: {value}" for key, value in about.items()), sep="\n")
    bench = Bench(work, device, 1 if is_toy else options.rounds, max(rates.values()), imports_gb)
    targets = list[Target]()
    failed = list[str]()
    skipped = dict[str, str]()
    for suite in options.only or SUITES:
        print(f"\n{suite}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            bench.suite = suite
            bench.folder = Path(folder)
            try:
                suite_targets = import_module(f"benchmarks.{suite}").run(bench)
                targets += [] if is_toy else suite_targets
            except Exception as error:  # an hour of other suites is still worth having
                if (absent := _absent_package(error)) is not None:
                    print(f"  skipped, since {absent} is not installed")
                    skipped[suite] = absent
                else:
                    traceback.print_exc()
                    failed.append(suite)
        write_results(options.out, about | {"failed": failed, "skipped": skipped}, bench.rows, targets)
    if bench.rows and find_spec("matplotlib"):
        write_plot(options.out, about, bench.rows)
    print(f"\n{target_table(targets) if targets else ''}\nResults: {options.out / 'results.md'}")
    if failed:
        print(f"These suites failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


def _absent_package(error: Exception) -> str | None:
    """Name the peer or other package whose absence raised an error; None for any other error."""
    package = (error.name or "").partition(".")[0] if isinstance(error, ModuleNotFoundError) else ""
    return package if package not in ("", "brainenc", "benchmarks") else None


if __name__ == "__main__":
    sys.exit(main())
