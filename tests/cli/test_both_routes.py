"""Each command is one call in Python, with the same numbers and the same files."""

import json
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import brainenc
from brainenc import BrainencWarning, EncodingModel, InputError, analyse
from brainenc.cli.main import COMMANDS, main
from brainenc.data import Dataset, ImageFolder, ObjectCounts, load_arrays, load_demo, simulate_bids, with_tables
from brainenc.features import (
    Concatenate,
    GaborPyramid,
    LatentSemantics,
    Pixels,
    Precomputed,
    SceneCategories,
    SparseCoder,
)
from brainenc.finetuning import FinetuneSettings
from brainenc.heads import BandedRidge, ReceptiveFieldRidge, Ridge
from brainenc.scenes import analyse_categories, search_categories
from tests.bold.designs import draw_events, raw, runs_of

DATA = ["data=arrays", "data.stimuli=images", "data.responses=r.npy", "data.field_of_view=12"]
TESTED = [*DATA, "data.test_stimuli=new", "data.test_responses=new.npy"]
OF_THE_ROUTE = ("seconds", "command", "seconds_a_step")
SCENES = ["data=arrays", "data.stimuli=counts.npy", "data.responses=r.npy", "features=scene_categories"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, rng):
    """Images, embeddings in another order and with a row to spare, and voxels that follow both."""
    monkeypatch.chdir(tmp_path)
    images = rng.integers(0, 256, (60, 4, 4)).astype(np.uint8).repeat(2, 1).repeat(2, 2)
    names = [f"img{number}.png" for number in range(60)]
    for number, (name, image) in enumerate(zip(names, images, strict=True)):
        Path("images" if number < 48 else "new").mkdir(exist_ok=True)
        Image.fromarray(image).save(Path("images" if number < 48 else "new", name))
    embeddings = pd.DataFrame(rng.standard_normal((61, 3)), [*names, "spare.png"], ["p", "q", "s"])
    embeddings.iloc[::-1].to_csv("clip.csv", index_label="stimulus")
    responses = np.column_stack([images[:, 0, :6:2] / 70, embeddings[:60]]) + 0.1 * rng.standard_normal((60, 6))
    np.save("r.npy", responses[:48].astype(np.float32))
    np.save("new.npy", responses[48:].astype(np.float32))
    np.save("counts.npy", (rng.poisson(1, (48, 8)) + 1).astype(np.float32))


def command(*arguments):
    assert main(list(arguments)) == 0


def dataset(**test_set):
    return load_arrays("images", "r.npy", field_of_view=12, **test_set)


def with_test_set():
    return dataset(test_stimuli="new", test_responses="new.npy")


def numbers_in(path):
    """All that a file holds, but for how long it took and who asked."""
    if path.suffix == ".json":
        return json.loads(
            path.read_text(), object_hook=lambda node: {k: node[k] for k in node if k not in OF_THE_ROUTE}
        )
    if path.suffix == ".tsv":
        return path.read_text()
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {name: np.asarray(file[name][()]).tobytes() for name in names if getattr(file[name], "shape", ())}


def assert_same_folders(first="cli", second="python"):
    listed = [
        sorted(path.relative_to(top) for path in Path(top).rglob("*") if path.is_file()) for top in (first, second)
    ]
    listed[0] = [name for name in listed[0] if name.parts[0] not in ("logs", "checkpoints")]
    assert listed[0] == listed[1]
    compared = [name for name in listed[0] if name.suffix in (".json", ".tsv", ".h5")]
    assert compared
    for name in compared:
        assert numbers_in(Path(first, name)) == numbers_in(Path(second, name)), name


def assert_shown(result, text, table, column):
    assert text in repr(result)
    assert len(repr(result).splitlines()) < 30
    assert text in result._repr_html_()
    assert "<img" in result._repr_html_()
    assert column in result.to_pandas(table)


def test_every_command_has_its_test():
    assert all(any(name.startswith(f"test_{each}") for name in globals()) for each in COMMANDS)


@pytest.mark.filterwarnings("ignore:2 subjects are too few")
def test_group(no_report):
    np.save("other.npy", np.load("r.npy")[:, 1:])
    command("fit", *DATA, "+subjects.a.responses=r.npy", "+subjects.b.responses=other.npy", "out=runs")
    command("group", "runs={gabor:'runs/*'}", "out=cli")
    found = brainenc.group({"gabor": "runs/*"})
    assert_same_folders("cli", found.save("python"))
    assert_shown(found, "1 model in 2 subjects", "scores", "n_significant")


