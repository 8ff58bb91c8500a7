import numpy as np
import pytest
from PIL import Image

from brainenc.data.io import image_folder
from brainenc.data.io.image_folder import ImageFolder


@pytest.mark.filterwarnings("ignore:.*are resized")
@pytest.mark.parametrize("size", [None, 3])
def test_a_folder_decodes_each_image_once_while_there_is_room(tmp_path, rng, monkeypatch, size):
    for name in "ab":
        Image.fromarray(rng.integers(256, size=(4, 4), dtype=np.uint8)).save(tmp_path / f"{name}.png")
    reads = []
    read = image_folder.read_image
    monkeypatch.setattr(image_folder, "read_image", lambda path: reads.append(path) or read(path))
    folder = ImageFolder(tmp_path, size)
    first = folder[:].copy()
    folder[:].fill(0)
    np.testing.assert_array_equal(folder[:], first)
    assert len(reads) == 2
    monkeypatch.setattr(
        image_folder, "installed", lambda: image_folder.MEMORY_SHARE * (16 if size is None else 36)
    )  # one image
    monkeypatch.setattr("shutil.disk_usage", lambda folder: type("Usage", (), {"free": 0}))
    crowded = ImageFolder(tmp_path, size)
    np.testing.assert_array_equal([crowded[:], crowded[:]], [first, first])
    assert len(reads) == 2 + 3
