"""The ridge heads fit delayed features without their copies. The results must be those of a fit to the copies."""

from functools import partial

import numpy as np
import pytest
import torch
from sklearn import linear_model

import brainenc
from brainenc import EncodingModel
from brainenc.core.resources import using
from brainenc.data import Dataset
from brainenc.features import Concatenate, Delayed, GaborPyramid, Pixels, Precomputed
from brainenc.heads import BandedRidge, Ridge
from brainenc.solvers.delayed_copies import DelayedCopies
from tests.every_head import outcome
from tests.pretend_gpu import pretend_gpu
from tests.watcher import Watcher

pytestmark = pytest.mark.filterwarnings("ignore:.*smallest penalty")
DELAYS = [3, 2, 4]  # the first two volumes of a run repeat each other


def study(rng, n, p, dtype=np.float32, n_voxels=6):
    """A stream with a large baseline and a constant, a rare and a strong feature; simulated voxels; and five runs."""
    stream = rng.standard_normal((n, p))
    responses = np.roll(stream[:, :3] + stream[:, -3:], 3, 0) @ rng.standard_normal((3, n_voxels))
    responses += 2 * rng.standard_normal((n, n_voxels))
    stream[:, 3] = 0.7
    stream[:, 4] = np.arange(n) == 7
    stream[:, 5] *= 20
    return (stream + 500).astype(dtype), responses.astype(dtype), np.arange(n) * 5 // n


def fitted(head, stream, responses, runs, rows=slice(None), **options):
    model = EncodingModel(Delayed(Precomputed(), DELAYS), head)
    if stream.dtype == np.float64:
        model.double()
    histories = model.features.histories(stream, runs)
    chosen = np.arange(len(runs))[rows]
    return model.fit(histories.take(chosen), responses[rows], runs[rows], detect_repeats=False, **options), histories


def test_ridge_on_delays_is_scikit_learns_on_shifted_copies(rng):
    stream, responses, runs = study(rng, 60, 30, np.float64)
    model, histories = fitted(Ridge(5, scaling="none"), stream, responses, runs)
    mean = model.features.feature_mean.numpy()
    shifted = [np.vstack([np.r_[np.tile(mean, (k, 1)), run[:-k]] for run in np.split(stream, 5)]) for k in DELAYS]
    peer = linear_model.Ridge(5).fit(np.hstack(shifted), responses)
    np.testing.assert_allclose(model.head.weights, peer.coef_.T, atol=1e-8)
    np.testing.assert_allclose(model.predict(histories), peer.predict(np.hstack(shifted)), atol=1e-7)


@pytest.mark.parametrize(
    ("n", "p", "dtype"), [(60, 40, np.float64), (200, 10, np.float64), (60, 40, np.float32), (560, 240, np.float32)]
)
@pytest.mark.parametrize("scaling", ["capped", "zscore"])
@pytest.mark.parametrize("banded", [False, True])
def test_the_fit_is_that_to_the_copies(rng, n, p, dtype, scaling, banded):
    stream, responses, runs = study(rng, n, p, dtype)
    settings = {"alphas": np.logspace(2, 5, 5), "scaling": scaling}
    widths = np.array([p - 3, 3])
    make = partial(BandedRidge, n_mixtures=3, **settings) if banded else lambda _: Ridge(**settings)
    rows = runs != 1
    model, histories = fitted(make(widths.tolist()), stream, responses, runs, rows)
    copies = model.transform(histories)
    dense = make((3 * widths).tolist()).fit(copies[rows], responses[rows], runs[rows])
    tolerance = 1e-8 if dtype == np.float64 else 5e-4
    found, expected = (outcome(head, copies) | {"weights": head.weights} for head in (model.head, dense))
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance, equal_nan=True)


@pytest.mark.parametrize("make", [Ridge, partial(BandedRidge, [300, 300], n_mixtures=2)], ids=["ridge", "banded"])
def test_no_array_is_as_large_as_the_copies_and_the_file_holds_none(rng, tmp_path, make):
    stream, responses, runs = study(rng, 420, 600)
    with brainenc.resources(memory="1MB"), Watcher() as watcher:
        model, histories = fitted(make(alphas=[300, 3000]), stream, responses, runs)
    assert max(watcher.allocated) < 1.1 * stream.nbytes
    assert sum(values.nbytes for values in model.head.buffers()) < 2 * stream.nbytes
    model.save(tmp_path / "model.h5")
    assert brainenc.load(tmp_path / "model.h5").predict(histories).equal(model.predict(histories))

    # The gradient for the features is the weights.
    point = model.transform(histories.take(np.array([30]))).requires_grad_()
    model.head(point)[0, 2].backward()
    torch.testing.assert_close(point.grad[0], model.head.weights[:, 2], atol=1e-6, rtol=1e-3)
    # A later fit to plain features keeps nothing of the delays.
    plain = make(alphas=300).fit(stream, responses).predict(stream)
    again = brainenc.load(tmp_path / "model.h5").head
    again.alphas = [300]
    torch.testing.assert_close(again.fit(stream, responses).predict(stream), plain)