def test_figures():
    results = analyse(EncodingModel(Precomputed(), Ridge()), Dataset(np.load("counts.npy"), np.load("r.npy")))
    command("figures", f"folder={results.save('run')}", "format=svg", "out=cli")
    brainenc.report.save_figures(results, "python", format="svg")
    assert_same_folders()


def test_fit_with_the_field_of_view():
    command("fit", *DATA, "features=pixels", "head=receptive_field_ridge", "head.n_centres=3", "out=cli")
    model = EncodingModel(Pixels(), ReceptiveFieldRidge(n_centres=3))
    results = analyse(model, dataset())
    assert results.save("python") == Path("python")
    assert_same_folders()
    assert results.voxels["x"].min() < -3
    assert_shown(results, "scored by grouped 5-fold", "rois", "pearson_r_mean")
    assert_shown(model, "median cv_score", None, "eccentricity")
    assert_shown(dataset(), "span 12°", None, "voxel")
    with pytest.raises(InputError, match="overwrite"):
        results.save("python")
    with pytest.raises(InputError, match="table must be one of voxels, rois"):
        results.to_pandas("regions")


def test_fit_to_a_data_set_is_that_of_an_analysis():
    fitted = EncodingModel(GaborPyramid(), Ridge()).fit(with_test_set())
    results = analyse(EncodingModel(GaborPyramid(), Ridge()), with_test_set())
    np.testing.assert_allclose(fitted.predict(ImageFolder("new")), results.held_out.predicted, atol=1e-6)
    assert fitted.info["field_of_view"] == fitted.features.field_of_view == 12
    with pytest.raises(InputError, match="give it to fit alone"):
        fitted.fit(dataset(), np.load("r.npy"))


def test_fit_keeps_its_warnings_for_the_report_whatever_the_filters():
    data = dataset()
    data.responses[0, 1] = np.nan
    with warnings.catch_warnings(action="ignore"):
        analyse(EncodingModel(Pixels(), Ridge()), data).save("python")
    assert "Warning: 1 of 6 voxels hold NaN" in Path("python/report.html").read_text()
    with warnings.catch_warnings(action="error"), pytest.raises(BrainencWarning, match="hold NaN"):
        analyse(EncodingModel(Pixels(), Ridge()), data)


def test_fit_is_opened_again_from_any_release():
    results = analyse(EncodingModel(GaborPyramid(), brainenc.heads.PriorRidge(max_steps=1)), with_test_set())
    opened = brainenc.open_run(results.save("python"))
    pd.testing.assert_frame_equal(opened.to_pandas(), results.to_pandas())
    pd.testing.assert_frame_equal(opened.to_pandas("rois"), results.to_pandas("rois"))
    np.testing.assert_array_equal(opened.diagnostics["prior"].arrays["maps"], results.arrays["prior/maps"])
    np.testing.assert_array_equal(opened.model.predict(ImageFolder("new")), results.held_out.predicted)
    assert_same_folders(opened.save("copy"))
    released = brainenc.open_run(Path(__file__).parents[1] / "files/run_v1")
    assert_shown(released, "Pearson r", None, "pearson_r")
    assert released.model.head.n_voxels == len(released.voxels["voxel"])


def test_fit_of_scene_categories():
    command("fit", *SCENES, "features.n_categories=2", "features.n_restarts=1", "categories.decode=false", "out=cli")
    model = EncodingModel(SceneCategories(2, n_restarts=1), Ridge())
    settings = brainenc.scenes.CategorySettings(decode=False)
    analyse_categories(model, load_arrays("counts.npy", "r.npy"), settings).save("python")
    assert Path("cli/voxels.tsv").read_text() == Path("python/voxels.tsv").read_text()


def test_fit_of_images_beside_a_table_then_predict_identify_and_export():
    command("fit", *TESTED, "features=pixels", "head=banded_ridge", "tables={clip:clip.csv}", "out=cli")
    results = analyse(EncodingModel(Pixels(), BandedRidge()), with_tables(with_test_set(), {"clip": "clip.csv"}))
    assert_same_folders("cli", results.save("python"))
    assert results.voxels["pearson_r"].min() > 0.9
    assert (results.voxels["share_clip"] > results.voxels["share_stimuli"]).tolist() == [False] * 3 + [True] * 3

    command("predict", "model=cli", "stimuli=new", "tables={clip:clip.csv}")
    table = pd.read_csv("clip.csv", index_col=0)[["s", "p", "q"]]
    for predicted in (
        np.load("predictions.npy"),
        results.model.predict({"clip": table.iloc[12:0:-1], "stimuli": ImageFolder("new")}),
    ):
        np.testing.assert_allclose(predicted, results.held_out.predicted, atol=1e-5)
    assert brainenc.identify_run("cli", "new", "new.npy", tables={"clip": table}).outcome.accuracy("correlation") == 1
    assert brainenc.export_features("cli", "new", tables={"clip": table}).column_names[-2:] == ["clip:q", "clip:s"]
    with pytest.raises(InputError, match="takes the stimuli stimuli, clip"):
        brainenc.predict_run("cli", "new")
    with pytest.raises(InputError, match="clip has no single row for img0"):
        with_tables(dataset(), {"clip": table.drop("img0.png")})
    with pytest.warns(BrainencWarning, match="pixel values run from"):
        results.model.predict({"stimuli": ImageFolder("new")[:] / 255, "clip": table[:12]})


