"""Which voxels tables and maps show, what a comparison allows for, and indices that are undefined."""

import numpy as np
import pytest
import torch

import brainenc
from brainenc import BrainencWarning, EncodingModel
from brainenc.data import Dataset, Geometry, load_arrays
from brainenc.features import Delayed, Pixels, Precomputed
from brainenc.heads import BandedRidge, Ridge, StackedRidge
from brainenc.probing import map_fields, probe, size_tuning
from brainenc.report.maps import run_maps
from brainenc.report.pages.run import run_summary
from brainenc.report.terminal import show
from tests.writers import save_volume


def test_the_table_of_layers_counts_only_significant_voxels(rng):
    x, y = rng.standard_normal((300, 30)), rng.standard_normal((300, 210))
    y[:, :10] += 0.4 * x[:, 20:] @ rng.standard_normal((10, 10))
    data = Dataset(x[:220], y[:220], x[220:], y[220:], rois=["mixed"] * 110 + ["noise"] * 100)
    table = brainenc.analyse(EncodingModel(Precomputed(), StackedRidge([10, 10, 10])), data).metrics["stacking"]["rois"]
    assert table["noise"]["n_voxels"] <= 2
    assert table["mixed"]["weights"][2] > 0.8


def test_a_fit_that_predicts_nothing_says_so_and_still_maps_the_ceiling(rng, capsys):
    x = np.tile(rng.standard_normal((60, 4)), (3, 1))
    y = x[:, :1] + 0.5 * rng.standard_normal((180, 8))
    for features, predicts in ((x[:, 1:], False), (x, True)):
        data = Dataset(features, y, geometry=Geometry.whole("volume", (2, 2, 2)))
        results = brainenc.analyse(EncodingModel(Precomputed(), Ridge()), data)
        show(run_summary(results.metrics))
        assert ("predicts nothing" in capsys.readouterr().out) != predicts
        assert np.isfinite(run_maps(results)["pearson_r"].values).any() == predicts
        assert (run_maps(results)["noise_ceiling"].values > 0.8).all()


@pytest.mark.slow
def test_equal_models_with_a_small_training_set_seldom_differ(rng):
    def p_value(n_causes_of_second):
        causes = rng.standard_normal((1100, 5))
        y = (causes.sum(1) / 2 + 0.7 * rng.standard_normal(1100))[:, None] + 0.5 * rng.standard_normal((1100, 4))
        runs = {}
        for name, n_causes in (("a", 5), ("b", n_causes_of_second)):
            x = np.hstack([causes[:, :n_causes], rng.standard_normal((1100, 30))])
            runs[name] = brainenc.analyse(
                EncodingModel(Precomputed(), Ridge()), Dataset(x[:100], y[:100], x[100:], y[100:])
            )
        return brainenc.compare(runs).summary["pairs"][0]["overall"]["p_value"]

    assert sum(p_value(5) < 0.05 for _ in range(12)) <= 1
    assert p_value(1) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("head", [BandedRidge, StackedRidge])
def test_given_bands_keep_their_delays_together(head, rng, tmp_path):
    stream, runs = rng.standard_normal((300, 10)).astype(np.float32), np.arange(300) // 100
    y = np.roll(stream[:, :4], 3, 0) @ rng.standard_normal((4, 6)) + 0.5 * rng.standard_normal((300, 6))
    histories = Delayed(Precomputed()).histories(stream, runs)
    data = Dataset(histories, y, groups=runs, tr=2.0, detect_repeats=False)
    results = brainenc.analyse(EncodingModel(Delayed(Precomputed()), head({"a": 4, "b": 6})), data)
    assert results.voxels["share_a" if head is BandedRidge else "weight_a"].mean() > 0.8
    results.model.save(tmp_path / "model.h5")
    torch.testing.assert_close(
        brainenc.load(tmp_path / "model.h5").predict(histories), results.model.predict(histories)
    )
    with pytest.warns(BrainencWarning, match="apart by delay"):
        EncodingModel(Delayed(Precomputed()), head({"a": 16, "b": 24})).fit(histories, y, runs, detect_repeats=False)


@pytest.mark.parametrize(("power", "baseline"), [(3, 0), (1, 10_000)])
def test_a_linear_model_has_no_tuning_to_size_or_contrast(power, baseline, rng):
    images = (rng.random((300, 8, 8)) ** power).astype(np.float32)
    y = baseline + images[:, 2:5, 2:5].sum((1, 2))[:, None] + 0.3 * rng.standard_normal((300, 6))
    found = probe(EncodingModel(Pixels(), Ridge()).fit(images, y.astype(np.float32)), n_positions=4).columns()
    assert np.isnan([found[name] for name in ("preferred_radius", "suppression", "half_contrast")]).all()


def test_suppression_is_complete_where_large_discs_inhibit(rng):
    class Energy(torch.nn.Module):
        def forward(self, images):
            return images.square().flatten(1)

    images = rng.standard_normal((600, 8, 8)).astype(np.float32)
    weights = np.full((8, 8), -0.3)
    weights[3:5, 3:5] = 2
    y = np.tensordot(images**2, weights)[:, None] + rng.standard_normal((600, 1))
    model = EncodingModel(Energy(), Ridge()).fit(images, y)
    sizes = size_tuning(model, map_fields(model), n_draws=16)
    assert sizes.responses[0, -1] < 0 < sizes.responses.max()
    assert sizes.suppression.item() == 1


def test_a_series_with_few_responsive_voxels_is_not_taken_for_amplitudes(rng, tmp_path):
    values = rng.standard_normal((100, 64))
    values[:, :4] += 4 * np.sin(np.arange(100) / 4)[:, None]
    np.save(tmp_path / "x.npy", rng.standard_normal((100, 3)))
    save_volume(tmp_path / "func.nii", values.T.reshape(4, 4, 4, -1), tr=2)
    with pytest.warns(BrainencWarning, match="set data.tr=2"):
        load_arrays(tmp_path / "x.npy", tmp_path / "func.nii")
