"""All voxels here are simulated, except Miyawaki's."""

import copy
import csv
import json

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from torch import nn

import brainenc
from brainenc import BrainencWarning, EncodingModel, InputError, finetune, finetune_shared
from brainenc.core.errors import without_warnings
from brainenc.data import Dataset, load_miyawaki
from brainenc.evaluation import coefficient_of_determination
from brainenc.features import Concatenate, GaborPyramid, Pixels, SparseCoder
from brainenc.finetuning.lightning_module import _is_progressing
from brainenc.heads import Head, Ridge
from tests.planted import crops, plant

KEPT = "fine-tuning kept the starting model"


def gabor(**settings):
    return GaborPyramid(frequencies=[2, 4], **settings)


def planted(n, n_voxels=100, size=16, seed=0, **settings):
    rng = np.random.default_rng(seed)
    images = crops(n + 200, size, rng)
    truth = gabor(**{"bandwidth": 1.8, "exponent": 0.5} | settings).fit(images)
    return plant(truth, images, 200, np.full(n_voxels, 0.7), rng)


@pytest.fixture(scope="module")
def data():
    return planted(150)


@pytest.fixture
def model(data):
    return EncodingModel(gabor(), Ridge()).fit(data.images, data.responses)


def assert_same(first, second, **tolerance):
    torch.testing.assert_close(
        first.features.state_dict(), second.features.state_dict(), **{"rtol": 0, "atol": 0} | tolerance
    )


@pytest.mark.slow
@pytest.mark.parametrize(("bandwidth", "exponent"), [(1.8, 0.5), (0.6, 1.8)])
def test_planted_settings_are_recovered_and_half_the_gap_to_the_ceiling_closes(bandwidth, exponent):
    data = planted(800, 300, 24, bandwidth=bandwidth, exponent=exponent)
    start = EncodingModel(gabor(), Ridge()).fit(data.images, data.responses)
    tuned = finetune(start, data.images, data.responses)
    assert tuned.features.bandwidth.tolist() == pytest.approx([bandwidth] * 2, rel=0.15)
    assert tuned.features.exponent.item() == pytest.approx(exponent, rel=0.25)
    assert data.score(tuned) - data.score(start) > 0.5 * (data.ceiling - data.score(start))


@pytest.mark.slow
def test_it_helps_with_80_small_images_and_3000_mostly_noisy_voxels(rng):
    images = crops(380, 28, rng)
    reliability = np.where(np.arange(3000) < 300, 0.7, 0)
    data = plant(GaborPyramid(bandwidth=1.8, exponent=0.5).fit(images), images, 300, reliability, rng)
    start = EncodingModel(GaborPyramid(), Ridge()).fit(data.images, data.responses)
    tuned = finetune(start, data.images, data.responses)
    before, after = (
        coefficient_of_determination(data.test_responses, m.predict(data.test_images)) for m in (start, tuned)
    )
    assert after.mean() > before.mean()
    assert after[:300].mean() > before[:300].mean() + 0.02


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("validation", "reason"),
    [
        ("split", "no step predicted .* better than the voxels' means"),
        ("auto", "it predicts no better than .* shuffled"),
    ],
)
def test_pure_noise_returns_the_starting_model(seed, validation, reason):
    rng = np.random.default_rng(seed)
    images, noise = crops(80, 16, rng), rng.standard_normal((80, 1000))
    start = EncodingModel(gabor(), Ridge()).fit(images, noise)
    with pytest.warns(BrainencWarning, match=f"{KEPT}: {reason}"):
        result = finetune(start, images, noise, validation=validation)
    assert torch.equal(result.predict(images), start.predict(images))
    assert result.info["finetuning"]["improved"] is False


@pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")  # of a plain fit, by chance
@pytest.mark.parametrize("seed", range(3))
def test_noise_that_the_voxels_share_changes_nothing_on_a_small_set(seed):
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((80, 1)) + 0.5 * rng.standard_normal((80, 50))
    with pytest.warns(BrainencWarning, match=KEPT):
        finetune(EncodingModel(gabor(), Ridge()), crops(80, 16, rng), noise)


