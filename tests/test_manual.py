"""The manual's walks and examples run as they are written."""

import json
import re
import runpy
import shlex
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

from brainenc.cli.main import main
from tests.test_package import ROOT, run_page

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")


def run_commands(page, blocks=slice(None)):
    for block in re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[blocks]:
        for line in block.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert (program, main(arguments)) == ("brainenc", 0), line


def metrics_of(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


@pytest.mark.paints
@pytest.mark.filterwarnings("ignore:fewer than 3 sets of runs")  # as the page says
def test_the_walk_from_fmriprep_finds_what_was_planted():
    run_commands("docs/bids.md")
    run_page("docs/bids.md", {})
    assert [(run["n_dummies"], run["n_censored"]) for run in metrics_of("found")["study"]["runs"]] == [(2, 2)] * 6
    assert 3 <= metrics_of("betas")["denoising"]["n_regressors"] <= 5  # of four sources
    regions = metrics_of("gabor")["rois"]
    assert regions["V1"]["pearson_r"]["mean"] > 0.7 > 0.05 > abs(regions["unlabelled"]["pearson_r"]["mean"])
    assert regions["V1"]["coefficient_of_determination"]["mean"] < regions["V1"]["noise_ceiling"]["mean"]

    planted = pd.read_csv("study/derivatives/atlas/planted.tsv", sep="\t").dropna()
    fields = pd.read_csv("fields/voxels.tsv", sep="\t")
    for name in ("x", "y", "size"):
        assert np.median(np.abs(fields[name].to_numpy() - planted[name].to_numpy())) < 0.15
    pictures = {"betas": "repeats", "gabor": "Pearson r", "comparison": "less pixels", "fields": "polar angle"}
    for folder, label in pictures.items():
        report = Path(folder, "report.html").read_text()
        assert f'{label} on the cortex"' in report
        assert "simulated voxels" in report


def test_the_tutorial_prints_its_figures(real_data):
    real_data("cowley_v4")
    run_commands("docs/tutorial.md")
    for name, explained in (("gabor", 0.22), ("network", 0.43)):
        overall = metrics_of(f"runs/{name}")["overall"]
        assert overall["coefficient_of_determination"]["mean"] == pytest.approx(explained, abs=0.02)
    assert metrics_of("runs/both")["pairs"][0]["overall"]["share_won"]["value"] > 0.95


EXAMPLES = {
    "v4_neurons": ("cowley_v4", lambda names: names["r"].mean() > 0.58 > 0.42 > names["r_of_gabor"].mean()),
    "own_files": (None, lambda names: names["results"].metrics["overall"]["n_significant"] > 40),
    "bids_to_maps": (None, lambda _: metrics_of("gabor")["rois"]["V1"]["n_significant"] > 100),
    "receptive_fields": ("szinte", lambda names: names["is_clear"].sum() > 400),
    "finetuning": ("cowley_v4", lambda names: names["after"].mean() > names["before"].mean() + 0.01),
}


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.stem)
def test_an_example_gives_its_result_and_its_picture(script, real_data):
    data, is_as_shown = EXAMPLES[script.stem]
    if data is not None:
        real_data(data)
    assert is_as_shown(runpy.run_path(str(script)))
    assert Path(f"{script.stem}.png").exists()
    assert f"../examples/{script.name}" in (ROOT / "docs/examples.md").read_text()


@pytest.mark.paints
@pytest.mark.filterwarnings("ignore:fewer than 3 sets of runs")
def test_the_walk_from_three_subjects_to_a_figure():
    run_commands("docs/groups.md")
    run_page("docs/groups.md", {})
    pairs = pd.read_csv("group/pairs.tsv", sep="\t").set_index("roi")
    assert (pairs.n_subjects == 3).all()
    assert pairs.n_significant["V1"] == 3
    assert pairs.high["V1"] < 0
    assert not pairs.p_corrected["unlabelled"] < 0.05
    ceilings = pd.read_csv("group/subjects.tsv", sep="\t").query("roi == 'V1'").noise_ceiling
    noise_shares = 1 - ceilings
    assert noise_shares.max() > 1.2 * noise_shares.min()  # the subjects differ
    for file in ("paper/scores.pdf", "paper/scores.tsv", "paper/map_pixels_and_gabor.pdf", "figure2.svg"):
        assert Path(file).stat().st_size > 500
    assert "3 subjects" in Path("group/methods.md").read_text()


@pytest.mark.paints
def test_the_walk_through_films_finds_the_planted_directions_places_and_delays():
    run_commands("docs/films.md", blocks=slice(1, 2))
    planted = pd.read_csv("films/derivatives/atlas/planted.tsv", sep="\t").dropna().reset_index()
    fitted, probed = (pd.read_csv(f"{name}/voxels.tsv", sep="\t") for name in ("motion", "tuning"))
    assert fitted.pearson_r.mean() > 0.4
    off_direction = np.abs((probed.preferred_direction - planted.direction + 180) % 360 - 180)
    assert np.median(off_direction) < 25  # by chance it would be 90
    assert np.median(np.hypot(probed.x - planted.x, probed.y - planted.y)) < 1
    assert np.corrcoef(fitted.mean_delay, planted.time_to_peak)[0, 1] > 0.7
    assert abs(np.median(fitted.mean_delay - planted.time_to_peak)) < 0.75
    assert metrics_of("motion")["identification"]["rules"]["correlation"]["accuracy"] > 0.9
    assert 'mean delay (s) on the cortex"' in Path("motion/report.html").read_text()
