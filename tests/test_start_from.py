"""Borrowing from other brains, on simulated voxels that share a few patterns of tuning."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import brainenc
from brainenc import BrainencWarning, EncodingModel, InputError
from brainenc.cli.main import main
from brainenc.data import Dataset, ImageSets
from brainenc.data.images import resize
from brainenc.evaluation import pearson_r
from brainenc.features import GaborPyramid, Pixels, Precomputed
from brainenc.heads import Lasso, PriorRidge, Ridge, SparseAdditive, StackedRidge
from tests.planted import crops

N_CHANNELS = 60
TUNING = np.random.default_rng(1).standard_normal((N_CHANNELS, 3))


def brain(rng, n, corner=slice(0, 2), tuning=TUNING, n_voxels=12):
    """Maps (n, channels, 4, 4), and voxels that mix the patterns of tuning within one corner."""
    maps = rng.standard_normal((n, N_CHANNELS, 4, 4)).astype(np.float32)
    signal = maps[:, :, corner, corner].mean((2, 3)) @ tuning @ rng.standard_normal((tuning.shape[1], n_voxels))
    return maps, (signal / signal.std(0) + 0.7 * rng.standard_normal(signal.shape)).astype(np.float32)


def new_model(*sources):
    return EncodingModel(Precomputed(), PriorRidge()).start_from(sources)


def score(model, maps, responses, n=50):
    return float(pearson_r(responses[n:], model.fit(maps[:n], responses[:n]).predict(maps[n:])).mean())


@pytest.fixture(scope="module")
def source():
    return new_model().fit(*brain(np.random.default_rng(2), 400))


@pytest.mark.parametrize("corner", [slice(0, 2), slice(2, 4)], ids=["same place", "other place"])
def test_a_small_set_gains_from_a_source_wherever_it_looked(source, corner, rng, device):
    maps, responses = brain(rng, 350, corner)
    borrowing = new_model(source).to(device)
    assert score(borrowing, maps, responses) > score(new_model(), maps, responses) + 0.2
    assert borrowing.head.layer_shares["from model 1"].min() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["unrelated", "shuffled"])
def test_a_useless_source_costs_next_to_nothing(kind, rng):
    maps, responses = brain(rng, 300, tuning=rng.standard_normal(TUNING.shape) if kind == "unrelated" else TUNING)
    useless = new_model().fit(maps, rng.permutation(responses) if kind == "shuffled" else responses)
    draws = [brain(rng, 400) for _ in range(5)]
    losses = [score(new_model(), *draw, n=100) - score(new_model(useless), *draw, n=100) for draw in draws]
    assert np.mean(losses) < 0.005


@pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")
@pytest.mark.parametrize("head", [Ridge(), StackedRidge([480, 480]), Lasso(), PriorRidge(curved=False)], ids=type)
def test_a_head_lends_the_weights_with_which_it_predicts(head, rng):
    maps, responses = brain(rng, 80)
    head.fit(maps, responses)
    change = (head.predict(maps[:5]) - head.predict(maps[5:10]))[:, [7, 2]]
    weights = head.linear_weights(torch.tensor([7, 2]))
    torch.testing.assert_close(torch.tensor(maps[:5] - maps[5:10]).flatten(1) @ weights, change, atol=1e-3, rtol=0)


def test_many_voxels_are_lent_as_their_strongest_patterns(rng):
    large = new_model().fit(*brain(rng, 300, n_voxels=100))
    borrowing = new_model(large)
    assert len(borrowing.head.loans[0].weights) <= 64
    assert score(borrowing, *brain(rng, 350)) > 0.6


def test_the_saved_model_stands_alone(source, rng, tmp_path):
    source.save(tmp_path / "source.h5")
    maps, responses = brain(rng, 60)
    model = new_model(tmp_path / "source.h5").fit(maps, responses)
    model.save(tmp_path / "model.h5")
    (tmp_path / "source.h5").unlink()
    loaded = brainenc.load(tmp_path / "model.h5")
    assert torch.equal(loaded.predict(maps), model.predict(maps))
    torch.testing.assert_close(loaded.fit(maps, responses).predict(maps), model.predict(maps))
    assert torch.autograd.gradcheck(loaded.double(), torch.tensor(maps[:1]).double().requires_grad_(), fast_mode=True)


def voxels_of(images, rng):
    signal = images[:, :8].std((1, 2))[:, None] / images.std()
    return (signal / signal.std() + rng.standard_normal((len(images), 4))).astype(np.float32)


@pytest.mark.slow
def test_stimuli_that_a_source_has_seen_are_found_at_any_size_and_through_a_chain(rng):
    images = crops(140, 64, rng)
    small = resize(images, (32, 32)).numpy() / 255
    first = brainenc.recipe("wavelets").fit(images[:50], voxels_of(images[:50], rng))
    second = brainenc.recipe("wavelets", start_from=first).fit(small[50:90], voxels_of(small[50:90], rng))
    third = brainenc.recipe("wavelets", start_from=[second]).fit(small[80:120], voxels_of(small[80:120], rng))
    assert third.seen_by_sources(small[50:]) == {"model 1": 40}
    assert third.seen_by_sources(small[:50])["model 1"] >= 45  # a fine texture can look different once it is shrunk
    assert third.seen_by_sources(ImageSets([small[120:123], small[[125, 60]]])) == {"model 1": 1}
    third.predict(small[80:])  # its own training stimuli, and new ones
    with pytest.warns(BrainencWarning, match=r"\(model 1: 10\).*too high for new stimuli"):
        third.predict(small[50:60])

    responses = voxels_of(small, rng)
    data = Dataset(small[90:], responses[90:], small[45:55], responses[45:55])
    with pytest.warns(BrainencWarning, match=r"scored stimuli \(model 1: 5\)") as caught:
        results = brainenc.analyse(brainenc.recipe("wavelets", start_from=first), data)
    assert len(caught) == 1
    assert results.metrics["prior"]["sources"] == {"model 1": 5}


@pytest.mark.slow
@pytest.mark.paints
def test_the_command_says_what_its_score_means(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    images = crops(140, 16, rng)
    for name, rows in (("a", slice(70)), ("b", slice(70, None))):
        np.save(f"{name}.npy", images[rows])
        np.save(f"of_{name}.npy", voxels_of(images[rows], rng))

    def fit(name, out, *more):
        data = ["data=arrays", f"data.stimuli={name}.npy", f"data.responses=of_{name}.npy", "evaluation.n_folds=2"]
        assert main(["fit", *data, "recipe=wavelets", f"out={out}", *more]) == 0
        return " ".join(Path(out, "report.html").read_text().split())

    fit("a", "run (a)")
    assert "No source was trained on a scored stimulus" in fit("b", "clean", "start_from=[run (a)]")
    assert "70 scored stimuli (run (a): 70)" in fit("a", "seen", "start_from=run (a)")
    assert "too high for new stimuli" in json.loads(Path("seen/metrics.json").read_text())["warnings"][0]
    shutil.rmtree("run (a)")
    assert main(["predict", "model=clean", "stimuli=b.npy", "out=p.npy"]) == 0
    capsys.readouterr()
    assert main(["fit", "recipe=wavelets", "start_from=[run (a)]", "out=none"]) == 1
    assert "no such file; give a model file or a run folder" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")
def test_a_source_that_does_not_fit_is_refused(source, rng):
    maps, responses = brain(rng, 40)
    additive = EncodingModel(Precomputed(), SparseAdditive([1.0], n_screened=2)).fit(maps, responses)
    for sources, cause in (
        ([new_model()], "model 1 is not fitted yet"),
        ([source, additive], "model 2: its SparseAdditive head has no weights to lend"),
        ([EncodingModel(Pixels(), Ridge()).fit(maps[:, 0], responses)], "has the features Pixels, and this model Prec"),
        ([3], "takes fitted models, model files or run folders"),
    ):
        with pytest.raises(InputError, match=cause):
            new_model(*sources)
    with pytest.raises(InputError, match="a Ridge head cannot start from other fits"):
        EncodingModel(GaborPyramid(), Ridge()).start_from([source])
    with pytest.raises(InputError, match="fitted already"):
        source.start_from([source])
    with pytest.raises(InputError, match="has none of this model's layers or channels"):
        new_model(source).fit(maps[:, :5], responses)
    with pytest.warns(BrainencWarning, match="the sources are not used"):
        new_model(source).fit(maps[:20], responses[:20])