@pytest.mark.slow
def test_a_small_set_is_tuned_on_all_its_stimuli_unless_the_parameters_are_many():
    data = planted(80)
    start = EncodingModel(gabor(), Ridge()).fit(data.images, data.responses)
    tuned = finetune(start, data.images, data.responses)
    assert tuned.info["finetuning"]["n_training_stimuli"] == 80
    assert data.score(tuned) > data.score(start) + 0.02
    many = EncodingModel(nn.Conv2d(1, 8, 4, 4), Ridge())
    with without_warnings():
        record = finetune(many, data.images[:, None], data.responses, max_steps=1).info["finetuning"]
    assert record["n_validation_stimuli"] == 16
    with pytest.raises(InputError, match="validation=none needs the closed_form objective"):
        finetune(start, data.images, data.responses, validation="none", objective="joint")


def test_miyawakis_ten_stimuli_are_too_few_to_change_the_model(real_data):
    real_data("miyawaki/V1_mean_figure.mat")
    real = load_miyawaki()
    start = EncodingModel(GaborPyramid(), Ridge()).fit(real.stimuli, real.responses)
    with pytest.warns(BrainencWarning, match=f"{KEPT}: there are too few stimuli"):
        assert torch.equal(
            finetune(start, real.stimuli, real.responses).predict(real.stimuli), start.predict(real.stimuli)
        )


@pytest.mark.parametrize(
    "settings",
    [
        {"criterion": "gcv"},
        {"criterion": "kfold"},
        {"n_voxels": 30},
        {"objective": "joint", "max_steps": 25},
        {"trainer": {"precision": 64}},
        {"trainer": {"precision": "bf16-mixed"}},
    ],
    ids=str,
)
def test_every_way_to_tune_helps(model, data, settings, device):
    tuned = finetune(model.to(device), data.images, data.responses, **{"max_steps": 4} | settings)
    assert data.score(tuned) > data.score(model) + 0.02
    assert tuned.predict(data.images).dtype == torch.float32


def test_the_result_is_a_new_model_with_a_closed_form_head_that_survives_saving(model, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before, random_state = copy.deepcopy(model), torch.get_rng_state()
    with torch.no_grad():
        tuned = finetune(model, data.images, data.responses, max_steps=3)
    assert_same(model, before)
    assert torch.equal(random_state, torch.get_rng_state())
    assert not list(tmp_path.iterdir())
    assert all(parameter.requires_grad for parameter in tuned.features.parameters())
    refitted = Ridge().fit(tuned.transform(data.images), data.responses)
    assert torch.equal(refitted.predict(tuned.transform(data.test_images)), tuned.predict(data.test_images))
    tuned.save("model.h5")
    loaded = brainenc.load("model.h5")
    assert torch.equal(loaded.predict(data.test_images), tuned.predict(data.test_images))
    assert loaded.info == json.loads(json.dumps(tuned.info, allow_nan=False))
    assert_same(loaded.fit(data.images, data.responses), tuned)
    with pytest.warns(BrainencWarning, match="fine-tuned on 150 of the scored stimuli"):
        brainenc.analyse(loaded, Dataset(data.images, data.responses))


def test_frozen_parameters_stay(model, data):
    model.features.gain_offset.requires_grad_(False)
    tuned = finetune(model, data.images, data.responses, max_steps=3, freeze=["frequency", "orient*"])
    moved = [name for name, values in tuned.features.named_parameters() if values.any()]
    assert (
        moved
        == [row["name"] for row in tuned.info["finetuning"]["parameters"]]
        == ["bandwidth_offset", "exponent_offset"]
    )


def test_bounds_hold_under_huge_steps(model, data):
    seen = []

    class Watch(Callback):
        def on_train_batch_end(self, trainer, module, *args):
            seen.append((module.features.bandwidth.tolist(), module.features.frequency.max().item()))

    with pytest.warns(BrainencWarning, match=KEPT):
        finetune(model, data.images, data.responses, max_steps=2, learning_rate=1000, trainer={"callbacks": [Watch()]})
    assert seen[0][0] == pytest.approx([4, 4])
    assert all(0.249 < min(bandwidths) <= max(bandwidths) < 4.001 and top < 8 for bandwidths, top in seen)


@pytest.mark.slow
def test_a_sparse_coder_stays_on_its_manifold(rng):
    images = crops(500, 8, rng)
    coder = SparseCoder(4, 3, 0, pooling="none", n_patches=2000).fit(images)
    truth = copy.deepcopy(coder)
    angles = 0.15 * torch.randn(9, 9)
    truth.weights.data = torch.matrix_exp(angles - angles.T) @ coder.weights.data
    data = plant(truth, images, 200, np.full(100, 0.7), rng)
    start = EncodingModel(coder, Ridge()).fit(data.images, data.responses)
    tuned = finetune(start, data.images, data.responses, max_steps=25)
    weights = tuned.features.weights.detach()
    torch.testing.assert_close(weights @ weights.T, torch.eye(9), atol=1e-5, rtol=0)
    assert (weights - truth.weights).norm() < 0.5 * (coder.weights - truth.weights).norm()
    assert data.score(tuned) > data.score(start) + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["closed_form", "joint"])
