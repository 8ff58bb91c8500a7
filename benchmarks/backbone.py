"""A `Backbone`, fitted and applied, beside one bare pass of its network at torch's fastest. The weights are random."""

from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.fx.experimental.optimization import fuse
from torch.nn import functional
from torchvision import models

from benchmarks.harness import Bench, Target
from brainenc import EncodingModel
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import without_warnings
from brainenc.features import Backbone
from brainenc.heads.base import Head


class _NoHead(Head):
    """It takes the features, and does nothing with them."""

    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        return self


def run(bench: Bench) -> list[Target]:
    name, side, n_images = bench.sized(("resnet50", 112, 1000), ("resnet18", 64, 6))
    grey = torch.from_numpy(bench.work.images[:n_images, None])
    images = functional.interpolate(grey, side, mode="bilinear").repeat(1, 3, 1, 1)
    up_to_layer3 = nn.Sequential(*list(models.get_model(name).children())[:7]).eval()
    network: Any = fuse(up_to_layer3)
    network.to(bench.device, memory_format=torch.channels_last)

    @without_tf32_or_gradients
    def bare(batch_size: int, inputs: Tensor = images) -> None:
        for batch in inputs.split(batch_size):
            network(batch.to(bench.device, memory_format=torch.channels_last))

    with without_warnings():  # of the random weights
        backbone = Backbone(name, ["layer1", "layer2", "layer3"], weights="random", input_size=side)
    model = EncodingModel(backbone, _NoHead()).to(bench.device)
    batch_size = bench.fastest(lambda size: bare(size, images[:256]), bench.sized([4, 8, 16, 32, 64], [4]))
    entrants: dict[str, Any] = {
        "bare": lambda: bare(batch_size),
        "ours": lambda: model.fit(images, bench.work.responses[:n_images, :1]),
    }
    timings = bench.race(entrants, 3)
    one_pass = bench.note(f"{name}, batch norm folded, channels last, batches of {batch_size}", timings["bare"])
    ours = bench.note("brainenc: fit and features", timings["ours"], against=one_pass)
    return [Target("Backbone: fit and features over one bare pass", ours.ratio, 1.15, is_ceiling=True)]
