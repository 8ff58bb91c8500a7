"""`brainenc finetune` on simulated voxels."""

import csv
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import brainenc
from brainenc.cli.main import main
from brainenc.features import GaborPyramid
from tests.planted import crops, plant

DATA = ["data=arrays", "data.simulated=true", "data.stimuli=s.npy"]
TRAINING = [*DATA, "data.responses=r.npy"]
TEST_SET = ["data.test_stimuli=ts.npy", "data.test_responses=tr.npy"]
FINETUNE = ["finetune", "trainer.max_steps=4"]


@pytest.fixture(autouse=True)
def files(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    images = crops(190, 12, rng)
    data = plant(GaborPyramid(bandwidth=1.8, exponent=0.5).fit(images), images, 60, np.full(60, 0.7), rng)
    arrays = {"s": data.images, "ts": data.test_images, "r": data.responses, "tr": data.test_responses}
    for name, array in (arrays | {"r2": data.responses[:, :25], "tr2": data.test_responses[:, :25]}).items():
        np.save(name, array)


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text(), parse_constant=pytest.fail)


def mean_r(summaries):
    return summaries["overall"]["pearson_r"]["mean"]


@pytest.mark.slow
@pytest.mark.parametrize("held_out", [TEST_SET, pytest.param(["evaluation.n_folds=3"], marks=pytest.mark.slow)])
def test_before_is_the_plain_fit_and_after_is_better(held_out, capsys):
    assert main(["fit", *TRAINING, *held_out, "out=plain"]) == 0
    assert main([*FINETUNE, *TRAINING, *held_out, "out=tuned"]) == 0
    tuned = metrics("tuned")
    assert tuned["finetuning"]["before"]["overall"] == metrics("plain")["overall"]
    assert mean_r(tuned) > mean_r(metrics("plain")) + 0.01
    assert f"{mean_r(metrics('plain')):.3f} → {mean_r(tuned):.3f}" in capsys.readouterr().out
    assert Path("tuned/logs/version_0/metrics.csv").exists()
    with open("tuned/voxels.tsv") as file:
        before = [float(row["pearson_r_before"]) for row in csv.DictReader(file, delimiter="\t")]
    assert np.mean(before) == pytest.approx(mean_r(metrics("plain")))
    report = Path("tuned/report.html").read_text()
    assert all(text in report for text in ("before and after fine-tuning", "validation gain", "bandwidth_offset"))


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_the_test_set_plays_no_part_and_tuned_features_can_be_reused(capsys):
    assert main([*FINETUNE, *TRAINING, *TEST_SET, "out=a"]) == 0
    np.save("tr.npy", -np.load("tr.npy"))
    assert main([*FINETUNE, *TRAINING, *TEST_SET, "out=b", "trainer.logger=null", "trainer.checkpoints=null"]) == 0
    assert not any(path.is_dir() for path in Path("b").iterdir())
    assert main(["fit", *TRAINING, "features=saved", "features.path=a", "out=c"]) == 0
    assert "fine-tuned on 130 of the scored stimuli" in capsys.readouterr().err
    first, *others = (brainenc.load(folder).predict(np.load("ts.npy")) for folder in "abc")
    assert all(torch.equal(first, other) for other in others)


@pytest.mark.slow
@pytest.mark.parametrize(
    "held_out",
    [
        ["data.test_stimuli=ts.npy", "+subjects.a.test_responses=tr.npy", "+subjects.b.test_responses=tr2.npy"],
        ["evaluation.n_folds=2"],
    ],
)
@pytest.mark.usefixtures("no_report")
def test_subjects_get_a_run_folder_each(held_out):
    subjects = ["+subjects.a.responses=r.npy", "+subjects.b.responses=r2.npy"]
    assert main([*FINETUNE, *DATA, *subjects, *held_out, "out=run"]) == 0
    a, b = brainenc.load("run/a"), brainenc.load("run/b")
    assert (a.head.n_voxels, b.head.n_voxels) == (60, 25)
    assert a.features.bandwidth_offset.any()
    assert torch.equal(a.features.bandwidth_offset, b.features.bandwidth_offset)


@pytest.mark.slow
@pytest.mark.paints
def test_a_concatenation_and_a_lightning_callback_come_from_the_config():
    callback = "trainer.callbacks=[{_target_:lightning.pytorch.callbacks.ModelCheckpoint,dirpath:own}]"
    parts = ["features=concatenate", "+features@features.third=gabor", "features.third.output=linear"]
    assert main([*FINETUNE, *TRAINING, *TEST_SET, *parts, callback, "finetune.freeze=[third]", "out=run"]) == 0
    assert list(brainenc.load("run").features.parts) == ["first", "second", "third"]
    assert list(Path("own").glob("*.ckpt"))


@pytest.mark.slow
def test_real_fmri_comes_to_no_harm(real_data, capsys):
    real_data("miyawaki/V1_mean_figure.mat")
    assert main(["finetune", "data=miyawaki", "out=run"]) == 0
    assert "kept the starting model" in capsys.readouterr().err
    assert metrics("run")["overall"] == metrics("run")["finetuning"]["before"]["overall"]


KILLED_RUN = """
import os, sys
import brainenc.training.loop as loop
from brainenc.cli.main import main
loop.CHECKPOINT_SECONDS = 0
loop._Progress.on_train_batch_start = lambda self, trainer, *_: trainer.global_step == 2 and os.kill(os.getpid(), 9)
main(sys.argv[1:])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.usefixtures("no_report")
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result():
    command = [*FINETUNE, *TRAINING, *TEST_SET]
    assert subprocess.run([sys.executable, "-c", KILLED_RUN, *command, "out=killed"]).returncode == -signal.SIGKILL
    assert main([*command, "out=killed"]) == main([*command, "out=whole"]) == 0
    assert metrics("killed")["overall"] == metrics("whole")["overall"]
    with open("killed/logs/version_1/metrics.csv") as file:
        assert [int(row["step"]) for row in csv.DictReader(file)] == [2, 3, 4]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["finetune.freeze=[width]"], "freeze names 'width'"),
        (["trainer.precision=8"], "trainer.precision must be one of"),
        (["+trainer.num_nodes=2"], "trainer.num_nodes cannot be set"),
        (["+finetune.rate=2"], "there is no key finetune.rate"),
        (["subjects.a.responses=r.npy"], "added with a plus sign"),
        (["+subjects.logs.responses=r.npy"], "cannot be called 'logs'"),
        (["+subjects.a.respones=r.npy"], "subjects.a: cannot call"),
        (["+subjects.a.responses=null"], "give subjects.a.responses="),
        (["+subjects.a=r.npy"], "give each subject's keys"),
    ],
)
def test_mistakes_get_one_line(arguments, message, capsys):
    assert main([*FINETUNE, *TRAINING, *arguments, "out=run"]) == 1
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert not Path("run").exists()
