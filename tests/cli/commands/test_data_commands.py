import json
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import brainenc
from brainenc.cli.main import main
from tests.writers import AFFINE, save_images, save_volume

OWN = ["data=arrays", "data.stimuli=images", "data.trials=trials.csv", "data.responses=[a, 1.nii,b.nii]"]


def read_metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


@pytest.fixture(autouse=True)
def experiment(rng, tmp_path, monkeypatch):
    """Each of 12 simulated voxels follows one pixel."""
    monkeypatch.chdir(tmp_path)
    images = rng.integers(0, 256, (48, 3, 4), dtype=np.uint8)
    names = [f"{'val' if k >= 40 else 'train'}/<i>{k}.png" for k in range(48)]
    save_images(Path("images"), images, names)
    atlas = np.zeros((4, 3, 2))
    atlas[1:3] = [1, 2]
    save_volume("atlas.nii.gz", atlas)
    return images.reshape(48, 12) / 100, np.array(names), atlas


def in_volume(values, atlas):
    volumes = np.zeros((*atlas.shape, len(values)))
    volumes[atlas > 0] = values.T
    return volumes


@pytest.mark.slow
@pytest.mark.paints
def test_from_nifti_and_a_trial_table_to_maps(experiment, rng, capsys):
    (signal, names, atlas), shown = experiment, np.r_[0:48, 40:48]
    responses = signal[shown] + 0.3 * rng.standard_normal((56, 12))
    responses[3, 2], responses[:, 5] = np.nan, 1
    for name, part in zip(("a, 1.nii", "b.nii"), np.split(responses, 2), strict=True):
        save_volume(name, in_volume(part, atlas))
    pd.DataFrame({"File": names[shown], "Split": np.where(shown < 40, "train", "test")}).to_csv("trials.csv")
    options = [*OWN, "data.rois=atlas.nii.gz", "data.roi_names={1:'<b>',2:'=V2'}", "features=pixels"]

    assert main(["inspect", *options, "out=seen"]) == 0
    seen, page = read_metrics("seen"), Path("seen/report.html").read_text()
    assert (seen["broken_voxels"], seen["constant_voxels"], seen["ceiling_from"]) == ([2], [5], "repeats")
    assert [(own["stimuli_shape"], own["n_distinct"]) for own in seen["sets"].values()] == [
        ([40, 3, 4], 40),
        ([16, 3, 4], 8),
    ]
    assert (page.count("base64,iVBOR"), "<b>" in page, "&lt;b&gt;" in page) == (4, False, True)
    assert "a volume of 4 x 3 x 2" in capsys.readouterr().out

    assert main(["fit", *options, "out=run"]) == 0
    table, written = pd.read_csv("run/voxels.tsv", sep="\t"), nibabel.load("run/maps/pearson_r.nii.gz")
    np.testing.assert_allclose(written.affine, AFFINE)
    np.testing.assert_allclose(
        written.get_fdata()[table.volume_i, table.volume_j, table.volume_k], table.pearson_r, 1e-5
    )
    assert np.isfinite(written.get_fdata()).sum() == 10
    assert table.pearson_r.mean() > 0.8
    assert 'alt="Pearson r in slices"' in Path("run/report.html").read_text()
    assert main(["inspect", *options, "out=run", "overwrite=true"]) == 1

    save_volume("new.nii", in_volume(signal[40:], atlas))
    assert main(["identify", "model=run", "stimuli=images/val", "responses=new.nii", "out=id"]) == 0
    assert json.loads(Path("id/identification.json").read_text())["rules"]["correlation"]["accuracy"] == 1


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_overwriting_leaves_no_outdated_map(experiment):
    signal, _, atlas = experiment
    np.save("r.npy", signal[:40])
    options = ["fit", "data=arrays", "data.stimuli=images/train", "features=pixels", "out=run", "overwrite=true"]
    assert main([*options, f"data.responses={save_volume('r.nii', in_volume(signal[:40], atlas))}"]) == 0
    Path("run/maps/mine.txt").touch()
    assert main([*options, "data.responses=r.npy"]) == 0
    assert [path.name for path in Path("run/maps").iterdir()] == ["mine.txt"]


