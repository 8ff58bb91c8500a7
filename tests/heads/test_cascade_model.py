import numpy as np
import pytest
import torch
from scipy import ndimage

from brainenc import EncodingModel, InputError, analyse, load
from brainenc.data import Dataset
from brainenc.features import OrientedEnergy
from brainenc.heads import CascadeModel
from tests.soc_equations import blotches, contrast_map, response

FIELDS = np.array([[2, 1, 1.5], [-2.5, -1, 1.1], [0.5, -2, 2]])


def simulate(cells, model, r=1, s=0.5):
    """Each model as the paper defines it, for amplitudes (n, n_frames, orientations, rows, columns)."""
    maps = cells.sum(2) if model in ("cc", "no_normalisation") else contrast_map(cells, r, s)
    if model == "fsp":
        maps = cells.sum(2) / (s + ndimage.gaussian_filter(cells.mean(2), 2, mode="constant", truncate=5, axes=(2, 3)))
    c = 0 if model == "no_second_order" else 0.95
    n = {"cc": 1, "dn": 1, "fsp": 1, "no_compression": 0.5}.get(model, 0.3)
    order = "none" if model in ("cc", "dn", "css", "fsp") else "linear" if model == "lso" else "squared"
    return np.stack([response(maps, *field, c, n, 1, order) for field in FIELDS], 1)


@pytest.fixture
def cells(rng):
    return blotches(rng, 60, 2, (9, 11))[:, :, None] * rng.uniform(size=(60, 1, 3, 1, 1)) ** 2


@pytest.mark.parametrize(
    ("model", "n_parameters"),
    {
        "cc": 4,
        "dn": 4,
        "css": 5,
        "soc": 6,
        "lso": 6,
        "fsp": 5,
        "no_normalisation": 6,
        "no_second_order": 5,
        "no_compression": 5,
    }.items(),
)
def test_each_model_fits_its_own_equations(cells, model, n_parameters):
    responses = simulate(cells, model)
    head = CascadeModel(model, field_of_view=11).fit(cells[:45, :, None], responses[:45])
    np.testing.assert_allclose(head.predict(cells[45:, :, None]), responses[45:], rtol=2e-3, atol=1e-5)
    np.testing.assert_allclose(torch.stack([head.x, head.y, head.sigma], 1), FIELDS, atol=0.01)
    assert (head.degrees_of_freedom == n_parameters).all()


def test_the_searches_find_planted_r_and_s(cells):
    grid = {"r": [0.5, 1, 2], "s": [0.05, 0.5]}
    shared = CascadeModel("soc", search="shared", n_search_voxels=2, **grid)
    shared.fit(cells[:, :, None], simulate(cells, "soc", 2, 0.05))
    assert shared.r.tolist() == [2] * 3
    assert shared.s.tolist() == [0.05] * 3
    assert shared.search_scores[2, 0] > 0.9999 > shared.search_scores[1, 1]

    responses = np.column_stack([simulate(cells, "dn", 0.5, 0.5)[:, 0], simulate(cells, "dn", 2, 0.05)[:, 1]])
    own = CascadeModel("dn", search="voxel", **grid).fit(cells[:, :, None], responses)
    assert (own.r.tolist(), own.s.tolist(), own.degrees_of_freedom.tolist()) == ([0.5, 2], [0.5, 0.05], [6, 6])
    np.testing.assert_allclose(own.predict(cells[:, :, None]), responses, rtol=1e-3, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("truth", ["cc", "dn", "css", "soc"])
def test_cross_validation_picks_the_model_that_made_the_data(cells, rng, truth):
    signal = np.tile(simulate(cells, truth), 4)
    data = Dataset(cells[:, :, None], signal + 0.15 * signal.std(0) * rng.standard_normal(signal.shape))
    scores = {}
    for model in ("cc", "dn", "css", "soc"):
        results = analyse(EncodingModel(torch.nn.Identity(), CascadeModel(model, n_starts=1)), data, n_folds=3)
        scores[model] = results.voxels["r2_relative_to_zero"].mean()
    assert max(scores, key=scores.get) == truth


def test_a_saved_model_keeps_each_voxels_normalisation(rng, tmp_path):
    images, responses = rng.uniform(0, 254, (20, 2, 16, 16)), rng.standard_normal((20, 4))
    model = EncodingModel(OrientedEnergy(), CascadeModel("fsp", search="voxel", r=1, s=[0.1, 2], max_steps=3))
    model.fit(images, responses).save(tmp_path / "model.h5")
    loaded = load(tmp_path / "model.h5")
    assert loaded.head.settings() == model.head.settings()
    torch.testing.assert_close(loaded.predict(images), model(torch.tensor(images)))


def test_a_list_without_a_search_is_refused():
    with pytest.raises(InputError, match="need search"):
        CascadeModel(r=[1, 2])
