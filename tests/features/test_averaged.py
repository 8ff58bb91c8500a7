import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import brainenc
from brainenc import EncodingModel, InputError
from brainenc.cli.main import main
from brainenc.data import ImageSets, StimulusHistories, load_arrays, stack_frames
from brainenc.features import Averaged, Backbone, Concatenate, GaborPyramid, LocalColour, Pixels, Precomputed
from brainenc.heads import Ridge
from tests.planted import crops

FEATURES = {
    "gabor": GaborPyramid,
    "joined": lambda: Concatenate(Pixels(), LocalColour(2)),
    "network": lambda: Backbone("timm/test_resnet", weights="random"),
    "module": lambda: nn.Conv2d(3, 2, 4, 4),
}


def conditions(rng, n=12, colours=(3,)):
    return [rng.integers(0, 256, (1 + place % 3, *colours, 12, 16), dtype=np.uint8) for place in range(n)]


def write_folders(sets, names, folder="blocks"):
    for name, images in zip(names, sets, strict=True):
        Path(folder, name).mkdir(parents=True)
        for number, image in enumerate(images):
            Image.fromarray(image).save(Path(folder, name, f"{number}.png"))


@pytest.mark.filterwarnings("ignore:.*has random weights")
@pytest.mark.parametrize("name", FEATURES)
def test_a_model_is_ridge_on_each_conditions_mean_features(name, rng):
    sets = conditions(rng)
    responses = rng.standard_normal((12, 2))
    single = FEATURES[name]()
    twin = FEATURES[name]()
    twin.load_state_dict(single.state_dict())
    if name != "module":
        single.fit(np.concatenate(sets))
    means = torch.stack([single(torch.tensor(images).float()).detach().mean(0) for images in sets])
    model = EncodingModel(twin, Ridge(1.0)).fit(ImageSets(sets), responses)
    torch.testing.assert_close(model.transform(ImageSets(sets)), means, atol=1e-4, rtol=1e-4)
    expected = Ridge(1.0).fit(means, responses).predict(means)
    torch.testing.assert_close(model.predict(ImageSets(sets)), expected, atol=1e-3, rtol=0)
    torch.testing.assert_close(model.predict(sets[0]), expected[:1], atol=1e-3, rtol=0)  # one image is a condition


def test_a_plain_array_will_do_and_the_model_is_saved_and_differentiable(rng, tmp_path):
    stimuli = stack_frames(conditions(rng, colours=()))
    model = EncodingModel(GaborPyramid(), Ridge(1.0)).fit(stimuli, rng.standard_normal((12, 2)))
    model.save(tmp_path / "model.h5")
    loaded = brainenc.load(tmp_path / "model.h5")
    assert isinstance(loaded.features, Averaged)
    assert torch.equal(loaded.predict(stimuli), model.predict(stimuli))
    inputs = torch.tensor(stimuli, requires_grad=True)
    loaded(inputs).sum().backward()
    assert inputs.grad.flatten(2).any(2).sum(1).tolist() == [1, 2, 3] * 4


def test_a_model_of_single_images_predicts_conditions(rng):
    sets = conditions(rng)
    model = EncodingModel(GaborPyramid(), Ridge(1.0, scaling="none"))
    model.fit(np.concatenate(sets), rng.standard_normal((24, 2)))
    expected = torch.stack([model.predict(images).mean(0) for images in sets])
    torch.testing.assert_close(model.predict(ImageSets(sets)), expected, atol=1e-4, rtol=0)


def test_histories_of_a_stream_are_never_averaged(rng):
    histories = StimulusHistories(rng.uniform(size=(20, 8, 8)), [1, 2])
    with pytest.raises(InputError, match="images must have shape"):
        EncodingModel(GaborPyramid(), Ridge()).fit(histories, rng.standard_normal((20, 2)))


def test_fine_tuning_reaches_through_the_mean(rng):
    images = crops(300, 16, rng)
    sets = ImageSets(images.reshape(150, 2, 16, 16))
    responses = Averaged(GaborPyramid(bandwidth=2)).fit(sets)(torch.tensor(sets[:])).detach()[:, ::10]
    with brainenc.core.errors.without_warnings("smallest penalty"):
        tuned = brainenc.finetune(EncodingModel(GaborPyramid(), Ridge()), sets, responses, max_steps=3)
    assert tuned.features.features.bandwidth.mean() > GaborPyramid(16).bandwidth.mean()


@pytest.mark.slow
@pytest.mark.paints
def test_a_folder_of_folders_is_matched_by_name_and_fitted_by_the_command(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    levels = rng.uniform(40, 200, 30)
    sets = [
        (images // 8 + level).astype(np.uint8) for images, level in zip(conditions(rng, 30, ()), levels, strict=True)
    ]
    names = [f"block{place}" for place in range(30)]
    write_folders(sets, names)
    Path("blocks/block1/.DS_Store").touch()
    rows = [f"{names[place]},{levels[place] + rng.normal(0, 15):.3f}" for place in rng.permutation(30)]
    Path("responses.csv").write_text("\n".join(["stimulus,v1", *rows]))
    assert ImageSets("blocks").names == names
    np.testing.assert_array_equal(ImageSets(shutil.make_archive("zipped", "zip", "blocks"))[:], stack_frames(sets))
    arguments = ["data=arrays", "data.stimuli=blocks", "data.responses=responses.csv", "features=pixels"]
    assert main(["fit", *arguments, "out=run"]) == 0
    assert json.loads(Path("run/metrics.json").read_text())["overall"]["pearson_r"]["mean"] > 0.8
    assert main(["predict", "model=run", "stimuli=blocks", "out=p.npy"]) == 0
    assert np.corrcoef(np.load("p.npy")[:, 0], levels)[0, 1] > 0.9
    assert main(["predict", "model=run", "stimuli=blocks/block2", "out=single.npy"]) == 0
    assert np.load("single.npy").mean() == pytest.approx(np.load("p.npy")[2, 0], rel=1e-3)
    assert main(["inspect", *arguments[:3], "out=look"]) == 0


def test_a_table_of_trials_may_name_the_folders(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sets = conditions(rng, 3, ())
    write_folders(sets, ["faces", "houses", "tools"])
    Path("trials.csv").write_text("stimulus\ntools\nFaces\ntools\n")
    np.save("responses.npy", rng.standard_normal((3, 2)))
    data = load_arrays("blocks", "responses.npy", trials="trials.csv")
    np.testing.assert_array_equal(data.stimuli[:], stack_frames([sets[2], sets[0], sets[2]]))
    assert isinstance(EncodingModel(Precomputed(), Ridge(1.0)).fit(data.stimuli, data.responses).features, Averaged)


def test_mistakes_are_named(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_folders(conditions(rng, 2, ()), ["a", "c"])
    with pytest.raises(InputError, match="no subfolder of images called d"):
        ImageSets("blocks", names=["a", "d"])
    Path("blocks/b").mkdir()
    with pytest.raises(InputError, match="the subfolder b holds no images"):
        ImageSets("blocks")
    with pytest.raises(InputError, match=r"condition 1 .* give image_size"):
        ImageSets([np.zeros((2, 8, 8)), np.zeros((1, 9, 8))])
    with pytest.raises(InputError, match=r"condition 1 .* one or more"):
        ImageSets([np.zeros((2, 8, 8)), np.zeros((0, 8, 8))])
    with pytest.raises(InputError, match="see ImageSets"):
        EncodingModel(Pixels(), Ridge()).fit(conditions(rng), np.zeros((12, 1)))