def test_a_users_module_with_dropout_batch_statistics_and_an_unused_parameter(objective, rng, small_chunks):
    def network():
        return nn.Sequential(nn.Linear(20, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Tanh())

    data = plant(network().eval(), rng.standard_normal((400, 20), np.float32), 200, np.full(30, 0.7), rng)
    module = network()
    module.unused = nn.Parameter(torch.ones(2))
    start = EncodingModel(module, Ridge()).fit(data.images, data.responses)
    tuned = finetune(start, data.images, data.responses, objective=objective, max_steps=40)
    assert data.score(tuned) > data.score(start) + 0.15
    assert tuned.features.training
    assert not tuned.features[1].running_mean.any()
    assert tuned.features.state_dict().keys() == module.state_dict().keys()


def test_parts_of_a_concatenation_follow_their_own_rules(data):
    start = EncodingModel(Concatenate(gabor=gabor(), still=gabor(output="linear"), pixels=Pixels()), Ridge())
    tuned = finetune(start, data.images, data.responses, max_steps=1, freeze=["still"])
    assert not start.features.is_fitted
    assert tuned.features.parts["gabor"].bandwidth_offset.tolist() == pytest.approx([0.1, 0.1])
    assert not tuned.features.parts["still"].bandwidth_offset.any()


def test_subjects_share_the_features_and_keep_their_own_heads(data):
    others = [data, planted(120, 40, seed=1)]
    subjects = {name: Dataset(own.images, own.responses) for name, own in zip("ab", others, strict=True)}
    start = EncodingModel(gabor(), Ridge())
    tuned = finetune_shared(start, subjects, max_steps=5)
    assert tuned["a"].features is tuned["b"].features
    for model, own in zip(tuned.values(), others, strict=True):
        assert own.score(model) > own.score(copy.deepcopy(start).fit(own.images, own.responses)) + 0.02


def test_broken_and_constant_voxels_change_nothing_for_the_others(model, data):
    extra = np.ones((150, 3), np.float32)
    extra[:, 1:] = data.responses[:, :2]
    extra[3, 1], extra[:, 2] = np.nan, np.inf
    with pytest.warns(BrainencWarning, match="2 of 103 voxels hold NaN"):
        tuned = finetune(model, data.images, np.c_[data.responses, extra], max_steps=3)
    assert_same(tuned, finetune(model, data.images, data.responses, max_steps=3), atol=1e-4)


class Mean(Head):
    """A head that no feature can help."""

    def fit(self, features, responses, groups=None):
        self.response_mean = torch.as_tensor(responses).mean(0)
        self.cv_score = torch.ones_like(self.response_mean)
        return self

    def forward(self, features):
        return self.response_mean.expand(len(features), -1)


class Root(nn.Module):
    def __init__(self):
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(()))

    def forward(self, images):
        return (images - images.amin((1, 2), keepdim=True) + self.shift).sqrt()


