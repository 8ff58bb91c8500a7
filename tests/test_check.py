"""`brainenc check`, on the devices at hand and on a pretended GPU."""

import json
import subprocess
import sys

import numpy as np
import pytest
import torch

from brainenc.check import check_device
from brainenc.check.jobs import JOBS, Job
from brainenc.cli.main import main
from tests.pretend_gpu import pretend_gpu

ABSENT = "hydra omegaconf nibabel nilearn himalaya moten geoopt celer matplotlib pandas pooch rich skimage transformers"
BARE = f"""
import runpy, sys
from importlib import metadata

absent = {ABSENT.split()}
sys.modules |= dict.fromkeys(absent)
installed = metadata.Distribution.from_name
metadata.Distribution.from_name = lambda name: installed(f"no-{{name}}" if name in absent else name)
runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
"""
IN_LIGHTNING = ("sparse_coder", "finetuning")  # it wants a real GPU


def bare(module, *arguments):
    """Run a module as on a GPU machine that has little but torch."""
    return subprocess.run([sys.executable, "-c", BARE, module, *map(str, arguments)], capture_output=True, text=True)


@pytest.fixture
def planted(monkeypatch, tmp_path):
    """Jobs with known outcomes. Each one's second call is the timed one on the device."""
    monkeypatch.chdir(tmp_path)
    right = np.arange(6.0)

    def giving(on_device):
        def prepare(quick):
            calls = []
            return lambda device: calls.append(device) or (on_device() if len(calls) == 2 else right)

        return Job(prepare, 0.01)

    def written_so_far():
        assert len(json.loads((tmp_path / "brainenc_check.json").read_text())[-1]["jobs"]) == 3
        return right + 1e-4

    jobs = {"fails": lambda: 1 / 0, "differs": lambda: right + 1, "nan": lambda: right * np.nan, "ok": written_so_far}
    monkeypatch.setattr("brainenc.check.running.JOBS", {name: giving(result) for name, result in jobs.items()})


@pytest.mark.usefixtures("planted")
def test_failing_jobs_are_reported_and_the_others_go_on(tmp_path, capsys):
    for count in (1, 2):
        assert main(["check", "--device", "cpu", "--quick"]) == 1
        checks = json.loads((tmp_path / "brainenc_check.json").read_text())
        assert len(checks) == count
    fails, differs, nan, ok = checks[-1]["jobs"]
    assert [job["agrees"] for job in (fails, differs, nan, ok)] == [False, False, False, True]
    assert "ZeroDivisionError" in fails["error"]
    assert differs["difference"] == pytest.approx(1 / np.arange(6).std())
    assert checks[-1]["finished"]
    assert "These failed or disagree: fails, differs, nan." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["device=cuda:99"], "not available"), (["only=[rige]"], "rige"), (["out=notes.json"], "something other")],
)
def test_a_mistake_gets_one_line_and_loses_nothing(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.json").write_text("[1]")
    assert main(["check", "device=cpu", "quick=true", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("notes.json", "[1]")]


@pytest.mark.slow
def test_every_job_agrees_without_the_packages_that_a_gpu_machine_lacks(device, tmp_path):
    ended = bare("brainenc.check", "--device", device, "--quick", "--out", tmp_path / "check.json")
    assert ended.returncode == 0, ended.stdout + ended.stderr
    (check,) = json.loads((tmp_path / "check.json").read_text())
    assert [job["name"] for job in check["jobs"] if job["seconds"] > 0 < job["cpu_seconds"]] == list(JOBS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")
@pytest.mark.parametrize("name", [name for name in JOBS if name not in IN_LIGHTNING])
def test_a_job_agrees_on_a_pretended_gpu(name):
    work = JOBS[name].prepare(True)
    expected = np.asarray(work(torch.device("cpu")))
    with pretend_gpu("cuda") as pretended:
        found = torch.as_tensor(work(pretended)).cpu().numpy()
    assert np.sqrt(np.mean((found - expected) ** 2)) <= JOBS[name].tolerance * expected.std()


@pytest.mark.slow
def test_the_gpu_tests_load_without_those_packages(monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")  # Hydra has one
    ended = bare("pytest", "-m", "gpu", "--collect-only", "-q", "-p", "no:cacheprovider")
    assert ended.returncode == 0, ended.stdout
    assert "test_a_head[ridge-cpu]" in ended.stdout or "test_a_head[cpu-ridge]" in ended.stdout


@pytest.mark.slow
def test_the_benchmarks_skip_a_suite_whose_peer_is_absent(tmp_path):
    ended = bare("benchmarks", "--size", "toy", "--only", "banded_ridge", "prior_ridge", "--out", tmp_path)
    assert ended.returncode == 0, ended.stderr
    assert "skipped, since himalaya is not installed" in ended.stdout
    assert "PriorRidge" in (tmp_path / "results.json").read_text()


def test_the_call_gives_what_the_command_prints():
    (job,) = check_device("cpu", quick=True, only="ridge")
    assert (job.name, job.agrees, job.error) == ("ridge", True, None)
