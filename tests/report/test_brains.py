from dataclasses import replace

import nibabel
import numpy as np
import pytest
from matplotlib import colormaps
from nilearn import datasets

import brainenc
from brainenc import BrainencWarning, EncodingModel, InputError
from brainenc.data import Dataset, Geometry
from brainenc.data.brain.anatomy import read_hemispheres
from brainenc.features import Concatenate, GaborPyramid, Pixels
from brainenc.heads import BandedRidge, Ridge, StackedRidge
from brainenc.report import Brain, BrainMap, brain_maps
from brainenc.report.brains import for_report
from brainenc.report.maps import comparison_maps, run_maps
from tests.writers import save_volume

SIDES = ("lh", "rh")


def painted(brain, is_shown):
    """Which pixels of each picture have a colour."""
    figure = brain.draw(BrainMap(np.where(is_shown, 1.0, np.nan), "", limits=(0, 1)))
    return [np.ptp(np.asarray(axes.images[0].get_array()), axis=2) > 0.2 for axes in figure.axes if axes.images]


@pytest.mark.parametrize("n_vertices", [2562, 40962])
def test_the_back_of_the_left_hemisphere_is_drawn_there(n_vertices):
    front = datasets.load_fsaverage()["pial"].parts["left"].coordinates[:n_vertices, 1]
    is_back = np.zeros(2 * n_vertices, bool)
    is_back[: len(front)] = front < -80
    (picture,) = painted(Brain(Geometry.whole("surface", (n_vertices,) * 2, hemispheres=SIDES)), is_back)
    left, right = np.array_split(picture, 2)
    assert not right.any()
    across = left.any(0).nonzero()[0] / left.shape[1]
    # The lateral view ends at the back, the posterior one follows, and the medial one starts at the back.
    assert across.min() > 0.2
    assert across[across < 0.7].max() < 0.55
    assert across[across > 0.7].min() > 0.9


@pytest.mark.slow
def test_cifti_vertices_and_parcels_find_their_columns():
    axes = nibabel.cifti2
    cortex = axes.BrainModelAxis.from_surface([5, 9, 700], 32492, "CortexRight")
    parcels = axes.ParcelsAxis.from_brain_models([("a", cortex[:1]), ("b", cortex[1:])])
    for axis, places, expected in ((cortex, [2, 0], [1, -1, 0]), (parcels, [1], [-1, 0, 0])):
        xml = axes.Cifti2Header.from_axes((axes.ScalarAxis([""]), axis)).to_xml().decode()
        (right,) = read_hemispheres(Geometry("cifti", (len(axis),), np.array(places), xml=xml))
        assert right.side == "rh"
        assert right.columns[[5, 9, 700]].tolist() == expected
        assert (right.columns >= 0).sum() == 2
        assert 0.3 < right.is_sulcus.mean() < 0.7


