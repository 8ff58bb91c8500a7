"""What a suite works with: the workload, races, and the rows and targets that it records."""

import io
import math
import time
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from benchmarks.measures import measured_command
from benchmarks.workload import TOY, Workload
from brainenc.check.measures import Timing, measured
from brainenc.cli.main import main

T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    """`ratio` is a peer's time over brainenc's, and `share` the needed arithmetic's rate over the matmul peak.

    Either is NaN where it does not apply. `point` has the name of the row's curve, and its voxels or samples.
    """

    suite: str
    name: str
    seconds: float
    rounds: list[float]
    peak_gb: float
    accuracy: dict[str, float]
    ratio: float
    share: float
    point: tuple[str, int] | None

    def cells(self) -> list[str]:
        return [
            self.name,
            f"{self.seconds:.3g}",
            "" if math.isnan(self.peak_gb) else f"{self.peak_gb:.2f}",
            "" if math.isnan(self.ratio) else f"{self.ratio:.1f}x",
            "" if math.isnan(self.share) else f"{100 * self.share:.0f} %",
            "; ".join(f"{name} {value:.4g}" for name, value in self.accuracy.items()),
        ]


@dataclass(frozen=True)
class Target:
    name: str
    measured: float
    limit: float
    is_ceiling: bool = False

    @property
    def met(self) -> bool:
        return bool(self.measured <= self.limit if self.is_ceiling else self.measured >= self.limit)

    def cells(self) -> list[str]:
        bound = f"{'at most' if self.is_ceiling else 'at least'} {self.limit:g}"
        verdict = "not measured" if math.isnan(self.measured) else "met" if self.met else "MISSED"
        return [self.name, f"{self.measured:.4g}", bound, verdict]


@dataclass
class Bench:
    """`folder` is for the running suite's files. `imports_gb` is what torch and brainenc take before any work."""

    work: Workload
    device: torch.device
    rounds: int
    peak_flops: float
    imports_gb: float
    suite: str = ""
    folder: Path = Path()
    rows: list[Row] = field(default_factory=list)

    @property
    def is_toy(self) -> bool:
        return self.work.size == TOY

    def sized(self, full: T, toy: T) -> T:
        return toy if self.is_toy else full

    def race(self, entrants: Mapping[str, Callable[[], Any]], rounds: int | None = None) -> dict[str, Timing]:
        """Time the entrants in turn, round after round, so that a machine's slow spells fall on all of them.

        An untimed round comes first, unless a suite limits the `rounds` because its runs are long.
        """
        n_untimed = int(rounds is None and not self.is_toy)
        runs: dict[str, list[Timing]] = {name: [] for name in entrants}
        outputs = {}
        for _ in range(n_untimed + min(self.rounds, rounds or self.rounds)):
            for name, entrant in entrants.items():
                time.sleep(self.sized(0.3, 0))  # lets the previous library's threads stop spinning
                timing = measured(entrant, self.device)
                outputs[name] = timing.output
                runs[name].append(replace(timing, output=None))
        timings = {}
        for name, output in outputs.items():
            timed = runs[name][n_untimed:]
            timings[name] = Timing([run.best for run in timed], output, max(run.peak_gb for run in timed))
        return timings

    def timed(self, call: Callable[[], Any], rounds: int | None = 1) -> Timing:
        return self.race({"": call}, rounds)[""]

    def fastest(self, entrant: Callable[[T], Any], settings: list[T]) -> T:
        """A peer's best setting."""
        return min(settings, key=lambda setting: self.timed(partial(entrant, setting)).best)

    def command(self, *arguments: str) -> Timing:
        """At toy size it runs in this process, since starting another would take most of the time."""
        import_module("hydra")  # without it the suite is skipped
        line = [*arguments, f"device={self.device}"]
        if not self.is_toy:
            return measured_command(*line)
        with redirect_stdout(io.StringIO()):
            timing = self.timed(lambda: main(line))
        if timing.output:
            raise RuntimeError(f"brainenc {' '.join(line)} failed")
        return timing

    def with_imports(self, timing: Timing, inputs: torch.Tensor) -> float:
        """The peak GB of a process that did nothing else."""
        return self.imports_gb + inputs.nbytes / 1e9 + timing.peak_gb

    def note(
        self,
        name: str,
        timing: Timing,
        accuracy: Mapping[str, Any] | None = None,
        *,
        factor: float = 1,
        against: Row | None = None,
        flops: float | None = None,
        point: tuple[str, int] | None = None,
    ) -> Row:
        """Record and print a row. `factor` scales its time, to one voxel for instance."""
        seconds = factor * timing.best
        scores = {key: float(value) for key, value in (accuracy or {}).items()}
        ratio = math.nan if against is None else seconds / against.seconds
        share = math.nan if flops is None else flops / seconds / self.peak_flops
        rounds = (factor * np.array(timing.seconds)).tolist()
        row = Row(self.suite, name, seconds, rounds, timing.peak_gb, scores, ratio, share, point)
        self.rows.append(row)
        print("  {:<66}{:>8} s {:>6} GB {:>8} {:>5}  {}".format(*row.cells()), flush=True)
        return row
