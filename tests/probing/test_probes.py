"""Planted tuning must come back from the probes. All voxels are simulated, except Miyawaki's."""

import itertools

import numpy as np
import pytest
import torch
from torch import nn

import brainenc
from brainenc import EncodingModel, InputError
from brainenc.data import ApertureHistories, find_repeats, load_miyawaki
from brainenc.evaluation import average_repeats
from brainenc.features import Delayed, GaborPyramid, Maps, Pixels, Precomputed
from brainenc.heads import Lasso, PopulationReceptiveField, Ridge, SparseAdditive
from brainenc.probing import (
    HeldOutSet,
    contrast_response,
    grating_tuning,
    map_fields,
    most_exciting_images,
    probe,
    reconstruct,
    score_reconstructions,
    shift_tolerance,
    size_tuning,
)
from brainenc.stimuli import pink_noise

HEIGHT, WIDTH, DEGREES = 24, 32, 16
Y, X = np.meshgrid(-(np.arange(HEIGHT) - 11.5) / 2, (np.arange(WIDTH) - 15.5) / 2, indexing="ij")
FIELDS = np.array([[4.2, 2.6, 1.0], [-3.0, -1.5, 1.8]])  # x, y and size in degrees


def gaussian(x, y, size):
    return np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * size**2))


class Planted(nn.Module):
    """Units with known tuning, as functions of an image's deviation from grey."""

    def __init__(self, *units):
        super().__init__()
        self.units = units

    def forward(self, images):
        return torch.stack([unit((images - 128) / 255) for unit in self.units], 1)


def pooled(values, weights):
    return (values * torch.as_tensor(weights).to(values)).sum((1, 2))


def planted_model(rng, *units):
    """A ridge head that hands each unit on as a voxel."""
    images = 128 + rng.uniform(2, 40, (60, 1, 1)) * pink_noise(60, (HEIGHT, WIDTH)).clip(-3.17, 3.17)
    images[0, 0, :2] = 0, 255
    features = Planted(*units)
    return EncodingModel(features, Ridge(0, scaling="none")).fit(images, features(torch.tensor(images))), images


def test_fields_of_linear_and_energy_units(rng):
    units = [lambda s: pooled(s, gaussian(*FIELDS[0])), lambda s: -pooled(s**2, gaussian(*FIELDS[1]))]
    fields = map_fields(planted_model(rng, *units)[0], field_of_view=DEGREES)
    np.testing.assert_allclose(torch.stack([fields.x, fields.y, fields.size], 1), FIELDS, atol=0.01)
    assert fields.amplitude.sign().tolist() == [1, -1]
    assert (fields.explained > 0.999).all()
    row, column = divmod(int(fields.maps[0].argmax()), WIDTH)
    assert (float(fields.map_x[column]), float(fields.map_y[row])) == (4.25, 2.75)


def test_preferred_frequency_and_orientation(rng):
    def pair(frequency, orientation):
        angle = np.deg2rad(orientation)
        phase = 2 * np.pi * frequency * (Y * np.cos(angle) - X * np.sin(angle))
        return gaussian(0, 0, 2) * np.cos(phase), gaussian(0, 0, 2) * np.sin(phase)

    def energy(frequency, orientation):
        return lambda s: sum(pooled(s, wavelet) ** 2 for wavelet in pair(frequency, orientation))

    units = [
        energy(0.3, 40),
        energy(0.42, 160),
        lambda s: pooled(s, pair(0.25, 100)[1]),
        lambda s: pooled(s**2, 1 + 0 * X),
    ]
    tuning = grating_tuning(planted_model(rng, *units)[0], steps_an_octave=4, field_of_view=DEGREES)
    np.testing.assert_allclose(tuning.preferred_frequency[:3], [0.3, 0.42, 0.25], rtol=0.05)
    np.testing.assert_allclose(tuning.preferred_orientation[:3], [40, 160, 100], atol=2)
    assert tuning.orientation_selectivity[3] < 0.02 < 0.8 < tuning.orientation_selectivity[:3].min()


def test_contrast_response_and_the_training_deciles(rng):
    def rms(s):
        return s.std((1, 2), correction=0)

    model, images = planted_model(rng, lambda s: rms(s) / (rms(s) + 0.02), rms, lambda s: pooled(s, gaussian(0, 0, 2)))
    curve = contrast_response(model)
    np.testing.assert_allclose(curve.training_deciles, np.percentile(images.std((1, 2)) / 255, range(0, 101, 10)))
    np.testing.assert_allclose(curve.responses[0], curve.contrasts / (curve.contrasts + 0.02), atol=1e-6)
    top = curve.training_deciles[-1]
    np.testing.assert_allclose(curve.half_contrast, [0.02 * top / (top + 0.04), top / 2, np.nan], rtol=0.02)


