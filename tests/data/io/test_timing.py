"""Timing and axes, as the formats define them. All responses are simulated."""

import json

import nibabel
import numpy as np
import pytest
from scipy import signal, stats

from brainenc import BrainencWarning, InputError
from brainenc.bold.run_files import run_timing
from brainenc.data import load_arrays
from brainenc.data.brain.recordings import Recording
from brainenc.features import ContrastEnergy, GaborPyramid
from brainenc.heads import PopulationReceptiveField, ReceptiveFieldRidge
from brainenc.stimuli import soc_apertures
from tests.writers import save_volume


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def timing(source):
    return run_timing(Recording.open(source), None, None)


def save_afni(stem, volumes, milliseconds):
    """Each volume is stored as int16, with a scale of its own."""
    scales = np.abs(volumes).max((0, 1, 2)) / 32000
    (volumes / scales).round().astype("<i2").T.tofile(f"{stem}.BRIK")
    count = volumes.shape[3]
    attributes = {
        "DATASET_RANK": ("integer", [3, count]),
        "DATASET_DIMENSIONS": ("integer", volumes.shape[:3]),
        "BRICK_TYPES": ("integer", [1] * count),
        "BRICK_FLOAT_FACS": ("float", scales),
        "DELTA": ("float", [2, 2, 2]),
        "IJK_TO_DICOM_REAL": ("float", (2 * np.eye(3, 4)).ravel()),
        "TAXIS_NUMS": ("integer", [count, 0, 77001]),
        "TAXIS_FLOATS": ("float", [0, milliseconds, 0, 0, 0]),
    }
    text = "\ntype = string-attribute\nname = BYTEORDER_STRING\ncount = 10\n'LSB_FIRST~\n"
    for name, (kind, values) in attributes.items():
        text += f"\ntype = {kind}-attribute\nname = {name}\ncount = {len(values)}\n {' '.join(map(str, values))}\n"
    with open(f"{stem}.HEAD", "w") as file:
        file.write(text)


def test_every_format_gives_its_time_step_in_seconds(rng):
    volumes = rng.standard_normal((3, 2, 2, 8)).astype(np.float32)
    nifti = nibabel.Nifti1Image(volumes, np.eye(4))
    nifti.header.set_xyzt_units("mm", "msec")
    nifti.header["pixdim"][4] = 1500
    nifti.to_filename("a.nii")
    for name, values in (("a.mgz", volumes), ("lh.a.mgh", volumes.reshape(12, 1, 1, 8))):
        mgh = nibabel.MGHImage(values, np.eye(4))
        mgh.header["tr"] = 1500
        mgh.to_filename(name)
    for name, step in (("lh.s.func.gii", "1.5"), ("lh.ms.func.gii", "1500.000")):
        arrays = [nibabel.gifti.GiftiDataArray(row, meta={"TimeStep": step}) for row in volumes.reshape(12, 8).T]
        nibabel.GiftiImage(darrays=arrays).to_filename(name)
    axes = nibabel.cifti2.SeriesAxis(0, 1.5, 8), nibabel.cifti2.BrainModelAxis.from_mask(np.ones(12), "CortexLeft")
    nibabel.Cifti2Image(volumes.reshape(12, 8).T, axes).to_filename("a.dtseries.nii")
    save_afni("a+orig", volumes, 1500)
    for source in ("a.nii", "a.mgz", "lh.a.mgh", "lh.s.func.gii", "lh.ms.func.gii", "a.dtseries.nii", "a+orig.*"):
        assert timing(source).tr == 1.5, source
        np.testing.assert_allclose(Recording.open(source).read(), volumes.reshape(12, 8).T, atol=1e-4)


