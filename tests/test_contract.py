"""Every head and feature model keeps the contract, and the check finds those that do not."""

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn

import brainenc
from brainenc import BrainencWarning, EncodingModel, InputError, check_contract, features, heads, storage
from brainenc.data import Dataset, ImageSets, ObjectCounts
from brainenc.evaluation import Diagnostic
from brainenc.features import Concatenate, FeatureModel, GaborPyramid, Pixels, Precomputed
from brainenc.heads import Ridge

pytestmark = pytest.mark.filterwarnings("ignore:.*has random weights")
RNG = np.random.default_rng(0)
IMAGES = RNG.random((40, 16, 16), np.float32)
SCENES = ObjectCounts(RNG.poisson(1, (40, 10)) + 1, list("abcdefghij"))
CLIPS = np.random.default_rng(1).uniform(size=(40, 6, 1, 16, 16)).astype(np.float32)


def small_network():
    return features.Backbone("timm/test_resnet", ["layer1", "layer2"], weights="random", input_size=32, max_features=20)


def small_coder():
    return features.SparseCoder(4, max_steps=2, n_patches=300)


def delayed():
    return features.Delayed(Pixels(), [0, 1])


# By class: the part, and its stimuli if the default ones do not suit it.
PARTS = {
    "Averaged": lambda: (GaborPyramid(), ImageSets([IMAGES[k : k + 1 + k % 2] for k in range(39)])),
    "Backbone": lambda: (small_network(), IMAGES),
    "ByKind": lambda: (GaborPyramid(), {"images": IMAGES, "scenes": SCENES}),
    "Concatenate": lambda: (Concatenate(GaborPyramid(), nn.AvgPool2d(4)), IMAGES),
    "ContrastEnergy": lambda: (features.ContrastEnergy(), IMAGES),
    "Delayed": lambda: (delayed(), delayed().histories(IMAGES)),
    "DiagnosticObjects": lambda: (features.DiagnosticObjects(2, n_restarts=1), SCENES),
    "GaborPyramid": lambda: (GaborPyramid(colour=True, pooling=1), IMAGES),
    "Gist": lambda: (features.Gist(resolution=32), IMAGES),
    "LatentSemantics": lambda: (features.LatentSemantics(), SCENES),
    "LocalColour": lambda: (features.LocalColour(4), IMAGES),
    "Maps": lambda: (features.Maps(), IMAGES),
    "MotionEnergy": lambda: (features.MotionEnergy(12), CLIPS),
    "Resampled": lambda: (features.Resampled(GaborPyramid(), 1, 4, 1, "lanczos"), CLIPS),
    "OrientedEnergy": lambda: (features.OrientedEnergy(), IMAGES),
    "Pixels": lambda: (Pixels(), IMAGES),
    "Precomputed": lambda: (Precomputed(), IMAGES),
    "SOCCascade": lambda: (features.SOCCascade(grids=[2]), IMAGES),
    "SceneCategories": lambda: (features.SceneCategories(2, n_restarts=1), SCENES),
    "SparseCoder": lambda: (small_coder(), IMAGES),
    "BandedRidge": lambda: (heads.BandedRidge([200, 56], n_mixtures=3), IMAGES),
    "CascadeModel": lambda: (
        EncodingModel(features.OrientedEnergy(), heads.CascadeModel("dn", n_starts=1, max_steps=3)),
        IMAGES,
    ),
    "Lasso": lambda: (heads.Lasso(patience=2), IMAGES),
    "PopulationReceptiveField": lambda: (heads.PopulationReceptiveField(n_starts=1, max_steps=3), IMAGES),
    "PriorRidge": lambda: (heads.PriorRidge(max_priors=2, max_steps=1), IMAGES),
    "ReceptiveFieldRidge": lambda: (heads.ReceptiveFieldRidge(n_centres=2, sizes=[0.2]), IMAGES),
    "Ridge": lambda: (Ridge(), None),
    "SecondOrderContrast": lambda: (heads.SecondOrderContrast(n_starts=1, max_steps=3), IMAGES),
    "SparseAdditive": lambda: (heads.SparseAdditive([0.5, 1], n_screened=4), IMAGES),
    "StackedRidge": lambda: (heads.StackedRidge([200, 56]), IMAGES),
}


def test_every_class_is_listed():
    assert set(PARTS) == set(storage.STORABLE)


@pytest.mark.parametrize("name", PARTS)
def test_ours_keep_the_contract(name):
    assert len(check_contract(*PARTS[name]())) == 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There is a performance drop", "ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    "name", ["Averaged", "Backbone", "ByKind", "Concatenate", "GaborPyramid", "PriorRidge", "SOCCascade", "SparseCoder"]
)
def test_models_can_be_transformed_exported_and_compiled(name):
    assert len(check_contract(*PARTS[name](), tracing=True)) == 13


class LessBatchMean(nn.Module):
    def forward(self, images):
        return images.flatten(1) - images.flatten(1).mean(0)


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("n_calls", torch.zeros(()))

    def forward(self, images):
        self.n_calls += 1
        return images.flatten(1)


