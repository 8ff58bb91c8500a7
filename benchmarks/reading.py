"""Reading, checking, hashing and measuring large images in memory, beside the time for their Gabor features."""

from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.harness import Bench, Target
from brainenc import EncodingModel
from brainenc.features import GaborPyramid
from brainenc.heads import Ridge

BATCH = 15  # images, as a fit takes them at this size


@torch.no_grad()
def run(bench: Bench) -> list[Target]:
    n, side = bench.sized((450, 425), (30, 16))
    rng = np.random.default_rng(0)
    images = rng.integers(0, 256, (n, 3, side, side), np.uint8)
    responses = rng.standard_normal((n, 5))
    pyramid = GaborPyramid().to(bench.device).fit(images)
    ready = torch.from_numpy(images).to(bench.device).float()

    def filtered() -> torch.Tensor:
        return torch.cat([pyramid(batch) for batch in ready.split(BATCH)])

    entrants: dict[str, Any] = {
        f"Gabor features of {n} RGB images of {side} px, given as floats": filtered,
        "ridge on those features": partial(Ridge().fit, filtered(), responses),
        "EncodingModel.fit from bytes": lambda: (
            EncodingModel(GaborPyramid(), Ridge()).to(bench.device).fit(images, responses)
        ),
    }
    features, head, whole = (bench.note(name, timing).seconds for name, timing in bench.race(entrants).items())
    share = (whole - features - head) / features
    return [Target("reading and checking: times the Gabor features", share, 0.5, is_ceiling=True)]
