import pickle
import zipfile

import numpy as np
import pytest
from PIL import Image

from brainenc import InputError
from brainenc.data import ImageFolder, load_arrays, load_cowley_v4, open_stimuli
from brainenc.data.io.image_folder import nested_images
from brainenc.evaluation import noise_ceiling
from brainenc.features import SparseCoder


@pytest.fixture
def pixels(rng):
    return rng.integers(0, 256, (11, 12, 12), dtype=np.uint8)


def pack(path, pixels, folder=""):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for number in reversed(range(len(pixels))):
            with archive.open(f"{folder}img{number}.png", "w") as file:
                Image.fromarray(pixels[number]).save(file, "png")
        for clutter in (f"__MACOSX/{folder}._img0.png", f"{folder}.DS_Store", f"{folder}notes.txt", "../img99.png"):
            archive.writestr(clutter, "no image")
    return path


@pytest.mark.parametrize("folder", ["", "stimuli/", "study/stimuli/"])
def test_a_zip_file_reads_as_its_folder(folder, pixels, tmp_path):
    images = open_stimuli(pack(tmp_path / "images.zip", pixels, folder))
    assert images.names == [f"img{number}.png" for number in range(11)]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(images))[:], pixels)


@pytest.mark.parametrize("prefix", ["", "stimuli/"])
def test_trials_name_images_in_a_zip_file(prefix, pixels, tmp_path, rng):
    order = rng.permutation(11)
    (tmp_path / "trials.csv").write_text("stimulus\n" + "\n".join(f"{prefix}img{row}.png" for row in order))
    np.save(tmp_path / "responses.npy", rng.standard_normal((11, 2)))
    archive = pack(tmp_path / "images.zip", pixels, "stimuli/")
    dataset = load_arrays(archive, tmp_path / "responses.npy", trials=tmp_path / "trials.csv")
    np.testing.assert_array_equal(dataset.stimuli[:], pixels[order])


def test_a_coder_learns_from_a_zip_file(pixels, tmp_path):
    coder = SparseCoder(patch_size=4, n_patches=200, max_steps=1, images=pack(tmp_path / "images.zip", pixels))
    assert coder.fit().is_fitted


def test_subfolders_are_found_and_a_changed_file_is_read_anew(pixels, tmp_path):
    path = pack(tmp_path / "images.zip", pixels[:1], "cats/")
    assert len(ImageFolder(path)) == 1
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("dogs/img0.png", "no image")
    assert nested_images(path) == ["cats/img0.png", "dogs/img0.png"]
    with pytest.raises(InputError, match=r"images.zip.dogs.img0.png is not an image file"):
        ImageFolder(path, names=nested_images(path))


def test_a_broken_or_empty_zip_file_is_named(pixels, tmp_path):
    path = pack(tmp_path / "images.zip", pixels)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match=r"images.zip is damaged"):
        open_stimuli(path)
    with pytest.raises(InputError, match=r"empty.zip.* holds no images"):
        open_stimuli(pack(tmp_path / "empty.zip", pixels[:0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recording", "n_images", "shape"),
    [(190923, 1200, (1200, 33)), (210224, 800, (800, 67)), ("210225", 1200, (1200, 55)), (210325, 640, (4840, 50))],
)
def test_the_v4_recordings_have_their_published_sizes(recording, n_images, shape, real_data):
    real_data("cowley_v4")
    dataset = load_cowley_v4(recording=recording)
    assert dataset.responses.shape == shape
    assert dataset.responses.isfinite().all()
    assert dataset.stimuli.shape == (shape[0], 3, 112, 112)
    assert len(set(dataset.stimulus_names)) == n_images


def test_the_v4_noise_ceiling_is_that_of_the_published_repeats(real_data):
    counts = np.load(real_data("cowley_v4/responses_raw_210325.npy"))
    noise = (np.nanvar(counts, 2, ddof=1) / np.isfinite(counts).sum(2)).mean(1)
    expected = 1 - noise / np.nanmean(counts, 2).var(1, ddof=1)
    dataset = load_cowley_v4(recording=210325)
    np.testing.assert_allclose(noise_ceiling(dataset.responses, dataset.stimulus_names), expected, atol=0.01)
