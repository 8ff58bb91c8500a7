import numpy as np
import pytest
import torch
from sklearn import linear_model

from brainenc import EncodingModel, InputError, analyse
from brainenc.data import load_demo
from brainenc.features import Backbone, Concatenate, GaborPyramid, Pixels, SOCCascade, SparseCoder
from brainenc.heads import ReceptiveFieldRidge, Ridge

pytestmark = pytest.mark.filterwarnings("ignore:.*(chose the smallest penalty|random weights)")


def pooled(maps, x, y, sigma):
    """Means (n, channels) under a Gaussian, in fractions of the longer side."""
    rows, columns = ((np.arange(count) - (count - 1) / 2) / max(maps.shape[2:]) for count in maps.shape[2:])
    weights = np.exp(-((columns - x) ** 2 + (-rows[:, None] - y) ** 2) / (2 * sigma**2))
    return (maps * weights).sum((2, 3)) / weights.sum()


def log_evidence(z, y, alpha):
    """Of centred responses under weights of variance noise / alpha, at the best noise, up to a constant."""
    covariance, y = np.eye(len(y)) + z @ z.T / alpha, y - y.mean()
    return -((len(y) - 1) * np.log(y @ np.linalg.solve(covariance, y)) + np.linalg.slogdet(covariance)[1]) / 2


def brute_force(maps, y, alphas, sizes):
    """The best field of the 4 x 3 cell centres, and its penalty."""
    candidates = [(x / 8, y / 4, sigma) for x in (-3, -1, 1, 3) for y in (-1, 0, 1) for sigma in sizes]

    def merit(field, alpha):
        z = pooled(maps, *field)
        return log_evidence((z - z.mean(0)) / z.std(0), y, alpha) + 2 * np.log(field[2])

    return max(((field, alpha) for field in candidates for alpha in alphas), key=lambda pair: merit(*pair))


def predictions(maps, y, field, alpha, new):
    z = pooled(maps, *field)
    return linear_model.Ridge(alpha).fit(z / z.std(0), y).predict(pooled(new, *field) / z.std(0))


@pytest.mark.parametrize("n_channels", [3, 50])
def test_it_equals_a_search_by_brute_force(rng, n_channels):
    maps, alphas, sizes = rng.standard_normal((40, n_channels, 3, 4)), [1, 10, 100], [0.15, 0.4]
    y = maps[:, :3, 0, 1:].sum(1) + rng.standard_normal((40, 3))
    head = ReceptiveFieldRidge(alphas, n_centres=4, sizes=sizes).fit(maps[:30], y[:30])
    for voxel in range(3):
        field, alpha = brute_force(maps[:30], y[:30, voxel], alphas, sizes)
        np.testing.assert_allclose(
            [head.x[voxel], head.y[voxel], head.size[voxel], head.penalties[voxel]], [*field, alpha], atol=1e-9
        )
        np.testing.assert_allclose(
            head.predict(maps)[:, voxel], predictions(maps[:30], y[:30, voxel], field, alpha, maps)
        )
    np.testing.assert_allclose(maps.reshape(40, -1) @ head.weights.numpy() + head.intercept.numpy(), head.predict(maps))


def test_each_fold_chooses_its_own_field(rng):
    maps, alphas, sizes = rng.standard_normal((40, 3, 3, 4)), [1, 10, 100], [0.15, 0.4]
    y, errors = maps[:, :, 0, 1].sum(1) + 2 * rng.standard_normal(40), 0
    for a, b in ((slice(20), slice(20, None)), (slice(20, None), slice(20))):
        field, _ = brute_force(maps[a], y[a], alphas, sizes)
        errors += np.array(
            [np.square(predictions(maps[a], y[a], field, alpha, maps[b]) - y[b]).sum() for alpha in alphas]
        )
    head = ReceptiveFieldRidge(alphas, n_centres=4, sizes=sizes, cv="kfold", n_folds=2).fit(maps, y)
    assert float(head.penalties) == alphas[errors.argmin()]
    assert float(head.cv_score) == pytest.approx(1 - errors.min() / 40 / y.var())


