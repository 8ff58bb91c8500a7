"""Several processes on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import brainenc
from brainenc.cli.main import main
from brainenc.core import blocks
from brainenc.core.resources import current_resources
from brainenc.heads import Lasso
from brainenc.solvers.sparse.lasso import LassoProblem
from tests import processes_program
from tests.every_head import assert_same

ROOT = Path(__file__).parents[2]
DATA = ["data=arrays", "data.stimuli=x.npy", "data.responses=y.npy", "features=precomputed", "dtype=float64"]
DATA += ["data.test_stimuli=tx.npy", "data.test_responses=ty.npy"]

pytestmark = [pytest.mark.usefixtures("no_report"), pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")]


@pytest.fixture(autouse=True)
def files(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    x = rng.standard_normal((50, 12))
    y = x[:, :11] + rng.standard_normal((50, 11))
    for name, array in {"x": x[:41], "y": y[:41], "tx": x[41:], "ty": y[41:]}.items():
        np.save(name, array)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def assert_same_run(first, second):
    assert_same(*(brainenc.load(own).predict(np.load("tx.npy")) for own in (first, second)))
    scores = [json.loads(Path(own, "metrics.json").read_text())["overall"]["pearson_r"] for own in (first, second)]
    assert scores[0] == pytest.approx(scores[1])


@pytest.mark.slow
def test_two_processes_under_torchrun_give_the_results_of_one(tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    one.mkdir(), two.mkdir()
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2", "--master-addr", "127.0.0.1"]
    subprocess.run(
        [*torchrun, "--master-port", free_port(), "-m", "tests.processes_program", two], check=True, timeout=280
    )
    expected, n_seen, message = processes_program.everything(one)
    first, second = (torch.load(two / f"{rank}.pt") for rank in range(2))
    assert_same(first[0], expected)
    torch.testing.assert_close(first[0], second[0], rtol=1e-12, atol=1e-12, equal_nan=True)
    assert (n_seen, first[1], second[1]) == (101, 50, 51)
    assert message == first[2] == second[2]
    assert "stimulus 101" in message
    processes_program.commands(one)
    assert_same(*(np.load(own / "p.npy") for own in (one, two)))


@pytest.mark.slow
def test_an_experiment_records_its_processes():
    experiment = ["fit", "experiment=vu2011", "~experiment.models.v_spam", "devices=2", "device=cpu", "out=run"]
    assert main([*experiment, "data.n_train=30", "data.n_test=6", "data.n_voxels=12", "data.image_size=16"]) == 0
    recorded = [json.loads(path.read_text())["n_processes"] for path in Path("run").rglob("metrics.json")]
    assert recorded == [2, 2, 2]


def mortal_lasso():
    """A head in blocks of two voxels. It logs each one, and while a file says so, process 1 dies in its second."""
    blocks.MOST_VOXELS, blocks.WORTH_KEEPING, solve, rank, solved = (
        2,
        0,
        LassoProblem.solve,
        current_resources().processes.rank,
        [],
    )

    def logged(self, alphas):
        if rank == 1 and solved and Path("die").exists():
            os.kill(os.getpid(), signal.SIGKILL)
        solved.append(len(alphas))
        Path(f"solved_{rank}").write_text(str(len(solved)))
        return solve(self, alphas)

    LassoProblem.solve = logged
    return Lasso()


@pytest.mark.slow
def test_a_process_that_dies_ends_the_run_and_the_same_command_resumes_it(capfd):
    head = ["~head", "+head={_target_:tests.cli.test_processes.mortal_lasso}"]
    Path("die").touch()
    assert main(["fit", *DATA, *head, "devices=2", "out=two"]) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith("brainenc: error: process 1 of 2 was ended by a signal")
    assert [path.name for path in Path("two").iterdir()] == ["checkpoints"]

    Path("die").unlink()
    assert main(["fit", *DATA, *head, "devices=2", "out=two"]) == 0
    assert capfd.readouterr().out.count("Report:") == 1
    assert [Path(f"solved_{rank}").read_text() for rank in range(2)] == ["1", "2"]  # of 3 each
    assert not Path("two/checkpoints").exists()
    assert main(["fit", *DATA, "head=lasso", "out=one"]) == 0
    assert_same_run("one", "two")


@pytest.mark.slow
def test_the_tasks_of_two_slurm_nodes_join_and_one_notices_the_others_death():
    """A sweep of two jobs, with no launcher to end the process that survives the second."""
    slurm = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NUM_NODES": "2", "SLURM_NTASKS": "2", "SLURM_NNODES": "2"}
    slurm |= {"SLURM_NTASKS_PER_NODE": "1", "SLURM_LOCALID": "0"}
    slurm |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    heads = "+head={_target_:brainenc.heads.Ridge},{_target_:tests.cli.test_processes.mortal_lasso}"
    line = [sys.executable, "-m", "brainenc", "fit", "-m", *DATA, "~head", heads, "devices=1"]
    Path("die").touch()
    tasks = [
        subprocess.Popen(
            line, env=os.environ | slurm | {"SLURM_PROCID": k, "SLURM_NODEID": k}, stderr=subprocess.PIPE, text=True
        )
        for k in "01"
    ]
    try:
        errors = [task.communicate(timeout=200)[1] for task in tasks]
    finally:
        for task in tasks:
            task.kill()
    assert [task.returncode for task in tasks] == [1, -signal.SIGKILL], errors
    assert errors[0].splitlines()[-1].startswith("brainenc: error: another process of this run has ended")
    (shared,) = Path("runs").glob("*/0_*")
    assert json.loads((shared / "metrics.json").read_text())["n_processes"] == 2
    assert main(["fit", *DATA, "out=one"]) == 0
    assert_same_run("one", shared)


def test_the_tasks_of_an_srun_stay_apart_unless_devices_is_given(monkeypatch, capsys):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert main(["fit", *DATA, "out=alone"]) == 0
    assert main(["fit", *DATA, "devices=2"]) == 1
    assert "devices=2, but srun started 4 processes" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("argument", "message"), [("devices=0", "whole number"), ("devices=[0,1]", "whole number"), ("memory=8", "unit")]
)
def test_unclear_resources_are_refused(argument, message, capsys):
    assert main(["fit", *DATA, argument]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher", [["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]]
)
def test_a_launcher_runs_a_sweep_and_tells_of_the_job_that_failed(launcher):
    line = [sys.executable, "-m", "brainenc", "fit", "-m", *DATA, "head.alphas=3,-1", *launcher]
    done = subprocess.run(line, capture_output=True, text=True, timeout=200, check=False)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith("brainenc: error: 1_1: alphas must be")
    (run,) = Path("runs").glob("*/*")
    assert main(["fit", *DATA, "head.alphas=3", "out=one"]) == 0
    assert_same_run("one", run)
    assert not list(Path().glob(".brainenc*"))