@pytest.mark.filterwarnings("ignore:fine-tuning kept")
def test_fit_of_kinds_with_their_own_feature_models_and_tuning():
    scenes = ObjectCounts(np.load("counts.npy"), list("abcdefgh"))
    stimuli = {"images": ImageFolder("images"), "objects": scenes}
    model = EncodingModel(Concatenate(objects=LatentSemantics(1.0), images=GaborPyramid()), Ridge())
    tuned = brainenc.finetune(model, stimuli, np.load("r.npy"), max_steps=1)
    assert tuned.features.bands((1, 72)) == {"images": 41, "objects": 8}
    reordered = stimuli | {"objects": ObjectCounts(scenes.counts[:, ::-1], scenes.labels[::-1])}
    np.testing.assert_array_equal(tuned.predict(reordered), tuned.predict(stimuli))
    with pytest.raises(InputError, match="the part other names no kind"):
        EncodingModel(Concatenate(images=Pixels(), other=Pixels()), Ridge()).fit(stimuli, np.load("r.npy"))


@pytest.mark.filterwarnings("ignore:fine-tuning kept")
def test_finetune():
    command("finetune", *TESTED, "trainer.max_steps=2", "out=cli")
    model = EncodingModel(GaborPyramid(), Ridge())
    brainenc.analyse_finetuning(model, {"": with_test_set()}, FinetuneSettings(max_steps=2))[""].save("python")
    assert Path("cli/voxels.tsv").read_text() == Path("python/voxels.tsv").read_text()


@pytest.fixture
def results(no_report):
    command("fit", *TESTED, "out=run")
    return analyse(EncodingModel(GaborPyramid(), Ridge()), with_test_set())


def test_predict(results):
    command("predict", "model=run", "stimuli=new", "out=cli.npy")
    predicted = brainenc.predict_run(results, "new", "python.csv")
    np.testing.assert_array_equal(np.load("cli.npy"), predicted.values)
    table = pd.read_csv("python.csv", index_col=0, dtype={str(voxel): np.float32 for voxel in range(6)})
    np.testing.assert_array_equal(table.loc[predicted.to_pandas().index], predicted.values)


def test_export(results):
    command("export", "model=run", "stimuli=new", "out=cli.npy")
    exported = brainenc.export_features(results, ImageFolder("new"))
    np.testing.assert_array_equal(np.load("cli.npy"), results.model.transform(ImageFolder("new")))
    np.testing.assert_array_equal(np.load("cli.npy"), exported.values)
    assert json.loads(Path("cli.npy.json").read_text())["feature_names"] == exported.column_names
    channels, place = results.model.features.channels(), exported.column_names.index("2_cycles:c2:y0:x1")
    assert [float(values[place]) for values in (channels.x, channels.y, channels.orientation)] == [3, 3, 45]

    command("export", "features=gabor", "stimuli=images", "out=gabor.csv")
    again = EncodingModel(brainenc.features.Precomputed(), Ridge()).fit(load_arrays("gabor.csv", "r.npy"))
    np.testing.assert_allclose(again.head.cv_score, results.model.head.cv_score, atol=1e-4)
    assert main(["export", "stimuli=images"]) == 1


def test_identify(results):
    command("identify", "model=run", "out=cli")
    identified = brainenc.identify_run(results)
    assert_same_folders("cli", identified.save("python"))
    arrays = brainenc.identify_run(results.model, ImageFolder("new"), np.load("new.npy"))
    pd.testing.assert_frame_equal(arrays.to_pandas(), identified.to_pandas())
    assert_shown(identified, "Identification of 12 patterns", None, "correlation_choice")
    with pytest.raises(InputError, match="there is no argument colour"):
        brainenc.identify_run(results, colour=True)