@pytest.mark.slow
@pytest.mark.paints
def test_from_bold_runs_to_a_model_with_a_noise_ceiling(experiment, rng, capsys):
    signal, names, atlas = experiment
    for run in (1, 2, 3, 10):
        shown, onsets = rng.permutation(48), 6 + 6.0 * np.arange(48)
        table = pd.DataFrame({"onset": onsets, "duration": 0, "trial_type": "image", "stim_file": names[shown]})
        table.loc[48] = [299, 0, "press", "n/a"]
        table.to_csv(f"run-{run}_events.tsv", sep="\t", index=False)
        motion = rng.standard_normal((160, 1))
        np.savetxt(f"run-{run}_motion.txt", motion)
        change = stats.gamma.pdf(2 * np.arange(160)[:, None] - onsets, 6) / stats.gamma.pdf(5, 6) @ signal[shown]
        bold = 500 + 5 * (change + 3 * motion + 0.3 * rng.standard_normal((160, 12)))
        save_volume(f"run-{run}_bold.nii.gz", in_volume(bold, atlas), tr=2)
    files = ["bold=run-*_bold.nii.gz", "events=run-*_events.tsv", "confounds=run-*_motion.txt", "rois=atlas.nii.gz"]
    assert main(["betas", *files, "simulated=true", "out=betas"]) == 0
    assert "simulated" in capsys.readouterr().out
    rows = pd.read_csv("betas/stimuli.tsv", sep="\t").stimulus.tolist()
    amplitudes = (
        nibabel.load("betas/maps/amplitudes.nii.gz").get_fdata()[atlas > 0].T[[rows.index(name) for name in names]]
    )
    assert np.abs(amplitudes - signal).mean() < 0.2
    assert Path("betas/report.html").read_text().count("base64,iVBOR") == 3

    assert (
        main(
            [
                "fit",
                "data=betas",
                "data.folder=betas",
                "data.stimuli=images",
                "data.test=val/*",
                "features=pixels",
                "out=run",
            ]
        )
        == 0
    )
    metrics = read_metrics("run")
    assert (metrics["simulated"], metrics["data"]["n_training_stimuli"], list(metrics["rois"])) == (
        True,
        40,
        ["1", "2"],
    )
    assert 0.95 < metrics["overall"]["monte_carlo_ceiling"]["median"] < 1
    assert metrics["overall"]["pearson_r"]["mean"] > 0.9
    assert "maps/percent_explainable_variance.nii.gz" in metrics["files"]

    swapped = "events=[run-2_events.tsv,run-1_events.tsv,run-3_events.tsv,run-10_events.tsv]"
    assert main(["betas", *files, swapped, "out=swapped"]) == 0
    maps = [nibabel.load(f"{folder}/maps/amplitudes.nii.gz").get_fdata() for folder in ("betas", "swapped")]
    np.testing.assert_array_equal(*maps)

    capsys.readouterr()
    Path("run-2_bold.json").write_text('{"RepetitionTime": 1.5}')
    assert main(["betas", *files, "out=other"]) == 1
    assert "one repetition time" in capsys.readouterr().err


@pytest.mark.slow
def test_a_stream_is_fitted_with_delays_and_predicted(rng):
    frames, runs = rng.integers(0, 256, (120, 3, 4), dtype=np.uint8), np.repeat([1, 2, 3], 40)
    bold = np.roll(frames.reshape(120, -1)[:, :3], 2, 0) + 1000 * runs[:, None] + rng.normal(0, 20, (120, 3))
    np.save("frames", frames)
    np.savetxt("runs.txt", runs)
    for run in (1, 2, 3):
        np.savetxt(f"bold{run}.tsv", bold[runs == run], delimiter="\t")
    options = ["data=arrays", "data.stimuli=frames.npy", "data.responses=bold?.tsv", "data.tr=2", "data.delays=[1,2,3]"]
    assert main(["fit", *options, "features=pixels", "out=run"]) == 0
    metrics = read_metrics("run")
    assert (metrics["evaluation"]["n_folds"], metrics["overall"]["n_significant"]) == (3, 3)
    assert metrics["overall"]["pearson_r"]["mean"] > 0.8
    assert main(["predict", "model=run", "stimuli=frames.npy", "groups=runs.txt"]) == 0
    predicted, model = np.load("predictions.npy"), brainenc.load("run")
    np.testing.assert_allclose(predicted[40:80], model.predict(model.features.histories(frames[40:80])), atol=1e-5)
