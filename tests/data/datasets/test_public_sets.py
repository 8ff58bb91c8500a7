"""Small files in the documented layouts. No test here has met a real file."""

import json
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from scipy.io import savemat

import brainenc
from brainenc import BrainencWarning, InputError
from brainenc.cli.main import main
from brainenc.data import load_algonauts, load_bdpy, load_neuromatch, load_nsd, load_vim1
from brainenc.evaluation import algonauts_score
from tests.writers import save_images, save_mat73, save_mgh, save_volume


@pytest.fixture
def vim1(rng, tmp_path):
    content = {"stimTrn": rng.uniform(-0.5, 0.5, (30, 6, 6)), "stimVal": rng.uniform(-0.5, 0.5, (4, 6, 6))}
    savemat(tmp_path / "Stimuli.mat", content)
    responses = {}
    for subject, codes in ((1, [0, 1, 6, 2, 3, 1]), (2, [3, 5, 7, 1, 0])):
        responses |= {
            f"data{name}S{subject}": rng.standard_normal((len(codes), n)) for name, n in (("Trn", 30), ("Val", 4))
        }
        responses |= {
            f"roiS{subject}": np.c_[codes] * 1.0,
            f"voxIdxS{subject}": np.c_[657.0 + 4097 * np.arange(len(codes))],
        }
    responses["dataValS1"][3, 2] = np.nan
    save_mat73(tmp_path / "EstimatedResponses.mat", responses)
    return content | responses


def test_vim1(vim1, tmp_path):
    with pytest.warns(BrainencWarning, match="1 of 4 voxels hold NaN"):
        first = load_vim1(tmp_path)
    assert (first.rois.tolist(), first.geometry) == (["V1", "V3", "V1"], None)
    np.testing.assert_array_equal(first.stimuli, vim1["stimTrn"])
    np.testing.assert_allclose(first.test_responses, vim1["dataValS1"][[1, 4, 5]].T, rtol=1e-6)
    assert load_vim1(tmp_path, nan_voxels="keep").n_voxels == 4
    second = load_vim1(tmp_path, subject=2, areas=None, index_base=1)
    assert second.rois.tolist() == ["V3", "V3B", "LatOcc", "V1", "other"]
    volume = nibabel.load(*second.geometry.write_map(tmp_path, "m", np.arange(5))).get_fdata()
    np.testing.assert_array_equal(volume.ravel("F")[656 + 4097 * np.arange(5)], np.arange(5))
    with pytest.raises(InputError, match=r"Stimuli_Trn_FullRes_01\.mat: no such file"):
        load_vim1(tmp_path, full_resolution=True)


def test_vim1_at_full_resolution_is_upright(vim1, rng, tmp_path):
    images = rng.uniform(size=(34, 9, 9)).astype(np.float32)
    for number, part in enumerate(np.split(images[:30], 15), 1):
        save_mat73(tmp_path / f"Stimuli_Trn_FullRes_{number:02}.mat", {"stimTrn": part})
    save_mat73(tmp_path / "Stimuli_Val_FullRes.mat", {"stimVal": images[30:]})
    data = load_vim1(tmp_path, subject=2, areas=None, full_resolution=True)
    np.testing.assert_array_equal(
        np.concatenate([data.stimuli[[29, 0, 3]], data.test_stimuli]), images[[29, 0, 3, 30, 31, 32, 33]]
    )


