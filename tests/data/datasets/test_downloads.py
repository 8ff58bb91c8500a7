import dataclasses
import hashlib

import numpy as np
import pytest

from brainenc import InputError
from brainenc.data import find_repeats, load_miyawaki
from brainenc.data.datasets.downloads import PublicFile


@pytest.fixture
def public_file(served, tmp_path, monkeypatch):
    """A file on a loopback server, and an empty data folder."""
    (tmp_path / "served.bin").write_bytes(b"content")
    monkeypatch.setenv("BRAINENC_DATA", str(tmp_path / "data"))
    return PublicFile("set/file.bin", f"{served}/served.bin", hashlib.sha256(b"content").hexdigest())


def test_a_file_is_downloaded_once_and_checked_each_time(public_file, tmp_path):
    assert public_file.fetch().read_bytes() == b"content"
    (tmp_path / "served.bin").unlink()
    path = public_file.fetch()
    assert path == tmp_path / "data/set/file.bin"
    path.write_bytes(b"edited")
    with pytest.raises(InputError, match="checksum"):
        public_file.fetch()
    assert path.read_bytes() == b"edited"


def test_a_wrong_or_missing_download_leaves_nothing(public_file, tmp_path):
    with pytest.raises(InputError, match="checksum is wrong"):
        dataclasses.replace(public_file, sha256="0" * 64).fetch()
    (tmp_path / "served.bin").unlink()
    with pytest.raises(InputError, match=r"could not download.*BRAINENC_DATA"):
        public_file.fetch()
    assert not list((tmp_path / "data/set").iterdir())


def test_miyawaki_is_upright_with_eight_repeats(real_data):
    from scipy.io import loadmat

    raw, dataset = loadmat(real_data("miyawaki/V1_mean_figure.mat")), load_miyawaki()
    np.testing.assert_array_equal(dataset.stimuli, [column.reshape(10, 10, order="F") for column in raw["I2"].T])
    assert np.bincount(find_repeats(dataset.stimuli)).tolist() == [8] * 10
    assert (dataset.responses.shape, dataset.simulated) == ((80, 797), False)
