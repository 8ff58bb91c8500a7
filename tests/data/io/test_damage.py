"""Damaged, absent and oversized files."""

import gzip
import io
import os
import signal
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import inflate64
import nibabel
import numpy as np
import pytest
import torch
from PIL import Image

import brainenc
from brainenc import InputError
from brainenc.bold import read_events
from brainenc.cli.main import main
from brainenc.core.outputs import opened_arrays, stored_array, write_arrays
from brainenc.data import Geometry, ImageFolder, read_array
from brainenc.data.brain.recordings import Recording
from tests.writers import save_mgh, save_volume


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["run.nii", "lh.run.mgh"])
def test_a_gzipped_file_with_one_wrong_byte_is_refused(name, rng):
    values = rng.standard_normal((30, 400)).astype(np.float32)
    save_mgh(name, values) if "mgh" in name else save_volume(name, values.T.reshape(10, 10, 4, 30))
    packed = bytearray(gzip.compress(Path(name).read_bytes() + bytes(20_000), compresslevel=0))
    path = Path(name.replace(".nii", ".nii.gz").replace(".mgh", ".mgz"))
    path.write_bytes(packed)
    np.testing.assert_array_equal(Recording.open(path).read(), values)
    packed[20_000] ^= 1
    path.write_bytes(packed)
    with pytest.raises(InputError, match=f"{path} is damaged"):
        Recording.open(path).read()


@pytest.mark.parametrize("name", ["values", "names"])
@pytest.mark.parametrize("is_zeroed", [False, True])
def test_our_arrays_are_refused_once_they_are_damaged(name, is_zeroed, rng):
    arrays = {"values": rng.standard_normal((40, 5)), "names": np.array(["café.png", "dog.png", ""])}
    write_arrays(path := Path("betas.h5"), "betas", arrays, False)
    with opened_arrays(path, "betas", "") as file:
        np.testing.assert_array_equal(stored_array(file[name]), arrays[name])
        chunk = file[name].id.get_chunk_info(0)
    content = bytearray(path.read_bytes())
    content[chunk.byte_offset + 12] ^= 1
    if is_zeroed:
        content[chunk.byte_offset : chunk.byte_offset + chunk.size] = bytes(chunk.size)
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"betas\.h5 is missing or damaged"), opened_arrays(path, "betas", "") as file:
        stored_array(file[name])


@pytest.mark.parametrize("pointer", [None, "/annex/objects/MD5E-s1--0", "version https://git-lfs.github.com/spec/v1\n"])
@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("x.npy", read_array),
        ("x.mat", lambda path: read_array(f"{path}:betas")),
        ("x.tsv", read_events),
        ("x.nii.gz", lambda path: Recording.open("*.nii.gz")),
        ("x.png", lambda path: ImageFolder(".")),
        ("x.png", lambda path: ImageFolder(".", names=["X"])),
        ("model.h5", brainenc.load),
        ("betas.h5", lambda path: brainenc.data.load_betas(".", ".")),
    ],
)
def test_a_file_that_was_not_fetched_is_called_that(name, read, pointer):
    Path(name).symlink_to("../.git/annex/objects/gone") if pointer is None else Path(name).write_text(pointer)
    with pytest.raises(InputError, match=f"{name} is (a link|only a pointer).*datalad get"):
        read(name)


class Unflagged(zipfile.ZipInfo):
    def _encodeFilenameFlags(self):
        return self.filename.encode(), self.flag_bits


def png(pixels):
    Image.fromarray(pixels).save(content := io.BytesIO(), "PNG")
    return content.getvalue()


@pytest.mark.parametrize("folder", ["images/", "../images/", ".cache/images/", "./", "C:\\study\\images\\"])
def test_zip_files_are_read_as_unzip_would(folder, rng):
    pixels = rng.integers(0, 256, (3, 8, 8), np.uint8)
    with zipfile.ZipFile("s.zip", "w") as archive:
        archive.writestr(folder.replace("images", "README.txt").rstrip("/\\") + ".md", "")
        for number, image in enumerate(pixels):
            archive.writestr(Unflagged(f"{folder}café{number}.png"), png(image))
    images = ImageFolder("s.zip")
    assert images.names == [f"café{number}.png" for number in range(3)]
    np.testing.assert_array_equal(images[:], pixels)


