import json
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from nilearn.interfaces.fmriprep import load_confounds_strategy

from brainenc import BrainencWarning, InputError
from brainenc.cli.main import main
from brainenc.data import find_bids_runs
from brainenc.data.bids.confounds import read_run_confounds
from tests.writers import save_volume

PREP = Path("raw/derivatives/fmriprep")
STEMS = [f"sub-01/ses-{day}/func/sub-01_ses-{day}_task-a_run-{run}" for day, run in ((1, 2), (1, 10), (2, 1))]
MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
N = 80


@pytest.fixture(autouse=True)
def folder(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, stem in enumerate(STEMS):
        for root in (PREP, Path("raw")):
            (root / stem).parent.mkdir(parents=True, exist_ok=True)
        bold = 100 + rng.standard_normal((3, 2, 2, N))
        bold[..., :2] += 50
        bold[..., 30] += 1000
        for space in ("T1w", "MNI_res-1", "MNI_res-2"):
            save_volume(f"{PREP / stem}_space-{space}_desc-preproc_bold.nii.gz", bold)
            save_volume(f"{PREP / stem}_space-{space}_desc-brain_mask.nii.gz", np.arange(12).reshape(3, 2, 2) != number)
        endings = ("", "_derivative1", "_power2", "_derivative1_power2")
        names = [name + ending for name in (*MOTION, "csf", "white_matter") for ending in endings]
        table = pd.DataFrame(rng.standard_normal((N, 34)), columns=[*names, "cosine00", "a_comp_cor_00"])
        table["framewise_displacement"] = np.r_[np.nan, np.where(np.arange(1, N) == 30, 0.9, 0.1)]
        table["std_dvars"] = np.where(np.arange(N) == 50, 2, 1)
        table[["non_steady_state_outlier00", "non_steady_state_outlier01"]] = np.eye(N, 2)
        table.to_csv(f"{PREP / stem}_desc-confounds_timeseries.tsv", sep="\t", index=False, na_rep="n/a")
        components = {"a_comp_cor_00": {"Mask": "combined", "Retained": True}}
        Path(f"{PREP / stem}_desc-confounds_timeseries.json").write_text(json.dumps(components))
    Path("raw/task-a_bold.json").write_text('{"RepetitionTime": 2}')
    Path("raw/task-a_events.tsv").write_text(
        "onset\tduration\ttrial_type\n" + "".join(f"{t}\t1\ts{t % 3}\n" for t in range(10, 140, 13))
    )
    Path(f"raw/{STEMS[1]}_events.tsv").write_text(Path("raw/task-a_events.tsv").read_text())


@pytest.mark.parametrize("start", ["raw", PREP])
def test_runs_are_found_in_order_with_inherited_events(start):
    found = find_bids_runs(start, 1, space="MNI:res-2")
    assert [run.name for run in found.runs] == ["ses-1_run-2", "ses-1_run-10", "ses-2_run-1"]
    assert [run.events.parent.name for run in found.runs] == ["raw", "func", "raw"]
    for run, stem in zip(found.runs, STEMS, strict=True):
        assert run.mask.name == f"{Path(stem).name}_space-MNI_res-2_desc-brain_mask.nii.gz"
        assert run.confounds.name.startswith(f"{Path(stem).name}_desc")
    assert len(find_bids_runs(start, "sub-01", "a", session=["ses-1"], space="T1w", exclude="run-02").runs) == 1


@pytest.mark.parametrize("start", ["raw", "raw/derivatives"])
def test_output_may_lie_in_derivatives_itself(start):
    (PREP / "sub-01").rename(PREP.parent / "sub-01")
    found = find_bids_runs(start, space="T1w")
    assert [run.events.parent.name for run in found.runs] == ["raw", "func", "raw"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "set space to one of MNI:res-1, MNI:res-2, T1w"),
        ({"space": "MNI"}, "set space to one of MNI:res-1, MNI:res-2$"),
        ({"subject": "02"}, "no subject 02; it has 01"),
        ({"task": "b"}, "no task b; it has a"),
        ({"session": 3}, "no session 3; it has 1, 2"),
        ({"exclude": "run-7"}, "they are ses-1_run-2, "),
        ({"aroma": True}, "strategy=ica_aroma needs"),
        ({"raw": "gone"}, "gone: no such folder"),
    ],
)
def test_a_wrong_or_open_choice_names_the_choices(keys, message):
    with pytest.raises(InputError, match=message):
        find_bids_runs("raw", **keys)


def test_a_damaged_description_is_told_of():
    Path("raw/dataset_description.json").write_text('{"Simulated": true}')
    assert find_bids_runs("raw", space="T1w").simulated
    Path("raw/dataset_description.json").write_text('{"Simulated": true,}')
    with pytest.warns(BrainencWarning, match="dataset_description.json is no valid JSON"):
        find_bids_runs("raw", space="T1w")