def test_neuromatch_is_downloaded_once(rng, tmp_path, monkeypatch, served):
    content = {"stimuli": rng.uniform(size=(9, 4, 4)), "stimuli_test": rng.uniform(size=(2, 4, 4))}
    content |= {"responses": rng.uniform(size=(9, 3)), "responses_test": rng.uniform(size=(2, 3))}
    folder, url = tmp_path, served
    np.savez(
        folder / "a.npz", **content, roi=[1, 7, 2], roi_names=["Other", "V1", "V2", "V3", "V3A", "V3B", "V4", "LatOcc"]
    )
    public = brainenc.data.datasets.vim1.NEUROMATCH
    monkeypatch.setattr(
        "brainenc.data.datasets.vim1.NEUROMATCH", type(public)(public.relative_path, f"{url}/a.npz", public.sha256)
    )
    monkeypatch.setenv("BRAINENC_DATA", str(tmp_path))
    assert load_neuromatch().rois.tolist() == ["V1", "LatOcc", "V2"]
    (folder / "a.npz").unlink()
    data = load_neuromatch(areas=["V1", "V2"])
    np.testing.assert_array_equal(data.test_stimuli, content["stimuli_test"])
    np.testing.assert_allclose(data.responses, content["responses"][:, [0, 2]], rtol=1e-6)


@pytest.fixture
def algonauts(rng, tmp_path):
    root, images = tmp_path / "subj02", rng.integers(0, 256, (50, 6, 6, 3), dtype=np.uint8)
    responses = (images[:, 0, :5, 1] / 70 + rng.standard_normal((50, 5))).astype(np.float32)
    ceiling, codes = np.array([0.9, 0, 0.5, 0.2, 1]), np.array([0, 5, 1, 1, 0])
    files = {"roi_masks/mapping_streams": {0: "Unknown", 1: "early", 5: "ventral", 6: "lateral"}}
    for side, own, mask in (("lh", slice(2), [0, 2, 0, 1]), ("rh", slice(2, 5), [1, 1, 0, 2])):
        files |= {
            f"training_split/training_fmri/{side}_training_fmri": responses[:40, own],
            f"test_split/test_fmri/{side}_test_fmri": responses[40:, own],
            f"test_split/noise_ceiling/{side}_noise_ceiling": ceiling[own],
            f"roi_masks/{side}.streams_challenge_space": codes[own],
            f"roi_masks/{side}.all-vertices_fsaverage_space": mask,
        }
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(root / f"{name}.npy", content)
    names = [f"training_split/training_images/train-{k + 1:04}_nsd-{900 - k:05}.png" for k in range(40)]
    save_images(root, images, names + [f"test_split/test_images/test-{k + 1:04}_nsd-{k:05}.png" for k in range(10)])
    return images.transpose(0, 3, 1, 2), responses, ceiling


def test_algonauts_from_files_to_score_and_submission(algonauts, tmp_path, capsys):
    (images, responses, ceiling), out = algonauts, tmp_path / "run"
    options = ["data=algonauts", f"data.folder={tmp_path}", "data.subject=2", "data.image_size=null", "features=pixels"]
    assert main(["fit", *options, f"out={out}"]) == 0
    submitted = np.hstack([np.load(out / f"submission/subj02/{side}_pred_test.npy") for side in ("lh", "rh")])
    assert submitted.dtype == np.float32
    np.testing.assert_allclose(submitted, brainenc.load(out).predict(images[40:]), rtol=1e-5)
    r = np.diag(np.corrcoef(submitted.T, responses[40:].T), 5)
    expected = np.minimum(100 * r.clip(0) ** 2 / np.where(ceiling, ceiling, 1e-14), 100)
    assert json.loads((out / "metrics.json").read_text())["algonauts_score"] == pytest.approx(expected.mean(), rel=1e-4)
    assert f"{expected.mean():.2f}" in capsys.readouterr().out
    np.testing.assert_allclose(
        nibabel.load(out / "maps/lh.pearson_r.func.gii").agg_data(), [np.nan, r[0], np.nan, r[1]], 1e-4
    )
    assert algonauts_score(responses, -responses, ceiling).tolist() == [0] * 5


