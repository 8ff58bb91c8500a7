"""The command under other Pythons, drivers and editors."""

import argparse
import json
from pathlib import Path

import pytest
import torch

from brainenc.cli.main import main

TINY = ["data.n_train=30", "data.n_test=6", "data.n_voxels=4", "data.image_size=16"]
pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_commands_start_where_argparse_checks_each_help_as_in_python_3_14(monkeypatch):
    add_argument = argparse.ArgumentParser.add_argument

    def checking(parser, *names, **options):
        if not isinstance(options.get("help", ""), str):
            raise ValueError("badly formed help string")
        return add_argument(parser, *names, **options)

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", checking)
    assert main(["fit", *TINY, "out=run"]) == 0
    assert argparse.ArgumentParser.add_argument is checking


@pytest.mark.slow
def test_a_cuda_device_that_cannot_start_gives_way_to_the_cpu(monkeypatch, capsys):
    def old_driver():
        raise RuntimeError("The NVIDIA driver on your system is too old")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "init", old_driver)
    assert main(["fit", *TINY, "out=run"]) == 0
    assert capsys.readouterr().err.count("warning: the CUDA device cannot start (The NVIDIA driver") == 1
    assert json.loads(Path("run/metrics.json").read_text())["device"] == "cpu"

    assert main(["fit", *TINY, "device=cuda", "out=other"]) == 1
    assert "error: device=cuda cannot start" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
def test_a_config_with_a_byte_order_mark_is_read(encoding):
    Path("configs/head").mkdir(parents=True)
    Path("configs/head/fixed.yaml").write_text("_target_: brainenc.heads.Ridge\nalphas: 7  # é\n", encoding)
    Path("configs/mine.yaml").write_text("defaults: [fit, {override head: fixed}, _self_]\nseed: 3\n", encoding)
    assert main(["fit", "--config-dir", "configs", "--config-name", "mine", *TINY, "out=run"]) == 0
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["evaluation"]["seed"] == 3
    assert metrics["model"]["head"]["settings"]["alphas"] == [7]