def test_a_given_mesh_must_fit(tmp_path):
    corners = np.vstack([np.eye(3), -np.eye(3)]) * [1, 2, 1]
    faces = np.array([[x, y, z] if (x + y + z) % 2 else [x, z, y] for x in (0, 3) for y in (1, 4) for z in (2, 5)])
    nibabel.freesurfer.write_geometry(mesh := tmp_path / "lh.inflated", corners, faces)
    geometry = Geometry.whole("surface", (6,), hemispheres=("lh",))
    (picture,) = painted(Brain(geometry, anatomy=mesh), np.arange(6) == 2)
    assert picture[: len(picture) // 2].any()
    assert not picture[len(picture) // 2 + 2 :].any()
    with pytest.raises(InputError, match="has 6 vertices, but the responses' lh has 7"):
        Brain(Geometry.whole("surface", (7,), hemispheres=("lh",)), anatomy=mesh)
    with pytest.raises(InputError, match="one mesh for each hemisphere"):
        Brain(Geometry.whole("surface", (6, 6), hemispheres=SIDES), anatomy=mesh)
    assert "No surface is known" in for_report(geometry, None, {"a": BrainMap(np.ones(6), "")})[1]["note"]


def test_slices_lie_on_the_anatomy_however_both_are_stored(tmp_path):
    flipped = np.array([[-4, 0, 0, 8], [0, 4, 0, 0], [0, 0, 4, 0], [0, 0, 0, 1]])
    geometry = Geometry.whole("volume", (5, 5, 1), affine=flipped, code=1)
    anatomy = np.zeros((9, 60, 60))  # stored as z, y, x
    anatomy[:, 24:29, 36:41] = 1  # x from 6 to 10, and y from -2 to 2: the first voxel
    turned = np.array([[0, 0, 1, -30], [0, 1, 0, -26], [1, 0, 0, -4], [0, 0, 0, 1.0]])
    file = save_volume(tmp_path / "t1.nii", anatomy, turned)
    brain = Brain(geometry, anatomy=file)
    (voxel,) = painted(brain, np.arange(25) == 0)
    is_bright = np.asarray(brain.draw(BrainMap(np.full(25, np.nan), "")).axes[0].images[0].get_array())[..., 0] > 0.5
    np.testing.assert_allclose(np.argwhere(voxel).mean(0), np.argwhere(is_bright).mean(0), atol=1)
    assert np.argwhere(voxel)[:, 1].min() > voxel.shape[1] / 2  # on the right
    with pytest.raises(InputError, match="most voxels lie outside"):
        Brain(geometry, anatomy=save_volume(tmp_path / "far.nii", anatomy, turned + 500 * np.eye(4, k=3)))
    with pytest.warns(BrainencWarning, match="without their anatomy"):
        assert for_report(replace(geometry, anatomy=("gone.nii",)), None, {"a": BrainMap(np.ones(25), "")})[0]


def test_colours_follow_the_values_and_regions_get_outlines():
    brain = Brain(Geometry.whole("volume", (3, 1, 1)), rois=["V1", "V1", "unlabelled"])
    axes = brain.draw(BrainMap([-90, 90, np.nan], "", colours="hsv", limits=(-180, 180))).axes[0]
    np.testing.assert_allclose(axes.images[0].get_array()[0, :2], colormaps["hsv"]([0.25, 0.75])[:, :3])
    edges = np.array(axes.collections[0].get_segments())
    assert len(edges) == 6
    assert edges[..., 0].max() == 1.5


@pytest.mark.parametrize("head", [StackedRidge, BandedRidge])
def test_maps_show_significant_voxels_with_their_best_features_and_model(head, rng):
    images = rng.random((150, 8, 8)).astype(np.float32)
    energy = GaborPyramid().fit(images)(images).detach().numpy()[:, 3]
    planted = np.c_[images[:, 2, 2] / images.std(), energy / energy.std(), np.zeros((150, 2))]
    data = Dataset(images, planted + 0.2 * rng.standard_normal((150, 4)), geometry=Geometry.whole("volume", (4, 1, 1)))
    models = {"both": (Concatenate(pixels=Pixels(), gabor=GaborPyramid()), head()), "pixels": (Pixels(), Ridge())}
    runs = {name: brainenc.analyse(EncodingModel(*parts), data, n_folds=3) for name, parts in models.items()}
    np.testing.assert_array_equal(run_maps(runs["both"])["best_layer"].values, [0, 1, np.nan, np.nan])
    unique = {"unique_pixels", "unique_gabor"} if head is BandedRidge else set()
    assert set(brain_maps(runs["both"])) == {"pearson_r", "best_layer"} | unique
    comparison = brainenc.compare(runs)
    difference = comparison_maps(comparison)["pixels_less_both"].values
    assert difference[1] < -0.5
    assert np.isnan(difference[2:]).all()
    assert list(brain_maps(comparison)) == ["pixels_less_both", "pixels_and_both"]