def test_algonauts_parts_and_faults(algonauts, tmp_path):
    (images, responses, _), root = algonauts, tmp_path / "subj02"
    data = load_algonauts(root, subject=2, areas=["early", "ventral"], n_validation=8, image_size=None)
    assert (data.rois.tolist(), data.challenge, data.noise_ceiling) == (["ventral", "early", "early"], None, None)
    rows = [int(name[6:10]) - 1 for name in data.test_stimulus_names]
    np.testing.assert_array_equal(data.test_stimuli, images[rows])
    np.testing.assert_array_equal(data.test_responses, responses[rows, 1:4])
    with pytest.raises(InputError, match="not the folder of subject 1"):
        load_algonauts(root)
    next(root.glob("*/*/train-0007*")).unlink()
    with pytest.raises(InputError, match=r"train-0008.* missing"):
        load_algonauts(root, subject=2)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("kind", ["hdf5", "nii.gz", "mat", "mgh"])
def test_nsd(rng, tmp_path, kind):
    def place(name):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        return tmp_path / name

    images, order = rng.integers(0, 256, (40, 5, 5, 3), dtype=np.uint8), rng.permutation(np.repeat(np.arange(12), 3))
    seen = np.stack([np.r_[30:34, rng.permutation(30)[:8]] for _ in range(8)])
    design = {"masterordering": order[None] + 1, "subjectim": seen + 1, "sharedix": seen[:1, :4] + 1}
    savemat(
        place("nsddata/experiments/nsd/nsd_expdesign.mat"), {name: own.astype(np.uint8) for name, own in design.items()}
    )
    with h5py.File(place("nsddata_stimuli/stimuli/nsd/nsd_stimuli.hdf5"), "w") as file:
        file["imgBrick"] = images
    shown, mask = seen[2, order[:27]], rng.integers(-1, 3, (4, 3, 2))  # the last session is missing
    betas = (300 * (rng.standard_normal((40, 4, 3, 2))[shown] + rng.standard_normal((27, 4, 3, 2)))).astype(np.int16)
    betas = betas * np.repeat([1, 5, 9], 9).astype(np.int16)[:, None, None, None]
    space, masks = "fsaverage" if kind == "mgh" else "func1pt8mm", save_volume(tmp_path / "m.nii.gz", mask)
    for number, own in enumerate(np.split(betas, 3), 1):
        path = place(f"nsddata_betas/ppdata/subj03/{space}/betas_fithrf_GLMdenoise_RR/betas_session{number:02}.{kind}")
        if kind == "hdf5":
            with h5py.File(path, "w") as file:
                file.create_dataset("betas", data=own.transpose(0, 3, 2, 1), chunks=(9, 1, 1, 1))
        elif kind == "mgh":
            for side, values in zip(("lh", "rh"), np.split(own.reshape(9, -1), 2, 1), strict=True):
                save_mgh(path.with_name(f"{side}.{path.name}"), values)
            masks = [
                save_mgh(tmp_path / f"{s}.m.mgh", v) for s, v in zip(("lh", "rh"), mask.reshape(2, -1), strict=True)
            ]
        else:
            volumes = np.moveaxis(own, 0, 3)
            save_mat73(path, {"betas": volumes}) if kind == "mat" else save_volume(path, volumes)

    data = load_nsd(tmp_path, subject=3, space=space, rois=masks, image_size=None)
    z = np.concatenate([(own - own.mean(0)) / own.std(0) for own in np.split(betas[:, mask > 0] / 300, 3)])
    training, test = np.unique(shown[shown < 30]), np.unique(shown[shown >= 30])
    for indices, stimuli, responses in (
        (training, data.stimuli, data.responses),
        (test, data.test_stimuli, data.test_responses),
    ):
        np.testing.assert_array_equal(stimuli, images[indices].transpose(0, 3, 1, 2))
        np.testing.assert_allclose(responses, [z[shown == index].mean(0) for index in indices], atol=1e-6)
    noise = np.mean([z[shown == index].var(0, ddof=1) for index in set(shown) if (shown == index).sum() > 1], 0)
    ncsnr = np.sqrt((1 - noise).clip(0) / noise)
    mean_inverse = np.mean([1 / (shown == index).sum() for index in test])
    np.testing.assert_allclose(data.noise_ceiling, ncsnr**2 / (ncsnr**2 + mean_inverse), atol=1e-5)

    if kind == "mgh":
        for side, value in (("lh", 1), ("rh", 2)):
            save_mgh(path.with_name(f"{side}.ncsnr.mgh"), np.full(12, value))
        published = load_nsd(tmp_path, subject=3, space=space, rois=masks).voxel_info["ncsnr"]
        np.testing.assert_array_equal(published, np.repeat([1, 2], 12)[mask.ravel() > 0])
    next(path.parent.glob("*session02*")).unlink()
    with pytest.raises(InputError, match="lacks session 2"):
        load_nsd(tmp_path, subject=3, space=space, rois=masks)


