"""fMRIPrep folders of every age, with simulated series: two real ones, and the names that the specification allows."""

import json
import re
import shutil
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pandas as pd
import pytest

from brainenc import BrainencWarning, InputError
from brainenc.bold import read_events
from brainenc.bold.run_files import run_timing
from brainenc.cli.main import main
from brainenc.data import find_bids_runs
from brainenc.data.bids.confounds import read_run_confounds
from brainenc.data.bids.runs import choose_voxels, open_runs
from brainenc.data.brain.recordings import Recording
from tests.bold.designs import draw_events, mean_r, raw, response, runs_of
from tests.writers import save_volume

PREP = Path("study/derivatives/fmriprep")
BOLD = "_space-T1w_desc-preproc_bold.nii.gz"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text if isinstance(text, str) else json.dumps(text))
    return path


def write_run(stem, series=None, ending=BOLD, tr=2, **sidecar):
    folder = Path(*re.findall(r"(?:sub|ses)-[^_]+", stem), "func")
    write(Path("study", folder, f"{stem}_bold.json"), {"RepetitionTime": tr, "SliceTiming": [0, 0.9, 1.8]})
    write(PREP / folder / f"{stem}{ending.replace('.nii.gz', '.json')}", {"RepetitionTime": tr} | sidecar)
    series = np.ones((30, 8)) if series is None else series
    return Path(save_volume(PREP / folder / f"{stem}{ending}", series.T.reshape(2, 2, -1, len(series)), tr=tr))


def names(**keys):
    return [run.name for run in find_bids_runs("study", **keys).runs]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "task", "tr", "start"), [("ds005165", "train", 1.75, 0), ("ds001499", "5000scenes", 2, 0.96)]
)
@pytest.mark.parametrize("artefacts", [0, 2])
def test_the_default_recovers_amplitudes_in_real_designs(study, task, tr, start, artefacts, real_data, rng):
    shutil.copytree(real_data(f"openneuro/{study}"), "study", copy_function=shutil.copyfile)
    for name in Path("study/IMAGES.txt").read_text().split():
        if name.startswith("derivatives") and re.search("preproc|brain_?mask|gii", name):
            save_volume("study/" + name, np.ones((4, 4, 2))) if "mask" in name else Path("study", name).touch()
    found = find_bids_runs("study", task=task, space="T1w")
    assert [len(run.bold) for run in find_bids_runs("study", task=task, space="fsnative").runs] == [2, 2]
    planted = {}
    for run in found.runs:
        events = read_events(run.events)
        events = events.where(events.is_stimulus)
        motion = pd.read_csv(run.confounds, sep="\t").filter(regex="^((trans|rot)_[xyz]|(Rot)?[XYZ])$").to_numpy()
        lags = start + tr * np.arange(len(motion))[:, None] - events.onsets
        amplitudes = [planted.setdefault(name, rng.normal(1, 0.7, 32)) for name in events.stimuli]
        jerks = np.diff(motion, axis=0, prepend=motion[:1])
        traces = jerks / jerks.std(0) @ rng.standard_normal((6, 32)) / 2.5
        series = response(lags, np.median(events.durations)) @ amplitudes + artefacts * traces
        save_volume(run.bold[0], (1000 + 10 * series + rng.normal(0, 6, series.shape)).T.reshape(4, 4, 2, -1), tr=tr)
        assert run.mask is not None

    def recovered(*keys):
        assert main(["betas", "bids=study", f"task={task}", "space=T1w", "out=b", "overwrite=true", *keys]) == 0
        with h5py.File("b/betas.h5") as file:
            table = pd.DataFrame(file["amplitudes"][()], file["stimuli"].asstr()[()]).dropna()
        table = table[table.index.isin(planted)]
        return mean_r(table.to_numpy(), np.array([planted[name] for name in table.index]))

    r = recovered()
    assert json.loads(Path("b/metrics.json").read_text())["method"] == "trials"
    assert r > 0.7
    assert r > recovered("hrf=canonical", "strategy=none" if artefacts else "strategy=simple") + 0.03