def test_planted_fields_are_recovered(rng):
    maps = rng.standard_normal((400, 4, 10, 14)).astype(np.float32)
    planted = np.stack([rng.uniform(-0.35, 0.35, 30), rng.uniform(-0.25, 0.25, 30), rng.uniform(0.05, 0.12, 30)])
    signal = np.stack([pooled(maps, *field) @ rng.standard_normal(4) for field in planted.T], 1)
    head = ReceptiveFieldRidge(field_of_view=10).fit(maps, signal / signal.std(0) + rng.standard_normal((400, 30)))
    assert np.hypot(head.x.numpy() - 10 * planted[0], head.y.numpy() - 10 * planted[1]).max() < 0.5
    assert np.abs(np.log(head.size.numpy() / 10 / planted[2])).max() < np.log(1.35)


@pytest.mark.parametrize(
    "make",
    [
        GaborPyramid,
        Pixels,
        lambda: SparseCoder(patch_size=5, grid_size=3, max_steps=0, n_patches=500, stride=4),
        lambda: Backbone("resnet18", ["conv1", "layer1"], weights="random", input_size=32, max_features=4096),
        lambda: SOCCascade(grids=[3, 6]),
        lambda: Concatenate(Pixels(), GaborPyramid(frequencies=[6])),
        lambda: torch.nn.Sequential(torch.nn.Unflatten(1, (1, 30)), torch.nn.AvgPool2d(2)),
    ],
)
def test_a_patch_in_the_upper_right_has_positive_x_and_y(rng, make):
    strengths = rng.uniform(size=(200, 5, 6))
    images = (rng.uniform(size=(200, 30, 36)) * np.kron(strengths, np.ones((6, 6)))).astype(np.float32)
    head = ReceptiveFieldRidge(n_centres=9, sizes=0.06)
    EncodingModel(make(), head).fit(images, strengths[:, 1, 4])
    assert np.hypot(float(head.x) - 1 / 4, float(head.y) - 1 / 6) < 0.1


@pytest.mark.slow
def test_it_beats_ridge_on_the_demo_cortex():
    data = load_demo(n_voxels=400, image_size=96)
    field, ridge = (
        analyse(EncodingModel(GaborPyramid(field_of_view=20), head), data)
        for head in (ReceptiveFieldRidge(n_centres=12, sizes=[0.6, 1.2, 2.5, 6]), Ridge())
    )
    gain = field.voxels["coefficient_of_determination"] - ridge.voxels["coefficient_of_determination"]
    reliable = data.truth["reliability"] > 0.1
    assert gain.mean() > 0
    assert gain[reliable].mean() > 2 * gain[reliable].std() / np.sqrt(reliable.sum())
    assert np.median(np.hypot(*(field.voxels[key] - data.truth[key] for key in "xy"))[reliable]) < 1
    assert field.metrics["fields"]["unit"] == "degrees"


def test_a_failing_eigh_falls_back(rng, monkeypatch):
    maps, y = rng.standard_normal((30, 4, 2, 2)), rng.standard_normal((30, 3))
    expected = ReceptiveFieldRidge().fit(maps, y).predict(maps)
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrices: (matrices[:, 0] * torch.nan, matrices))
    torch.testing.assert_close(ReceptiveFieldRidge().fit(maps, y).predict(maps), expected)


def test_mistakes_are_named(rng):
    images, y = rng.uniform(size=(20, 8, 8)), rng.standard_normal(20)
    with pytest.raises(InputError, match=r"shape \(20, 64\) have no places"):
        ReceptiveFieldRidge().fit(images.reshape(20, -1), y)
    with pytest.raises(InputError, match=r"disagree on field_of_view: \[10.0, 20.0\]"):
        EncodingModel(GaborPyramid(field_of_view=10), ReceptiveFieldRidge(field_of_view=20)).fit(images, y)
