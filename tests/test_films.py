"""From films and runs to a fitted model. All voxels are simulated."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import io, signal

import brainenc
from brainenc import EncodingModel, InputError
from brainenc.cli.main import main
from brainenc.data import load_films, load_retinotopy, open_stimuli
from brainenc.data.simulated.films import write_video
from brainenc.features import Concatenate, GaborPyramid, MotionEnergy, Pixels, Precomputed
from brainenc.heads import BandedRidge, PriorRidge, ReceptiveFieldRidge, Ridge
from tests.motion_equations import dense_motion_energy, grating

FPS = 12
N_VOLUMES = 30
FILES = {"films": "film*.npy", "responses": "run*.npy", "fps": FPS, "tr": 1.0, "delays": [1, 2], "simulated": True}
KEYS = [
    "data=films",
    "data.films=film*.npy",
    "data.responses=run*.npy",
    "data.fps=12",
    "data.tr=1",
    "data.delays=[1,2]",
]


def moving(directions):
    """A second of a grating for each direction."""
    return np.concatenate([128 + 90 * grating(FPS, 16, FPS, 4, 3, direction) for direction in directions])


@pytest.fixture(autouse=True)
def films(rng, tmp_path, monkeypatch):
    """Four runs. Voxel k prefers motion at 90 k degrees, one volume earlier."""
    monkeypatch.chdir(tmp_path)
    films = []
    for run in range(4):
        directions = rng.uniform(0, 360, N_VOLUMES)
        films.append((moving(directions) + rng.normal(0, 8, (N_VOLUMES * FPS, 16, 16))).clip(0, 255).astype(np.uint8))
        drive = np.cos(np.radians(np.roll(directions, 1)[:, None] - 90 * np.arange(4)))
        np.save(f"film{run}.npy", films[-1])
        np.save(f"run{run}.npy", 100 + drive + 0.1 * rng.standard_normal(drive.shape))
    return films


def fitted(features, head=None, **keys):
    dataset = load_films(**FILES | keys)
    return EncodingModel(features, head or Ridge()).fit(dataset), dataset


@pytest.mark.parametrize("resampling", ["mean", "lanczos"])
def test_features_are_those_of_each_run_resampled_and_delayed(resampling, films, small_chunks):
    model, dataset = fitted(MotionEnergy(), resampling=resampling, delays=[0, 2])
    motion = model.features.features.features
    distance = (np.arange(N_VOLUMES * FPS) + 0.5) / FPS - (np.arange(N_VOLUMES)[:, None] + 0.5)
    weights = np.abs(distance) < 0.5
    if resampling == "lanczos":
        weights = np.sinc(distance) * np.sinc(distance / 3) * (np.abs(distance) < 3)
    held_at_the_ends = np.pad(films[1], ((4, 4), (0, 0), (0, 0)), "edge").astype(float)
    expected = weights @ dense_motion_energy(held_at_the_ends, FPS, motion.channels())[4:-4] / weights.sum(1)[:, None]
    features = model.transform(dataset.stimuli)[N_VOLUMES : 2 * N_VOLUMES].view(N_VOLUMES, 2, 2, -1)  # scale, delay
    np.testing.assert_allclose(features[:, :, 0].flatten(1), expected, atol=2e-3)
    np.testing.assert_allclose(features[2:, :, 1].flatten(1), expected[:-2], atol=2e-3)
    torch.testing.assert_close(features[0, :, 1].flatten(), model.features.feature_mean)


def test_an_image_model_sees_sampled_frames_from_the_onset(films):
    for run, film in enumerate(films):
        np.save(f"film{run}.npy", film[: -2 * FPS])
    model, dataset = fitted(torch.nn.Flatten(), onsets=1.5, delays=[0], background=7)
    screen = np.concatenate([np.full((18, 16, 16), 7), films[0][: -2 * FPS], np.full((6, 16, 16), 7)])
    expected = screen[3::6].reshape(N_VOLUMES, 2, -1).mean(1)
    np.testing.assert_allclose(model.transform(dataset.stimuli)[:N_VOLUMES], expected, 1e-6)


@pytest.mark.parametrize(
    "make", [MotionEnergy, GaborPyramid, lambda: Concatenate(motion=MotionEnergy(fps=10), pixels=Pixels())]
)
def test_rows_of_frames_give_what_the_films_give_and_the_model_is_stored_whole(make, rng, device):
    for run in range(4):
        np.save(f"sound{run}.npy", rng.standard_normal((5 * N_VOLUMES, 2)))
    dataset = load_films(**FILES, resampling="lanczos", spaces={"sound": "sound*.npy"}, space_rates={"sound": 5})
    model = EncodingModel(make(), Ridge()).to(device).fit(dataset)
    rows = np.array([0, 1, 29, 30, 47, 119])
    predicted = model.predict(dataset.stimuli).cpu()[rows]
    torch.testing.assert_close(
        model(torch.from_numpy(dataset.stimuli[rows]).to(device)).cpu(), predicted, atol=2e-3, rtol=0
    )
    model.save("model.h5")
    fresh = EncodingModel(make(), Ridge())
    fresh.load_state_dict(model.state_dict())
    for again in (brainenc.load("model.h5"), fresh):
        torch.testing.assert_close(again.cpu().predict(dataset.stimuli)[rows], predicted, atol=2e-3, rtol=0)


def test_further_spaces_come_to_the_volumes_and_are_bands(rng):
    for run in range(4):
        np.save(f"sound{run}.npy", sound := rng.standard_normal((75, 2)))
        np.save(f"words{run}.npy", words := rng.standard_normal((N_VOLUMES, 3)))
    keys = {"spaces": {"sound": "sound*.npy", "words": "words*.npy"}, "space_rates": {"sound": 2.5}}
    model, dataset = fitted(MotionEnergy(), BandedRidge(n_mixtures=4), **keys)
    kinds = dataset.stimuli.stream.kinds
    np.testing.assert_allclose(kinds["sound"][-N_VOLUMES:], sound.repeat(2, 0).reshape(-1, 5, 2).mean(1), atol=1e-6)
    np.testing.assert_allclose(kinds["words"][-N_VOLUMES:], words, 1e-6)
    assert model.head.band_widths == {"film": 92, "sound": 4, "words": 6}
    alone, _ = fitted(Precomputed(), BandedRidge(n_mixtures=3), films=None, **keys)
    assert list(alone.head.band_widths) == ["sound", "words"]
    with pytest.raises(InputError, match=r"sound0.npy has 75 rows.*space_rates"):
        load_films(**FILES, spaces=keys["spaces"])


@pytest.mark.parametrize("order", [("sound", "words"), ("words", "sound")])
def test_a_run_on_feature_files_alone_predicts_and_identifies_new_ones(rng, order, capsys):
    for run in range(4):
        np.save(f"sound{run}.npy", rng.standard_normal((75, 2)))
        np.save(f"words{run}.npy", words := rng.standard_normal((N_VOLUMES, 4)))
        np.save(f"run{run}.npy", np.roll(words, 1, 0) + 0.2 * rng.standard_normal(words.shape))
    keys = [key for key in KEYS if not key.startswith(("data.films", "data.fps"))]
    spaces = [f"+data.spaces.{name}={name}*.npy" for name in order]
    fit = ["fit", *keys, *spaces, "+data.space_rates.sound=2.5", "features=precomputed", "data.test=4"]
    assert main([*fit, "identification.stretch=3", "out=run"]) == 0
    run = brainenc.open_run("run")
    first, second = order
    new = ["model=run", f"stimuli={first}3.npy", f"tables={{{second}:{second}3.npy}}"]
    assert main(["predict", *new, "out=p.npy"]) == 0
    np.testing.assert_allclose(np.load("p.npy"), run.held_out.predicted, atol=1e-4)
    assert main(["identify", *new, "responses=run3.npy", "out=i"]) == 0
    found = json.loads(Path("i/identification.json").read_text())["rules"]["correlation"]["accuracy"]
    assert found == run.identification.accuracy() > 0.8
    assert main(["predict", *new[:2], "out=q.npy"]) != 0
    assert f"takes {first} as its stimuli, and the further spaces {second}" in capsys.readouterr().err


def test_the_folds_filter_each_frame_once(monkeypatch):
    counts = []
    filtered = MotionEnergy.filtered
    monkeypatch.setattr(MotionEnergy, "filtered", lambda *given: counts.append(len(given[1])) or filtered(*given))
    brainenc.analyse(EncodingModel(MotionEnergy(), Ridge()), load_films(**FILES))
    assert sum(counts) < 1.3 * 4 * N_VOLUMES * FPS


def test_the_commands_fit_predict_identify_probe_and_export(films):
    assert main(["fit", *KEYS, "data.test=4", "identification.stretch=3", "out=run"]) == 0
    run = brainenc.open_run("run")
    assert run.voxels["pearson_r"].min() > 0.8
    np.testing.assert_allclose(run.voxels["mean_delay"], 1, atol=0.15)
    assert (run.identification.stretch, run.identification.set_size) == (3, 10)
    assert run.identification.accuracy() > 0.8
    assert "Nishimoto" in run.methods

    assert main(["predict", "model=run", "stimuli=film3.npy", "out=p.npy"]) == 0
    np.testing.assert_allclose(np.load("p.npy"), run.held_out.predicted, atol=1e-4)
    assert main(["identify", "model=run", "stimuli=film3.npy", "responses=run3.npy", "out=i"]) == 0
    assert (
        json.loads(Path("i/identification.json").read_text())["rules"]["correlation"]["accuracy"]
        == run.identification.accuracy()
    )
    assert main(["probe", "model=run", "n_positions=3", "out=probes"]) == 0
    directions = np.genfromtxt("probes/voxels.tsv", delimiter="\t", names=True)["preferred_direction"]
    assert np.abs((directions - 90 * np.arange(4) + 180) % 360 - 180).max() < 25
    assert main(["inspect", *KEYS, "out=look"]) == 0

    assert main(["export", "features=motion_energy", "stimuli=film0.npy", "fps=12", "out=f.npy"]) == 0
    np.testing.assert_allclose(np.load("f.npy")[5:-5], MotionEnergy(FPS)(films[0]).detach()[5:-5], atol=0.02)


@pytest.mark.parametrize(
    ("keys", "line"),
    [
        (["data.fps=24"], "film0.npy ends after 15.0 s, but run0.npy lasts 30.0 s"),
        (["data.onsets=4"], "film0.npy ends after 34.0 s"),
        (["data.onsets=[0,0]"], "2 values for 4 runs"),
        (["data.fps=null"], "states no frame rate"),
        (["data.test=9"], "there are 4"),
        (["data.films=[film0.npy,film1.npy]"], "4 runs but 2 files"),
    ],
)
def test_a_mistake_gets_one_line(keys, line, capsys):
    assert main(["fit", *KEYS, *keys, "out=run"]) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert line in error


def test_clips_of_any_length_are_stimuli_with_one_amplitude_each(rng):
    directions = rng.uniform(0, 360, 40)
    for number, direction in enumerate(directions):
        write_video(Path(f"clips/{number}.mp4"), moving([direction] * (1 + number % 2)).astype(np.uint8), FPS)
    amplitudes = np.cos(np.radians(directions[:, None] - [0, 90])) + 0.1 * rng.standard_normal((40, 2))
    clips = open_stimuli("clips")
    results = brainenc.analyse(EncodingModel(MotionEnergy(), Ridge()), brainenc.data.Dataset(clips, amplitudes))
    assert results.voxels["pearson_r"].min() > 0.8
    predicted = results.model.predict(clips)
    torch.testing.assert_close(results.model(torch.from_numpy(clips[:2])), predicted[:2], atol=1e-3, rtol=0)
    results.save("run")
    alone = brainenc.predict_run("run", "clips/2.mp4").values  # a short one, now the longest
    np.testing.assert_allclose(alone, predicted[2:3], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("head", [ReceptiveFieldRidge, PriorRidge])
def test_the_heads_that_need_places_find_a_voxels_corner(head, rng):
    for run in range(4):
        contrast = rng.uniform(size=(N_VOLUMES, 4, 4))
        noise = rng.standard_normal((N_VOLUMES * FPS, 48, 48))
        np.save(f"film{run}.npy", noise * contrast.repeat(FPS, 0).repeat(12, 1).repeat(12, 2))
        np.save(f"run{run}.npy", np.roll(contrast[:, 0, [3]], 1, 0) + 0.03 * rng.standard_normal((N_VOLUMES, 8)))
    results = brainenc.analyse(EncodingModel(MotionEnergy(), head()), load_films(**FILES, test=4))
    assert results.voxels["pearson_r"].mean() > 0.7
    fields = brainenc.probing.probe(results.model, [0], n_positions=8).fields
    assert (float(fields.x), float(fields.y)) == pytest.approx((0.375, 0.375), abs=0.1)


@pytest.mark.slow
def test_fine_tuning_recovers_a_planted_turn_and_temporal_frequency(rng):
    settings = {"spatial_frequencies": [4], "temporal_frequencies": [2], "n_directions": 4, "image_size": 16}
    channels = MotionEnergy(**settings).channels()
    planted = replace(channels, direction=channels.direction + 15, temporal_frequency=channels.temporal_frequency * 1.4)
    for run in range(4):
        np.save(f"film{run}.npy", film := rng.standard_normal((80 * FPS, 16, 16)))
        drive = dense_motion_energy(film, FPS, planted).reshape(80, FPS, -1).mean(1).repeat(3, 1)
        np.save(f"run{run}.npy", np.roll(drive, 1, 0) + 0.1 * rng.standard_normal(drive.shape))
    dataset = load_films(**FILES | {"delays": [1]}, test=4)
    tuning = brainenc.finetuning.FinetuneSettings(max_steps=40)
    (results,) = brainenc.analyse_finetuning(
        EncodingModel(MotionEnergy(**settings), Ridge()), {"a": dataset}, tuning
    ).values()
    tuned = results.model.features.features.features
    np.testing.assert_allclose(tuned.direction.detach(), [15, 105], atol=4)
    assert tuned.temporal_frequency.item() == pytest.approx(2.8, abs=0.25)
    assert results.voxels["pearson_r"].mean() > results.voxels["pearson_r_before"].mean() + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("test", [4, None])
def test_slow_noise_under_slow_films_is_significant_at_most_one_time_in_twenty(test, rng):
    p_values = []
    accuracies = []
    for _ in range(8):
        for run in range(4):
            np.save(f"film{run}.npy", moving(rng.normal(0, 25, 100).cumsum()) + rng.normal(0, 8, (100 * FPS, 16, 16)))
            np.save(f"run{run}.npy", signal.lfilter([1], [1, -0.8], rng.standard_normal((100, 150)), axis=0))
        results = brainenc.analyse(EncodingModel(MotionEnergy(), Ridge()), load_films(**FILES, test=test))
        p_values.append(results.voxels["p_value"])
        accuracies.append(results.identification.accuracy())
    assert 0 < np.mean(np.array(p_values) < 0.05) < 0.065
    assert np.mean(accuracies) < 0.2  # chance is 0.1


def test_apertures_at_their_own_rate_in_cell_arrays(rng):
    apertures = [rng.uniform(size=(6, 6, 60)), rng.uniform(size=(6, 6, 45))]
    runs = [100 + rng.standard_normal((3, 40)), 100 + rng.standard_normal((3, 30))]
    io.savemat(
        "a.mat", {"stimulus": np.array([*apertures, None], object)[:2], "data": np.array([*runs, None], object)[:2]}
    )
    dataset = load_retinotopy("a.mat", "a.mat:data", tr=2, fps=0.75)
    assert (dataset.responses.shape, np.bincount(dataset.runs).tolist()) == ((70, 3), [40, 30])
    first_volume = (apertures[1][..., 0] + apertures[1][..., 1] / 2) / 1.5 / apertures[1].max()
    np.testing.assert_allclose(dataset.stimuli[40][0], first_volume, 1e-5)
    with pytest.raises(InputError, match=r"60 apertures.*40 volumes.*data.fps"):
        load_retinotopy("a.mat", "a.mat", tr=2)


@pytest.mark.slow
def test_analyzeprfs_example_runs_as_it_comes(real_data, no_report):
    file = real_data("analyzeprf/exampledataset.mat")
    keys = [f"data.apertures={file}:stimulus", f"data.bold={file}:data", "data.tr=2", "data.fps=1"]
    assert main(["fit", "data=retinotopy", *keys, "head.compressive=true", "out=run"]) == 0
    assert brainenc.open_run("run").voxels["pearson_r"].mean() >= 0.63
