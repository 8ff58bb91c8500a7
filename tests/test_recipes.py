import json
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
from safetensors.torch import save_file

import brainenc
from brainenc import storage
from brainenc.cli.main import main
from brainenc.core.errors import without_warnings
from brainenc.data import load_cowley_v4, load_demo
from brainenc.evaluation import pearson_r


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = load_demo(n_train=90, n_test=2, n_voxels=6, image_size=16)
    np.save("images.npy", data.stimuli)
    np.save("responses.npy", data.stimuli[:, :4, :6].mean(1) / 50 + data.responses.numpy())
    return ["data=arrays", "data.stimuli=images.npy", "data.responses=responses.npy", "evaluation.n_folds=2", "out=run"]


@pytest.fixture
def built(monkeypatch):
    """The models that `brainenc fit` builds, which it then neither fits nor saves."""
    models = []
    monkeypatch.setattr("brainenc.cli.commands.fit.fitted", lambda job, model, data: models.append(model))
    monkeypatch.setattr("brainenc.cli.commands.fit.deliver", lambda job, results: None)
    return models


def settings_of(model):
    return json.loads(json.dumps([storage.describe(model.features), model.head.settings()]))


@pytest.mark.slow
@pytest.mark.paints
def test_the_command_fits_the_recipe_and_reports_on_neurons(study, capsys):
    assert main(["fit", *study, "recipe=wavelets", "data.unit=neuron"]) == 0
    in_python = brainenc.recipe("wavelets").fit(np.load("images.npy"), np.load("responses.npy"))
    assert storage.describe(brainenc.load("run").features) == storage.describe(in_python.features)
    torch.testing.assert_close(brainenc.load("run").head.cv_score, in_python.head.cv_score, atol=1e-3, rtol=0)
    printed = capsys.readouterr().out.partition("Report:")[0]
    assert "6 neurons" in printed
    assert "voxel" not in printed
    page = Path("run/report.html").read_text()
    assert all(words in page for words in ("The learned prior", "6 neurons", "voxels.tsv", "<td>colour</td>"))


@pytest.mark.slow
def test_the_stacked_head_has_its_section(study):
    assert main(["fit", *study, "features=wavelets", "head=stacked_ridge"]) == 0
    assert "weight_colour" in Path("run/voxels.tsv").read_text()
    assert "Stacking weights" in Path("run/report.html").read_text()


@pytest.mark.slow
def test_the_network_recipe_is_the_same_in_python_and_as_a_config(tmp_path, built):
    save_file(timm.create_model("resnet50").state_dict(), file := tmp_path / "model.safetensors")
    assert main(["fit", "recipe=network", f"features.weights={file}", "data.n_train=9", f"out={tmp_path}/run"]) == 0
    assert settings_of(built[0]) == settings_of(brainenc.recipe("network", weights=file))


@pytest.mark.slow
def test_a_saved_config_of_the_three_layer_recipe_keeps_its_features(study, tmp_path, built):
    save_file(timm.create_model("resnet50").state_dict(), file := tmp_path / "model.safetensors")
    saved = ["--config-dir", str(Path(__file__).parent / "files" / "three_layer_recipe"), "--config-name", "config"]
    assert main(["fit", *saved, f"features.weights={file}", "data.test_stimuli=null", "data.test_responses=null"]) == 0
    features = built[0].features.fit(np.load("images.npy")[:3])
    assert features.bands(()) == {"layer1": 256 * 49, "layer2.2": 512 * 49, "layer3.0": 1024 * 49}
    assert (features.input_size, features.zooms, features.exponent) == (112, [1, 0.72], 1)


@pytest.mark.slow
def test_the_ensemble_is_the_same_in_python_and_as_a_config(tmp_path, built, rng):
    assert main(["fit", "recipe=ensemble", "data.n_train=9", f"out={tmp_path}/run"]) == 0
    model = brainenc.recipe("ensemble")
    assert settings_of(built[0]) == settings_of(model)
    images = rng.uniform(size=(4, 20, 30)).astype(np.float32)
    with without_warnings("smallest penalty"):
        model.fit(images, rng.standard_normal((4, 2))).save(tmp_path / "model.h5")
    assert torch.equal(brainenc.load(tmp_path / "model.h5").predict(images), model.predict(images))


@pytest.mark.parametrize("shape", [(10, 10), (1, 9, 30), (3, 21, 12)])
def test_any_size_and_colour_will_do(shape, rng):
    images = rng.uniform(size=(70, *shape))
    responses = images.reshape(70, -1).mean(1, keepdims=True)
    responses = responses + 0.3 * responses.std() * rng.standard_normal((70, 3))
    assert pearson_r(responses, brainenc.recipe("wavelets").fit(images, responses).predict(images)).min() > 0.7


def test_an_unknown_recipe_is_refused():
    with pytest.raises(brainenc.InputError, match="must be one of network, ensemble, wavelets; got 'best'"):
        brainenc.recipe("best")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "margin"), [("wavelets", 0.06), ("network", 0.15)])
def test_a_recipe_beats_the_grey_pyramid_on_real_neurons(name, margin, real_data):
    real_data("cowley_v4")
    data = load_cowley_v4(recording=210224)
    images, responses = np.asarray(data.stimuli)[:600], data.responses[:600]
    plain = brainenc.EncodingModel(brainenc.features.GaborPyramid(), brainenc.heads.Ridge())
    r = [
        pearson_r(responses[400:], model.fit(images[:400], responses[:400]).predict(images[400:])).mean()
        for model in (plain, brainenc.recipe(name))
    ]
    assert r[1] > r[0] + margin
