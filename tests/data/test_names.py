"""What has a name is matched by name. All responses are simulated."""

import nibabel
import numpy as np
import pandas as pd
import pytest

import brainenc
from brainenc import BrainencWarning, EncodingModel, InputError
from brainenc.data import Dataset, load_arrays
from brainenc.data.bids.naming import pair_with_runs
from brainenc.data.io.label_files import is_label_source
from brainenc.decoding import identify
from brainenc.features import Precomputed
from brainenc.heads import Ridge
from tests.writers import AFFINE, save_mgh, save_volume

IMAGES = [f"img{number}.png" for number in range(30)]
VOXELS = ["left", "middle", "right", "top"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def tables(rng):
    features = pd.DataFrame(rng.standard_normal((30, 3)), pd.Index(IMAGES, name="image"), ["size", "hue", "depth"])
    values = features.to_numpy() @ rng.standard_normal((3, 4)) + 0.1 * rng.standard_normal((30, 4))
    return features, pd.DataFrame(values, features.index, VOXELS)


def saved(table, name, **options):
    table.to_csv(name, **options)
    return name


def backwards(table):
    return table.iloc[::-1, ::-1]


def model():
    return EncodingModel(Precomputed(), Ridge(1))


def test_every_file_of_an_analysis_is_matched_by_rows_and_columns(tables):
    features, responses = tables
    errors = responses.abs()[20:]
    runs = pd.Series(np.arange(20) // 5, features.index[:20], name="run")
    regions = pd.Series(["V1", "V1", "V2", "V3"], pd.Index(VOXELS, name="name"), name="roi")
    data = load_arrays(
        saved(features[:20][::-1], "x.csv"),
        [saved(responses[:10], "a.csv"), saved(responses.iloc[10:20, ::-1], "b.csv")],
        test_stimuli=saved(backwards(features[20:]), "test_x.csv"),
        test_responses=saved(responses.iloc[20:, [1, 2, 3, 0]], "test_y.csv"),
        standard_errors=saved(backwards(errors), "errors.csv"),
        groups=saved(runs[::-1], "runs.csv"),
        rois=saved(regions[::-1], "rois.csv"),
    )
    for found, expected in (
        (data.stimuli[:], features[:20]),
        (data.responses, responses[:20]),
        (data.test_stimuli[:], features[20:]),
        (data.test_responses, responses[20:]),
        (data.standard_errors, errors),
    ):
        np.testing.assert_allclose(np.asarray(found), expected, rtol=1e-6)
    assert (data.groups.tolist(), data.rois.tolist()) == (runs.tolist(), regions.tolist())


def test_data_frames_are_matched_in_python_and_after_saving(tables):
    features, responses = tables
    expected = model().fit(features[:20].to_numpy(), responses[:20].to_numpy()).predict(features[20:].to_numpy())
    model().fit(features[:20][::-1], responses[:20]).save("model.h5")
    fitted = brainenc.load("model.h5")
    np.testing.assert_allclose(fitted.predict(features.iloc[20:, ::-1]), expected, atol=1e-9)
    assert identify(fitted, features[20:], backwards(responses[20:])).accuracy("variance_weighted") == 1

    data = Dataset(features[:20], responses[:20], backwards(features[20:]), responses.iloc[20:, ::-1])
    held_out = brainenc.analyse(model(), data).held_out
    np.testing.assert_allclose(held_out.predicted, expected, atol=1e-9)
    np.testing.assert_allclose(held_out.measured, responses[20:])


def test_runs_are_compared_voxel_by_name(tables):
    features, responses = tables
    runs = {
        name: brainenc.analyse(model(), Dataset(features, responses[columns]))
        for name, columns in (("a", VOXELS), ("b", VOXELS[::-1]))
    }
    scores = brainenc.compare(runs).scores
    np.testing.assert_allclose(scores["a"], scores["b"])


def test_names_that_do_not_match_are_told(tables):
    features, responses = tables
    fitted = model().fit(features, responses)
    with pytest.raises(InputError, match="no column named hue"):
        fitted.predict(features.rename(columns={"hue": "colour"}))
    with pytest.warns(BrainencWarning, match="further named columns.*mass"):
        np.testing.assert_array_equal(fitted.predict(features.assign(mass=1.0)), fitted.predict(features))
    with pytest.warns(BrainencWarning, match="taken in the order given"):
        fitted.predict(features.set_axis(["a", "b", "c"], axis=1))
    with pytest.raises(InputError, match=r"other\.png has no single match"):
        Dataset(features, responses.rename(index={"img3.png": "other.png"}))


def test_a_table_of_measurements_is_not_taken_for_object_counts(tables):
    features, _ = tables
    assert not is_label_source(saved(features, "features.csv"))
    assert is_label_source(saved((features > 0).astype(int), "counts.csv"))


def test_the_runs_of_a_trial_table_find_their_files(rng):
    responses, stimuli = rng.standard_normal((12, 3)), rng.standard_normal((12, 2))
    np.save("x.npy", stimuli)
    np.save("run-1.npy", responses[5:])
    np.save("run-2.npy", responses[:5])
    pd.DataFrame({"stimulus": range(12), "run": [2] * 5 + [1] * 7}).to_csv("trials.csv", index=False)
    data = load_arrays("x.npy", "run-*.npy", trials="trials.csv", detect_repeats=False)
    np.testing.assert_allclose(data.responses, responses)


def test_files_are_paired_with_runs_by_their_bids_names():
    runs = ["sub-01_task-a_run-01_bold.nii", "sub-01_task-a_run-02_bold.nii"]
    assert pair_with_runs(["task-a_run-2_events.tsv", "task-a_run-1_events.tsv"], runs, "events") == [1, 0]
    assert pair_with_runs(["task-a_events.tsv"], runs, "events") == [0, 0]
    assert pair_with_runs(["second.tsv", "first.tsv"], runs, "events") == [0, 1]
    with pytest.raises(InputError, match=r"no single file of events .*run-02"):
        pair_with_runs(["run-1_events.tsv", "run-3_events.tsv"], runs, "events")


@pytest.mark.parametrize("right_width", [4, 6])
def test_arrays_of_two_hemispheres_lie_side_by_side(rng, right_width):
    responses = rng.standard_normal((10, 4 + right_width))
    np.save("x.npy", rng.standard_normal((10, 2)))
    np.save("lh_betas.npy", responses[:, :4])
    np.save("rh_betas.npy", responses[:, 4:])
    data = load_arrays("x.npy", ["rh_betas.npy", "lh_betas.npy"])
    np.testing.assert_allclose(data.responses, responses)
    assert data.voxel_info["hemisphere"].tolist() == ["lh"] * 4 + ["rh"] * right_width


def test_a_list_of_roi_names_that_is_one_off(rng):
    np.savez("a.npz", x=rng.standard_normal((10, 2)), y=rng.standard_normal((10, 4)), rois=[0, 1, 2, 2])

    def rois(names):
        return load_arrays("a.npz:x", "a.npz:y", rois="a.npz:rois", roi_names=names).rois.tolist()

    assert rois(["other", "V1", "V2"]) == ["other", "V1", "V2", "V2"]
    with pytest.raises(InputError, match="code 2"):
        rois(["V1", "V2"])
    with pytest.warns(BrainencWarning, match="no code is left for V3"):
        rois(["background", "V1", "V2", "V3"])
    with pytest.warns(BrainencWarning, match="letter case"):
        rois(["other", "V1", "v1"])


def test_freesurfer_regions(rng, tmp_path):
    responses, codes = rng.standard_normal((10, 6)), np.array([0, 2, 1, 1, 0, 2])
    np.save("x.npy", rng.standard_normal((10, 2)))
    save_mgh("lh.betas.mgh", responses)
    nibabel.MGHImage(codes.astype(np.float32)[:, None, None], np.eye(4)).to_filename("lh.atlas.mgh")
    colours = np.array([[25, 5, 25, 0], [200, 0, 0, 0], [0, 200, 0, 0]])
    nibabel.freesurfer.write_annot("lh.atlas.annot", codes, colours, ["unknown", "V1", "V2"])
    (tmp_path / "atlas.ctab").write_text("# code name\n0 Unknown 0 0 0 0\n1 V1 200 0 0 0\n2 V2 0 200 0 0\n")
    for code in (1, 2):
        rows = "".join(f"{vertex} 0 0 0 0\n" for vertex in np.flatnonzero(codes == code))
        (tmp_path / f"lh.V{code}.label").write_text(f"#!ascii label\n2\n{rows}")
    for options in (
        {"rois": "lh.atlas.annot"},
        {"rois": "lh.V?.label"},
        {"rois": "lh.atlas.mgh", "roi_names": "atlas.ctab"},
    ):
        data = load_arrays("x.npy", "lh.betas.mgh", **options)
        assert data.rois.tolist() == ["V2", "V1", "V1", "V2"]
        np.testing.assert_allclose(data.responses, responses[:, codes > 0], rtol=1e-6)


def test_an_atlas_of_scaled_integers_and_a_mask_on_a_finer_grid(rng):
    volumes, codes = rng.standard_normal((3, 2, 2, 10)), rng.integers(0, 8, (3, 2, 2))
    np.save("x.npy", rng.standard_normal((10, 2)))
    save_volume("betas.nii", volumes)
    atlas = nibabel.Nifti1Image(codes.astype(np.float32), AFFINE)
    atlas.set_data_dtype(np.uint8)
    atlas.to_filename("atlas.nii")
    assert not np.array_equal(nibabel.load("atlas.nii").get_fdata(), codes)
    assert load_arrays("x.npy", "betas.nii", rois="atlas.nii").rois.tolist() == codes[codes > 0].astype(str).tolist()

    to_coarse = nibabel.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)
    save_volume("mask.nii", np.kron(codes > 3, np.ones((3, 3, 3))), AFFINE @ to_coarse)
    with pytest.raises(InputError, match=r"data\.resample=true"):
        load_arrays("x.npy", "betas.nii", mask="mask.nii")
    data = load_arrays("x.npy", "betas.nii", mask="mask.nii", resample=True)
    np.testing.assert_allclose(data.responses, volumes[codes > 3].T, rtol=1e-6)
