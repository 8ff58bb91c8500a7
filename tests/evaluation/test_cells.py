import numpy as np
import pytest
import torch
from scipy import optimize

from brainenc.evaluation.cells import gaussian_width
from brainenc.features import SparseCoder
from brainenc.probing import describe_cells, fit_gabors
from brainenc.solvers.fields.levenberg_marquardt import Stopping, least_squares


@pytest.mark.slow
def test_planted_wavelets_are_recovered(rng, small_chunks):
    ranges = {
        "x": (-6, 6),
        "y": (-4, 4),
        "frequency": (0.12, 0.35),
        "orientation": (2, 178),
        "phase": (-170, 170),
        "sigma_across": (2, 3),
        "sigma_along": (2, 5),
        "amplitude": (1e-3, 50),
    }
    planted = {name: rng.uniform(*limits, 20) for name, limits in ranges.items()}
    x, y, frequency, orientation, phase, across, along, amplitude = (v[:, None, None] for v in planted.values())
    rows, columns = np.mgrid[:24, :30]
    turned = ((columns - 14.5 - x) + 1j * (11.5 - rows - y)) * np.exp(-1j * np.deg2rad(orientation))
    envelope = np.exp(-0.5 * ((turned.imag / across) ** 2 + (turned.real / along) ** 2))
    images = amplitude * envelope * np.cos(2 * np.pi * frequency * turned.imag - np.deg2rad(phase))
    fits = fit_gabors(images)
    for name, values in planted.items():
        np.testing.assert_allclose(getattr(fits, name), values, rtol=1e-3, atol=1e-2 * (name != "amplitude"))
    np.testing.assert_allclose(fits.render((24, 30)).numpy() / amplitude, images / amplitude, atol=1e-3)
    assert fit_gabors(rng.standard_normal((3, 24, 30))).explained.max() < 0.1


def test_bounded_least_squares_matches_scipy(rng):
    t = torch.linspace(0, 2, 30, dtype=torch.float64)

    def model(parameters):
        height, rate = parameters.T[:, :, None]
        decay = (-rate * t).exp()
        return height * decay, torch.stack([decay, -height * t * decay], 1)

    targets = model(torch.tensor([[1.0, 0.5], [3, 4], [-2, 1]]))[0] + 0.05 * torch.randn(3, 30)
    lower, upper = torch.tensor([[-9.0, 0.8], [9, 2]], dtype=torch.float64)

    def misfit(parameters, rows):
        values, jacobian = model(parameters)
        return targets[rows] - values, jacobian

    found = least_squares(misfit, torch.ones(3, 2, dtype=torch.float64), lower, upper, Stopping(tolerance=1e-12))
    assert found.converged.all()
    for row, target in zip(found.parameters, targets.numpy(), strict=True):
        peer = optimize.least_squares(
            lambda p, y=target: p[0] * np.exp(-p[1] * t.numpy()) - y, [1, 1], bounds=(lower, upper)
        )
        np.testing.assert_allclose(row, peer.x, atol=1e-4)


def test_gaussian_widths():
    changes = np.linspace(-90, 90, 25)
    assert gaussian_width(changes, 1.1 * np.exp(-0.5 * ((changes - 5) / 22) ** 2)) == pytest.approx(22, rel=1e-4)
    assert gaussian_width(changes, np.ones(25)) == np.inf


@pytest.mark.slow
def test_photographs_give_a_smooth_map_of_tolerant_complex_cells(real_data):
    coder = SparseCoder(max_steps=300, images=real_data("photos")).fit()
    cells = describe_cells(coder)
    assert cells.fits.explained.median() > 0.7
    doubled = np.exp(2j * np.deg2rad(cells.fits.orientation.numpy())).reshape(25, 25)
    phase = np.exp(1j * np.deg2rad(cells.fits.phase.numpy())).reshape(25, 25)
    assert (doubled * np.roll(doubled, 1, 0).conj()).real.mean() > 0.5
    assert abs((phase * np.roll(phase, 1, 0).conj()).real.mean()) < 0.2
    ratio = {name: tuning.complex_width / tuning.simple_width for name, tuning in cells.tuning.items()}
    assert ratio["phase"] > 2
    assert ratio["location"] > 1.3
    assert ratio["orientation"] < 1.5
    phases = cells.tuning["phase"]  # a linear cell follows the cosine of the phase
    np.testing.assert_allclose(phases.simple, np.cos(np.deg2rad(phases.changes)), atol=0.1)


@pytest.mark.filterwarnings("ignore:.*are few for")
@pytest.mark.parametrize("settings", [{"grid_size": 1}, {"pooling": "isa"}, {"pooling": "none"}, {"patch_size": 2}])
def test_degenerate_coders_can_be_described(rng, settings):
    coder = SparseCoder(max_steps=0, n_patches=200, **settings).fit(rng.uniform(size=(9, 10, 10)))
    for tuning in describe_cells(coder).tuning.values():
        assert np.isfinite([tuning.simple, tuning.complex]).all()
        assert tuning.simple[12] == pytest.approx(1)