def test_labels_are_whole_and_tasks_may_be_several():
    for stem in ("task-a_run-1", "task-a_acq-fast_run-1", "task-a+b_run-01", "task-c_run-1"):
        write_run(f"sub-01_{stem}")
    table = write(PREP / "sub-01/func/sub-01_task-a_run-001_desc-confounds_timeseries.tsv", "csf\n1")
    runs = find_bids_runs("study", task="a").runs
    assert {run.name: run.confounds and run.confounds.name for run in runs} == {
        "run-1": table.name,
        "acq-fast_run-1": None,
    }
    assert names(task="a+b") == ["run-01"]
    assert names(task=["a+b", "c"]) == ["task-a+b_run-01", "task-c_run-1"]
    assert names(task=["a", "c"], exclude="task-a") == ["task-c_run-1"]


def test_a_lone_echo_is_the_run_and_several_are_not():
    write_run("sub-01_task-a_run-1")
    write_run("sub-01_task-a_run-2_echo-2")
    for run in (1, 3):
        for echo in (1, 2):
            write_run(f"sub-01_task-a_run-{run}_echo-{echo}", ending="_desc-preproc_bold.nii.gz")
    with pytest.warns(BrainencWarning, match="run-3 .* single echoes"):
        assert names() == ["run-1", "run-2"]


def test_minimal_output_names_the_level():
    write(PREP / "sub-01/ses-1/func/sub-01_ses-1_task-a_desc-hmc_boldref.nii.gz", "")
    for folder in ("study", PREP):
        with pytest.raises(InputError, match="--level full"):
            find_bids_runs(folder)


def test_each_session_gets_its_own_anatomy():
    for day in (1, 2):
        write_run(f"sub-01_ses-{day}_task-a")
        write(PREP / f"sub-01/ses-{day}/anat/sub-01_ses-{day}_desc-preproc_T1w.nii.gz", "")
    assert [find_bids_runs("study", session=day).anatomy[0].name[7:12] for day in (1, 2)] == ["ses-1", "ses-2"]
    with pytest.warns(BrainencWarning, match="each have an anatomy"):
        find_bids_runs("study")


def test_a_failed_mask_is_named_and_costs_no_voxel():
    for run, size in ((1, 8), (2, 2), (3, 7)):
        image = write_run(f"sub-01_task-a_run-{run}")
        save_volume(str(image).replace("preproc_bold", "brain_mask"), np.arange(8).reshape(2, 2, 2) < size)
    found = find_bids_runs("study")
    with pytest.warns(BrainencWarning, match="run-2.*mask.* covers 29%"):
        assert choose_voxels(found, open_runs(found)).columns.tolist() == list(range(7))


@pytest.mark.parametrize(
    ("version", "sidecar", "methods", "start"),
    [
        ("24.1.1", {"StartTime": 0.5}, None, 0.5),
        ("24.1.1", {}, None, 0),
        ("20.2.5", {"SliceTimingCorrected": True}, None, 0.9),
        ("20.2.1", {"SliceTimingCorrected": False}, None, 0),
        ("20.2.1", {}, "BOLD runs were slice-time\ncorrected using 3dTshift", 0.9),
        ("1.5.8", {}, "Head-motion parameters were estimated", 0),
        ("1.5.8", {}, None, None),
    ],
)
def test_every_fmriprep_gives_its_start_time_on_both_routes(version, sidecar, methods, start):
    image = write_run("sub-01_task-a", **sidecar)
    write(PREP / "dataset_description.json", {"PipelineDescription": {"Name": "fMRIPrep", "Version": version}})
    if methods:
        write(PREP / "logs/CITATION.md", methods)
    for recording in (open_runs(find_bids_runs("study")), Recording.open(image)):
        if start is None:
            with pytest.warns(BrainencWarning, match="--ignore slicetiming"):
                assert run_timing(recording, None, None).reference_time == 0.9
        else:
            assert run_timing(recording, None, None).reference_time == start


