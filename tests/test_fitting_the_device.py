"""What a GPU is asked to do, on the pretended one: its operators, its memory and what crosses the bus."""

import copy
import weakref
from collections import Counter

import numpy as np
import pytest
import torch
from PIL import Image
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import brainenc
from brainenc import BrainencWarning, EncodingModel
from brainenc.check.jobs import JOBS
from brainenc.core import blocks, memory
from brainenc.core.devices import average_pooled, choose_device
from brainenc.data import Dataset, ImageFolder, StimulusHistories
from brainenc.data.batches import batch_fingerprints
from brainenc.features import Backbone, Concatenate, Delayed, GaborPyramid, Pixels
from brainenc.heads import BandedRidge, Ridge, StackedRidge, prior_ridge
from tests.pretend_gpu import _is_there, _tensors, pretend_gpu
from tests.watcher import Watcher

GB = 10**9
# Of the check's quick jobs: the most operators, the host's included, and waits, a quarter above what they take.
COUNTS = {
    "ridge": (630, 17),
    "ridge_folds": (2200, 145),
    "ridge_few_features": (1650, 48),
    "lasso": (8400, 45),
    "vspam": (18100, 245),
    "recipe": (12850, 350),
    "amplitudes": (55000, 830),
    "amplitudes_vu": (5000, 36),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")
@pytest.mark.parametrize("name", COUNTS)
def test_operators_and_waits_stay_few(name):
    work = JOBS[name].prepare(True)
    with pretend_gpu("cuda") as device, Watcher() as watcher:
        work(device)
    most_operators, most_waits = COUNTS[name]
    assert watcher.n_operators <= most_operators
    assert watcher.n_waits <= most_waits


@pytest.fixture
def card(monkeypatch):
    """Sets the pretended GPU's free memory."""
    monkeypatch.setattr(memory, "installed", lambda: 128 * GB)
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 0)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 0)
    return lambda free: monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, free))


@pytest.mark.parametrize(
    ("free", "given", "expected"),
    [(GB, None, 1 << 25), (8 * GB, None, 1 << 28), (80 * GB, None, 1 << 32), (80 * GB, "1GB", GB)],
)
def test_chunks_follow_the_free_memory_unless_it_is_given(free, given, expected, card, monkeypatch, rng):
    card(free)
    budgets = []
    fit = blocks.Halving.__call__
    monkeypatch.setattr(blocks.Halving, "__call__", lambda *own: budgets.append(memory.budget()) or fit(*own))
    x, y = torch.rand(30, 4, 4), rng.random((30, 2))
    with pretend_gpu("cuda") as device, brainenc.resources(memory=given):
        Ridge().fit(x.to(device), y)
        of_head = budgets[-1]
        model = EncodingModel(GaborPyramid(), Ridge()).to(device).fit(x, y)
        of_model = budgets[-2]
        model.predict(x)
    assert of_head == of_model == budgets[-1] == expected
    assert memory.budget() == memory.BUDGET


class Held(TorchFunctionMode):
    """Follows the bytes on the pretended GPU. A decomposition's own working space is not seen."""

    now = peak = 0

    def __init__(self):
        super().__init__()
        self._seen = weakref.WeakSet()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for storage in (own.untyped_storage() for own in _tensors(result) if _is_there(own)):
            if storage not in self._seen:
                self._seen.add(storage)
                self._add(storage.nbytes())
                weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, n_bytes):
        self.now += n_bytes
        self.peak = max(self.peak, self.now)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")
