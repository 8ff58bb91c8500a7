"""A benchmark run as results.json, results.md and results.png."""

import math
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Any

from benchmarks.harness import Row, Target
from brainenc.core.files import atomic, write_json

COLUMNS = ["", "Seconds", "Peak GB", "Times brainenc's", "Of the matmul peak", "Accuracy"]
BLUE = "#0072B2"
ORANGE = "#D55E00"


def write_results(folder: Path, about: dict[str, Any], rows: list[Row], targets: list[Target]) -> None:
    verdicts = [asdict(target) | {"measured": float(target.measured), "met": target.met} for target in targets]
    write_json(folder / "results.json", about | {"rows": list(map(asdict, rows)), "targets": verdicts})
    parts = ["# brainenc benchmarks", "\n".join(f"- {key}: {value}" for key, value in about.items())]
    for suite, of_suite in groupby(rows, lambda row: row.suite):
        parts += [f"## {suite}", table(COLUMNS, [row.cells() for row in of_suite])]
    if targets:
        parts += ["## Targets", target_table(targets)]
    with atomic(folder / "results.md") as temporary:
        temporary.write_text("\n\n".join(parts) + "\n", encoding="utf-8")


def target_table(targets: list[Target]) -> str:
    return table(["", "Measured", "Target", ""], [target.cells() for target in targets])


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *rows])


def write_plot(folder: Path, about: dict[str, Any], rows: list[Row]) -> None:
    """The peers' times against brainenc's, and below them the curves, if those suites ran."""
    from matplotlib.figure import Figure  # a GPU machine may lack it

    peers = [row for row in rows if not math.isnan(row.ratio)]
    curves = {name: [row for row in rows if row.point and row.point[0] == name] for name in ("voxels", "samples")}
    heights = [1 + 0.3 * max(len(peers), 1), *([3] if any(curves.values()) else [])]
    figure = Figure((9, sum(heights) + 0.5), layout="constrained")
    figure.suptitle(f"{about['size']} size, simulated voxels; {about['device']}, {about['processor']}", fontsize=11)
    panels = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    axes = panels[0].subplots()
    bars = axes.barh([f"{row.suite}: {row.name}" for row in peers], [row.ratio for row in peers], color=BLUE)
    axes.bar_label(bars, fmt="%.3gx", padding=3, fontsize=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log" if peers else "linear", xlabel="the peer's time over brainenc's", xmargin=0.15)
    axes.tick_params("y", labelsize=8)
    axes.invert_yaxis()
    if peers:
        axes.set_xlim(left=min(1, *(row.ratio for row in peers)) * 0.9)
    axes.set_visible(bool(peers))
    for panel in panels[1:]:
        for axes, (name, curve) in zip(panel.subplots(1, 2), curves.items(), strict=True):
            counts = [row.point[1] for row in curve if row.point]
            memory = axes.twinx()
            axes.plot(counts, [row.seconds for row in curve], "o-", color=BLUE)
            memory.plot(counts, [row.accuracy["working GB"] for row in curve], "s--", color=ORANGE)
            axes.set(xlabel=name, xlim=(0, None), ylim=(0, None))
            axes.set_ylabel("time (s)", color=BLUE)
            memory.set_ylabel("working memory (GB)", color=ORANGE)
            memory.set_ylim(0, 1.2 * max(memory.get_ylim()[1], 0.01))
    with atomic(folder / "results.png") as temporary:
        figure.savefig(temporary, format="png", dpi=110)
