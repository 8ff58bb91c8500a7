from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.linalg import subspace_angles
from sklearn.decomposition import PCA

import brainenc
from brainenc import BrainencWarning, EncodingModel, InputError, analyse
from brainenc.data import Dataset, ImageFolder
from brainenc.data.patches import stimulus_patches
from brainenc.features import SparseCoder, load_coder
from brainenc.heads import Ridge
from tests.oracles import pooling_matrix
from tests.writers import save_images

quick = partial(SparseCoder, max_steps=3, n_patches=1000)


@pytest.fixture
def images(rng):
    return rng.uniform(10, 200, (20, 14, 19)).cumsum(2)


@pytest.mark.parametrize(("optimizer", "seed"), [("adam", 0), ("adam", 1), ("paper", 0)])
@pytest.mark.parametrize("size", [1, 2, 4])
def test_planted_subspaces_are_recovered(rng, optimizer, seed, size, device):
    n, mixing = 20_000, rng.standard_normal((16, 25))
    sources = rng.standard_normal((n, 16)) * rng.exponential(size=(n, 16 // size)).repeat(size, 1)
    pooling = {"pooling": "isa", "pool_size": size} if size > 1 else {"pooling": "none"}
    coder = SparseCoder(5, max_steps=400, n_patches=n, optimizer=optimizer, seed=seed, **pooling).to(device)
    coder.fit((sources @ mixing).reshape(n, 5, 5).astype(np.float32))
    assert coder.grid_size == 4
    found = coder.receptive_fields.numpy(force=True).reshape(-1, size, 25)
    angles = np.array([[subspace_angles(a.T, b.T).max() for a in found] for b in mixing.reshape(-1, size, 25)])
    assert np.rad2deg(angles.min(1)).max() < 6
    assert len(set(angles.argmin(1))) == 16 // size
    assert (coder.weights @ coder.weights.T - torch.eye(16, device=device)).abs().max() < 1e-4


@pytest.mark.parametrize("layout", [("topographic", 4, 3), ("isa", 4, 2), ("none", 4, 1)])
@pytest.mark.parametrize("stride", [None, 3])
@pytest.mark.parametrize(("remove_mean", "normalise"), [(False, False), (True, False), (False, True), (True, True)])
@torch.no_grad()
def test_outputs_match_the_equations_patch_by_patch(images, layout, stride, remove_mean, normalise, small_chunks):
    options = {"stride": stride, "remove_mean": remove_mean, "normalise_contrast": normalise}
    coder = quick(5, 4, max_steps=0, pooling=layout[0], pool_size=layout[2], **options).fit(images)
    mean, lowest, highest = coder.pixel_statistics.double().tolist()
    tops, lefts = ([2, 7], [2, 7, 12]) if stride is None else ([0, 3, 6, 9], [1, 4, 7, 10, 13])
    simple = []
    for image in (images[:3] - mean) / (highest - lowest):
        patches = np.array([image[top : top + 5, left : left + 5].ravel() for top in tops for left in lefts]).T
        contrast = (patches - patches.mean(0)) / (
            np.sqrt(patches.var(0) + float(coder.contrast_floor)) if normalise else 1
        )
        centred = contrast + (0 if remove_mean else patches.mean(0)) - coder.patch_mean.numpy()[:, None]
        simple.append(coder.weights.numpy() @ coder.whitening.numpy() @ centred)
    simple = np.array(simple)
    expected = {
        "log_energy": np.log1p(pooling_matrix(*layout) @ simple**2),
        "linear": simple,
        "log_abs": np.log1p(abs(simple)),
    }
    for coder.output, values in expected.items():
        np.testing.assert_allclose(coder(images[:3]), values.reshape(3, -1), atol=1e-9)


@torch.no_grad()
def test_whitening_is_scikit_learns_and_the_fields_invert_the_filters(images):
    coder = quick(5, 4).fit(images)
    patches = stimulus_patches(images, 5, 1000, seed=0).numpy()
    white = coder.reuse(output="linear").fit(images)(patches.reshape(-1, 5, 5)) @ coder.weights
    expected = PCA(16, whiten=True).fit_transform(patches) * np.sqrt(1000 / 999)
    np.testing.assert_allclose(abs(white), abs(expected), atol=1e-6)
    np.testing.assert_allclose(coder.filters.flatten(1) @ coder.receptive_fields.flatten(1).T, np.eye(16), atol=1e-9)


def test_patches_reach_every_place_of_every_image_whatever_the_batches(request):
    images = np.arange(40 * 6 * 7, dtype=np.float32).reshape(40, 6, 7)
    patches = stimulus_patches(images, 5, 5000, seed=0)
    assert set(patches[:, 0].tolist()) == set(images[:, :2, :3].ravel())
    assert (patches - patches[:, :1] == torch.tensor(images[0, :5, :5].ravel())).all()
    request.getfixturevalue("small_chunks")
    assert stimulus_patches(images, 5, 5000, seed=0).equal(patches)


@pytest.mark.parametrize(
    ("size", "patch", "grid", "n_features"),
    [
        ((128, 128), 32, 25, 10_000),
        ((64, 64), 16, 12, 2304),
        ((28, 28), 7, 5, 400),
        ((10, 10), 5, 4, 64),
        ((3, 9), 3, 2, 12),
    ],
)
def test_defaults_follow_the_image_size(rng, size, patch, grid, n_features):
    images = rng.uniform(size=(30, *size)).astype(np.float32)
    coder = SparseCoder(max_steps=1, n_patches=6250).fit(images)
    assert (coder.patch_size, coder.grid_size, coder(images).shape) == (patch, grid, (30, n_features))


def test_patches_of_low_rank_get_a_smaller_grid_or_a_clear_refusal(rng):
    stripes = np.repeat(rng.uniform(size=(30, 1, 40)), 40, 1).astype(np.float32)  # patches of 10 px have rank 10
    coder = quick().fit(stripes)
    assert coder.grid_size == 3
    assert coder(rng.uniform(size=(2, 40, 40))).max() < 5
    with pytest.raises(InputError, match="have only 10; use at most 3"):
        quick(grid_size=8).fit(stripes)
    with pytest.raises(InputError, match="blank"):
        quick().fit(np.full((5, 16, 16), 0.3))


@pytest.mark.parametrize("output", ["log_energy", "linear", "log_abs"])
def test_gradients_in_the_image_and_in_w(images, output):
    coder = quick(5, 4, output=output, stride=4, normalise_contrast=True).fit(images)
    inputs = (torch.tensor(images[:2], requires_grad=True), coder.weights)
    assert torch.autograd.gradcheck(
        lambda image, weights: torch.func.functional_call(coder, {"weights": weights}, image), inputs, fast_mode=True
    )
    blank = torch.zeros(1, 9, 9, requires_grad=True)
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(coder(blank).sum(), (blank, coder.weights)))


def test_no_tensor_is_made_on_the_default_device(images):
    first, second = quick(batch_size=100), quick(batch_size=100)
    with torch.device("meta"):
        features = first.fit(images)(images)
    assert features.equal(second.fit(images)(images))


def test_a_saved_coder_is_reused_on_another_scale_and_size(images, tmp_path, rng):
    coder, path = quick(pooling="isa").fit(images), tmp_path / "coder.h5"
    coder.save(path)
    assert SparseCoder.load(path)(images).equal(coder(images))
    torch.testing.assert_close(load_coder(path).fit(images / 255)(images / 255), coder(images), atol=1e-4, rtol=0)

    other = rng.uniform(size=(15, 30, 30))
    model = EncodingModel(load_coder(path, output="log_abs"), Ridge(1)).fit(other, np.arange(15))
    assert model.features.weights.equal(coder.weights)
    model.save(tmp_path / "model.h5")
    assert brainenc.load(tmp_path).predict(other).equal(model.predict(other))
    with pytest.raises(InputError, match="sparse coder alone"):
        brainenc.load(path)


def test_a_coder_file_of_format_1_still_opens():
    files = Path(__file__).parents[1] / "files"
    then = np.load(files / "coder_v1_outputs.npz")
    with then, torch.no_grad():
        np.testing.assert_allclose(SparseCoder.load(files / "coder_v1.h5")(then["images"]), then["features"], atol=1e-4)


def test_a_folder_of_mixed_sizes_is_learned_from_once_for_all_folds(images, tmp_path, rng, monkeypatch):
    for name, shape in (("a.png", (40, 60)), ("b.jpg", (30, 20, 3)), ("icon.png", (2, 2))):
        Image.fromarray(rng.integers(0, 256, shape, dtype=np.uint8)).save(tmp_path / name)
    calls, learn = [], SparseCoder._learn
    monkeypatch.setattr(SparseCoder, "_learn", lambda *args: calls.append(learn(*args)))
    with pytest.warns(BrainencWarning, match=r"1 of 3 images \(icon\.png\)"):
        results = analyse(EncodingModel(quick(images=tmp_path), Ridge(1)), Dataset(images, np.arange(20) % 3))
    assert len(calls) == 1
    assert results.model.features.pixel_statistics[2] == pytest.approx(images.max())


def test_each_fold_learns_from_its_own_training_images(images, monkeypatch):
    seen = []
    monkeypatch.setattr(
        "brainenc.features.sparse_coder.stimulus_patches",
        lambda stimuli, *args: seen.append(len(stimuli)) or stimulus_patches(stimuli, *args),
    )
    analyse(EncodingModel(quick(), Ridge(1)), Dataset(images, np.arange(20) % 3), n_folds=2)
    assert seen == [10, 10, 20]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda images: SparseCoder()(images), "call fit first"),
        (lambda images: SparseCoder(32).fit(images), "smaller than a patch of 32"),
        (lambda images: quick(5).fit(images)(images[:, :4]), "smaller than a patch of 5"),
        (lambda images: SparseCoder(grid_size=5, pool_size=4), "must be odd"),
        (lambda images: SparseCoder(grid_size=5, pool_size=5), "below the grid_size"),
        (lambda images: SparseCoder(grid_size=5, pooling="isa", pool_size=4), "use 5"),
        (lambda images: SparseCoder(optimizer="sgd"), "adam, paper"),
        (lambda images: SparseCoder().fit(), "give fit some images"),
        (lambda images: SparseCoder().fit(images * np.nan), "stimulus 0"),
    ],
)
def test_mistakes_are_named(images, action, message):
    with pytest.raises(InputError, match=message):
        action(images)


def test_held_out_images_in_the_coders_folder_are_named(rng, tmp_path):
    pictures, names = rng.integers(0, 256, (4, 12, 12), dtype=np.uint8), ["a.png", "b.png", "c.png", "d.png"]
    held_out = ImageFolder(save_images(tmp_path / "test", pictures, names))
    quick(images=save_images(tmp_path / "others", pictures[::-1], names)).check_held_out(held_out)
    with pytest.warns(BrainencWarning, match="2 of the held-out images"):
        quick(images=save_images(tmp_path / "some", pictures[:2], names[:2])).check_held_out(held_out)