@pytest.mark.parametrize("in_runs", [False, True])
@pytest.mark.parametrize("kind", ["ridge", "banded", "stacked", "prior"])
def test_the_size_of_nsd_fits_8_gb(kind, in_runs, monkeypatch):
    """Every side is a tenth of NSD's, so every array and the budget are a hundredth. The features need float64."""
    monkeypatch.setattr("brainenc.heads.prior_search.BLOCK", 154)
    monkeypatch.setattr(prior_ridge, "LARGEST_PLAIN", prior_ridge.LARGEST_PLAIN // 100)
    monkeypatch.setattr(prior_ridge, "MOST_DECOMPOSED", prior_ridge.MOST_DECOMPOSED // 10)
    monkeypatch.setattr("brainenc.heads.prior_search.MOST_VOXELS", 200)
    monkeypatch.setattr("brainenc.heads.pooled_ridge.MOST_VOXELS", 100)
    monkeypatch.setattr("brainenc.heads.pooled_ridge.MOST_COMPONENTS", 6)
    x = torch.randn(984, 1092) * torch.logspace(0, -3.5, 1092)
    y = x @ torch.randn(1092, 3955) / 8 + torch.randn(984, 3955)
    heads = {
        "ridge": Ridge,
        "banded": lambda: BandedRidge([64, 1028], n_mixtures=3),
        "stacked": lambda: StackedRidge([64, 1028]),
        "prior": lambda: brainenc.heads.PriorRidge(max_steps=1),
    }
    with pretend_gpu("cuda") as device, Held() as held, brainenc.resources(memory=memory.BUDGET // 100):
        heads[kind]().fit(x.to(device), y, np.arange(984) // 82 if in_runs else None)
    assert x.nbytes < held.peak < 7.5 * GB / 100


@pytest.mark.parametrize("shape", [(50, 70), (420, 430)])
def test_a_decomposition_that_does_not_fit_moves_to_the_cpu(shape):
    class Full(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function.__name__ == "linalg_eigh" and args[0].is_cuda:
                raise torch.OutOfMemoryError("CUDA out of memory")
            return function(*args, **(kwargs or {}))

    x, y = torch.randn(shape), torch.randn(shape[0], 3)
    with pretend_gpu("cuda") as device, Full():
        with pytest.warns(BrainencWarning, match="does not fit into the GPU's memory"):
            head = Ridge([10, 100]).fit(x.to(device), y)
        assert head.coefficients.is_cuda
        found = head.predict(x).cpu()
    torch.testing.assert_close(found, Ridge([10, 100]).fit(x, y).predict(x), atol=1e-4, rtol=1e-4)


class Products(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.work = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function.overloadpacket.__name__ in ("mm", "bmm", "addmm", "addmm_"):
            self.work[result.dtype] += result.numel() * args[-1].shape[-2]
        return result


@pytest.mark.parametrize("groups", [None, np.arange(3000) // 300, np.arange(3000) % 1500])
def test_the_float64_work_of_ridge_with_few_features_does_not_grow_with_the_voxels(groups):
    x = torch.randn(1500, 200).repeat(2, 1)
    work = []
    for n_voxels in (10, 400):
        with pretend_gpu("cuda") as device, Products() as products:
            Ridge().fit(x.to(device), torch.randn(3000, n_voxels), groups)
        work.append(products.work[torch.float64])
    assert work[0] == work[1]


class Bus(TorchFunctionMode):
    """Counts the bytes of images of a `shape` that go up and come down."""

    def __init__(self, shape):
        super().__init__()
        self._shape = shape
        self.up = self.down = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function.__name__ in ("to", "cpu", "numpy") and args[0].shape[1:] == self._shape:
            is_there = getattr(result, "is_cuda", False)
            self.up += args[0].nbytes * (is_there and not args[0].is_cuda)
            self.down += args[0].nbytes * (args[0].is_cuda and not is_there)
        return result


@pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")
@pytest.mark.parametrize("from_files", [False, True])
def test_images_go_up_once_as_bytes_and_never_come_back(from_files, rng, tmp_path):
    images = rng.integers(0, 256, (40, 12, 12), np.uint8)
    images[:, 0, :2] = 0, 255
    for number, image in enumerate(images):
        Image.fromarray(image).save(tmp_path / f"{number}.png")
    dataset = Dataset(ImageFolder(tmp_path) if from_files else images, rng.random((40, 2)))
    with pretend_gpu("cuda") as device, Bus((12, 12)) as bus:
        brainenc.analyse(EncodingModel(GaborPyramid(), Ridge()).to(device), dataset)
    assert (bus.up, bus.down) == (images.nbytes, 0)


@pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")
@pytest.mark.parametrize("kind", ["sets", "stream", "several"])
def test_wrapped_images_are_hashed_on_the_host(kind, rng, monkeypatch):
    images = rng.random((60, 12, 12), np.float32)
    features = Delayed(GaborPyramid(), [1, 2]) if kind == "stream" else GaborPyramid()
    stimuli = {
        "sets": images.reshape(30, 2, 1, 12, 12),
        "stream": StimulusHistories(images[:30], [1, 2]),
        "several": {"images": images[:30], "table": rng.random((30, 3), np.float32)},
    }[kind]
    dataset = Dataset(
        stimuli, rng.random((30, 2)), **({"tr": 1.0, "groups": np.arange(30) // 6} if kind == "stream" else {})
    )
    expected = brainenc.analyse(EncodingModel(copy.deepcopy(features), Ridge()), dataset).held_out.predicted
    places = []

    def hashed(batch):
        places.append(batch.device.type)
        return batch_fingerprints(batch)

    monkeypatch.setattr("brainenc.features.store.batch_fingerprints", hashed)
    with pretend_gpu("cuda") as device:
        found = brainenc.analyse(EncodingModel(features, Ridge()).to(device), dataset).held_out.predicted
    assert set(places) == {"cpu"}
    np.testing.assert_allclose(found, expected, atol=1e-4)


class Counted:
    def __init__(self, images):
        self.images = images
        self.shape = images.shape
        self.n_read = 0

    def __len__(self):
        return len(self.images)

    def __getitem__(self, rows):
        self.n_read += len(self.images[rows])
        return self.images[rows]


@pytest.mark.parametrize("uses_pixels", [False, True])
def test_folds_read_no_image_again_unless_a_part_needs_its_pixels(uses_pixels, rng, monkeypatch):
    images = Counted(rng.integers(0, 256, (300, 8, 8), np.uint8))
    images.images[:, 0, :2] = 0, 255
    dataset = Dataset(images, images.images[:, 2:5, 4] + 30 * rng.standard_normal((300, 3)))

    def predicted():
        features = Concatenate(gabor=GaborPyramid(), pixels=Pixels()) if uses_pixels else GaborPyramid()
        return brainenc.analyse(EncodingModel(features, Ridge()), dataset).held_out.predicted

    found = predicted()
    assert uses_pixels or images.n_read < 3.1 * 300  # to hash, to measure and to filter
    monkeypatch.setattr("brainenc.features.feature_pass._has_only_known_code", lambda module: False)
    np.testing.assert_array_equal(found, predicted())


def test_the_device_that_was_asked_for_is_the_one_that_is_tried(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr("brainenc.core.devices.cuda_failure", lambda index: None if index == 1 else "it is full")
    assert choose_device("cuda:1") == torch.device("cuda", 1)
    with pytest.raises(brainenc.InputError, match="it is full"):
        choose_device("cuda:0")


def test_a_checkpoint_returns_to_the_device_of_its_fit(tmp_path):
    np.savez(tmp_path / "block.npz", **{"cuda.weights": np.ones(2), "cpu.counts": np.ones(2)})
    found = blocks._read(tmp_path / "block.npz", torch.device("meta"))
    assert (found["weights"].device.type, found["counts"].device.type) == ("meta", "cpu")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")
@pytest.mark.parametrize("name", ["test_resnet", "test_vit"])
def test_deterministic_tuning_runs_no_gradient_that_cuda_refuses(name, rng):
    seen = Counter()

    class Names(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen[function.overloadpacket.__name__] += torch.are_deterministic_algorithms_enabled()
            return function(*args, **(kwargs or {}))

    images = rng.random((60, 3, 64, 64), np.float32)
    model = EncodingModel(Backbone(f"timm/{name}", weights="random", grid=2), Ridge())
    with Names():
        options = {"max_steps": 1, "validation": "split", "trainer": {"deterministic": True}}
        brainenc.finetune(model, images, images[:, :, :32].mean((2, 3)), **options)
    gradients = [operator for operator in +seen if operator.endswith("backward")]
    assert "avg_pool2d_backward" in gradients
    assert not [operator for operator in gradients if "adaptive" in operator or "upsample" in operator]


@pytest.mark.parametrize("shape", [(2, 3), (4, 5), 1])
def test_pooling_equals_the_adaptive_one(shape):
    maps = torch.rand(2, 3, 8, 9)
    torch.testing.assert_close(average_pooled(maps, shape), torch.nn.functional.adaptive_avg_pool2d(maps, shape))
