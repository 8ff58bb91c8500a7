"""Features are computed once an analysis, folds stay apart, and features may be larger than the memory."""

import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import brainenc
from brainenc import EncodingModel, InputError, analyse
from brainenc.core import disk
from brainenc.data import Dataset, ImageFolder, ImageSets
from brainenc.data.io import image_folder
from brainenc.features import Concatenate, Delayed, FeatureModel, GaborPyramid, Pixels, Precomputed
from brainenc.heads import BandedRidge, Lasso, PriorRidge, Ridge, StackedRidge
from brainenc.solvers.ridge.prior import pooled_by

SEEN = Counter()


@pytest.fixture(autouse=True)
def counted(monkeypatch):
    """Counts the stimuli, other than a single blank, that the user's module and the pyramid compute."""
    SEEN.clear()
    filtered = GaborPyramid._filtered
    monkeypatch.setattr(GaborPyramid, "_filtered", lambda self, images: note("gabor", images) or filtered(self, images))


def note(name, images):
    SEEN[name] += len(images) * bool(images.any())


class Frozen(nn.Module):
    def __init__(self, side):
        super().__init__()
        self.side = side

    def forward(self, images):
        note(self.side, images)
        return nn.functional.avg_pool2d(images, self.side).flatten(1)


class Centring(FeatureModel):
    """It keeps what it learns outside its state dict."""

    mean = None

    @property
    def is_fitted(self):
        return self.mean is not None

    def fit(self, stimuli):
        self.mean = np.asarray(stimuli[:]).mean(0)
        return self

    def forward(self, images):
        return (images - torch.from_numpy(self.mean).to(images)).square().flatten(1)


def photographs(rng, n=40):
    images = rng.integers(1, 255, (n, 8, 8)).astype(np.float32)
    images[:, 0, :2] = 0, 255
    return images


def without_store(monkeypatch):
    monkeypatch.setattr("brainenc.model.stored_modules", lambda module: [])


@pytest.mark.parametrize("design", ["folds", "test set", "sets", "stream"])
def test_each_stimulus_is_computed_once_and_the_scores_are_the_same(design, rng, monkeypatch):
    images, responses, runs = photographs(rng), rng.standard_normal((40, 3)), np.arange(40) // 10

    def predictions():
        features = Concatenate(gabor=GaborPyramid(), fine=Frozen(2), coarse=Frozen(4))
        dataset = Dataset(images, responses)
        if design == "test set":
            dataset = Dataset(images[:30], responses[:30], images[30:], responses[30:])
        if design == "sets":
            dataset = Dataset(ImageSets(np.split(images, 20)), responses[:20])
        if design == "stream":
            features = Delayed(features, [0, 1])
            dataset = Dataset(features.histories(images, runs), responses, groups=runs, tr=2, detect_repeats=False)
        return analyse(EncodingModel(features, BandedRidge(n_mixtures=4)), dataset, n_folds=2).held_out.predicted

    stored = predictions()
    assert set(SEEN) == {"gabor", 2, 4}
    assert set(SEEN.values()) <= ({40, 41} if design == "stream" else {40})  # and the blank before a run
    without_store(monkeypatch)
    np.testing.assert_allclose(stored, predictions(), atol=1e-4)
    assert SEEN[2] > 100


@pytest.mark.filterwarnings("ignore:pixel values run")
@pytest.mark.parametrize("features", [Centring, GaborPyramid])
def test_what_a_fold_learns_from_its_stimuli_is_its_own(features, rng, monkeypatch):
    images = rng.random((40, 8, 8), np.float32)
    images[7] *= 30  # only the folds that train on it know this range
    dataset = Dataset(images, images[:, 2, :3] + rng.standard_normal((40, 3)))
    stored = analyse(EncodingModel(features(), Ridge(1.0)), dataset).held_out.predicted
    without_store(monkeypatch)
    anew = analyse(EncodingModel(features(), Ridge(1.0)), dataset).held_out.predicted
    np.testing.assert_allclose(stored, anew, rtol=1e-5, atol=1e-5)


def test_a_changed_parameter_counts_in_the_next_fit(rng):
    images, responses = photographs(rng), rng.standard_normal((40, 3))
    layer = nn.Sequential(nn.Flatten(), nn.Linear(64, 4))
    model = analyse(EncodingModel(layer, Ridge()), Dataset(images, responses)).model
    layer[1].weight.data *= 2
    torch.testing.assert_close(model.transform(images), layer(torch.from_numpy(images)).detach())


def test_each_file_is_decoded_once_even_without_memory_for_it(rng, tmp_path, monkeypatch):
    images = photographs(rng)
    for number, image in enumerate(images):
        Image.fromarray(image.astype(np.uint8)).save(tmp_path / f"{number}.png")
    read = image_folder.read_image
    monkeypatch.setattr(image_folder, "read_image", lambda path: SEEN.update([path]) or read(path))
    monkeypatch.setattr(image_folder, "installed", lambda: 16 * 200)
    folder = ImageFolder(tmp_path)
    analyse(EncodingModel(Pixels(), Ridge()), Dataset(folder, rng.standard_normal((40, 2))))
    assert sorted(SEEN.values()) == [1] * 40
    np.testing.assert_array_equal(folder[:], images)