@pytest.mark.parametrize(
    ("features", "head", "reason"),
    [
        (Pixels, Ridge, "no parameter that is free"),
        (gabor, Mean, "not the Mean head"),
        (Root, Ridge, "became NaN or inf"),
    ],
)
def test_the_user_is_told_why_nothing_changed(features, head, reason, data):
    with pytest.warns(BrainencWarning, match=f"{KEPT}: .*{reason}"):
        result = finetune(EncodingModel(features(), head()), data.images, data.responses, max_steps=3)
    assert not any(parameter.any() for parameter in result.features.parameters())


class Interrupt(Callback):
    def __init__(self, step):
        self.step, self.seen = step, []

    def on_train_batch_start(self, trainer, *args):
        self.seen.append(trainer.global_step)
        if trainer.global_step == self.step:
            raise KeyboardInterrupt


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "n_steps"), [("closed_form", 7), ("joint", 24)])
def test_an_interrupted_run_resumes_to_the_same_result(objective, n_steps, model, data, tmp_path, monkeypatch):
    monkeypatch.setattr("brainenc.training.loop.CHECKPOINT_SECONDS", 0)

    def run(watcher, responses=data.responses, checkpoints=tmp_path):
        settings = {"objective": objective, "max_steps": n_steps, "trainer": {"callbacks": watcher}}
        return finetune(model, data.images, responses, checkpoints=checkpoints, **settings)

    unbroken = run([], checkpoints=None)
    with pytest.raises(KeyboardInterrupt):
        run(Interrupt(n_steps // 2))
    for first_step in (n_steps // 2, n_steps):  # the second run finds the finished checkpoint
        resumed = run(watcher := Interrupt(None))
        assert watcher.seen[0] == first_step
        assert_same(resumed, unbroken)
        assert resumed.info["finetuning"]["curves"] == unbroken.info["finetuning"]["curves"]
    run(watcher := Interrupt(None), data.responses[:, 1:])
    assert watcher.seen[0] == 0


@pytest.mark.slow
def test_two_processes_give_the_result_of_one(model, data, tmp_path):
    images, responses = data.images[:149], data.responses[:149]  # uneven shares
    shared = finetune(model, images, responses, max_steps=3, checkpoints=tmp_path, trainer={"devices": 2})
    assert shared.info["finetuning"]["improved"]
    assert_same(shared, finetune(model, images, responses, max_steps=3), atol=1e-4)


def test_the_csv_log_holds_the_learning_curve(model, data, tmp_path):
    tuned = finetune(model, data.images, data.responses, max_steps=3, trainer={"default_root_dir": tmp_path})
    with (tmp_path / "logs/version_0/metrics.csv").open() as file:
        logged = [float(row["validation_gain"]) for row in csv.DictReader(file)]
    assert logged == pytest.approx(tuned.info["finetuning"]["curves"]["validation_gain"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"freeze": ["bandwith"]}, "freeze names 'bandwith'.*bandwidth_offset"),
        ({"lr": 1}, "no setting 'lr'.*learning_rate"),
        ({"objective": "loo"}, "objective must be one of"),
        ({"validation_fraction": 1}, "between 0 and 1"),
        ({"trainer": {"precision": "16-true"}}, "precision must be one of"),
        ({"trainer": {"strategy": "fsdp"}}, "strategy must be one of"),
        ({"trainer": {"max_epochs": 3}}, "trainer.max_epochs cannot be set"),
        ({"trainer": {"logger": 3}}, "trainer.logger must be"),
        ({"trainer": {"callbacks": ["stop"]}}, "must be Lightning callbacks"),
    ],
)
def test_bad_settings(model, data, settings, message):
    with pytest.raises(InputError, match=message):
        finetune(model, data.images, data.responses, **settings)


@pytest.mark.parametrize(
    ("objective_step", "gain_step", "goes_on"), [(0.01, 1e-5, True), (0.01, -1e-5, False), (0, 1e-5, False)]
)
def test_patience_waits_while_objective_and_gain_both_creep_up(objective_step, gain_step, goes_on):
    objectives = [0, *(1 + objective_step * np.arange(12))]
    gains = [0, *(0.1 + gain_step * np.arange(12))]
    assert _is_progressing(objectives, gains, patience=10) == goes_on
