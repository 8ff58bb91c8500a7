import numpy as np
import pytest

from brainenc.stimuli import band_pass, grating, phase_scramble, soc_apertures, soc_stimuli, soc_stimulus_names


@pytest.fixture(scope="module")
def stimuli():
    return dict(zip(soc_stimulus_names(), soc_stimuli(64, 4) / 127 - 1, strict=True))


def test_the_filter_has_the_papers_band():
    def gain(frequency):
        wave = grating(200, 10, frequency, 30)[50:150, 50:150]
        return band_pass(grating(200, 10, frequency, 30), 10)[50:150, 50:150].std() / wave.std()

    np.testing.assert_allclose([gain(1.4), gain(3), gain(4.7)], [0.5, 1, 0.5], atol=0.02)
    np.testing.assert_allclose(band_pass(np.full((9, 9), 5), 1), 0, atol=1e-12)


@pytest.mark.parametrize("shape", [(3, 16, 20), (3, 33, 33)])
def test_scrambling_keeps_the_amplitudes_and_loses_the_image(rng, shape):
    images = rng.uniform(size=shape)
    scrambled = phase_scramble(images, 1)
    np.testing.assert_allclose(np.abs(np.fft.fft2(scrambled)), np.abs(np.fft.fft2(images)), atol=1e-9)
    assert abs(np.corrcoef(images.ravel(), scrambled.ravel())[0, 1]) < 0.15


def test_stripes_turn_anticlockwise():
    assert np.allclose(np.fliplr(grating(9, 1, 2, 45)).diagonal(), 1)


def test_the_apertures_are_in_the_published_order():
    masks, degrees = soc_apertures(250), (np.arange(250) - 124.5) / 20
    areas = masks.sum((1, 2))
    assert all((np.diff(areas[span]) > 0).all() for span in (slice(0, 16), slice(31, 47), slice(62, 69)))
    np.testing.assert_allclose(masks[:15] + masks[16:31], np.broadcast_to(masks[15], (15, 250, 250)), atol=1e-12)
    assert not masks[7][:, degrees > 1 / 12].any()  # left of the middle
    assert not masks[38][degrees < -1 / 12].any()  # below it
    radii = np.sqrt(areas[62:] / np.pi) / 20
    np.testing.assert_allclose(radii, [0.143, 0.361, 0.696, 1.187, 1.889, 2.884, 4.284], atol=0.006)
    assert (masks[15][125, np.abs(degrees) < 5.74] == 1).all()


def test_the_classes_have_their_contrasts(stimuli):
    middle = (slice(None), slice(16, 48), slice(16, 48))
    assert np.shape(list(stimuli.values())) == (103, 9, 64, 64)
    assert stimuli["ORIENTATION 0"][middle].max() == 1
    assert not np.ptp(stimuli["ORIENTATION 0"][middle], axis=2).any()
    np.testing.assert_allclose(stimuli["GRATING 20%"][middle].std(), 0.2 / np.sqrt(2), rtol=0.02)
    for kind in ("PLAID", "CIRCULAR"):
        np.testing.assert_allclose(stimuli[f"{kind} 9%"].std(), stimuli["GRATING 9%"].std(), rtol=0.06)
    np.testing.assert_allclose(stimuli["CONTRAST 50%"], stimuli["SPACE 16"] / 2, atol=1 / 127)
    ladder = [np.mean(np.abs(stimuli[name]) < 0.02) for name in ("SEPARATION 1", "SEPARATION 3", "SPACE 16")]
    assert ladder == sorted(ladder)
