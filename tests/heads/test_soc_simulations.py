"""Figures 9C, 10 and 11 of Kay et al. (2013), at the paper's 12 px a degree and with V2's typical parameters."""

import numpy as np

from brainenc.data.io.image_folder import image_paths, read_image
from brainenc.features import ContrastEnergy
from brainenc.heads import SecondOrderContrast
from brainenc.stimuli import band_pass, grating, phase_scramble
from brainenc.stimuli.patterns import visual_field

Y, X = visual_field(150, 12.5)
SIGMA = 0.7 * np.sqrt(0.13)  # a field of 2.8° at ±2 standard deviations


def respond(images, **units):
    maps = ContrastEnergy(pixel_range=(-1, 1))(np.asarray(images, np.float32)).detach()
    units = {"x": 0, "y": 0, "sigma": SIGMA, "c": 0.993, "n": 0.13} | units
    return SecondOrderContrast.from_parameters(90, **units, field_of_view=15).predict(maps).numpy()


def test_half_a_plaid_beats_the_whole_unless_c_is_zero():
    plaid = 0.2 * (grating(150, 12.5, 3, 0) + grating(150, 12.5, 3, 90)) / np.sqrt(2)
    full, half = respond([plaid, plaid * (X < 0)], c=[0, 0.93, 0.993], n=[0.13, 0.18, 0.13])
    none, v1, v2 = half / full
    assert none < 1 < 1.5 < v1 < v2


def test_a_growing_grating_excites_and_then_suppresses_and_its_edge_drives_most():
    radii, places = np.arange(0.1, 4, 0.1), np.arange(0, 5, 0.25)
    responses = respond([grating(150, 12.5, 3) * (np.hypot(X, Y) < radius) for radius in radii], x=places)
    curve = responses[:, 0]
    assert 0 < curve.argmax() < 8
    assert curve[-1] < 0.6 * curve.max()
    assert abs(places[responses[24].argmax()] - radii[24]) <= 0.25


def test_natural_patches_beat_scrambled_ones_unless_c_is_zero(real_data, rng):
    patches = []
    for path in image_paths(real_data("photos")):
        photograph = read_image(path).mean(0).reshape(288, 2, 288, 2).mean((1, 3))
        filtered = band_pass(photograph, 288 / 12)
        patches += [filtered[top : top + 33, left : left + 33] for top, left in rng.integers(0, 256, (50, 2))]
    natural = np.array([patch for patch in patches if patch.std() > 1e-6])
    pairs = np.stack([natural, phase_scramble(natural, rng)], 1)
    pairs /= np.abs(pairs).max((1, 2, 3), keepdims=True)
    # No spatial weights, as in the paper. The margin goes, since every patch would have contrast against it.
    maps = ContrastEnergy(pixel_range=(-1, 1), padding=0)(pairs.astype(np.float32)).detach().numpy()[..., 2:-2, 2:-2]
    ratios = []
    for c in (0.993, 0):
        responses = np.mean((maps - c * maps.mean((2, 3), keepdims=True)) ** 2, (2, 3)) ** 0.13
        ratios.append(np.divide(*np.median(responses, 0)))
    assert ratios[0] > 1.05
    assert 0.95 < ratios[1] < 1.02
