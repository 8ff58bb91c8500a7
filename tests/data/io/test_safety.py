import collections
import csv
import gzip
import io
import os
import pickle
import struct
import warnings
import zipfile
import zlib

import h5py
import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from nibabel import cifti2, gifti
from PIL import Image
from scipy.io import savemat

from brainenc import BrainencWarning, InputError
from brainenc.core.outputs import write_table
from brainenc.data import ImageFolder, open_stimuli, read_array
from brainenc.data.brain.recordings import Recording
from brainenc.data.io.array_files import read_dictionary
from tests.writers import save_mgh, save_volume

SEEDED = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def save_pickle(path, content, protocol=4):
    wrapper = np.empty((), object)
    wrapper[()] = content
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "|O", "fortran_order": False, "shape": ()})
        pickle.dump(wrapper, file, protocol)
    return path


def assert_same(first, second):
    assert type(first) is type(second)
    if isinstance(first, dict):
        first, second = list(first.items()), list(second.items())
    if isinstance(first, list | tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(first, second)


LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.just(np.int64(3))
LEAVES |= arrays.arrays(st.sampled_from(["<f4", ">f8", "u1", ">i2", "?", "<U3"]), arrays.array_shapes(max_side=3)).map(
    np.transpose
)
KEYS = st.integers() | st.text(max_size=4)
TREES = st.recursive(
    LEAVES, lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(KEYS, inner), max_leaves=6
)


@pytest.mark.slow
@settings(SEEDED, max_examples=25)
@given(st.dictionaries(KEYS, TREES, max_size=3), st.integers(2, 5))
def test_plain_dictionaries_are_rebuilt_exactly(tmp_path_factory, content, protocol):
    content |= {"shared": (shared := np.arange(3.0)), "again": shared}
    assert_same(read_dictionary(save_pickle(tmp_path_factory.getbasetemp() / "d.npy", content, protocol)), content)


@pytest.mark.parametrize("protocol", [0, 2, 4])
def test_a_pickle_cannot_call_anything(tmp_path, protocol):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    for content in (Marker(), collections.Counter(), np.zeros(1, "i4,O"), np.ma.zeros(2)):
        with pytest.raises(InputError, match=r"pickled|damaged"):
            read_array(save_pickle(tmp_path / "a.npy", {"betasmd": content}, protocol))
    assert not (tmp_path / "made").exists()


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder, values = tmp_path_factory.mktemp("samples"), np.arange(24, dtype=np.float32).reshape(4, 6) / 4
    for name in ("a.nii", "a.nii.gz"):
        save_volume(folder / name, values.reshape(2, 2, 2, 3))
    save_mgh(folder / "a.mgh", values)
    gifti.GiftiImage(darrays=[gifti.GiftiDataArray(values[0])]).to_filename(folder / "a.gii")
    axes = cifti2.SeriesAxis(0, 1, 4), cifti2.BrainModelAxis.from_surface(np.arange(6), 6, "CortexLeft")
    cifti2.Cifti2Image(values, axes).to_filename(folder / "a.dtseries.nii")
    np.save(folder / "a.npy", values)
    np.save(folder / "d.npy", {"betasmd": values})
    np.savez_compressed(folder / "a.npz", a=values)
    savemat(folder / "a.mat", {"a": values}, do_compression=True)
    np.savetxt(folder / "a.csv.gz", values)
    Image.fromarray(values.astype(np.uint8)).save(folder / "a.png")
    return {path.name: path.read_bytes() for path in sorted(folder.iterdir())}


def read(path):
    with warnings.catch_warnings(action="ignore", category=BrainencWarning):
        return ImageFolder(path)[:] if path.suffix == ".png" else Recording.open(path).read()


@pytest.mark.slow
@settings(SEEDED, max_examples=400)
@given(kind=st.integers(0, 10), place=st.floats(0, 1, exclude_max=True), byte=st.none() | st.integers(0, 255))
def test_a_damaged_file_is_read_or_refused_in_one_line(samples, tmp_path_factory, kind, place, byte):
    name, content = list(samples.items())[kind]
    path, at = tmp_path_factory.getbasetemp() / name, int(place * len(content))
    path.write_bytes(content)
    whole = read(path)
    path.write_bytes(content[:at] if byte is None else content[:at] + bytes([byte]) + content[at + 1 :])
    try:
        values, message = read(path), name
    except InputError as error:
        values, message = whole, str(error)
    assert name in message
    assert "\n" not in message
    if byte is None:  # only a file's last, redundant bytes can go unnoticed
        np.testing.assert_array_equal(values, whole)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.mgh", "a.gii", "a.csv", "a.npy", "a.png"])
def test_a_file_of_another_type_is_refused(tmp_path, name):
    (tmp_path / name).write_bytes(b"%PDF-1.4\n\x00\xff" * 60)
    with pytest.raises(InputError, match=name):
        read(tmp_path / name)


def test_what_cannot_fit_into_memory_is_refused_unread(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (10**7, 10**7), "f4", chunks=(8, 8))
        file.create_dataset("images", (2, 10**7, 10**7), "u1", chunks=(1, 8, 8))
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    for attempt in (
        lambda: read_array(f"{tmp_path}/a.h5:a"),
        lambda: Recording.open(f"{tmp_path}/a.h5:a").read(),
        lambda: open_stimuli(f"{tmp_path}/a.h5:images"),
        lambda: read_array(tmp_path / "a.npz"),
    ):
        with pytest.raises(InputError, match="more than half of this machine's"):
            attempt()

    nifti = nibabel.Nifti1Header()
    nifti.set_data_shape((30000,) * 4)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(nifti.binaryblock + bytes(99)))
    with pytest.raises(InputError, match="cannot hold the shape"):
        Recording.open(tmp_path / "a.nii.gz")

    Image.new("L", (1, 1)).save(path := tmp_path / "a.png")
    for side in (9000, 60000):
        chunk = b"IHDR" + struct.pack(">II", side, side) + (png := path.read_bytes())[24:29]
        path.write_bytes(png[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + png[33:])
        with pytest.raises(InputError, match="more than 80,000,000 pixels"):
            ImageFolder(path)

    monkeypatch.setattr("brainenc.core.memory.installed", lambda: 10**6)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1.5,2\n" * 10**5))
    with pytest.raises(InputError, match="the text of"):
        read_array(tmp_path / "a.csv.gz")


@SEEDED
@given(st.text('=+-@1A,; \t\r\n"', max_size=6))
def test_no_name_becomes_a_formula(tmp_path_factory, name):
    write_table(path := tmp_path_factory.getbasetemp() / "t.tsv", {name: [name], "z": ["-1"]}, simulated=False)
    for delimiter in "\t,;":
        rows = list(csv.reader(path.read_text().splitlines(), delimiter=delimiter))
        assert len(rows) == 2
        for cell in (cell.split("\t")[0].strip() for row in rows for cell in row):
            assert not cell.startswith(("=", "+", "-", "@")) or cell[1:].isdigit() * (cell[0] == "-")