class Detached(nn.Module):
    def forward(self, images):
        return images.detach().flatten(1)


class OutsideTheState(Ridge):
    offset = 0

    def fit(self, features, responses, groups=None):
        self.offset += 1
        return super().fit(features, responses, groups)

    def forward(self, features):
        return super().forward(features) + self.offset


class ShortBands(Pixels):
    def bands(self, shape):
        return {"some": 3}


@pytest.mark.parametrize(
    ("kind", "rule"),
    [
        (LessBatchMean, "does not depend on its batch"),
        (Counting, "a call changes nothing"),
        (Detached, "gradients reach"),
        (OutsideTheState, "the state dict restores the fit; a model file restores the fit; a second fit"),
        (ShortBands, "cover the outputs"),
    ],
)
def test_a_broken_rule_is_named(kind, rule):
    with pytest.raises(InputError, match=rule):
        check_contract(kind())


def test_tuned_wavelets_and_loans_survive_a_state_dict_in_a_file(rng, tmp_path):
    responses = IMAGES[:, :4, :4].mean((1, 2))[:, None] + 0.01 * rng.standard_normal((40, 3))
    pyramid = GaborPyramid().fit(IMAGES)
    pyramid.gain_offset.data += 1
    source = EncodingModel(GaborPyramid(), Ridge()).fit(IMAGES, responses)
    model = EncodingModel(pyramid, heads.PriorRidge(max_steps=1)).start_from(source).fit(IMAGES, responses)
    save_file({key: values.clone().contiguous() for key, values in model.state_dict().items()}, tmp_path / "state")
    fresh = EncodingModel(GaborPyramid(), heads.PriorRidge(max_steps=1))
    fresh.load_state_dict(load_file(tmp_path / "state"))
    assert torch.equal(fresh.predict(IMAGES), model.predict(IMAGES))


class Doubtful(FeatureModel):
    def forward(self, rows):
        return rows

    def check_dataset(self, dataset):
        brainenc.core.errors.warn(f"a doubt about {tuple(dataset.stimuli.shape)}")

    def measure_fold(self, fold):
        return len(fold.stimuli)

    def diagnose(self, scored):
        shape = list(scored.distinct_stimuli["training"].shape)
        return Diagnostic("own", {"n": sum(scored.measurements), "shape": shape}, {"mark": scored.voxels["voxel"]})


@pytest.mark.parametrize("wrapper", ["two side by side", "delayed", "one of two kinds"])
def test_wrapped_parts_keep_their_checks_and_results_and_see_their_own_stimuli(wrapper, rng):
    rows, responses, runs = rng.standard_normal((60, 5)), rng.standard_normal((60, 3)), np.arange(60) // 15
    if wrapper == "delayed":
        model = features.Delayed(Doubtful(), [1, 2])
        dataset = Dataset(model.histories(rows, runs), responses, groups=runs, tr=2.0, detect_repeats=False)
    elif wrapper == "two side by side":
        model, dataset = Concatenate(a=Doubtful(), b=Doubtful()), Dataset(rows, responses)
    else:
        model, dataset = Concatenate(b=Doubtful()), Dataset({"a": rng.standard_normal((60, 2)), "b": rows}, responses)
    with pytest.warns(BrainencWarning, match=r"a doubt about \(60, 5\)"):
        results = brainenc.analyse(EncodingModel(model, Ridge()), dataset, n_folds=2)
    assert results.metrics["own"] == {"n": 60, "shape": [60, 5]}
    assert ("own_b" in results.metrics) == ("mark_b" in results.voxels) == (wrapper == "two side by side")


@pytest.mark.parametrize("by", ["analyse", "fit"])
def test_the_data_sets_field_of_view_reaches_the_model(by, rng):
    apertures = (rng.random((120, 8, 8)) < 0.3).astype(np.float32)
    x, y = np.meshgrid(2.5 * (np.arange(8) - 3.5), 2.5 * (3.5 - np.arange(8)))
    drive = np.tensordot(apertures, np.exp(-((x - 5) ** 2 + y**2) / 18))[:, None] + 0.05 * rng.standard_normal((120, 2))
    model = EncodingModel(features.Maps(), heads.PopulationReceptiveField(n_starts=1))
    for degrees, expected in ((20, 5), (40, 10), (None, 0.25)):
        dataset = Dataset(apertures, drive, field_of_view=degrees)
        brainenc.analyse(model, dataset, n_folds=2) if by == "analyse" else model.fit(dataset)
        assert model.head.x.tolist() == pytest.approx([expected] * 2, rel=0.05)


def test_sizes_that_were_given_in_image_sides_stay_so(rng):
    model = EncodingModel(Pixels(), heads.ReceptiveFieldRidge(sizes=[0.2], n_centres=2))
    with pytest.warns(BrainencWarning, match="shares of the image"):
        model.fit(Dataset(IMAGES, rng.standard_normal((40, 2)), field_of_view=20))
    assert model.head.size.tolist() == pytest.approx([0.2, 0.2])
