import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from brainenc import BrainencWarning, InputError
from brainenc.data import ImageFolder, load_arrays, open_stimuli, read_array
from brainenc.data.stimuli import StimulusView
from tests.writers import save_mat73


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            file[name] = value


WRITERS = {
    "a.npz": lambda path, variables: np.savez(path, **{name: np.array(value) for name, value in variables.items()}),
    "a.h5": save_hdf5,
    "five.mat": lambda path, variables: savemat(
        path, {name: np.array(value, object) if isinstance(value, list) else value for name, value in variables.items()}
    ),
    "seven.mat": save_mat73,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_container_gives_the_same_data(rng, tmp_path, name):
    images, responses, path = rng.uniform(size=(6, 4, 5)), rng.uniform(size=(6, 3)), tmp_path / name
    content = {"s": images, "last": images.transpose(1, 2, 0), "r": responses, "rt": responses.T}
    WRITERS[name](path, content | {"roi": ["V1", "Höhe", "V1"], "run": np.array([5.0, 5, 2, 2, 9, 9])})
    plain = load_arrays(f"{path}:s", f"{path}:r", rois=f"{path}:roi", groups=f"{path}:run")
    turned = load_arrays(f"{path}:last", f"{path}:rt", stimulus_axis=-1, transpose_responses=True)
    for dataset in (plain, turned):
        np.testing.assert_array_equal(dataset.stimuli[:], images)
        np.testing.assert_array_equal(StimulusView(dataset.stimuli, [4, 1, 1])[:], images[[4, 1, 1]])
        np.testing.assert_array_equal(dataset.responses, responses)
    assert (plain.rois.tolist(), plain.groups.tolist()) == (["V1", "Höhe", "V1"], [0, 0, 1, 1, 2, 2])

    for source, message in ((path, "several arrays"), (f"{path}:betas", "no array named 'betas'; it holds .*rt")):
        with pytest.raises(InputError, match=message):
            read_array(source)
    with pytest.raises(InputError, match=r"\(6, 4, 5\).*\(3, 6\).*data\.transpose_responses=true"):
        load_arrays(f"{path}:s", f"{path}:rt", transpose_responses=False)
    with pytest.raises(InputError, match=r"data\.stimulus_axis=-1"):
        load_arrays(f"{path}:last", f"{path}:r", stimulus_axis=0)
    with pytest.warns(BrainencWarning, match="axis"):
        told = load_arrays(f"{path}:last", f"{path}:rt")
    np.testing.assert_array_equal(told.stimuli[:], images)
    np.testing.assert_array_equal(told.responses, responses)


@pytest.mark.parametrize("name", [*WRITERS, "a.npy"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.02, 0.1, 0.9])
def test_truncated_files_are_refused(rng, tmp_path, name, kept):
    path = tmp_path / name
    WRITERS.get(name, lambda path, variables: np.save(path, variables["s"]))(path, {"s": rng.uniform(size=(40, 30))})
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        read_array(path)


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    np.savez(tmp_path / "a.npz", a=np.array([{}]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="pickled"):
            read_array(tmp_path / name)


def test_a_colon_can_be_part_of_a_file_name(tmp_path):
    np.savez(tmp_path / "12:30.npz", a=[1])
    assert read_array(tmp_path / "12:30.npz") == read_array(f"{tmp_path}/12:30.npz:a") == 1


def test_colour_stored_last_and_roi_codes(rng, tmp_path):
    images, path = rng.uniform(size=(5, 6, 7, 3)), tmp_path / "a.npz"
    np.savez(path, s=images, r=rng.uniform(size=(5, 3)), roi=[2.0, np.nan, 1.0])
    sources = {"stimuli": f"{path}:s", "responses": f"{path}:r", "rois": f"{path}:roi"}
    for names in (["other", "V1", "V2"], {1: "V1", 2: "V2"}):
        dataset = load_arrays(**sources, roi_names=names)
        assert dataset.rois.tolist() == ["V2", "unlabelled", "V1"]
    np.testing.assert_array_equal(dataset.stimuli, images.transpose(0, 3, 1, 2))
    with pytest.raises(InputError, match="no name for ROI code 2"):
        load_arrays(**sources, roi_names=["V1", "V2"])


def test_a_folder_is_read_in_natural_order_without_strays(tmp_path):
    for number, name in ((10, "img10.png"), (2, "img2.png"), (3, "IMG3.PNG"), (1, "img.png")):
        Image.new("L", (4, 3), number).save(tmp_path / name)
    for stray in (".DS_Store", "._img2.png", "Thumbs.db", "notes.txt"):
        (tmp_path / stray).write_text("not an image")
    folder = ImageFolder(tmp_path)
    assert (folder.names, folder.shape) == (["img.png", "img2.png", "IMG3.PNG", "img10.png"], (4, 3, 4))
    assert folder[:][:, 0, 0].tolist() == [1, 2, 3, 10]


def test_one_picture_in_many_encodings(rng, tmp_path):
    pixels = rng.integers(0, 256, (6, 9), dtype=np.uint8)
    image, exif = Image.fromarray(pixels), Image.Exif()
    exif[0x0112] = 6  # to be turned clockwise for display
    for mode in ("L", "LA", "P", "RGB", "RGBA"):
        image.convert(mode).save(tmp_path / f"{mode}.png")
    for suffix in ("png", "tif"):
        Image.fromarray(pixels.astype(np.uint16) * 257).save(tmp_path / f"deep.{suffix}")
        Image.fromarray(np.rot90(pixels)).save(tmp_path / f"sideways.{suffix}", exif=exif)
    np.testing.assert_array_equal(ImageFolder(tmp_path)[:], np.broadcast_to(pixels, (9, 3, 6, 9)))


def test_mixed_sizes_need_a_size_and_are_cropped_about_the_centre(tmp_path):
    wide = np.zeros((8, 24), np.uint8)
    wide[:4, 12:16] = 200
    Image.fromarray(wide).save(tmp_path / "a.png")
    Image.new("L", (8, 8)).save(tmp_path / "b.png")
    with pytest.raises(InputError, match=r"a\.png is 8 x 24 px but b\.png is 8 x 8"):
        open_stimuli(tmp_path)
    with pytest.warns(BrainencWarning, match="1 of 2 images"):
        np.testing.assert_array_equal(open_stimuli(tmp_path, 8)[0], wide[:, 8:16])


def test_a_broken_image_is_named(rng, tmp_path):
    path = tmp_path / "cut.png"
    Image.fromarray(rng.integers(0, 256, (50, 50), dtype=np.uint8)).save(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match=r"cut\.png cannot be read"):
        ImageFolder(tmp_path)[:]