def test_missing_runs_and_content_are_named():
    file = Path(f"{PREP / STEMS[0]}_space-T1w_desc-preproc_bold.nii.gz")
    file.unlink()
    with pytest.warns(BrainencWarning, match="ses-1_run-2 .* has no file in the space T1w"):
        find_bids_runs("raw", space="T1w")
    file.symlink_to("annex")
    with pytest.raises(InputError, match="datalad get"):
        find_bids_runs("raw", space="T1w")


@pytest.mark.parametrize(
    ("strategy", "n_columns", "censored"), [("simple", 27, [30]), ("scrubbing", 33, [30, 50]), ("compcor", 26, [30])]
)
def test_strategies_are_those_of_nilearn(strategy, n_columns, censored):
    found = find_bids_runs("raw", space="T1w")
    ours = read_run_confounds(found, [N] * 3, strategy, 0.5)[2]
    theirs, _ = load_confounds_strategy(str(found.runs[2].bold[0]), strategy)
    np.testing.assert_allclose(ours.named, theirs[sorted(theirs.columns)])
    assert ours.named.shape[1] == n_columns
    assert np.flatnonzero(ours.is_dummy).tolist() == [0, 1]
    assert np.flatnonzero(ours.is_censored).tolist() == censored


def betas(*keys):
    return main(["betas", "bids=raw", "space=T1w", "hrf=canonical", "strategy=none", "out=b", "overwrite=true", *keys])


def amplitudes():
    return nibabel.load("b/maps/amplitudes.nii.gz").get_fdata().reshape(12, 3)


@pytest.mark.slow
def test_censored_volumes_play_no_part_and_masks_are_intersected(capsys):
    assert betas() == 0
    printed = capsys.readouterr()
    assert "Volumes are 2 s apart" in printed.out
    assert not printed.err
    assert np.isnan(amplitudes()[:3]).all()
    assert np.abs(amplitudes()[3:]).max() < 2
    assert betas("max_displacement=null", "glm.n_folds=null") == 0
    assert "run 1: 31; run 2: 31" in capsys.readouterr().err  # the spike is then found in the volumes themselves
    assert np.abs(amplitudes()[3:]).max() < 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["bold=x.nii"], "give one of them"),
        (["strategy=best"], "one of simple, scrubbing"),
        (["max_displacement=0.05"], "exclude=ses-1_run-2"),
        (["per=run"], "one of stimulus, trial"),
        ([f"raw={PREP}", "tr=2"], "no events file for ses-1_run-2"),
        (["anatomy=raw/task-a_events.tsv"], "must be one 3D image"),
        (["bids=null"], "space needs bids"),
    ],
)
def test_bad_input_gets_one_line(keys, message, capsys):
    assert betas(*keys) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.slow
def test_a_table_of_another_length_or_without_columns_is_named(capsys):
    file = f"{PREP / STEMS[1]}_desc-confounds_timeseries.tsv"
    table = pd.read_csv(file, sep="\t")
    faults = {
        "78 rows, but": table[2:],
        "not serve strategy=simple": table.drop(columns="rot_x"),
        "lacks values": table.assign(csf=table["csf"].where(table.index != 40)),
    }
    for message, changed in faults.items():
        changed.to_csv(file, sep="\t", index=False, na_rep="n/a")
        assert main(["inspect", "bids=raw", "space=T1w", "out=i"]) == 1
        error = capsys.readouterr().err
        assert file in error
        assert message in error


def test_a_strategy_that_cannot_serve_says_why():
    file = Path(f"{PREP / STEMS[0]}_desc-confounds_timeseries.tsv")
    pd.read_csv(file, sep="\t").assign(std_dvars=9).to_csv(file, sep="\t", index=False, na_rep="n/a")
    file.with_suffix(".json").unlink()
    found = find_bids_runs("raw", space="T1w")
    for strategy, message in {"scrubbing": "80 censored volumes", "compcor": "json, which is missing"}.items():
        with pytest.raises(InputError, match=message):
            read_run_confounds(found, [N] * 3, strategy, 0.5)


@pytest.mark.parametrize(("strategy", "is_told"), [("null", True), ("none", False), ("simple", False)])
def test_the_default_confounds_are_optional_and_the_report_says_so(strategy, is_told, capsys):
    assert betas("per=trial", f"strategy={strategy}") == 0
    assert ("simple, as far as each voxel shows them" in capsys.readouterr().out) == is_told


@pytest.mark.slow
def test_cifti_runs(rng):
    cortex = nibabel.cifti2.BrainModelAxis.from_surface(np.arange(5), 32492, "CortexLeft")
    for stem in STEMS:
        image = nibabel.Cifti2Image(rng.standard_normal((N, 5)), (nibabel.cifti2.SeriesAxis(0, 2, N), cortex))
        image.to_filename(f"{PREP / stem}_space-fsLR_den-91k_bold.dtseries.nii")
    assert betas("space=fsLR", "per=trial", "glm.denoise=false") == 0
    assert nibabel.load("b/maps/amplitudes.dscalar.nii").shape == (30, 5)
