import pytest
import torch
from torch import nn

from brainenc import EncodingModel
from brainenc.features import Backbone
from brainenc.features.folding import Folded, PairFinder
from brainenc.heads import Ridge


class Block(nn.Module):
    def __init__(self, wiring):
        super().__init__()
        self.wiring = wiring
        self.conv = nn.Conv2d(3, 3, 3, padding=1, bias=wiring != "no bias")
        self.norm = nn.BatchNorm2d(3, affine=wiring != "no affine")

    def forward(self, x):
        y = self.conv(x)
        assert y.shape[1] == y.size(1) == 3  # asking is no use
        if self.wiring == "changed in place":
            y.relu_()
        if self.wiring == "written to":
            y[:, 0] = 1
        z = self.norm(y).relu_()
        others = {
            "shortcut": lambda: torch.cat([y]),
            "conv twice": lambda: self.conv(x),
            "norm twice": lambda: self.norm(x),
        }
        return z + others.get(self.wiring, lambda: 0)()


def with_statistics(network):
    generator = torch.Generator().manual_seed(0)
    for part in network.modules():
        if isinstance(part, nn.BatchNorm2d):
            for values in (part.running_mean, part.running_var, *part.parameters()):
                values.data.uniform_(0.5, 1.5, generator=generator)
    return network.eval()


@pytest.mark.parametrize(
    "wiring",
    ["plain", "no bias", "no affine", "shortcut", "conv twice", "norm twice", "changed in place", "written to"],
)
def test_folding_keeps_values_and_gradients(rng, wiring):
    block = with_statistics(Block(wiring)).double()
    x = torch.tensor(rng.standard_normal((2, 3, 5, 5)))
    with PairFinder(block) as finder:
        plain = block(x)
    assert len(finder.pairs()) == (wiring in ("plain", "no bias"))
    with Folded(block, finder.pairs()):
        folded = block(x)
    torch.testing.assert_close(folded, plain)
    gradients = [torch.autograd.grad(output.square().sum(), list(block.parameters())) for output in (plain, folded)]
    torch.testing.assert_close(*gradients)


@pytest.mark.filterwarnings("ignore:.*random weights")
def test_a_backbone_folds_all_but_the_convolutions_that_it_reads_and_sees_each_image_once(rng):
    images = torch.tensor(rng.uniform(size=(6, 3, 32, 32)), dtype=torch.float32)
    backbone = with_statistics(Backbone("resnet18", ["conv1", "layer1"], weights="random", input_size=32))
    sizes = []
    backbone.network.conv1.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    model = EncodingModel(backbone, Ridge(1)).fit(images, rng.standard_normal((6, 2)))
    assert sum(sizes) == 6
    assert model._store is None
    assert len(backbone._pairs) == 4
    folded = model.transform(images)
    backbone._pairs = []
    torch.testing.assert_close(folded, model.transform(images))
