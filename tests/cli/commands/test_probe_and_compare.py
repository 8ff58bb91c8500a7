import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.io import savemat

from brainenc.cli.main import main
from brainenc.features import GaborPyramid, SceneCategories
from tests.writers import save_images, save_mat73, save_volume

QUICK = ["n_steps=3", "n_exciting=2"]


def read_metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


@pytest.fixture(autouse=True)
def files(rng, tmp_path, monkeypatch):
    """Simulated voxel k follows the brightness around row 1 and column k of 6 x 8 images."""
    monkeypatch.chdir(tmp_path)
    images = rng.integers(0, 256, (150, 6, 8), dtype=np.uint8)
    rows, columns = np.mgrid[:6, :8]
    fields = np.exp(-((rows - 1) ** 2 + (columns - np.arange(8)[:, None, None]) ** 2) / 2)
    responses = np.einsum("nhw,vhw->nv", images, fields) + rng.normal(0, 30, (150, 8))
    np.savez("d.npz", s=images[:130], r=responses[:130], ts=images[130:], tr=responses[130:])
    return images, responses


TRAINING = ["data=arrays", "data.stimuli=d.npz:s", "data.responses=d.npz:r", "features=pixels"]
TEST_SET = ["data.test_stimuli=d.npz:ts", "data.test_responses=d.npz:tr"]


@pytest.mark.slow
def test_probing_a_cross_validated_run_of_a_volume(files, no_report):
    volume = save_volume("r.nii", files[1][:130].T.reshape(2, 2, 2, -1))
    assert main(["fit", *TRAINING, f"data.responses={volume}", "data.field_of_view=8", "out=run"]) == 0
    assert main(["probe", "model=run", *QUICK, "out=p"]) == 0
    table, metrics = pd.read_csv("p/voxels.tsv", sep="\t"), read_metrics("p")
    np.testing.assert_allclose(table[["x", "y", "size"]][1:7], [[k - 3.5, 1.5, 1] for k in range(1, 7)], atol=0.15)
    assert "maps/eccentricity.nii.gz" in metrics["files"]
    with h5py.File("p/probes.h5") as file:  # so each fold's model was made again exactly
        np.testing.assert_allclose(
            file["shifts/coefficient_of_determination"][0], table.coefficient_of_determination, 1e-4
        )
    assert metrics["reconstruction"]["pixels"]["p_value"] < 0.01
    assert Path("p/report.html").read_text().count("<figure>") == 6


@pytest.mark.slow
def test_probing_portrays_the_named_voxels_and_shifts_among_the_runs_candidates(files, no_report, capsys):
    pd.DataFrame(files[1][:130], columns=list("abcdefgh")).to_csv("r.csv", index=False)
    np.save("more.npy", files[0][130:])
    options = ["data.responses=r.csv", "identification.candidates=more.npy", "evaluation.n_folds=2"]
    assert main(["fit", *TRAINING, *options, "out=run"]) == 0
    assert main(["probe", "model=run", *QUICK, "n_reconstructions=0", "voxels=[g,2]", "out=p"]) == 0
    with h5py.File("p/probes.h5") as file:
        assert file["exciting/voxels"][()].tolist() == read_metrics("p")["named_voxels"] == [6, 2]
    assert read_metrics("p")["shifts"]["identification"][1]["set_size"] == 65 + 20
    assert main(["probe", "model=run", "voxels=8", "out=q"]) == 1
    assert "from 0 to 7" in capsys.readouterr().err


@pytest.mark.slow
def test_probing_goes_on_without_the_data_and_runs_nothing_from_a_config(no_report, monkeypatch, capsys):
    monkeypatch.setattr("brainenc.report.reports.render_probes", lambda *arguments: "")
    assert main(["fit", *TRAINING, *TEST_SET, "out=run"]) == 0
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    for number, (data, message) in enumerate(
        [
            ({"_target_": "os.mkdir", "path": "made"}, "brainenc's loaders"),
            (
                config["data"] | {"test_stimuli": "d.npz:s", "test_responses": "d.npz:r", "detect_repeats": False},
                "changed",
            ),
        ]
    ):
        Path("run/config.yaml").write_text(yaml.safe_dump(config | {"data": data}))
        assert main(["probe", "model=run", "n_exciting=0", f"out=p{number}"]) == 0
        assert message in capsys.readouterr().err
        assert (read_metrics(f"p{number}")["shifts"], Path("made").exists()) == (None, False)
    assert main(["probe", "model=run/model.h5", "stimuli=d.npz:ts", "responses=d.npz:tr", *QUICK, "out=given"]) == 0
    assert read_metrics("given")["shifts"]["identification"][0]["set_size"] == 20
    assert main(["probe", "model=run", "out=run", "overwrite=true"]) == 1


@pytest.mark.slow
def test_a_released_run_is_probed_and_compared(monkeypatch):
    monkeypatch.setattr("brainenc.report.reports.render_probes", lambda *arguments: "")
    for name in ("a", "b"):
        shutil.copytree(Path(__file__).parents[2] / "files/run_v1", name)
    assert main(["probe", "model=a", *QUICK, "out=p"]) == 0
    assert read_metrics("p")["shifts"] is not None
    assert main(["fit", "--config-dir", "a", "--config-name", "config", "out=again"]) == 0
    assert main(["compare", "runs=[a,b,again]", "out=c"]) == 0
    assert read_metrics("c")["pairs"][0]["overall"]["share_won"]["value"] == 0.5


