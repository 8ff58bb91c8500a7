import json
from dataclasses import replace

import nibabel
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import brainenc
from brainenc import BrainencWarning, EncodingModel, InputError
from brainenc.analysis.groups.maps import corrected_p_values
from brainenc.analysis.groups.methods import merged_texts
from brainenc.cli.main import main
from brainenc.data import Dataset, Geometry
from brainenc.evaluation.subjects import holm_p_values, prevalence
from brainenc.features import Precomputed
from brainenc.heads import Ridge

ROIS = np.repeat(["V1", "V2"], 6)


def subject_runs(rng, features, lead=1.0, rois=ROIS, **more):
    """Simulated voxels that follow the first half of the features `lead` times as strongly as the second."""
    weights = rng.standard_normal((8, len(rois))) * np.repeat([lead, 1], 4)[:, None]
    responses = features @ weights + rng.uniform(1, 2) * rng.standard_normal((len(features), len(rois)))
    runs = {}
    for name, x in {"first": features[:, :4], "second": features[:, 4:]}.items():
        dataset = Dataset(x[:80], responses[:80], x[80:], responses[80:], rois=rois, simulated=True, **more)
        runs[name] = brainenc.analyse(EncodingModel(Precomputed(), Ridge()), dataset)
    return runs


def by_model(subjects):
    return {name: [runs[name] for runs in subjects] for name in subjects[0]}


@pytest.fixture(scope="module")
def subjects():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((200, 8))
    geometry = Geometry("volume", (3, 3, 2), np.arange(12), np.eye(4), 4)
    return [subject_runs(rng, features, 3, geometry=geometry.at(np.arange(12) + (number > 2))) for number in range(6)]


def test_with_own_stimuli_the_test_is_the_paired_t_test(rng):
    subjects = [subject_runs(rng, rng.standard_normal((160, 8)), 2) for _ in range(5)]
    found = brainenc.group(by_model(subjects))
    second, first = ([runs[name].voxels["pearson_r"][6:].mean() for runs in subjects] for name in ("second", "first"))
    expected = stats.ttest_rel(second, first)
    assert [row["roi"] for row in found.pairs] == ["all", "V1", "V2"]
    row = found.pairs[2]
    assert (row["run"], row["rival"], row["sample"]) == ("second", "first", "subjects")
    assert [row["p_value"], row["low"], row["high"]] == pytest.approx(
        [expected.pvalue, *expected.confidence_interval()]
    )
    values = found.to_pandas("subjects").query("roi == 'V2' and model == 'first'")
    np.testing.assert_allclose(values.pearson_r, first)


def test_a_planted_lead_is_found_in_the_group_and_in_each_subject(subjects):
    found = brainenc.group(by_model(subjects))
    row = found.pairs[0]
    assert row["high"] < 0
    assert row["p_value"] <= row["p_corrected"] < 0.01
    assert (row["n_significant"], row["n_higher"], row["sample"]) == (6, 0, "subjects and stimuli")
    assert "6 subjects" in found.methods
    assert "(Holm, 1979)" in found.methods


def test_under_drift_there_is_no_test_and_no_prevalence(subjects):
    def drifting(run):
        return replace(run, held_out=replace(run.held_out, follows_neighbours=True))

    runs = {name: [drifting(run) for run in of_model] for name, of_model in by_model(subjects).items()}
    with pytest.warns(BrainencWarning, match="no valid test"):
        row = brainenc.group(runs, shared_space=False).pairs[0]
    assert np.isnan([row["p_value"], row["prevalence"], row["prevalence_low"]]).all()


def test_runs_are_paired_by_their_responses_in_any_order(subjects):
    runs = by_model(subjects)
    turned = brainenc.group(runs | {"second": runs["second"][::-1]})
    assert turned.pairs[0]["p_value"] == pytest.approx(brainenc.group(runs).pairs[0]["p_value"])


def test_subjects_may_differ_in_voxels_and_regions_and_lack_a_run(subjects, rng):
    other = subject_runs(rng, rng.standard_normal((150, 8)), rois=np.repeat(["V1", "FFA"], 4))
    runs = by_model([*subjects[:3], other])
    runs["second"][1] = None
    with pytest.warns(BrainencWarning, match="missing.*second of subject 2"):
        found = brainenc.group(runs)
    assert {row["roi"]: row["n_subjects"] for row in found.pairs} == {"all": 3, "FFA": 1, "V1": 3, "V2": 2}
    assert [np.isnan(row["p_corrected"]) for row in found.pairs] == [False, True, False, True]
    assert "not known for subject 4" in found.summary["no_maps"]


