"""Work that must come out the same in one process and in several. torchrun starts this file with a folder."""

import sys
import warnings
from pathlib import Path

import numpy as np
import torch

import brainenc
from brainenc import EncodingModel, InputError
from brainenc.cli.main import main
from brainenc.core.resources import current_resources
from brainenc.features import GaborPyramid, SparseCoder
from brainenc.heads import Ridge
from brainenc.training.joining import joined_fabric
from tests.every_head import HEADS, outcome, problem

IMAGES = torch.from_numpy(np.random.default_rng(0).uniform(size=(101, 10, 10)))


class Counted(torch.nn.Linear):
    n_seen = 0

    def forward(self, batch):
        self.n_seen += len(batch)
        return super().forward(batch)


def everything(folder):
    found, rng = {}, np.random.default_rng(0)
    for name, make in HEADS.items():
        x, y = problem(name)
        found[name] = outcome(make().fit(x, y), x)
    x = rng.standard_normal((6001, 30))
    y = x[:, :3] + rng.standard_normal((6001, 3))
    found["one voxel"] = Ridge().fit(x[:50], y[:50, 0]).predict(x[:9])
    wide = rng.standard_normal((401, 450), np.float32)
    found["float32"] = Ridge(100).fit(wide, y[:401]).predict(wide[:9])
    with brainenc.resources(memory="1MB"):
        found["primal"] = outcome(Ridge(cv="kfold").fit(x, y), x[:9])
    for optimizer in ("adam", "paper"):
        coder = SparseCoder(patch_size=4, n_patches=301, batch_size=101, max_steps=8, optimizer=optimizer)
        found[optimizer] = coder.double().fit(IMAGES).weights.detach()
    y = GaborPyramid(10, bandwidth=2)(IMAGES).detach()[:, ::9] + 0.02 * torch.from_numpy(rng.standard_normal((101, 1)))
    for objective in ("closed_form", "joint"):
        options = {"objective": objective, "max_steps": 3, "checkpoints": folder, "trainer": {"precision": "64-true"}}
        tuned = brainenc.finetune(EncodingModel(GaborPyramid(), Ridge([0.01, 1])).double(), IMAGES, y, **options)
        assert tuned.info["finetuning"]["improved"]
        found[objective] = tuned.predict(IMAGES)

    torch.manual_seed(current_resources().processes.rank)  # the first process's parameters count
    model = EncodingModel(Counted(10, 2), Ridge(1)).fit(IMAGES, y)
    n_seen, found["own module"] = model.features.n_seen, model.predict(IMAGES)
    try:
        model.predict(torch.cat([IMAGES, IMAGES[:1] * torch.nan]))
    except InputError as error:
        return found, n_seen, str(error)


def commands(folder):
    data = ["data.n_train=41", "data.n_test=7", "data.n_voxels=7", "data.image_size=16", "dtype=float64"]
    np.save(images := folder / f"images{current_resources().processes.rank}.npy", np.resize(IMAGES, (9, 16, 16)) * 255)
    assert main(["fit", *data, f"out={folder / 'run'}"]) == 0
    assert main(["predict", f"model={folder / 'run'}", f"stimuli={images}", f"out={folder / 'p.npy'}"]) == 0


if __name__ == "__main__":
    warnings.simplefilter("ignore", brainenc.BrainencWarning)
    out, fabric = Path(sys.argv[1]), joined_fabric("cpu", "torchrun", 2, 2)
    with brainenc.resources(fabric=fabric):
        torch.save(everything(out), out / f"{fabric.global_rank}.pt")
        commands(out)
