import json
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from torch import nn

import brainenc
from brainenc import EncodingModel, InputError, storage
from brainenc.cli.main import main
from brainenc.core.archive import new_hdf5
from brainenc.data import load_betas
from brainenc.data.batches import fingerprints
from brainenc.data.stimuli import as_stimuli
from brainenc.features import GaborPyramid, Pixels, Precomputed
from brainenc.heads import Ridge

FILES = Path(__file__).parent / "files"
MODELS = sorted(FILES.glob("models_v1/*.h5"))
UNTRAINED = pytest.mark.filterwarnings("ignore:squeezenet1_1 has random weights")


@pytest.fixture
def images(rng):
    return rng.integers(0, 256, (30, 10, 14), dtype=np.uint8)


@pytest.fixture
def saved(rng, images, tmp_path):
    path = tmp_path / "model.h5"
    EncodingModel(GaborPyramid(), Ridge()).fit(images, rng.standard_normal((30, 4))).save(path)
    return path


@pytest.mark.slow
def test_a_new_process_predicts_identically(rng, tmp_path):
    images = rng.integers(0, 256, (420, 24, 24), dtype=np.uint8)
    model = EncodingModel(GaborPyramid(), Ridge()).fit(images, rng.standard_normal((420, 9)))
    model.save(tmp_path / "model.h5")
    np.save(tmp_path / "images.npy", images)
    script = "import brainenc, numpy as n; n.save('p', brainenc.load('model.h5').predict(n.load('images.npy')).numpy())"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "p.npy"), model.predict(images))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "features", [lambda: GaborPyramid(frequencies=np.array([2, 3]), output="sqrt"), Pixels, Precomputed]
)
def test_everything_survives_a_round_trip(rng, images, tmp_path, features, dtype):
    model = EncodingModel(features(), Ridge(np.array([1e-3, 1e9]), cv="loo")).to(dtype)
    model.fit(torch.tensor(images, dtype=dtype), rng.standard_normal((30, 2)))
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.uniform_(-0.1, 0.1)
    model.info["subject"] = "Zoë"
    model.save(tmp_path / "new folder" / "model.h5")
    loaded = brainenc.load(tmp_path / "new folder")
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert torch.equal(loaded.predict(images), model.predict(images))
    assert (repr(loaded), loaded.info) == (repr(model), model.info)


@UNTRAINED
def test_a_model_of_every_kind_is_kept():
    kept = {type(part).__name__ for path in MODELS for part in brainenc.load(path).modules()}
    assert kept >= set(storage.STORABLE)


def test_amplitudes_of_format_1_still_open(tmp_path):
    np.save(tmp_path / "stimuli.npy", np.eye(4))
    with pytest.warns(brainenc.BrainencWarning, match="fewer than 3 sets of runs"):
        data = load_betas(FILES / "betas_v1", tmp_path / "stimuli.npy")
    assert (data.simulated, data.stimulus_names) == (True, ["0", "1", "2", "3"])
    np.testing.assert_allclose(data.responses[0], [0.455186, 0.258566, -0.163740], atol=1e-6)
    np.testing.assert_allclose(data.standard_errors[0], [0.607186, 0.044088, 0.055262], atol=1e-6)


@UNTRAINED
@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_models_of_format_1_still_predict_the_same(path):
    model = brainenc.load(path)
    stimuli = np.array(model.info["stimuli"], np.float32)
    np.testing.assert_allclose(model.predict(stimuli), model.info["predictions"], atol=1e-3)


@pytest.mark.slow
def test_a_run_folder_of_format_1_still_opens(tmp_path):
    """A tiny simulated run. The model's info holds some stimuli, and what it predicted for them when it was written."""
    run = FILES / "run_v1"
    model = brainenc.load(run)
    stimuli = np.array(model.info["stimuli"])
    np.testing.assert_allclose(model.predict(stimuli), model.info["predictions"], atol=1e-4)
    assert np.isin(fingerprints(as_stimuli(stimuli)), model.training_fingerprints).all()
    assert main(["identify", f"model={run}", f"out={tmp_path}"]) == 0
    then = json.loads((run / "metrics.json").read_text())["identification"]["rules"]
    now = json.loads((tmp_path / "identification.json").read_text())["rules"]
    for rule in then:
        np.testing.assert_allclose(now[rule]["error_by_set_size"], then[rule]["error_by_set_size"])
    assert main(["fit", "--config-dir", str(run), "--config-name", "config", f"out={tmp_path}"]) == 0


def test_a_checkpoint_needs_no_pickle(saved, images, tmp_path):
    model = brainenc.load(saved)
    torch.save({"state": model.state_dict(), "settings": model.features.settings()}, tmp_path / "checkpoint")
    checkpoint = torch.load(tmp_path / "checkpoint", weights_only=True)
    fresh = EncodingModel(GaborPyramid(**checkpoint["settings"]), Ridge())
    fresh.load_state_dict(checkpoint["state"])
    assert torch.equal(fresh.predict(images), model.predict(images))


def test_a_users_module_is_passed_to_load(rng, images, tmp_path):
    def module(width=5):
        return nn.Sequential(nn.Flatten(), nn.Linear(140, width), nn.BatchNorm1d(width))

    path = tmp_path / "model.h5"
    model = EncodingModel(module(), Ridge(1)).fit(images, rng.standard_normal((30, 2)))
    model.save(path)
    assert torch.equal(brainenc.load(path, features=module()).predict(images), model.predict(images))
    with pytest.raises(InputError, match="features=your_module"):
        brainenc.load(path)
    with pytest.raises(InputError, match="size mismatch"):
        brainenc.load(path, features=module(6))


def test_only_brainencs_classes_are_built(saved):
    with h5py.File(saved, "r+") as file:
        description = json.loads(file["description"][()])
        description["features"] = {"class": "pathlib.Path", "settings": {}}
        file["description"][()] = json.dumps(description)
    with pytest.raises(InputError, match=r"needs 'pathlib\.Path'"):
        brainenc.load(saved)


def test_a_newer_format_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match=r"version 99.*upgrade"):
        brainenc.load(saved)


@pytest.mark.parametrize("damage", ["cut short", "one flipped byte"])
def test_damage_is_noticed(saved, damage):
    content = bytearray(saved.read_bytes())
    with h5py.File(saved) as file:
        content[file["state/head.coefficients"].id.get_chunk_info(0).byte_offset + 5] ^= 1
    saved.write_bytes(saved.read_bytes()[:5000] if damage == "cut short" else content)
    with pytest.raises(InputError, match="damaged"):
        brainenc.load(saved)


@pytest.mark.parametrize("room", [0, 3000, 20_000])
def test_a_disk_that_fills_within_a_file_gives_a_plain_error(saved, room):
    resource = pytest.importorskip("resource")
    model, before, limits = brainenc.load(saved), saved.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match="File too large"):
            model.save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_failed_save_keeps_the_earlier_file(saved, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    model, before = brainenc.load(saved), saved.read_bytes()
    monkeypatch.setattr(h5py.Group, "create_dataset", full_disk)
    with pytest.raises(OSError, match="No space"):
        model.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_ctrl_c_waits_until_hdf5_has_closed_its_file(tmp_path):
    """Raised within one of HDF5's writes, it would crash the process."""

    def write():
        with new_hdf5(tmp_path / "file.h5") as file:
            signal.raise_signal(signal.SIGINT)
            file["after"] = np.ones(3)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    with h5py.File(tmp_path / "file.h5") as file:
        assert file["after"][()].tolist() == [1, 1, 1]
