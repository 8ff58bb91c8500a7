"""Time brainenc beside its peers at vim-1 size, and hold it against its targets. The peers run on the CPU."""

import argparse
import platform
from importlib import import_module
from importlib.metadata import version

import torch
from threadpoolctl import threadpool_info

from benchmarks.harness import Workload

SUITES = (
    "ridge",
    "gabor",
    "job",
    "sparse_coder",
    "finetuning",
    "soc",
    "lasso",
    "sparse_additive",
    "receptive_field_ridge",
    "banded_ridge",
    "lda",
    "betas",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--rounds", type=int, default=5, help="the best of this many runs counts")
    parser.add_argument("--device", type=torch.device, default="cpu", help="brainenc's device")
    options = parser.parse_args()

    kernels = {pool["architecture"] for pool in threadpool_info() if "architecture" in pool}
    print(f"{options.device}; {platform.machine()}, {torch.get_num_threads()} threads; OpenBLAS kernels {kernels}")
    print(
        ", ".join(
            f"{name} {version(name)}"
            for name in ("torch", "numpy", "scikit-learn", "himalaya", "pymoten", "geoopt", "celer", "nilearn")
        )
    )
    work = Workload.make()
    print(work.description)
    targets = []
    for suite in options.only:
        print(f"\n{suite}")
        targets += import_module(f"benchmarks.{suite}").run(work, options.rounds, options.device)
    print("\ntargets", *targets, sep="\n")


main()