@pytest.mark.parametrize(
    ("head", "n", "n_shown"),
    [
        (Ridge, 120, 120),
        (Ridge, 420, 420),
        (Ridge, 150, 75),
        (lambda: Ridge(cv="kfold", scaling="zscore"), 120, 120),
        (lambda: StackedRidge([3000, 4200]), 120, 120),
        (lambda: PriorRidge(max_steps=2), 120, 120),
    ],
)
@pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")
@pytest.mark.parametrize("n_voxels", [3, 200])
def test_features_of_three_times_the_memory_give_the_same_fit(head, n, n_shown, n_voxels, rng, monkeypatch, tmp_path):
    maps = rng.standard_normal((n_shown + 9, 200, 6, 6), np.float32)
    maps /= np.arange(1, 201, dtype=np.float32)[:, None, None]  # on white features all penalties would tie
    if n < 400:  # these are solved in float64, which drops a direction that is only rounding
        maps[5] = maps[4] * (1 + 1e-7)
    maps[:, 0] = 0
    signal = maps[:, 1:9].mean((2, 3)) @ rng.standard_normal((8, n_voxels))
    rows = np.arange(n) % n_shown
    responses = (signal[rows] + 0.05 * rng.standard_normal((n, n_voxels))).astype(np.float32)
    expected = EncodingModel(Precomputed(), head()).fit(maps[rows], responses).predict(maps[-9:])
    made = []
    monkeypatch.setattr("brainenc.core.memory.on_disk", lambda *shape: made.append(shape) or disk.on_disk(*shape))
    monkeypatch.setattr(disk, "STEP", 1 << 19)
    with brainenc.resources(memory="1MB"):
        model = EncodingModel(Precomputed(), head()).fit(maps[rows], responses)
    assert maps[rows].nbytes > 3e6
    assert made[0][0] == (n, 7200)
    model.save(tmp_path / "model.h5")
    for fitted in (model, brainenc.load(tmp_path / "model.h5")):
        torch.testing.assert_close(fitted.predict(maps[-9:]), expected, atol=2e-3 * float(expected.std()), rtol=0)


def test_maps_on_disk_give_the_spots_the_gradient_of_maps_in_memory(rng, monkeypatch):
    monkeypatch.setattr(disk, "STEP", 500)
    maps, spots, weights = (torch.as_tensor(rng.standard_normal(shape)) for shape in ((11, 3, 7), (2, 7), (11, 3, 2)))
    stored = disk.on_disk(maps.shape, maps.dtype).copy_(maps)
    (pooled_by(spots.requires_grad_(), stored) * weights).sum().backward()
    torch.testing.assert_close(spots.grad, torch.einsum("nks,nkc->sc", weights, maps))


def test_what_neither_memory_nor_disk_can_hold_is_refused(rng, monkeypatch):
    features, responses = rng.standard_normal((100, 9000), np.float32), rng.standard_normal(100)
    monkeypatch.setattr("brainenc.core.memory.installed", lambda: 2 * 10**6)
    with pytest.raises(InputError, match=r"100 x 9,000 training features would take 0.0036 GB, more than half"):
        EncodingModel(Precomputed(), Lasso()).fit(features, responses)
    monkeypatch.setattr("shutil.disk_usage", lambda folder: type("Usage", (), {"free": 10**6}))
    with pytest.raises(InputError, match=r"0.0036 GB, too much for the memory, and for the disk too.*TMPDIR"):
        EncodingModel(Precomputed(), Ridge()).fit(features, responses)


PEAK = """
import re, sys, numpy as np, torch, brainenc
from brainenc import heads

def megabytes(key):
    return int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1000

def fit(n, n_channels):
    layer = torch.nn.Conv2d(1, n_channels, 1).requires_grad_(False)
    images = np.random.default_rng(0).random((n, 1, 60, 60), np.float32)
    model = brainenc.EncodingModel(torch.nn.Sequential(layer, torch.nn.ReLU()), eval(sys.argv[1]))
    model.fit(images, images[:, 0, 3, :4]).predict(images[:9])

with brainenc.resources(memory="20MB"):
    fit(100, 4)
    before = megabytes("VmRSS")
    fit(600, 64)
print(megabytes("VmHWM") - before)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's record of the peak memory")
@pytest.mark.parametrize("head", ["heads.Ridge()", "heads.PriorRidge(max_steps=1, max_priors=1)"])
def test_the_peak_memory_stays_under_a_third_of_the_features(head):
    done = subprocess.run([sys.executable, "-c", PEAK, head], capture_output=True, text=True, check=True)
    assert float(done.stdout) < 600 * 64 * 3600 * 4 / 1e6 / 3
