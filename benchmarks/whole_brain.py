"""`brainenc fit` at the size of one NSD subject, from files to the report. It needs 16 GB of disk."""

from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from benchmarks.commands import mean_r
from benchmarks.harness import Bench, Target
from benchmarks.workload import write_arrays
from brainenc.core.memory import chunks
from brainenc.features import GaborPyramid

N_READ = 20  # features that a simulated voxel sums


@torch.no_grad()
def _write_images(path: Path, blends: torch.Tensor, side: int) -> None:
    """Enlarged and tinted, as RGB bytes."""
    tints = 255 * torch.tensor([1.0, 0.9, 0.8])[:, None, None]
    header = {"descr": "|u1", "fortran_order": False, "shape": (len(blends), 3, side, side)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for rows in chunks(len(blends), 32 * side**2):
            file.write((functional.interpolate(blends[rows, None], side, mode="bilinear") * tints).byte().numpy().data)


@torch.no_grad()
def _write_data(bench: Bench, n_images: int, n_test: int, side: int, n_voxels: int) -> list[str]:
    """Blends of two of the workload's images. Each voxel sums some of their Gabor features, under as much noise."""
    rng = np.random.default_rng(0)
    images = bench.work.images
    first, second = np.divmod(rng.choice(len(images) ** 2, n_images, replace=False), len(images))
    blends = torch.from_numpy(0.6 * images[first] + 0.4 * images[second])
    columns = GaborPyramid()(blends).T.contiguous()
    signals = functional.embedding_bag(torch.from_numpy(rng.integers(len(columns), size=(n_voxels, N_READ))), columns)
    responses = np.ascontiguousarray(signals.div_(signals.std(1, keepdim=True)).T.numpy())
    for row in responses:
        row += rng.standard_normal(n_voxels, np.float32)
    arguments = write_arrays(bench.folder, {"responses": responses[n_test:], "test_responses": responses[:n_test]})
    for name, part in (("stimuli", blends[n_test:]), ("test_stimuli", blends[:n_test])):
        _write_images(bench.folder / f"{name}.npy", part, side)
        arguments.append(f"data.{name}={bench.folder / name}.npy")
    return arguments


def run(bench: Bench) -> list[Target]:
    n_images, n_test, side, n_voxels = bench.sized((9841, 1000, 425, 39_548), (40, 10, 20, 6))
    out = bench.folder / "run"
    arguments = _write_data(bench, n_images, n_test, side, n_voxels)
    tested = bench.command("fit", *arguments, f"out={out}")
    bench.note(f"brainenc fit, {n_images:,} RGB images of {side} px, {n_voxels:,} voxels", tested, mean_r(out))
    training_only = [argument for argument in arguments if not argument.startswith("data.test_")]
    folded = bench.command("fit", *training_only, f"out={out}", "overwrite=true")
    bench.note(f"the same without the {n_test:,} test images, cross-validated", folded, mean_r(out))
    return [
        Target("NSD size: minutes", tested.best / 60, 6, is_ceiling=True),
        Target("NSD size: peak GB, imports and mapped files included", tested.peak_gb, 8, is_ceiling=True),
        Target("NSD size, cross-validated: minutes", folded.best / 60, 10, is_ceiling=True),
        Target("NSD size, cross-validated: peak GB", folded.peak_gb, 8, is_ceiling=True),
    ]