@pytest.mark.parametrize("name", ["new.h5", "old.h5", "five.mat", "seven.mat"])
def test_bdpy(rng, tmp_path, name):
    images, voxels = rng.integers(0, 256, (6, 3, 4), dtype=np.uint8), rng.standard_normal((8, 4))
    folder, labels = save_images(tmp_path / "images", images, [f"n{k}.png" for k in range(6)]), [4, 2, 1, 3, 5, 6, 5, 1]
    matrix = np.c_[[1, 1, 1, 1, 2, 2, 2, 3], voxels, np.add(labels, 0.005958), [1, 1, 2, 3, 4, 4, 5, 6]]
    members = {
        "DataType": [0],
        "VoxelData": [1, 2, 3, 4],
        "stimulus_id": [5],
        "Run": [6],
        "ROI_V1": [2],
        "ROI_VC": [1, 2, 3],
    }
    keys, values = [*members, "voxel_x"], np.full((7, 7), np.nan)
    for row, columns in zip(values, members.values(), strict=False):
        row[columns] = 1
    values[6, 1:5] = [-3, 1, 0, 9]
    path, table = tmp_path / name, tmp_path / "files.csv"
    table.write_text("label,file\n" + "".join(f"{k + 1 + 0.005958},n{k}.png\n" for k in range(6)))
    if name == "five.mat":
        savemat(path, {"dataSet": matrix, "metaData": {"key": np.array(keys, object), "value": values}})
    elif name == "seven.mat":
        save_mat73(path, {"dataset": matrix, "metadata/key": keys, "metadata/value": values})
    else:
        data, meta = ("dataset", "metadata") if name == "new.h5" else ("dataSet", "metaData")
        with h5py.File(path, "w") as file:
            file.update({data: matrix, f"{meta}/key": np.array(keys, "S"), f"{meta}/value": values})
            file.update({f"vmap/stimulus_id/{k + 1 + 0.005958}": np.bytes_(f"n{k}") for k in range(6)})
    data = load_bdpy(path, folder, stimulus_table=table if path.suffix == ".mat" else None)
    np.testing.assert_array_equal(np.concatenate([data.stimuli, data.test_stimuli]), images[np.array(labels[:7]) - 1])
    np.testing.assert_allclose(np.concatenate([data.responses, data.test_responses]), voxels[:7], rtol=1e-6)
    assert (data.rois.tolist(), data.groups.tolist()) == (["VC", "V1", "VC", "unlabelled"], [0, 0, 1, 2])
    assert data.voxel_info["voxel_x"].tolist() == [-3, 1, 0, 9]
    table.write_text("".join(f"{k + 1 + 0.005958}\tn{k}.png\n" for k in range(6)))
    np.testing.assert_array_equal(load_bdpy(path, folder, stimulus_table=table).stimuli[:], data.stimuli[:])
    with pytest.raises(InputError, match=r"no columns under 'V9'.*ROI_V1"):
        load_bdpy(path, folder, voxel_key="V9")


@pytest.mark.parametrize("name", ["vim1", "algonauts", "nsd"])
def test_a_missing_download_is_named(name, tmp_path, capsys):
    assert main(["fit", f"data={name}", f"data.folder={tmp_path}", f"out={Path(tmp_path, 'run')}"]) == 1
    assert "data.folder" in capsys.readouterr().err
