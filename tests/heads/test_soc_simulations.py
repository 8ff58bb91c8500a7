"""Figures 9 to 11 of Kay et al. (2013), with V2's typical parameters."""

import numpy as np
import pytest

from brainenc.data.io.image_folder import image_paths
from brainenc.papers.soc_units import (
    Unit,
    contrast_response,
    disc_responses,
    half_plaid_ratio,
    patch_pairs,
    patch_responses,
)


def test_a_smaller_exponent_saturates_sooner():
    contrasts = np.array([0, 0.1, 1])
    steep, shallow = (contrast_response(Unit(n=n), contrasts) for n in (0.1, 0.4))
    assert steep[0] == shallow[0] == 0
    np.testing.assert_allclose(steep**4, shallow, rtol=1e-4)
    assert shallow[1] < steep[1] < steep[2] == 1


def test_half_a_plaid_beats_the_whole_unless_c_is_zero():
    none, v1, v2 = map(half_plaid_ratio, (Unit(c=0), Unit(c=0.93, n=0.18), Unit()))
    assert none < 1 < 1.5 < v1 < v2


def test_a_growing_grating_excites_and_then_suppresses_and_its_edge_drives_most():
    radii, places = np.arange(0.1, 4, 0.1), np.arange(0, 5, 0.25)
    responses = disc_responses(Unit(), radii, x=places)
    curve = responses[:, 0]
    assert 0 < curve.argmax() < 8
    assert curve[-1] < 0.6 * curve.max()
    assert abs(places[responses[24].argmax()] - radii[24]) <= 0.25


@pytest.mark.slow
def test_natural_patches_beat_scrambled_ones_unless_c_is_zero(real_data, rng):
    pairs = patch_pairs(image_paths(real_data("photos")), rng)
    ratios = [np.divide(*np.median(patch_responses(unit, pairs), 0)) for unit in (Unit(), Unit(c=0))]
    assert ratios[0] > 1.05
    assert 0.95 < ratios[1] < 1.02