@pytest.mark.slow
def test_a_sweep_over_heads_computes_features_once_and_is_compared(no_report, monkeypatch, capsys):
    calls, forward = [], GaborPyramid._filtered
    monkeypatch.setattr(
        GaborPyramid, "_filtered", lambda self, images: calls.append(len(images)) or forward(self, images)
    )
    assert main(["fit", "-m", *TRAINING[:3], *TEST_SET, "head.alphas=1,1e3", "out=my sweep"]) == 0
    assert calls == [130, 20]
    assert main(["compare", "runs=my sweep", "score=pearson_r", "out=c"]) == 0
    table, (pair,) = pd.read_csv("c/voxels.tsv", sep="\t"), read_metrics("c")["pairs"]
    own = pd.read_csv("my sweep/1_1000.0/voxels.tsv", sep="\t").pearson_r
    assert (pair["run"], pair["rival"], table["pearson_r_1_1000.0"].equals(own)) == ("1_1000.0", "0_1", True)
    assert main(["fit", *TRAINING, "out=other"]) == 0
    capsys.readouterr()
    for runs, message in (
        ("[my sweep/0_1,other]", "different data"),
        ("other", "two or more"),
        ("[other,d.npz]", "no readable"),
    ):
        assert main(["compare", f"runs={runs}", "out=d"]) == 1
        assert message in capsys.readouterr().err


@pytest.fixture
def vim1(rng):
    """Simulated voxels in the layout of vim-1."""
    images = rng.uniform(-0.5, 0.5, (70, 16, 16))
    responses = 8 * images[:, :4, :12].std(1) + rng.normal(0, 0.5, (70, 12))
    savemat("Stimuli.mat", {"stimTrn": images[:60], "stimVal": images[60:]})
    content = {"roiS1": np.c_[[1.0, 2, 3] * 4], "voxIdxS1": np.c_[1.0:13]}
    save_mat73("EstimatedResponses.mat", content | {"dataTrnS1": responses[:60].T, "dataValS1": responses[60:].T})
    save_images(Path("more"), rng.integers(0, 256, (5, 16, 16), dtype=np.uint8), [f"{k % 2}/{k}.png" for k in range(5)])
    return ["data=vim1", "data.folder=.", "identification.candidates=more"]


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize(
    ("name", "options", "n_models", "n_voxels", "set_size"),
    [
        ("guclu2014", ["features.max_steps=2", "features.n_patches=500"], 6, 12, 15),
        ("vu2011", ["experiment.models.v_spam.head.n_screened=5"], 3, 4, 6),
    ],
)
def test_an_experiment_on_the_public_layout_shows_the_published_figures(
    vim1, name, options, n_models, n_voxels, set_size, capsys
):
    assert main(["fit", f"experiment={name}", *vim1, *options, "out=e"]) == 0
    metrics, output = read_metrics("e"), capsys.readouterr()
    assert (len(metrics["runs"]), metrics["data"]["n_voxels"], metrics["identification"]["set_size"]) == (
        n_models,
        n_voxels,
        set_size,
    )
    assert len({json.dumps(own["model"]) for own in metrics["runs"].values()}) == n_models
    first = metrics["experiment"]["figures"][0]
    assert (first["value"], first["measured_set_size"]) == ({"guclu2014": 61, "vu2011": 28}[name], set_size)
    assert f"among {set_size})" in Path("e/report.html").read_text()  # too few candidates to stand for the paper's
    assert "pixel values" not in output.err


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_the_contrast_experiment_on_simulated_voxels_claims_nothing(capsys):
    dropped = [
        f"~experiment.models.{name}"
        for name in ("css", "dn", "lso", "fsp", "no_normalisation", "no_second_order", "no_compression")
    ]
    small = ["data.field_of_view=2", "data.n_voxels=8", "voxels.n_best=1", "evaluation.n_folds=2", "head.n_starts=1"]
    assert main(["fit", "experiment=kay2013", *dropped, *small, "out=e"]) == 0
    metrics = read_metrics("e")
    assert (metrics["simulated"], metrics["experiment"]["figures"], metrics["data"]["n_voxels"]) == (True, [], 4)
    assert "reproduces nothing" in capsys.readouterr().out
    assert metrics["runs"]["soc"]["overall"]["median"]["value"] > metrics["runs"]["cc"]["overall"]["median"]["value"]


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_the_scene_experiment_joins_labels_and_pictures(rng, monkeypatch):
    names, counts = [f"{k}.png" for k in range(30)], rng.poisson(2, (30, 8))
    pd.DataFrame(counts, pd.Index(names, name="scene"), list("abcdefgh")).to_csv("labels.csv")
    np.save("r.npy", counts[:, :5] + rng.standard_normal((30, 5)))
    save_images(Path("pictures"), rng.integers(0, 256, (30, 8, 8), dtype=np.uint8), names)
    monkeypatch.setattr("brainenc.cli.experiment.IMAGE_SIZE", 8)
    data = ["data=arrays", "data.stimuli=labels.csv", "data.responses=r.npy", "evaluation.n_folds=2"]
    data += ["features.n_categories=2", "features.n_restarts=1", "categories.decode=false"]
    assert (
        main(
            [
                "fit",
                "experiment=stansbury2013",
                *data,
                "experiment.images=pictures",
                "experiment.models.gist.features.resolution=32",
                "out=e",
            ]
        )
        == 0
    )
    assert [own["rival"] for own in read_metrics("e")["experiment"]["figures"]] == [
        "lsa",
        "diagnostic_objects",
        "gist",
        "gabor",
    ]

    fits, fit = [], SceneCategories.fit
    monkeypatch.setattr(SceneCategories, "fit", lambda self, scenes: fits.append(len(scenes)) or fit(self, scenes))
    assert (
        main(["fit", "-m", *data, "features=scene_categories", "categories.compare_with_null=false", "head.alphas=1,2"])
        == 0
    )
    assert fits == [15, 15, 30]