def test_two_subjects_get_no_test(subjects):
    with pytest.warns(BrainencWarning, match="2 subjects are too few"):
        found = brainenc.group(by_model(subjects[:2]))
    assert np.isnan([found.pairs[0][key] for key in ("p_value", "low", "standard_error")]).all()
    assert found.pairs[0]["n_significant"] == 2
    assert "too few" in repr(found)


def test_mistakes_are_named(subjects):
    runs = by_model(subjects)
    with pytest.raises(InputError, match="both of the model first and the subject"):
        brainenc.group({"first": runs["first"][:1] * 3})
    with pytest.raises(InputError, match="scored on 6 different sets"):
        brainenc.group({"first": runs["first"][:3], "second": runs["second"][3:]})
    with pytest.raises(InputError, match="same responses"):
        brainenc.group({"first": {"a": runs["first"][0], "b": runs["first"][0]}})
    with pytest.raises(InputError, match="needs a noise ceiling"):
        brainenc.group(runs, score="normalised_r")
    with pytest.raises(InputError, match="names no run folder"):
        brainenc.group("nowhere/*")


@pytest.mark.parametrize("layout", ["{model}/{subject}", "{subject}/{model}", "{subject}_{model}"])
def test_the_command_tells_subjects_from_models_by_their_folders(layout, subjects, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    for subject, runs in zip(("anna", "ben", "cem"), subjects, strict=False):
        for model, results in runs.items():
            results.save("runs/" + layout.format(model=model, subject=subject))
    assert main(["group", "runs=runs/" + "/".join("*" * len(layout.split("/"))), "out=group"]) == 0
    metrics = json.loads((tmp_path / "group/metrics.json").read_text())
    assert (metrics["subjects"], list(metrics["models"])) == (["anna", "ben", "cem"], ["first", "second"])
    expected = brainenc.group(by_model(subjects[:3])).pairs[0]["p_value"]
    assert pd.read_csv("group/pairs.tsv", sep="\t").p_value[0] == pytest.approx(expected, 1e-5)
    assert brainenc.open_result("group").pairs[0]["p_value"] == pytest.approx(expected)
    assert "@article{holm1979" in (tmp_path / "group/references.bib").read_text()


def test_maps_hold_each_places_mean_and_count(subjects, tmp_path):
    folder = brainenc.group(by_model(subjects), n_permutations=200).save(tmp_path / "group")
    mean, count, p = (
        nibabel.load(folder / f"maps/{name}.nii.gz").get_fdata().ravel()
        for name in ("mean_first", "n_subjects_first", "p_corrected_second_less_first")
    )
    assert count[:13].tolist() == [3, *[6] * 11, 3]
    at_place_5 = [runs["first"].voxels["pearson_r"][5 - (number > 2)] for number, runs in enumerate(subjects)]
    assert mean[5] == pytest.approx(np.mean(at_place_5), 1e-5)
    assert np.isfinite(p).tolist() == (count == 6).tolist()


def test_volumes_of_unknown_place_get_maps_only_on_request(subjects):
    runs = {"first": [replace(run, geometry=replace(run.geometry, affine=None)) for run in by_model(subjects)["first"]]}
    assert brainenc.group(runs).maps is None
    assert "mean_first" in brainenc.group(runs, shared_space=True).maps.columns


def test_the_permutation_test_is_that_of_all_sign_flips(rng):
    differences = rng.standard_normal((8, 30)) + np.linspace(0, 3, 30)
    signs = 1 - 2 * (np.arange(256)[:, None] >> np.arange(8) & 1)
    t = np.abs(stats.ttest_1samp(signs[:, :, None] * differences, 0, axis=1).statistic)
    expected = (t.max(1)[:, None] >= t[0] - 1e-9).mean(0)
    test, p_values = corrected_p_values(differences, 2000, 0)
    assert test == "permutation"
    np.testing.assert_allclose(p_values, expected, atol=0.035)
    assert (p_values < 0.05).sum() > 5


def test_holms_correction():
    np.testing.assert_allclose(holm_p_values(np.array([0.04, np.nan, 0.01, 0.03])), [0.06, np.nan, 0.03, 0.06])


def test_prevalence_is_that_of_the_posterior():
    def mass(below):
        return integrate.quad(lambda share: stats.binom.pmf(3, 4, share + (1 - share) * 0.05), 0, below)[0]

    assert prevalence(0, 3) == (0, 0)
    likeliest, lowest = prevalence(3, 4)
    assert (likeliest, mass(lowest) / mass(1)) == pytest.approx((0.7 / 0.95, 0.05))


def test_the_subjects_sentences_are_joined():
    texts = ["It had 1,200 voxels [@kay2008]. Runs were z-scored.", "It had 90 voxels [@kay2008]."]
    assert merged_texts(texts) == "It had 90 to 1,200 voxels [@kay2008]. Runs were z-scored (in 1 of 2 fits)."
