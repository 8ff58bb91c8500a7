"""Programs and configs written for the releases of commits 71f4fd2 and 688b00e. Never regenerate their records."""

import json
from pathlib import Path

import numpy as np
import pytest

from brainenc.cli.main import COMMANDS, main
from tests.released import surface
from tests.released.inputs import write_inputs

FILES = Path(__file__).parents[1] / "files"
# A later record holds only what its release added or changed.
RECORD = [entry for file in FILES.glob("surface_*.json") for entry in json.loads(file.read_text()).items()]
RUNS = json.loads((FILES / "configs_v1" / "commands.json").read_text())
RIDGE_SCORE = 0.0718  # the mean r that the release found


def test_every_call_still_binds_as_it_did():
    today = surface.exported()
    for name, released in RECORD:
        if name.endswith(".yaml"):
            continue
        assert name in today
        if released is None:
            continue
        current = {parameter[0]: (place, *parameter[1:]) for place, parameter in enumerate(today[name])}
        for place, (argument, kind, default) in enumerate(released):
            new_place, new_kind, new_default = current.pop(argument)
            assert new_kind == kind or new_kind == "POSITIONAL_OR_KEYWORD", (name, argument)
            assert new_place == place or kind in ("KEYWORD_ONLY", "VAR_KEYWORD"), (name, argument)
            assert default in (None, new_default), (name, argument)
        for argument, (_, kind, default) in current.items():
            assert default is not None or kind.startswith("VAR_"), (name, argument)


def test_every_command_config_key_and_target_remains():
    today = surface.config_keys()
    for name, released in RECORD:
        if name.endswith(".yaml"):
            assert set(released) <= set(today[name]), name
    assert set(RUNS.values()) <= set(COMMANDS)


@pytest.mark.usefixtures("no_report")
@pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")
def test_the_saved_configs_run_again(tmp_path, monkeypatch):
    """In order, since later ones read the outputs of earlier ones."""
    monkeypatch.chdir(tmp_path)
    write_inputs()
    for name, command in RUNS.items():
        assert main([command, "--config-dir", str(FILES / "configs_v1" / name), "--config-name", "config"]) == 0, name
        assert (tmp_path / name / "metrics.json").is_file()
    score = json.loads((tmp_path / "ridge" / "metrics.json").read_text())["overall"]["pearson_r"]["mean"]
    np.testing.assert_allclose(score, RIDGE_SCORE, atol=1e-3)