def test_sidecars_are_inherited_and_the_nearest_wins(rng, tmp_path):
    (tmp_path / "sub-01/func").mkdir(parents=True)
    bold = save_volume("sub-01/func/sub-01_task-a_run-1_bold.nii", rng.standard_normal((2, 2, 2, 4)))
    (tmp_path / "task-a_bold.json").write_text('{"RepetitionTime": 2, "StartTime": 0.5}')
    (tmp_path / "task-b_bold.json").write_text('{"RepetitionTime": 3}')
    assert (timing(bold).tr, timing(bold).reference_time) == (2, 0.5)
    (tmp_path / "sub-01/sub-01_task-a_bold.json").write_text('{"RepetitionTime": 1.2}')
    assert (timing(bold).tr, timing(bold).reference_time) == (1.2, 0.5)
    save_volume(bold, rng.standard_normal((2, 2, 2, 4)), tr=2.5)
    with pytest.warns(BrainencWarning, match=r"header says 2\.5"):
        assert timing(bold).tr == 1.2


def test_volume_timing(rng, tmp_path):
    bold = save_volume("task-a_bold.nii", rng.standard_normal((2, 2, 2, 4)))
    np.save("frames.npy", rng.random((4, 5, 5)))

    def with_sidecar(**metadata):
        (tmp_path / "task-a_bold.json").write_text(json.dumps(metadata))
        return timing(bold)

    assert with_sidecar(VolumeTiming=[0, 2, 7, 9]).volume_times[0].tolist() == [0, 2, 7, 9]
    with pytest.raises(InputError, match="unevenly sampled"):
        load_arrays("frames.npy", bold, tr=3)
    with pytest.raises(InputError, match="contradict"):
        with_sidecar(VolumeTiming=[0, 2, 7, 9], RepetitionTime=2)
    with pytest.raises(InputError, match="4 volumes, but its sidecar's VolumeTiming lists 3"):
        with_sidecar(VolumeTiming=[0, 2, 7])


def test_a_time_series_without_its_tr_or_with_another_is_named(rng):
    amplitudes = rng.standard_normal((2, 2, 2, 60))
    np.save("frames.npy", rng.random((60, 5, 5)))
    load_arrays("frames.npy", save_volume("betas.nii", amplitudes, tr=2))
    series = save_volume("series.nii", signal.lfilter([1], [1, -0.8], amplitudes), tr=2)
    load_arrays("frames.npy", series, tr=2)
    with pytest.warns(BrainencWarning, match=r"set data\.tr=2"):
        load_arrays("frames.npy", series)
    with pytest.warns(BrainencWarning, match="the files state 2"):
        load_arrays("frames.npy", series, tr=1)


def test_one_file_a_volume_is_one_run_a_folder(rng, tmp_path):
    volumes = rng.standard_normal((24, 2, 2, 2))
    np.save("frames.npy", rng.random((24, 5, 5)))
    for number, volume in enumerate(volumes):
        (tmp_path / f"scan{number // 12}").mkdir(exist_ok=True)
        save_volume(f"scan{number // 12}/f{number % 12}.nii", volume)
    data = load_arrays("frames.npy", "scan*/f*.nii", tr=2, delays=[1])
    assert data.runs.tolist() == [0] * 12 + [1] * 12
    np.testing.assert_allclose(data.responses, stats.zscore(volumes.reshape(2, 12, 8), 1).reshape(24, 8), atol=1e-5)


def test_axes_that_could_be_read_two_ways_are_named(rng):
    np.savez("a.npz", cube=rng.random((20, 16, 20)), one=rng.random((20, 24, 3)), y=rng.random((20, 2)))
    with pytest.warns(BrainencWarning, match="first or their last axis"):
        load_arrays("a.npz:cube", "a.npz:y")
    load_arrays("a.npz:cube", "a.npz:y", stimulus_axis=0)
    with pytest.warns(BrainencWarning, match="one image in colour"):
        load_arrays("a.npz:one", "a.npz:y")
    for features in (GaborPyramid(), ContrastEnergy()):
        with pytest.raises(InputError, match="transparency"):
            features.fit(rng.random((6, 32, 32, 4)))
    with pytest.warns(BrainencWarning, match="channels come last"):
        ReceptiveFieldRidge(alphas=1).fit(rng.random((20, 8, 8, 3)), rng.random((20, 2)))


def test_apertures_on_grey_are_named():
    apertures = soc_apertures(16)
    with pytest.warns(BrainencWarning, match="pixels are 128"):
        PopulationReceptiveField(n_starts=1).fit(128 + 127 * (apertures > 0.5), apertures[:, 5, 5])
