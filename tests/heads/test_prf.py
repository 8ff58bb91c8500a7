import numpy as np
import pytest
import torch
from scipy import signal

from brainenc import EncodingModel, InputError, analyse
from brainenc.data import ApertureHistories, Dataset, load_szinte
from brainenc.data.time_series import time_blocks
from brainenc.features import Maps
from brainenc.heads import PopulationReceptiveField, SecondOrderContrast
from brainenc.stimuli import soc_apertures
from tests.soc_equations import response, time_series

TR = 1.5


@pytest.fixture
def bars():
    """Sweeps rightward and downward and back, with blanks between them."""
    rows, columns = np.indices((12, 16))
    sweeps = [[np.abs(axis - place) <= 1 for place in range(-4, 20)] for axis in (columns, rows)]
    return np.concatenate([*sweeps, *(sweep[::-1] for sweep in sweeps)]).astype(float)


@pytest.mark.parametrize("n", [1, 0.3])
def test_amplitudes_give_the_planted_field_and_its_size(n):
    apertures = soc_apertures(40)
    measured = response(apertures[:, None], 6, -3, 2, 0, n, 4, "none")
    head = PopulationReceptiveField(compressive=n != 1, field_of_view=10).fit(apertures, measured)
    found = torch.cat([head.x, head.y, head.sigma, head.n, head.size, head.gain])
    np.testing.assert_allclose(found, [1.5, -0.75, 0.5, n, 0.5 / np.sqrt(n), 4], atol=1e-3)
    assert head.coverage > 0.99


def test_time_series_give_the_planted_field_and_delay(bars):
    planted = np.array([[3, 2, 1.5, 0.5, 1.2], [-4, -1, 2, 1, -0.6]])
    bold = np.stack([100 + 2 * time_series(bars, *own, TR) for own in planted], 1)
    head = PopulationReceptiveField(compressive=True, tr=TR, field_of_view=16).fit(bars, bold)
    found = torch.stack([head.x, head.y, head.sigma, head.n, head.delay, head.gain, head.baseline], 1)
    np.testing.assert_allclose(found, np.column_stack([planted, [2, 2], [100, 100]]), atol=0.01)

    model = EncodingModel(Maps(16), PopulationReceptiveField(compressive=True, tr=TR))
    histories = ApertureHistories(bars, TR)
    predicted = model.fit(histories, bold, detect_repeats=False).predict(histories[[70, 9, 30]])
    torch.testing.assert_close(predicted, head.predict(bars)[[70, 9, 30]])


def test_nothing_carries_over_into_the_next_run(bars):
    runs = np.repeat(["a", "b"], [36, 60])
    bold = np.concatenate([time_series(own, 3, -2, 1.5, 1, 0, TR) for own in (bars[:36], bars[36:])])
    for head, stimuli in ((PopulationReceptiveField(tr=TR), own) for own in (bars, ApertureHistories(bars, TR, runs))):
        assert head.fit(stimuli, bold, runs).cv_score > 0.9999
    assert PopulationReceptiveField(tr=TR).fit(bars, bold).cv_score < 0.99


def test_a_time_series_is_never_taken_for_amplitudes(bars):
    bold = time_series(bars, 3, 2, 1.5, 1, 0, TR)
    with pytest.raises(InputError, match="ApertureHistories"):
        EncodingModel(Maps(), PopulationReceptiveField(tr=TR)).fit(bars, bold)
    for head in (SecondOrderContrast(), PopulationReceptiveField(), PopulationReceptiveField(tr=2)):
        with pytest.raises(InputError, match=r"time series; .* tr=1\.5"):
            analyse(EncodingModel(Maps(), head), Dataset(ApertureHistories(bars, TR), bold, tr=TR))
    with pytest.raises(InputError, match="in seconds"):
        PopulationReceptiveField(tr=1500)
    with pytest.raises(InputError, match="consecutive"):
        ApertureHistories(bars, TR, np.arange(96) % 2)


@pytest.mark.slow
def test_real_v1_fields_agree_with_another_packages(real_data):
    real_data("szinte")
    data = load_szinte()
    good = data.voxel_info["reference_coefficient_of_determination"] > 0.5
    model = EncodingModel(Maps(data.field_of_view), PopulationReceptiveField(tr=data.tr))
    columns = model.fit(data.stimuli, data.responses[:, good], detect_repeats=False).head.voxel_statistics()
    distance = np.hypot(*(columns[axis].numpy() - data.voxel_info[f"reference_{axis}"][good] for axis in "xy"))
    assert good.sum() == 276
    assert np.median(distance) <= 0.25
    assert columns["training_coefficient_of_determination"].median() >= 0.60


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:in a fold")
def test_slow_noise_is_not_significant_but_a_field_is(bars, rng):
    noise = signal.lfilter([1], [1, -0.8], rng.standard_normal((146, 150)), axis=0)[50:]
    noise[:, 0] += 30 * time_series(bars, 3, 2, 1.5, 1, 0, TR)
    data = Dataset(ApertureHistories(bars, TR), noise, groups=time_blocks(96), detect_repeats=False, tr=TR)
    p = analyse(EncodingModel(Maps(), PopulationReceptiveField(tr=TR, n_starts=1)), data, n_folds=3).voxels["p_value"]
    assert p[0] < 1e-3
    assert np.mean(p[1:] < 0.05) <= 0.05


def test_a_delay_beyond_its_range_is_marked(bars):
    bold = np.stack([time_series(bars, 3, 2, 1.5, 1, delay, TR) for delay in (1, 5)], 1)
    assert PopulationReceptiveField(tr=TR).fit(bars, bold).at_bound.tolist() == [False, True]
