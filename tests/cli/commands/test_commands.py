import csv
import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from PIL import Image

import brainenc
from brainenc.cli.main import main
from brainenc.features import SparseCoder

RUN_FILES = [
    "config.yaml",
    "methods.md",
    "metrics.json",
    "model.h5",
    "references.bib",
    "report.html",
    "results.h5",
    "voxels.tsv",
]
SMALL_DEMO = ["data.n_train=60", "data.n_test=10", "data.n_voxels=30", "data.image_size=16"]
TRAINING = ["data=arrays", "data.stimuli=s.npy", "data.responses=r.npy"]
TEST_SET = ["data.test_stimuli=ts.npy", "data.test_responses=tr.npy"]


@pytest.fixture(autouse=True)
def files(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    images = rng.integers(0, 256, (90, 8, 10), dtype=np.uint8)
    responses = images.reshape(90, -1)[:, :20] + 20 * rng.standard_normal((90, 20))
    arrays = {"s": images[:70], "r": responses[:70], "ts": images[70:80], "tr": responses[70:80], "more": images[80:]}
    for name, array in arrays.items():
        np.save(name, array)
    Path("new").mkdir()
    for index in range(10):
        Image.fromarray(images[70 + index]).save(f"new/img{index + 5}.png")
    return arrays


def read_json(path):
    return json.loads(Path(path).read_text(), parse_constant=pytest.fail)


def read_table(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.slow
def test_every_output_of_the_demo_says_simulated(capsys):
    assert main(["fit", *SMALL_DEMO]) == 0
    (run,) = Path("runs").iterdir()
    assert sorted(path.name for path in run.iterdir()) == RUN_FILES
    for arguments in (["predict", "stimuli=new", "out=p.npy"], ["identify", "out=id"]):
        assert "simulated" in capsys.readouterr().out
        assert main([*arguments, f"model={run}"]) == 0
    assert "simulated" in capsys.readouterr().out
    for path in (run / "config.yaml", run / "voxels.tsv", run / "report.html", Path("id/identification.tsv")):
        assert "simulated" in path.read_text()
    for path in (run / "metrics.json", "p.npy.json", "id/identification.json"):
        assert read_json(path)["simulated"] is True
    with h5py.File(run / "results.h5") as results:
        assert results.attrs["simulated"]
    assert brainenc.load(run).info["simulated"]


@pytest.mark.slow
def test_fit_on_real_fmri(real_data):
    real_data("miyawaki/V1_mean_figure.mat")
    assert main(["fit", "data=miyawaki", "out=run"]) == 0
    metrics = read_json("run/metrics.json")
    assert (metrics["simulated"], metrics["evaluation"]["scheme"]) == (False, "cross-validation")
    assert metrics["rois"]["V1"]["pearson_r"]["mean"] > 0.2


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_fit_predict_and_identify_agree(files):
    assert main(["fit", *TRAINING, *TEST_SET, "features=pixels", "identification.candidates=more.npy", "out=run"]) == 0
    assert main(["predict", "model=run", "stimuli=new/", "out=p.npy"]) == 0
    predicted = np.load("p.npy")
    np.testing.assert_array_equal(predicted, brainenc.load("run").predict(files["ts"]))
    assert read_json("p.npy.json")["stimulus_names"] == [f"img{number}.png" for number in range(5, 15)]
    r = [np.corrcoef(predicted[:, voxel], files["tr"][:, voxel])[0, 1] for voxel in range(20)]
    np.testing.assert_allclose([float(row["pearson_r"]) for row in read_table("run/voxels.tsv")], r, atol=1e-5)

    expected = read_json("run/metrics.json")["identification"]
    assert expected["set_size"] == 20
    assert expected["rules"]["correlation"]["accuracy"] > 0.8
    for out, targets in (("own", []), ("given", ["stimuli=new", "responses=tr.npy"])):
        assert main(["identify", "model=run", *targets, "candidates=more.npy", f"out={out}"]) == 0
        assert read_json(f"{out}/identification.json")["rules"] == expected["rules"]
    for row in read_table("given/identification.tsv"):
        assert (row["correlation_rank"] == "1") == (row["correlation_choice"] == row["stimulus"])


@pytest.mark.slow
@pytest.mark.paints
def test_the_report_is_self_contained_and_names_stay_text():
    np.save("rois", ["<b>$\\x$", "=1+1"] * 10)
    assert main(["fit", *TRAINING, "data.rois=rois.npy", "out=run"]) == 0
    page = Path("run/report.html").read_text()
    assert [link[:22] for link in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:image/png;base64,"] * (
        4 + 2 * 20
    )
    assert "&lt;b&gt;$" in page
    assert read_table("run/voxels.tsv")[1]["roi"] == "'=1+1"


@pytest.mark.parametrize("case", ["one voxel", "one test image", "only dead voxels", "one feature"])
def test_the_smallest_jobs_run(files, case):
    changes = {
        "one voxel": {"r": files["r"][:, 0], "tr": files["tr"][:, :1]},
        "one test image": {"ts": files["ts"][:1], "tr": files["tr"][:1]},
        "only dead voxels": {"r": 0 * files["r"]},
        "one feature": {"s": np.arange(70.0), "ts": np.arange(10.0) + 0.5},
    }
    for name, array in changes[case].items():
        np.save(name, array)
    features = "precomputed" if case == "one feature" else "gabor"
    assert main(["fit", *TRAINING, *TEST_SET, f"features={features}", "out=run"]) == 0
    assert read_json("run/metrics.json")["overall"]["n_scored"] == {"one voxel": 1, "one feature": 20}.get(case, 0)


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_a_sweep_gives_each_job_a_folder():
    shutil.copy("r.npy", "r 2.npy")
    arguments = [*TRAINING[:2], "data.responses=r.npy,r 2.npy", "-m", "features=gabor,pixels", "head.alphas=[1,10]"]
    assert main(["fit", *arguments, "out=a,b"]) == 0
    folders = sorted(Path("a,b").iterdir())
    assert [folder.name for folder in folders] == [
        "0_r.npy_gabor",
        "1_r.npy_pixels",
        "2_r-2.npy_gabor",
        "3_r-2.npy_pixels",
    ]
    assert yaml.safe_load((folders[3] / "config.yaml").read_text())["data"]["responses"] == "r 2.npy"
    model = brainenc.load(folders[3])
    assert (type(model.features).__name__, model.head.alphas) == ("Pixels", [1, 10])


@pytest.mark.slow
def test_a_sweep_shares_one_default_folder_and_a_run_can_be_repeated_from_its_config(files):
    assert main(["fit", "-m", *TRAINING, "seed=range(0,3)"]) == 0
    (sweep,) = Path("runs").iterdir()
    assert main(["fit", "--config-dir", str(sweep / "2_2"), "out=again", "--config-name", "config"]) == 0
    assert read_table("again/voxels.tsv") == read_table(sweep / "2_2/voxels.tsv")
    assert {path.stem for path in Path().iterdir()} == {*files, "new", "runs", "again"}


@pytest.mark.slow
def test_a_coder_is_learned_once_and_reused(files, monkeypatch):
    quick = ["features.max_steps=20", "features.n_patches=500"]
    assert main(["learn", "images=new", *quick, "out=my coder"]) == 0
    assert main(["fit", *TRAINING, "features=saved_coder", "features.path=my coder", "out=a"]) == 0
    assert main(["fit", *TRAINING, "features=sparse_coder", "features.images=new", *quick, "out=b"]) == 0
    assert main(["learn", "images=s.npy", *quick, "out=from_array"]) == 0
    assert main(["fit", *TRAINING, *TEST_SET, "features=sparse_coder", *quick, "out=c"]) == 0
    weights = {name: SparseCoder.load(name).weights for name in ("my coder", "a", "b", "from_array", "c")}
    assert weights["my coder"].equal(weights["a"])
    assert weights["my coder"].equal(weights["b"])
    assert weights["from_array"].equal(weights["c"])  # so the test images played no part
    assert len(read_table("my coder/cells.tsv")) == read_json("a/metrics.json")["cells"]["n_cells"] == 9
    assert Path("my coder/report.html").read_text().count("<img") == 4
    assert Path("a/report.html").read_text().count("<img") == 8 + 2 * 20  # a field and a tuning for each voxel

    Image.new("L", (20, 16), 9).save("large.png")
    assert main(["predict", "model=c", "stimuli=large.png"]) == 0
    assert np.load("predictions.npy").shape == (1, 20)


@pytest.mark.slow
@pytest.mark.paints
def test_a_coders_figures_are_painted():
    assert main(["learn", "images=s.npy", "features.max_steps=2", "features.n_patches=200", "out=coder"]) == 0
    assert Path("coder/report.html").read_text().count("base64,iVBOR") == 4


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_the_seed_decides_the_result():
    for out, seed in (("a", 1), ("b", 1), ("c", 2)):
        assert main(["fit", *TRAINING, f"seed={seed}", f"out={out}"]) == 0
    assert read_table("a/voxels.tsv") == read_table("b/voxels.tsv") != read_table("c/voxels.tsv")


@pytest.mark.parametrize("name", ["my data, [v2] (a=b) é", "2024", 'it\'s "${x}" \\ {y}*'])
@pytest.mark.usefixtures("no_report")
def test_paths_work_as_typed(files, name):
    Path(name).mkdir()
    np.savez(f"{name}/a.npz", **files)
    assert (
        main(["fit", "data=arrays", f"data.stimuli={name}/a.npz:s", f"data.responses={name}/a.npz:r", f"out={name}"])
        == 0
    )
    assert main(["predict", f"model={name}", f"stimuli={name}/a.npz:ts", f"out={name}/p.npy"]) == 0
    assert np.load(f"{name}/p.npy").shape == (10, 20)


@pytest.mark.slow
def test_nothing_is_overwritten_unasked_or_by_a_failing_run(monkeypatch, capsys):
    def snapshot():
        return {path.name: path.read_bytes() for path in Path("run").iterdir()}

    def full_disk(*args):
        raise OSError("No space left on device")

    assert main(["fit", *TRAINING, "out=run"]) == 0
    Path("run/notes.txt").write_text("mine")
    before, again = snapshot(), ["fit", *TRAINING, "features=pixels", "out=run"]
    assert main(again) == 1
    assert main(["predict", "model=run", "stimuli=new", "out=r.npy"]) == 1
    assert capsys.readouterr().err.count("overwrite=true") == 2
    with monkeypatch.context() as patch:
        patch.setattr("brainenc.report.reports.render_report", full_disk)
        assert main([*again, "overwrite=true"]) == 1
    assert snapshot() == before
    assert main([*again, "overwrite=true"]) == 0
    unchanged = {name for name, content in snapshot().items() if content == before[name]}
    assert unchanged == {"notes.txt", "references.bib"}  # both models cite the same works


def test_a_run_that_appears_meanwhile_is_kept_and_so_is_ours(monkeypatch, capsys):
    def rival(*args):
        Path("run").mkdir()
        Path("run/model.h5").write_text("theirs")
        return ""

    monkeypatch.setattr("brainenc.report.reports.render_report", rival)
    assert main(["fit", *TRAINING, "out=run"]) == 1
    assert Path("run/model.h5").read_text() == "theirs"
    assert brainenc.load(capsys.readouterr().err.split("kept in ")[1].strip()).head.n_voxels == 20


def test_a_warning_is_one_line_and_is_recorded(files, capsys):
    files["r"][3, 4] = np.nan
    np.save("r", files["r"])
    assert main(["fit", *TRAINING, "out=run"]) == 0
    (message,) = read_json("run/metrics.json")["warnings"]
    assert capsys.readouterr().err == f"brainenc: warning: {message}\n"
    assert message in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train"], "no command 'train'"),
        (["fit", "data=arrays"], r"give data\.responses=\.\.\. and data\.stimuli="),
        (["fit", "data.stimuli=s.npy"], "data=arrays"),
        (["fit", "features=sift"], "choose from backbone, .*gabor, "),
        (["fit", "feature=gabor"], "no key feature"),
        (["fit", "features=gabor,pixels"], "add -m"),
        (["fit", "head.alphas=[1,"], "cannot read"),
        (["fit", "head=null"], "by name"),
        (["fit", "s.npy"], "key=value"),
        (["fit", "head.alphas=-1"], "at least 0"),
        (["fit", "+head.lambda=1"], "lambda"),
        (["fit", "+evaluation.folds=3"], r"no key evaluation\.folds"),
        (["fit", "+sed=3"], "no key sed"),
        (["fit", "evaluation=3"], "evaluation"),
        (["fit", "device=cuda:99"], "not available"),
        (["fit", "seed=x"], "seed must be"),
        (["fit", "out=s.npy/run"], "not a writable folder"),
        (["fit", "out="], "out is empty"),
        (["fit", "out=null"], "give out="),
        (["fit", "out=${nothing}"], "nothing"),
        (["fit", *TRAINING[:2], "data.responses=absent.npy"], r"absent\.npy: no such file"),
        (["fit", *TRAINING[:2], "data.responses=tr.npy"], r"\(70, 8, 10\).*\(10, 20\)"),
        (["fit", "data=arrays", "data.stimuli=r.npy", "data.responses=r.npy"], "features=precomputed"),
        (["fit", *TRAINING, "data.test_stimuli=ts.npy"], "needs both"),
        (["fit", *TRAINING, "evaluation.noise_ceiling=true"], "needs repeats"),
        (["fit", *TRAINING, "features.image_size=64"], r"data\.image_size"),
        (["fit", "features=saved_coder"], r"give features\.path="),
        (["fit", *TRAINING, "features=sparse_coder", "features.patch_size=9"], "smaller than a patch"),
        (["fit", *TRAINING, "features=sparse_coder", "features.images=absent"], "absent: no such folder"),
        (["learn", "images=new", "features=gabor"], "features=sparse_coder"),
        (["learn", "images=new", "features.grid_size=25"], "use at most"),
        (["predict", "model=s.npy", "stimuli=new"], "not a brainenc model"),
        (["predict", "model=null", "stimuli=new"], "give model="),
        (["predict", "model=new", "stimuli=new", "out=p.mat"], r"\.npy"),
        (["identify", "model=new", "stimuli=new"], "both stimuli and responses"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(arguments, message, capsys):
    before = set(Path().iterdir())
    assert main(arguments) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)
    assert set(Path().iterdir()) == before
