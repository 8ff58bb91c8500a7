import h5py
import nibabel
import numpy as np
import pytest
from nibabel import cifti2, gifti

from brainenc import BrainencWarning, InputError
from brainenc.data import Geometry, load_arrays
from tests.writers import AFFINE, save_mat73, save_mgh, save_volume

N = 7


@pytest.fixture(autouse=True)
def stimuli(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("s.npy", rng.uniform(size=(N, 2, 3)))


@pytest.fixture
def volumes(rng):
    return rng.integers(1, 999, (4, 5, 3, N)).astype(np.float32)


@pytest.fixture
def atlas(rng):
    return rng.integers(-1, 3, (4, 5, 3))


def save_gifti(path, rows, structure=None, names=None):
    image = gifti.GiftiImage(
        darrays=[gifti.GiftiDataArray(row.astype(np.int32 if names else np.float32)) for row in rows]
    )
    image.meta.update({"AnatomicalStructurePrimary": structure} if structure else {})
    for code, name in enumerate(names or []):
        image.labeltable.labels.append(label := gifti.GiftiLabel(code))
        label.label = name
    image.to_filename(path)
    return path


def scaled_integers(path, values):
    image = nibabel.Nifti1Image((2 * values - 10).astype(np.int16), AFFINE)
    image.header.set_slope_inter(0.5, 5)
    image.to_filename(path)


def glmsingle_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["R2"], file["betasmd"], file["pcvoxels"] = values[..., 0], values, h5py.Empty("f")


VOLUME_WRITERS = {
    "b.nii": save_volume,
    "b.nii.gz": scaled_integers,
    "b.mgz": lambda path, values: nibabel.MGHImage(values, AFFINE).to_filename(path),
    "b.npy": lambda path, values: np.save(path, {"R2": values[..., 0], "betasmd": values, "pcnum": 3, "x": [None]}),
    "b.hdf5": glmsingle_hdf5,
    "b.mat": lambda path, values: save_mat73(path, {"R2": values[..., 0], "modelmd": values}),
}


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("name", VOLUME_WRITERS)
def test_volumes_are_read_inside_an_atlas_and_written_back(volumes, atlas, name, monkeypatch):
    monkeypatch.setattr("brainenc.core.memory.BUDGET", 2000)
    VOLUME_WRITERS[name](name, volumes)
    data = load_arrays("s.npy", name, rois=save_volume("atlas.nii.gz", atlas), roi_names={1: "V1", 2: "V2"})
    np.testing.assert_array_equal(data.responses.T, volumes[atlas > 0])
    assert data.rois.tolist() == [f"V{code}" for code in atlas[atlas > 0]]
    (path,) = data.geometry.write_map("maps", "first", data.responses[0])
    written = nibabel.load(path)
    np.testing.assert_allclose(written.affine, AFFINE, atol=1e-5)
    np.testing.assert_array_equal(written.get_fdata(), np.where(atlas > 0, volumes[..., 0], np.nan))


def test_a_mask_stored_another_way_round_is_turned_and_a_shifted_one_refused(volumes, atlas):
    betas, mask = save_volume("b.nii", volumes), nibabel.load(save_volume("m.nii", atlas))
    mask.as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename("turned.nii")
    data = load_arrays("s.npy", betas, mask="turned.nii", rois=save_volume("a.nii", atlas == 2))
    np.testing.assert_array_equal(data.responses.T, volumes[atlas > 0])
    assert data.rois.tolist() == np.where(atlas[atlas > 0] == 2, "1", "unlabelled").tolist()
    for options, message in (
        ({"mask": save_volume("shifted.nii", atlas, AFFINE + np.eye(4, k=3))}, "lie differently"),
        ({"mask": save_volume("small.nii", atlas[1:])}, "3 x 5 x 3.*4 x 5 x 3"),
        ({"mask": save_volume("empty.nii", 0 * atlas)}, "no value above 0"),
        ({"rois": save_volume("smooth.nii", atlas / 3)}, "fractions"),
        ({"mask": betas}, "holds 7 maps"),
        ({"test_stimuli": "s.npy", "test_responses": save_volume("t.nii", volumes, 2 * AFFINE)}, "where they lie"),
    ):
        with pytest.raises(InputError, match=message):
            load_arrays("s.npy", betas, **options)


def test_runs_follow_in_natural_order_and_the_background_is_dropped(volumes, atlas):
    volumes[atlas < 1] = 0
    for run, part in zip((1, 2, 10), np.split(volumes, [3, 4], 3), strict=True):
        save_volume(f"[a] run{run}.nii.gz", part.squeeze())
    np.testing.assert_array_equal(load_arrays("s.npy", "[a] run*.nii.gz").responses.T, volumes[atlas > 0])


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_matrix_of_a_masks_voxels_gets_its_geometry(volumes, atlas, order):
    mask = save_volume("m.nii", atlas)
    flat = volumes.reshape(-1, N, order=order)
    np.save("whole.npy", {"betasmd": flat[:, None, None]})
    np.save("masked.npy", flat[atlas.ravel(order) > 0].T)
    for source in ("whole.npy", "masked.npy"):
        data = load_arrays("s.npy", source, rois=mask, voxel_order=order)
        i, j, k = data.geometry.columns().values()
        np.testing.assert_array_equal(data.responses.T, volumes[i, j, k])
        assert data.rois.tolist() == atlas[i, j, k].astype(str).tolist()
    with pytest.warns(BrainencWarning, match="voxel_order"):
        load_arrays("s.npy", "masked.npy", mask=mask)


@pytest.mark.parametrize("kind", ["gifti", "mgh"])
def test_hemispheres_lie_side_by_side_whatever_their_order(rng, kind):
    left, right = rng.standard_normal((N, 5), np.float32), rng.standard_normal((N, 4), np.float32)
    files = [save_mgh("rh.b.mgh", right), save_mgh("lh.b.mgh", left)]
    if kind == "gifti":
        files = [save_gifti("a.func.gii", right, "CortexRight"), save_gifti("b_hemi-L_x.func.gii", left)]
    atlas = [
        save_gifti("lh.a.label.gii", np.array([[0, 1, 1, 0, 2]]), names=["???", "V1", "V2"]),
        save_gifti("rh.a.label.gii", np.array([[1, 0, 0, 2]]), names=["???", "V2", "MT"]),
    ]
    data = load_arrays("s.npy", files, rois=atlas)
    np.testing.assert_array_equal(data.responses, np.hstack([left[:, [1, 2, 4]], right[:, [0, 3]]]))
    assert data.rois.tolist() == ["V1", "V1", "V2", "V2", "MT"]
    _, path = data.geometry.write_map(".", "m", np.arange(5))
    assert (path.name, nibabel.load(path).meta["AnatomicalStructurePrimary"]) == ("rh.m.func.gii", "CortexRight")
    np.testing.assert_array_equal(nibabel.load(path).agg_data(), [3, np.nan, np.nan, 4])


def test_cifti_with_an_atlas_of_the_cortex_alone(rng):
    cortex = cifti2.BrainModelAxis.from_surface([0, 2, 3, 5], 6, "CortexLeft")
    axis = cortex + cifti2.BrainModelAxis.from_mask(np.ones((1, 2, 1)), "ThalamusLeft", AFFINE)
    values = rng.standard_normal((N, 6), np.float32)
    cifti2.Cifti2Image(values, (cifti2.SeriesAxis(0, 2, N), axis)).to_filename("b.dtseries.nii")
    labels = cifti2.LabelAxis(["a"], {code: (name, (0, 0, 0, 1)) for code, name in enumerate(["???", "V1", "V2"])})
    every_vertex = cifti2.BrainModelAxis.from_surface(np.arange(6), 6, "CortexLeft")
    cifti2.Cifti2Image(np.array([[2, 1, 0, 1, 1, 2]], np.float32), (labels, every_vertex)).to_filename("a.dlabel.nii")
    data = load_arrays("s.npy", "b.dtseries.nii", rois="a.dlabel.nii")
    np.testing.assert_array_equal(data.responses, values[:, [0, 2, 3]])
    assert data.rois.tolist() == ["V2", "V1", "V2"]
    written = nibabel.load(*data.geometry.write_map(".", "m", [7, 8, 9]))
    assert written.header.get_axis(1) == axis
    np.testing.assert_array_equal(written.get_fdata(), [[7, np.nan, 8, 9, np.nan, np.nan]])


def test_names_from_a_table_and_a_geometry_from_a_file(volumes, atlas, tmp_path):
    (tmp_path / "dseg.tsv").write_text("index\tname\n2\tV2\n1\tV1\n")
    data = load_arrays("s.npy", save_volume("b.nii", volumes), rois=save_volume("a.nii", atlas), roi_names="dseg.tsv")
    assert data.rois.tolist() == [f"V{code}" for code in atlas[atlas > 0]]
    with h5py.File("g.h5", "w") as file:
        file.update({name: str(own) if name == "description" else own for name, own in data.geometry.arrays().items()})
        restored = Geometry.restore(file)
    assert restored.matches(data.geometry)
    np.testing.assert_array_equal(restored.places, np.flatnonzero(atlas > 0))