def test_pink_noise_has_the_papers_spectrum():
    power = (np.abs(np.fft.fft2(pink_noise(300, 32))) ** 2).mean(0)[0, 1:16]
    assert np.polyfit(np.log(np.arange(1, 16)), np.log(power), 1)[0] == pytest.approx(-1, abs=0.06)


def test_size_tuning_finds_a_surround(rng):
    centre, surround = gaussian(4, 2, 1), gaussian(4, 2, 3)
    units = [lambda s: pooled(s**2, centre), lambda s: pooled(s**2, centre - 0.08 * surround)]
    model, _ = planted_model(rng, *units)
    tuning = size_tuning(model, map_fields(model, field_of_view=DEGREES), n_draws=32)
    discs = np.hypot(X - 4, Y - 2) <= tuning.radii.numpy()[:, None, None]
    expected = (discs * (centre - 0.08 * surround)).sum((1, 2))
    assert tuning.suppression.tolist() == pytest.approx([0, 1 - expected[-1] / expected.max()], abs=0.08)
    assert float(tuning.preferred_radius[0]) == pytest.approx((2 * np.log(20)) ** 0.5, rel=0.2)


@pytest.mark.filterwarnings("ignore:.*smallest penalty")
@pytest.mark.parametrize("head", [Ridge(), Lasso(), SparseAdditive(n_screened=10)])
def test_a_fitted_gabor_voxel_is_found_under_any_head(rng, head, tmp_path):
    images = (128 + 30 * pink_noise(400, (HEIGHT, WIDTH))).astype(np.float32)
    pyramid = GaborPyramid(frequencies=[4, 8], n_orientations=4, field_of_view=DEGREES).fit(images)
    channels = pyramid.channels()
    own = int(
        ((channels.x - 3).abs() + (channels.y - 1).abs() + (channels.orientation - 45).abs() + (channels.scale != 1))
        .nan_to_num(99)
        .argmin()
    )
    drive = pyramid(images)[:, own].detach().numpy()
    responses = np.c_[drive / drive.std() + 0.2 * rng.standard_normal(400), np.ones(400)]
    EncodingModel(pyramid, head).fit(images, responses).save(tmp_path / "m.h5")
    model = brainenc.load(tmp_path / "m.h5")
    with torch.device("meta"):
        columns = probe(model, n_positions=16).columns()
    found = [columns[name][0] for name in ("x", "y", "preferred_frequency")]
    np.testing.assert_allclose(found, [3, 1, 0.5], rtol=0.2, atol=0.05)
    assert columns["preferred_orientation"][0] == pytest.approx(45, abs=5)
    assert all(np.isnan(values[1]) for name, values in columns.items() if name != "at_bound")


def test_models_of_apertures_and_of_streams(rng):
    apertures = (rng.uniform(size=(240, 6, 8)) > 0.7).repeat(4, 1).repeat(4, 2).astype(np.float32)
    drive = (apertures * gaussian(*FIELDS[1])).sum((1, 2))
    histories = ApertureHistories(apertures, 4)
    bold = np.convolve(drive, [0, 0.6, 0.4])[:240] + rng.normal(0, 0.1, 240)
    prf = EncodingModel(Maps(DEGREES), PopulationReceptiveField(tr=4)).fit(histories, bold, detect_repeats=False)
    found = probe(prf, n_positions=16)
    assert (found.gratings, found.contrast) == (None, None)
    torch.testing.assert_close(
        torch.cat([found.fields.x, found.fields.size]), torch.cat([prf.head.x, prf.head.size]), atol=0.02, rtol=0
    )

    stream = Delayed(Pixels(), [1, 2])
    model = EncodingModel(stream, Ridge(1)).fit(stream.histories(apertures), bold, detect_repeats=False)
    fields = map_fields(model, n_positions=8, field_of_view=DEGREES)
    assert [float(fields.x), float(fields.y)] == pytest.approx(FIELDS[1, :2].tolist(), abs=0.3)
    with pytest.raises(InputError, match="a model of images"):
        probe(EncodingModel(Precomputed(), Ridge(1)).fit(apertures[:, 0], bold, detect_repeats=False))


def test_the_most_exciting_image_of_a_linear_voxel_is_its_weights(rng):
    weights = [gaussian(*FIELDS[1]) * np.sin(X), -gaussian(*FIELDS[0])]
    model, _ = planted_model(rng, *(lambda s, own=own: pooled(s, own) for own in weights))
    images = most_exciting_images(model, [1, 0], contrast=0.02, n_steps=60).numpy() - model.training_pixels["mean"]
    for image, own in zip(images / 255, weights[::-1], strict=True):
        np.testing.assert_allclose(image, 0.02 * own / np.sqrt((own**2).mean()), atol=1e-3)
    bold = most_exciting_images(model, 1, contrast=0.4, n_steps=20)
    assert float(bold.min()) == pytest.approx(0, abs=1e-9)
    assert all(parameter.grad is None for parameter in model.parameters())


