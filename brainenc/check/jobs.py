"""The main jobs, each at a quick and at a full size. A job's work takes a device, and returns what is compared."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from brainenc import bold, features, heads, probing
from brainenc.analysis import analyse
from brainenc.check import simulated
from brainenc.core.arrays import Array, to_numpy
from brainenc.data import Dataset
from brainenc.data.video.film import FilmReader
from brainenc.data.video.volumes import FilmHistories, FilmTiming, FilmVolumes, Screening
from brainenc.decoding import CategoryDecoder
from brainenc.finetuning import finetune
from brainenc.model import EncodingModel
from brainenc.recipes import recipe

Work = Callable[[torch.device], Array]

N_NEW = 40  # stimuli that are predicted
# Tolerances. Rounding can tip a choice between two nearly equal fits, and learning carries such choices on.
SAME_STEPS = 1e-3
SAME_CHOICES = 0.03
SAME_LEARNING = 0.15


@dataclass(frozen=True)
class Job:
    """`prepare` is told whether to be quick, draws the data, and gives the work."""

    prepare: Callable[[bool], Work]
    tolerance: float


def _sizes(quick: bool) -> tuple[int, int]:
    """Give the number of images and their side."""
    return (450, 32) if quick else (1790, 128)


def _features(quick: bool, make: Callable[[], features.FeatureModel], most: int) -> Work:
    images = simulated.images(*_sizes(quick))[: 16 if quick else most]
    return lambda device: EncodingModel(make().to(device).fit(images), heads.Ridge()).transform(images)


def _head(quick: bool, make: Callable[[int], heads.Head], n_voxels: tuple[int, int], width: int | None = None) -> Work:
    """Fit a head to Gabor features, or to about `width` of them."""
    x = simulated.gabor_features(*_sizes(quick))
    x = x if width is None else x[:, :: -(-x.shape[1] // (width // 4 if quick else width))].contiguous()
    y = simulated.voxels(x, n_voxels[not quick])
    return lambda device: make(x.shape[1]).fit(x[N_NEW:].to(device), y[N_NEW:]).predict(x[:N_NEW])


def _study(quick: bool, n: tuple[int, int], n_voxels: tuple[int, int]) -> tuple[np.ndarray, Tensor]:
    count = n[not quick]
    x = simulated.gabor_features(*_sizes(quick))
    return simulated.images(*_sizes(quick))[:count], simulated.voxels(x, n_voxels[not quick])[:count]


def _model(quick: bool, make: Callable[[], EncodingModel], n: tuple[int, int], n_voxels: tuple[int, int]) -> Work:
    images, y = _study(quick, n, n_voxels)
    return lambda device: make().to(device).fit(images[8:], y[8:]).predict(images[:8])


def _network_recipe(quick: bool) -> Work:
    """Fit the recipe, with random weights. The quick one has a smaller network."""

    def make() -> EncodingModel:
        if quick:
            return EncodingModel(features.Backbone("timm/test_resnet", weights="random"), heads.PriorRidge())
        return recipe("network", weights="random")

    return _model(quick, make, (60, 400), (20, 500))


def _analysis(quick: bool) -> Work:
    """Cross-validate, score and identify."""
    dataset = Dataset(*_study(quick, (100, 1000), (30, 3000)))

    def work(device: torch.device) -> Array:
        return analyse(_gabor_ridge().to(device), dataset).held_out.predicted

    return work


def _finetuning(quick: bool) -> Work:
    images, y = _study(quick, (80, 400), (10, 500))

    def work(device: torch.device) -> Array:
        tuned = finetune(_gabor_ridge().to(device), images, y, max_steps=3 if quick else 4, validation="split")
        objective = np.array(tuned.info["finetuning"]["curves"]["objective"], float)
        return objective[~np.isnan(objective)]

    return work


def _probes(quick: bool) -> Work:
    images, y = _study(quick, (100, 500), (4, 200))

    def work(device: torch.device) -> Array:
        model = _gabor_ridge().to(device).fit(images, y)
        return probing.map_fields(model, n_positions=6 if quick else 32).maps

    return work


def _sparse_coder(quick: bool) -> Work:
    images = simulated.images(*_sizes(quick))[:100]
    patch_size, n_steps, n_patches = (4, 5, 500) if quick else (16, 100, 20_000)

    def work(device: torch.device) -> Array:
        coder = features.SparseCoder(patch_size=patch_size, max_steps=n_steps, n_patches=n_patches)
        outputs = coder.to(device).fit(images)(torch.from_numpy(images[:20]).to(device))
        return np.sort(to_numpy(outputs), 1)  # principal axes have no sign, so two devices learn different cells

    return work


def _cascade(quick: bool) -> Work:
    """Fit the second-order contrast model to planted voxels."""
    rng = np.random.default_rng(0)
    side, n_voxels = (12, 4) if quick else (48, 200)
    maps = torch.from_numpy(rng.uniform(size=(60, side, side)) ** 4).float()
    x, y, sigma = rng.uniform([-0.3, -0.3, 0.08], [0.3, 0.3, 0.2], (n_voxels, 3)).T
    clean = heads.SecondOrderContrast.from_parameters(side, x=x, y=y, sigma=sigma, c=0.9, n=0.3).predict(maps)
    responses = clean + 0.1 * clean.std(0) * torch.from_numpy(rng.standard_normal(clean.shape, np.float32))
    return lambda device: (
        heads.SecondOrderContrast().fit(maps.to(device), responses).predict(maps).cpu() - clean.mean(0)
    )


def _amplitudes(quick: bool, hrf: str) -> Work:
    runs, events = simulated.bold_runs(*((3, 12, 30) if quick else (6, 48, 5000)))
    return lambda device: bold.estimate_amplitudes(runs, events, simulated.TR, hrf=hrf, device=device).amplitudes


def _categories(quick: bool) -> Work:
    """Learn scene categories, and decode them from voxels."""
    n, n_objects, n_categories = (150, 30, 3) if quick else (3000, 200, 10)
    counts = torch.from_numpy(simulated.scenes(n, n_objects, n_categories))
    responses = simulated.voxels(counts, 10 * n_categories)

    def work(device: torch.device) -> Array:
        model = features.SceneCategories(n_categories, n_restarts=1).to(device).fit(counts)
        probabilities = model(counts.to(device)).detach()
        decoder = CategoryDecoder(alphas=[0.01], l1_ratios=[0.5]).fit(responses.to(device), probabilities)
        return np.sort(to_numpy(decoder.predict(responses)), 1)  # the categories' order is arbitrary

    return work


def _motion_energy(quick: bool) -> Work:
    frames = torch.from_numpy(simulated.film(*((40, 32) if quick else (1500, 96))))

    def work(device: torch.device) -> Array:
        with torch.no_grad():  # as amplitudes, since the logarithm magnifies the rounding of those near 0
            return features.MotionEnergy(fps=15).to(device)(frames.to(device)).exp()

    return work


def _film(quick: bool) -> Work:
    """Fit motion energy with delays to runs under a film, and predict a further run."""
    n_runs, n_volumes, side = (4, 12, 24) if quick else (6, 100, 64)
    timing = FilmTiming.of_volumes(1.0, 15, "lanczos")
    clips = np.split(simulated.film(n_runs * n_volumes * timing.n_frames, side), n_runs)
    reader = FilmReader(timing.fps, None)
    screenings = [[Screening(reader.read(clip), 0, n_volumes)] for clip in clips]
    runs = np.repeat(np.arange(n_runs), n_volumes)
    stimuli = FilmHistories(FilmVolumes.of_runs(screenings, [n_volumes] * n_runs, timing, None), [1, 2, 3], runs)
    change = np.abs(np.diff(np.concatenate(clips).reshape(len(runs), timing.n_frames, -1), axis=1)).mean(1)
    y = simulated.voxels(torch.from_numpy(np.roll(change, 2, 0)), 20 if quick else 2000)
    seen = np.flatnonzero(runs > 0)

    def work(device: torch.device) -> Array:
        model = EncodingModel(features.MotionEnergy(), heads.Ridge()).to(device)
        return model.fit(stimuli.take(seen), y[seen], runs[seen], detect_repeats=False).predict(
            stimuli.take(np.arange(n_volumes))
        )

    return work


def _gabor_ridge() -> EncodingModel:
    return EncodingModel(features.GaborPyramid(), heads.Ridge())


def _backbone() -> features.Backbone:
    return features.Backbone("resnet18", weights="random", input_size=128)


def _banded(width: int) -> heads.Head:
    return heads.BandedRidge([width // 4, width - width // 4], n_mixtures=5)


def _fields() -> EncodingModel:
    return EncodingModel(features.GaborPyramid(), heads.ReceptiveFieldRidge())


JOBS = {
    "gabor": Job(partial(_features, make=features.GaborPyramid, most=1790), SAME_STEPS),
    "network": Job(partial(_features, make=_backbone, most=500), SAME_STEPS),
    "contrast_energy": Job(partial(_features, make=features.ContrastEnergy, most=100), SAME_STEPS),
    "motion_energy": Job(_motion_energy, SAME_STEPS),
    "film": Job(_film, SAME_CHOICES),
    "ridge": Job(partial(_head, make=lambda _: heads.Ridge(), n_voxels=(50, 5000)), SAME_CHOICES),
    "ridge_folds": Job(partial(_head, make=lambda _: heads.Ridge(cv="kfold"), n_voxels=(50, 5000)), SAME_CHOICES),
    "ridge_few_features": Job(
        partial(_head, make=lambda _: heads.Ridge(cv="kfold"), n_voxels=(50, 20_000), width=400), SAME_CHOICES
    ),
    "banded_ridge": Job(partial(_head, make=_banded, n_voxels=(50, 5000)), SAME_CHOICES),
    "lasso": Job(partial(_head, make=lambda _: heads.Lasso(), n_voxels=(8, 300)), SAME_CHOICES),
    "vspam": Job(partial(_head, make=lambda _: heads.SparseAdditive(), n_voxels=(2, 40), width=2000), SAME_CHOICES),
    "field_ridge": Job(partial(_model, make=_fields, n=(60, 500), n_voxels=(8, 500)), SAME_LEARNING),
    "recipe": Job(_network_recipe, SAME_LEARNING),
    "analysis": Job(_analysis, SAME_CHOICES),
    "probes": Job(_probes, SAME_CHOICES),
    "cascade": Job(_cascade, SAME_CHOICES),
    "amplitudes": Job(partial(_amplitudes, hrf="auto"), SAME_CHOICES),
    "amplitudes_vu": Job(partial(_amplitudes, hrf="fitted"), SAME_CHOICES),
    "categories": Job(_categories, SAME_LEARNING),
    "sparse_coder": Job(_sparse_coder, SAME_LEARNING),
    "finetuning": Job(_finetuning, SAME_LEARNING),
}