def test_probe(results):
    keys = {"n_positions": 4, "n_steps": 2, "n_exciting": 1, "n_reconstructions": 2}
    command("probe", "model=run", "out=cli", *(f"{key}={value}" for key, value in keys.items()))
    probed = brainenc.probe_run(results, **keys)
    assert_same_folders("cli", probed.save("python"))
    assert probed.metrics["fields"]["unit"] == "degrees"
    assert_shown(probed, "voxels", None, "preferred_orientation")
    with pytest.raises(InputError, match="holds a fitted run"):
        probed.save("run", overwrite=True)


def test_compare(results):
    command("fit", *TESTED, "features=pixels", "out=pixels")
    command("compare", "runs=[run,pixels]", "out=cli")
    compared = brainenc.compare({"run": results, "pixels": brainenc.open_run("pixels")})
    assert_same_folders("cli", compared.save("python"))
    assert brainenc.compare(["run", Path("pixels")]).summary["pairs"][0]["run"] == "pixels"
    assert_shown(compared, "2 models", "pairs", "rival")


def test_inspect():
    command("inspect", *TESTED, "out=cli")
    found = brainenc.inspect(with_test_set())
    assert_same_folders("cli", found.save("python"))
    assert_shown(found, "No voxel or stimulus is broken", None, "problem")


def test_learn():
    keys = ["features.patch_size=4", "features.max_steps=2", "features.n_patches=300"]
    command("learn", "images=images", *keys, "out=cli")
    learned = brainenc.learn_coder("images", SparseCoder(4, max_steps=2, n_patches=300))
    assert_same_folders("cli", learned.save("python"))
    assert_shown(learned, "cells on patches of 4 px", None, "frequency")


@pytest.mark.filterwarnings("ignore:no setting predicts")
def test_search():
    keys = ["features.n_restarts=1", "search.n_categories=[2,3]", "search.vocabulary_sizes=[8]"]
    command("search", *SCENES, *keys, "out=cli")
    model = EncodingModel(SceneCategories(n_restarts=1), Ridge())
    found = search_categories(model, {"": load_arrays("counts.npy", "r.npy")}, [2, 3], [8])
    assert_same_folders("cli", found.save("python"))
    assert_shown(found, "2 settings", None, "n_categories")


@pytest.mark.parametrize("per", ["stimulus", "trial"])
def test_betas(per, rng):
    events = draw_events(rng, 12, 4)
    for number, (run, shown) in enumerate(
        zip(raw(runs_of(rng, events, rng.normal(2, 1, (12, 4)))), events, strict=True)
    ):
        np.save(f"bold{number}.npy", run)
        table = pd.DataFrame({"onset": shown.onsets, "duration": 1, "stim_file": shown.stimuli})
        table.to_csv(f"events{number}.tsv", sep="\t", index=False)
    command("betas", "bold=bold*.npy", "events=events*.tsv", "tr=2", f"per={per}", "out=cli")
    betas = brainenc.estimate_betas(bold="bold*.npy", events="events*.tsv", tr=2, per=per)
    assert_same_folders("cli", betas.save("python"))
    assert_shown(betas, "for each of 4 voxels", "stimuli", "stimulus")
    with pytest.raises(InputError, match="there is no argument subjects"):
        brainenc.estimate_betas("study", subjects="01")


@pytest.mark.slow
def test_simulate_and_a_bids_study():
    command("simulate", "out=study")
    simulate_bids("again")
    events = [sorted(Path(folder).rglob("*_events.tsv")) for folder in ("study", "again")]
    assert [path.read_text() for path in events[0]] == [path.read_text() for path in events[1]] != []
    keys = {"task": "images", "space": "fsaverage4"}
    for name, call in (("inspect", brainenc.inspect_study), ("betas", brainenc.estimate_betas)):
        command(name, "bids=study", "task=images", "space=fsaverage4", f"out=cli_{name}")
        assert_same_folders(f"cli_{name}", call("study", **keys).save(name))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")
def test_fit_of_an_experiment(capsys):
    sizes = {"n_train": 60, "n_test": 10, "n_voxels": 6, "image_size": 16}
    keys = ["~experiment.models.v_spam"]
    command("fit", "experiment=vu2011", *keys, *(f"data.{key}={size}" for key, size in sizes.items()), "out=cli")
    capsys.readouterr()
    found = brainenc.run_experiment("vu2011", "python", load_demo(**sizes), overrides=keys)
    assert not capsys.readouterr().out
    assert Path("cli/voxels.tsv").read_text() == Path("python/voxels.tsv").read_text()
    assert_shown(found, "The models of Vu", None, "rival")
    with pytest.raises(InputError, match="there is no experiment=other"):
        brainenc.run_experiment("other", "elsewhere", Dataset(np.eye(3), np.eye(3)))