def test_maps_repeated_runs_and_bands_by_delay_keep_their_columns(rng):
    run = rng.integers(0, 256, (12, 8, 8), dtype=np.uint8)
    stream = np.concatenate([run, rng.integers(0, 256, (24, 8, 8), dtype=np.uint8), run])
    runs = np.arange(48) // 12
    responses = rng.standard_normal((48, 3))
    features = Delayed(Concatenate(edges=GaborPyramid(), pixels=Pixels()), [0, 1])
    histories = features.histories(stream, runs)
    model = EncodingModel(features, BandedRidge(n_mixtures=3)).fit(histories, responses, runs, detect_repeats=False)
    copies = model.transform(histories)
    dense = BandedRidge(model.head.band_widths, n_mixtures=3).fit(copies, responses, runs)
    assert model.head.basis.shape == (36 + 1, copies.shape[1] // 2)
    torch.testing.assert_close(model.head.band_predictions(copies), dense.band_predictions(copies), atol=1e-4, rtol=0)

    stream, responses, runs = study(rng, 40, 50, np.float64)
    with pytest.warns(brainenc.BrainencWarning, match="apart by delay"):
        model, histories = fitted(BandedRidge([70, 80], n_mixtures=3), stream, responses, runs)
    copies = model.transform(histories)
    dense = BandedRidge([70, 80], n_mixtures=3).fit(copies, responses, runs)
    torch.testing.assert_close(model.head.band_predictions(copies), dense.band_predictions(copies))


def test_an_analysis_partitions_the_variance_as_with_the_copies(rng, monkeypatch):
    stream, responses, runs = study(rng, 100, 60, np.float64)

    def voxels():
        model = EncodingModel(Delayed(Precomputed(), DELAYS), BandedRidge({"a": 40, "b": 20}, n_mixtures=3)).double()
        data = Dataset(model.features.histories(stream, runs), responses, groups=runs, tr=2, detect_repeats=False)
        return brainenc.analyse(model, data).voxels

    kinds = []
    fit = BandedRidge.fit
    monkeypatch.setattr(BandedRidge, "fit", lambda head, x, *rest: kinds.append(type(x)) or fit(head, x, *rest))
    without = voxels()
    assert set(kinds) == {DelayedCopies}
    monkeypatch.setattr(Delayed, "delayed_volumes", lambda *arguments: None)
    with_copies = voxels()
    assert torch.Tensor in kinds
    for name in ("pearson_r", "unique_a", "unique_b", "share_a"):
        np.testing.assert_allclose(without[name], with_copies[name], atol=1e-6)


def test_a_users_subclasses_still_get_and_give_the_copies(rng):
    class Doubling(Ridge):
        def fit(self, features, responses, groups=None):
            return super().fit(2 * features.clamp_min(0), responses, groups)

    class Fading(Delayed):
        def forward(self, stimuli):
            return super().forward(stimuli) * torch.linspace(1, 0, 30)

    stream, responses, runs = study(rng, 40, 10)
    assert fitted(Doubling(), stream, responses, runs)[0].head.feature_mean.min() > 900
    model = EncodingModel(Fading(Precomputed(), DELAYS), Ridge())
    histories = model.features.histories(stream, runs)
    model.fit(histories, responses, runs, detect_repeats=False)
    torch.testing.assert_close(model.head.feature_mean, model.transform(histories).mean(0))


def test_features_too_large_for_the_memory_go_to_the_disk(rng):
    stream, responses, runs = study(rng, 60, 400)
    expected, histories = fitted(Ridge(), stream, responses, runs)
    for largest in (50_000, 150_000):  # less than one copy, and less than all
        with using(largest_array=largest):
            model, _ = fitted(Ridge(), stream, responses, runs)
        assert not model.head.basis.numel()
        torch.testing.assert_close(model.predict(histories), expected.predict(histories), atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("make", [Ridge, partial(BandedRidge, [340, 20], n_mixtures=2)], ids=["ridge", "banded"])
@pytest.mark.parametrize("alphas", [[1e2, 1e3, 3e3, 1e4, 1e5], [0.01]])
def test_on_a_pretended_gpu(rng, kind, make, alphas, monkeypatch):
    monkeypatch.setattr("brainenc.solvers.ridge.search.FEWEST_COMPONENTS", 0)
    stream, responses, runs = study(rng, 1010, 360)
    expected, histories = fitted(make(alphas=alphas), stream, responses, runs)
    with pretend_gpu(kind) as device:
        model = EncodingModel(Delayed(Precomputed(), DELAYS), make(alphas=alphas)).to(device)
        model.fit(histories, responses, runs, detect_repeats=False)
        assert {values.device for values in model.head.buffers() if values.numel()} == {device}
        found = model.predict(histories).cpu()
    torch.testing.assert_close(found, expected.predict(histories), atol=2e-3, rtol=0)