def test_deflate64_is_read_and_checked(rng):
    pixels = rng.integers(0, 4, (300, 300), np.uint8)
    Image.fromarray(pixels).save(plain := io.BytesIO(), "BMP")
    deflater = inflate64.Deflater()
    with zipfile.ZipFile("s.zip", "w") as archive:
        archive.writestr("a.bmp", deflater.deflate(plain.getvalue()) + deflater.flush())
    content = bytearray(Path("s.zip").read_bytes())
    for name, error in (("sound.zip", 0), ("damaged.zip", 1)):
        for method in (8, content.rindex(b"PK\x01\x02") + 10):  # in the member's header, and in the directory
            struct.pack_into("<H", content, method, 9)
            struct.pack_into("<I", content, method + 6, zlib.crc32(plain.getvalue()) ^ error)
            struct.pack_into("<I", content, method + 14, len(plain.getvalue()))
        Path(name).write_bytes(content)
    np.testing.assert_array_equal(ImageFolder("sound.zip")[0], pixels)
    with pytest.raises(InputError, match=r"damaged\.zip is damaged"):
        ImageFolder("damaged.zip")


@pytest.mark.parametrize("kind", ["volume", "surface", "cifti"])
def test_maps_are_written_without_being_held_whole(kind, rng):
    axes = (
        nibabel.cifti2.ScalarAxis([""]),
        nibabel.cifti2.BrainModelAxis.from_surface(np.arange(8000), 8000, "CortexLeft"),
    )
    more = {
        "surface": {"hemispheres": ("lh",)},
        "cifti": {"xml": nibabel.Cifti2Header.from_axes(axes).to_xml().decode()},
    }
    geometry = Geometry.whole(kind, (20, 20, 20) if kind == "volume" else (8000,), **more.get(kind, {})).at(
        [7000, 3, 50]
    )
    values = rng.standard_normal((300, 3)).astype(np.float32)
    geometry.write_map(".", "first", values[0])  # which loads all that is needed
    tracemalloc.start()
    with brainenc.resources(memory="1MB"):
        (path,) = geometry.write_map(".", "amplitudes", values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300 * 8000 * 4 / 2
    image = nibabel.load(path)
    whole = np.stack(image.agg_data()) if kind == "surface" else np.asarray(image.dataobj)
    np.testing.assert_array_equal(whole.reshape(8000, 300).T if kind == "volume" else whole, geometry.spread(values))


def test_features_beyond_the_memory_are_refused_after_the_first_batch(rng, monkeypatch):
    batches = []

    class Wide(torch.nn.Module):
        def forward(self, stimuli):
            batches.append(len(stimuli))
            return stimuli.repeat(1, 10)

    monkeypatch.setattr("brainenc.core.memory.installed", lambda: 10**7)
    stimuli = rng.standard_normal((500, 400)).astype(np.float32)
    with (
        brainenc.resources(memory="1MB"),
        pytest.raises(InputError, match=r"500 x 4,000 training features .* 0.008 GB"),
    ):
        brainenc.EncodingModel(Wide(), brainenc.heads.Lasso()).fit(stimuli, stimuli)
    assert sum(batches) < 100


def test_sigterm_leaves_nothing_behind(rng, monkeypatch):
    np.save("x.npy", rng.standard_normal((40, 3)))
    monkeypatch.setattr("tempfile.tempdir", ".")
    monkeypatch.setattr("brainenc.report.reports.render_report", lambda *_: os.kill(os.getpid(), signal.SIGTERM))
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        with pytest.raises(SystemExit, match="143"):
            main(
                ["fit", "data=arrays", "data.stimuli=x.npy", "data.responses=x.npy", "features=precomputed", "out=run"]
            )
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    finally:
        signal.signal(signal.SIGTERM, before)
    assert os.listdir() == ["x.npy"]


@pytest.mark.parametrize("is_endless", [False, True])
def test_a_config_whose_aliases_explode_gets_one_line(is_endless, capsys):
    lines = ["defaults: [fit, _self_]", "a0: &a0 [*a0]" if is_endless else "a0: &a0 [1, 1]"]
    lines += [f"a{level + 1}: &a{level + 1} [{', '.join([f'*a{level}'] * 9)}]" for level in range(9 * (not is_endless))]
    Path("own.yaml").write_text("\n".join(lines))
    assert main(["fit", "--config-dir", ".", "--config-name", "own"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "own.yaml nests its aliases" in line