def test_a_header_gives_the_start_time():
    image = nibabel.load(save_volume("plain.nii", np.ones((2, 2, 2, 9)), tr=2))
    image.header["toffset"] = 0.75
    nibabel.save(image, "shifted.nii")
    assert run_timing(Recording.open("shifted.nii"), None, None).reference_time == 0.75


def test_runs_keep_their_own_repetition_and_start_times(rng, no_report):
    planted = rng.uniform(0.5, 3, (12, 8))
    for run, (shown, tr, start) in enumerate(zip(draw_events(rng, 12, 6), (2, 1.5, 2), (1, 0.7, 0), strict=True)):
        (series,) = raw(runs_of(rng, [shown], planted, times=start + np.arange(0, 270, tr)))
        write_run(f"sub-01_task-a_run-{run}", series, tr=tr, StartTime=start)
        rows = "".join(f"{onset}\t1\t{name}\n" for onset, name in zip(shown.onsets, shown.stimuli, strict=True))
        write(Path(f"study/sub-01/func/sub-01_task-a_run-{run}_events.tsv"), "onset\tduration\tstim_file\n" + rows)
    assert main(["betas", "bids=study", "hrf=canonical", "out=b"]) == 0
    with h5py.File("b/betas.h5") as file:
        np.testing.assert_allclose(file["amplitudes"], planted, atol=0.1)


def test_an_unfetched_sidecar_is_called_that():
    sidecar = Path(str(write_run("sub-01_task-a", StartTime=1)).replace(".nii.gz", ".json"))
    sidecar.write_text("/annex/objects/MD5E-s80--0.json\n")
    with pytest.raises(InputError, match="json is only a pointer"):
        open_runs(find_bids_runs("study"))
    sidecar.unlink()
    sidecar.symlink_to("../.git/annex/objects/gone")
    with pytest.raises(InputError, match="json is a link"):
        open_runs(find_bids_runs("study"))


@pytest.mark.parametrize("form", [{}, {"index": True}, {"sep": ";", "decimal": ","}, {"encoding": "utf-16"}])
def test_early_and_edited_confounds_give_the_same_regressors(form, rng):
    motion, tissues = rng.standard_normal((60, 6)), rng.standard_normal((60, 2))
    moved = np.where(np.isin(np.arange(60), (20, 24, 57)), 0.7, 0.1)
    table = pd.DataFrame(np.c_[motion, tissues], columns=["X", "Y", "Z", "RotX", "RotY", "RotZ", "CSF", "WhiteMatter"])
    table = table.assign(FramewiseDisplacement=moved, stdDVARS=1.0, NonSteadyStateOutlier00=np.eye(60)[0])
    write_run("sub-01_task-objectsvsfaces", ending="_bold_space-T1w_preproc.nii.gz")
    file = PREP / "sub-01/func/sub-01_task-objectsvsfaces_bold_confounds.tsv"
    table.to_csv(file, **{"sep": "\t", "index": False} | form)
    found = find_bids_runs("study")
    (simple,) = read_run_confounds(found, [60], "simple", 0.5)
    change = np.diff(motion, axis=0)
    expected = np.c_[motion[1:], motion[1:] ** 2, change, change**2, tissues[1:]]
    np.testing.assert_allclose(np.sort(simple.named[1:]), np.sort(expected - expected.mean(0)), atol=1e-12)
    assert np.flatnonzero(simple.is_left_out).tolist() == [0, 20, 24, 57]
    for limit, censored in ((0.5, [20, 21, 22, 23, 24, 57, 58, 59]), (0.9, [])):
        assert np.flatnonzero(read_run_confounds(found, [60], "scrubbing", limit)[0].is_censored).tolist() == censored
    table.assign(FramewiseDisplacement=np.nan).to_csv(file, **{"sep": "\t", "index": False} | form)
    with pytest.raises(InputError, match="no values of framewise_displacement"):
        read_run_confounds(found, [60], "simple", 0.5)
