"""What holds for the Lasso, V-SPAM, receptive-field ridge and banded ridge alike."""

from functools import partial

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

from brainenc import BrainencWarning, EncodingModel, InputError, load
from brainenc.decoding import identify
from brainenc.features import GaborPyramid, Precomputed
from brainenc.heads import BandedRidge, Lasso, ReceptiveFieldRidge, SparseAdditive
from tests.watcher import Watcher

HEADS = {
    "lasso": Lasso,
    "additive": partial(SparseAdditive, n_screened=10, n_folds=2, patience=1),
    "field": ReceptiveFieldRidge,
    "banded": partial(BandedRidge, n_mixtures=4),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")
every_cv = pytest.mark.parametrize("cv", ["auto", "kfold"])


@pytest.fixture(autouse=True)
def coarse_paths(monkeypatch):
    """The same range of penalties in a quarter of the steps."""
    monkeypatch.setattr("brainenc.solvers.sparse.paths.STEP", 0.75)
    for module in ("paths", "backfitting"):
        monkeypatch.setattr(f"brainenc.solvers.sparse.{module}.N_STEPS", 24)


@pytest.fixture(params=HEADS)
def make(request):
    return partial(HEADS["banded"], [9, 9]) if request.param == "banded" else HEADS[request.param]


@pytest.fixture
def problem(rng):
    maps = rng.standard_normal((80, 2, 3, 3))
    signal = np.stack([maps[:, voxel % 2, voxel % 3, voxel // 3] for voxel in range(7)], 1)
    return maps, 3 + 2 * signal + rng.standard_normal(signal.shape)


@every_cv
def test_statistics_describe_the_fit(make, problem, cv, device):
    x, y = (torch.tensor(values, dtype=torch.float32) for values in problem)
    head = make(cv=cv).fit(x.to(device), y)
    squares = (head.predict(x).cpu() - y).square().sum(0)
    torch.testing.assert_close(
        head.noise_variance.cpu(), squares / (79 - head.degrees_of_freedom.cpu()), rtol=2e-3, atol=0
    )
    assert ((head.cv_score > 0.4) & (head.cv_score.cpu() < 1 - squares / 80 / y.var(0, correction=0) + 0.03)).all()
    assert all(column.shape == (7,) for column in head.voxel_statistics().values())


def test_gradients_match_finite_differences(make, problem):
    x, y = problem
    assert torch.autograd.gradcheck(make().fit(x, y), torch.tensor(0.5 * x[:2], requires_grad=True))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_saved_model_predicts_identically_and_can_be_refitted(make, problem, tmp_path, dtype):
    x, y = (values.astype(dtype) for values in problem)
    model = EncodingModel(Precomputed(), make()).fit(x, y)
    model.save(tmp_path / "model.h5")
    loaded = load(tmp_path / "model.h5")
    assert torch.equal(loaded.predict(x), model.predict(x))
    torch.testing.assert_close(loaded.head.voxel_statistics(), model.head.voxel_statistics())
    torch.testing.assert_close(loaded.fit(x, y).predict(x), model.predict(x))


def test_both_identification_rules_work_on_gabor_features(make, rng):
    images = rng.uniform(size=(220, 12, 12)) * np.kron(rng.uniform(size=(220, 2, 2)), np.ones((6, 6)))
    features = GaborPyramid(frequencies=[3], n_orientations=2, luminance=False).fit(images)
    clean = features(images).detach().numpy()
    responses = clean + 0.3 * clean.std(0) * rng.standard_normal(clean.shape)
    model = EncodingModel(features, make()).fit(images[:200], responses[:200])
    outcome = identify(model, images[200:], responses[200:])
    assert min(outcome.accuracy("correlation"), outcome.accuracy("variance_weighted")) >= 0.9


@every_cv
def test_dead_and_broken_voxels_keep_their_columns(make, problem, cv):
    x, y = (values.astype(np.float32) for values in problem)
    clean = make(cv=cv).fit(x, y)
    y[:, 0], y[:, 1], y[3, 2], y[0, 3] = 0, 0.1, np.nan, np.inf
    with pytest.warns(BrainencWarning, match=r"2 of 7 voxels hold NaN or inf \(columns 2, 3\)") as caught:
        head = make(cv=cv).fit(x, y)
    predicted = head.predict(x)
    assert sum("NaN" in str(warning.message) for warning in caught) == 1
    np.testing.assert_array_equal(predicted[:, :2], y[:, :2])
    assert predicted[:, 2:4].isnan().all()
    assert head.cv_score[:4].isnan().all()
    torch.testing.assert_close(predicted[:, 4:], clean.predict(x)[:, 4:], atol=1e-3, rtol=0)
    inputs = torch.tensor(x, requires_grad=True)
    head(inputs)[:, 4:].sum().backward()
    assert inputs.grad.isfinite().all()


def test_a_voxel_that_varies_in_one_fold_alone(make, problem):
    x, y = problem
    y[16:, 0] = 0.1
    head = make(cv="kfold").fit(x, y)
    assert head.predict(x).isfinite().all()
    assert -1 < head.cv_score[0] < 0.1


@every_cv
def test_constant_features_predict_the_mean(make, problem, cv):
    x, y = problem
    head = make(cv=cv).fit(np.full(x.shape, 0.1, np.float32), y)
    np.testing.assert_allclose(head.predict(x[:1])[0], y.mean(0), atol=1e-5)
    assert (head.cv_score < 0).all()


def test_float32_with_repeated_rows_and_columns_gives_the_float64_answer(make, problem):
    x, y = (values.astype(np.float32) for values in problem)
    x[40:], y[40:], x[:, 1, 2] = x[:40], y[:40] + 0.1 * y[40:], x[:, 0, 0]
    exact = make().fit(x.astype(np.float64), y.astype(np.float64)).predict(x.astype(np.float64))
    np.testing.assert_allclose(make().fit(x, y).predict(x), exact, atol=2e-3)


@every_cv
def test_vanishing_penalties_on_noiseless_data(make, problem, cv):
    x, _ = problem
    y = x[:, 0].mean((1, 2)) if make is ReceptiveFieldRidge else x[:, 0, 0, 0] - x[:, 1, 1, 1]
    settings = {"sizes": [1e3]} if make is ReceptiveFieldRidge else {"degrees": 2} if make is HEADS["additive"] else {}
    head = make(alphas=[0, 1e-15, 1], cv=cv, **settings).fit(x, y)
    np.testing.assert_allclose(head.predict(x)[:, 0], y, atol=2e-3)
    assert head.cv_score > 0.97
    assert head.noise_variance.isfinite().all()


def test_one_warning_when_good_voxels_choose_the_smallest_penalty(make, problem):
    alphas = [0.7, 1] if make is Lasso else [6, 9] if make is HEADS["additive"] else [50, 500]
    with pytest.warns(BrainencWarning, match="7 of 7 well-predicted voxels chose the smallest penalty") as caught:
        make(alphas=alphas).fit(*problem)
    assert len(caught) == 1


def test_integers_and_odd_layouts_give_the_float_result_and_stay_untouched(make, problem):
    x, y = ((20 * values + 100).round().clip(0, 255).astype(np.float32) for values in problem)
    expected, before = make().fit(x, y).predict(x), (x.copy(), y.copy())
    np.testing.assert_equal((x, y), before)
    for a, b in ((x.astype(np.uint8), y.astype(np.int16)), (x.astype(">f4"), y[::-1].copy()[::-1])):
        torch.testing.assert_close(make().fit(a, b).predict(a), expected)


@pytest.mark.parametrize(("feature_unit", "response_unit"), [(1e-9, 1e-12), (1e9, 1e12)])
def test_units_do_not_matter(make, problem, feature_unit, response_unit):
    x, y = (values.astype(np.float32) for values in problem)
    predicted = make().fit(x * feature_unit, y * response_unit).predict(x * feature_unit) / response_unit
    np.testing.assert_allclose(predicted, make().fit(x, y).predict(x), atol=2e-3)


def test_a_bright_corner_after_dark_ones_stays_within_the_responses(make, problem):
    x, y = problem
    x[:, :, 0, 0] *= 1e-4  # voxel 0 still follows it
    bright = np.zeros((1, 2, 3, 3))
    bright[:, :, 0, 0] = 5
    predicted = make(cv="kfold").fit(x, y).predict(bright)[0].numpy()
    assert ((y.min(0) - 0.5 <= predicted) & (predicted <= y.max(0) + 0.5)).all()


@pytest.mark.parametrize("name", ["lasso", "additive", "banded"])
@pytest.mark.parametrize("n", [2, 3, 200])
def test_one_feature_one_voxel_one_test_stimulus(name, n, rng):
    x = rng.standard_normal(n)
    predicted = HEADS[name]().fit(x, 2 * x + 1).predict([[x[0]]])
    assert predicted.shape == (1, 1)
    assert abs(float(predicted) - 2 * x[0] - 1) < (0.02 if n == 200 else 2 * np.ptp(x))


@pytest.mark.parametrize("name", HEADS)
def test_run_offsets_score_at_chance_when_grouped(name, rng):
    runs = np.repeat(np.arange(20), 10)
    x, y = (rng.standard_normal((200, k)) + 2 * rng.standard_normal((20, k))[runs] for k in (40, 8))
    x = x.reshape(200, 10, 2, 2)
    assert HEADS[name](**{"alphas": 2} if name == "additive" else {}).fit(x, y).cv_score.mean() > 0.15
    assert abs(HEADS[name](n_folds=5).fit(x, y, runs).cv_score.mean()) < 0.1
    with pytest.warns(BrainencWarning, match="ignores repeats and groups"):
        HEADS[name](cv={"field": "evidence", "banded": "gcv"}.get(name, "bic")).fit(x, y, runs)


def test_chunks_and_the_default_device_change_nothing(make, problem, request):
    x, y = (torch.tensor(values) for values in problem)
    expected = make().fit(x, y).predict(x)
    request.getfixturevalue("small_chunks")
    with torch.device("meta"):
        predicted = make().fit(x, y).predict(x)
    torch.testing.assert_close(predicted, expected, atol=1e-4, rtol=0)


def test_no_stray_cpu_tensor_on_a_fake_gpu(make, problem):
    head = make().fit(*problem).float()
    buffers = head.state_dict()
    with torch.no_grad(), FakeTensorMode():
        state = {name: torch.empty(own.shape, dtype=own.dtype, device="cuda") for name, own in buffers.items()}
        predicted = torch.func.functional_call(head, state, torch.empty(3, 18, device="cuda"))
    assert (predicted.device.type, predicted.shape) == ("cuda", (3, 7))


def test_the_host_does_not_wait_for_each_voxel(make, problem):
    x, y = problem
    waits = []
    for copies in (1, 40):
        with Watcher() as watcher:
            make().fit(x, np.tile(y[:, :2], copies))
        waits.append(watcher.n_waits)
    assert waits[1] <= waits[0] + 5


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda make, x, y: make().fit(x, y.T), r"\(80, 2, 3, 3\).*\(7, 80\).*responses\.T"),
        (lambda make, x, y: make().fit(x * np.where(np.arange(80) == 7, np.nan, 1)[:, None, None, None], y), "us 7 "),
        (lambda make, x, y: make().fit(x, y).predict(x[:, :1]), r"\(n, 18\).*\(80, 1, 3, 3\)"),
        (lambda make, x, y: make().fit(x[:1], y[:1]), "at least 2"),
        (lambda make, x, y: make().fit(x, y, groups=[1] * 80), "at least 2 groups"),
        (lambda make, x, y: make().predict(x), "not fitted"),
        (lambda make, x, y: make(alphas=[1, -1]), "at least 0"),
        (lambda make, x, y: make(cv=5), "cv must be one of"),
    ],
)
def test_mistakes_are_named(make, problem, action, message):
    with pytest.raises(InputError, match=message):
        action(make, *problem)