def test_a_reconstruction_is_the_posterior_mode(rng):
    images, fields = 128 + 10 * pink_noise(303, (5, 6)), rng.standard_normal((30, 12))
    responses = images.reshape(303, 30) @ fields + rng.normal(0, 20, (303, 12))
    images[0, 0, :2] = 0, 255
    model = EncodingModel(Pixels(), Ridge(1e-3, scaling="none")).fit(images[:300], responses[:300])
    pixels, head = model.training_pixels, model.head
    differences = np.concatenate(
        [np.kron(np.diff(np.eye(5), axis=0) * 5, np.eye(6)), np.kron(np.eye(5), np.diff(np.eye(6), axis=0) * 6)]
    )
    prior = np.linalg.inv(np.eye(30) + differences.T @ differences / (2 * np.pi) ** 2)
    prior *= pixels["contrast_deciles"][5] ** 2 / prior.diagonal().mean()
    weights, noise = head.weights.numpy() / 255, np.diag(head.noise_variance.numpy())
    surprise = responses[300:] - model.predict(np.full((1, 5, 6), pixels["mean"])).numpy()
    expected = pixels["mean"] + surprise @ np.linalg.solve(weights.T @ prior @ weights + noise, weights.T @ prior)
    np.testing.assert_allclose(reconstruct(model, responses[300:], n_steps=300).flatten(1), expected, atol=0.05)


def test_scores_of_reconstructions_are_at_chance_for_unrelated_images(rng):
    seen, unrelated = rng.standard_normal((2, 40, 6, 6))
    close, chance = (score_reconstructions(own, seen) for own in (seen + unrelated, unrelated))
    np.testing.assert_allclose(chance.correlations[3], np.corrcoef(seen[3].ravel(), unrelated[3].ravel())[0, 1])
    assert (close.pairwise_accuracy > 0.99, close.p_value < 1e-3) == (True, True)
    assert (abs(chance.pairwise_accuracy - 0.5) < 0.15, chance.p_value > 0.01) == (True, True)
    assert score_reconstructions(seen[:6], seen[:6], [0, 1, 2] * 2).p_value == pytest.approx(1 / 8, abs=0.02)
    assert score_reconstructions(-seen, seen, on="edges").correlations == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*smallest penalty")
def test_held_out_miyawaki_images_are_reconstructed_above_chance(real_data):
    """Every two of the ten images are left out in turn, so that neither of them is favoured."""
    real_data("miyawaki/V1_mean_figure.mat")
    data = load_miyawaki()
    repeats = find_repeats(data.stimuli)
    images, responses = data.stimuli[np.unique(repeats, return_index=True)[1]], average_repeats(data.responses, repeats)
    pairs, found = [list(pair) for pair in itertools.combinations(range(10), 2)], []
    for pair in pairs:
        kept = ~np.isin(repeats, pair)
        model = EncodingModel(Pixels(), Ridge(n_alphas=8)).fit(data.stimuli[kept], data.responses[kept])
        found.append(reconstruct(model, responses[pair], n_steps=30))
    scores = score_reconstructions(torch.cat(found), images[np.ravel(pairs)], np.repeat(range(45), 2))
    assert scores.pairwise_accuracy > 0.7
    assert scores.correlations.mean() > scores.chance + 0.15


def test_shifts_cost_small_fields_more_than_large_ones(rng):
    sizes = [0.5] * 4 + [2] * 4
    fields = np.stack([gaussian(*rng.uniform(-1, 1, 2), size) for size in sizes])
    model, _ = planted_model(rng, *(lambda s, own=own: pooled(s, own) for own in fields))
    images = 128 + 20 * rng.standard_normal((1500, HEIGHT, WIDTH))
    responses = np.einsum("nhw,vhw->nv", images - 128, fields) / 255
    found = shift_tolerance(HeldOutSet(model, images, responses), [0.5, 1.1], field_of_view=DEGREES)
    assert found.shifts.tolist() == [0, 0.5, 1]
    overlap = np.exp(-(found.shifts[:, None] ** 2) / (4 * np.array(sizes) ** 2))  # of a Gaussian and its shifted copy
    np.testing.assert_allclose(found.scores, 2 * overlap - 1, atol=0.12)
    accuracies = [own.accuracy() for own in found.identification]
    assert accuracies[0] == 1 > accuracies[1] > accuracies[2]
