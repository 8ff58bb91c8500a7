"""`brainenc.group` on murty185's four subjects: the network recipe against Gabor wavelets."""

import time

import numpy as np

import brainenc
from benchmarks.harness import Bench, Target
from benchmarks.recordings import Recording, recipe
from brainenc.check.measures import Timing
from brainenc.data import Dataset
from brainenc.data.io.stimulus_files import resized
from brainenc.features import GaborPyramid
from brainenc.heads import Ridge

N_SUBJECTS = 4


def run(bench: Bench) -> list[Target]:
    if (recording := Recording.human(bench, "murty185")) is None:
        return []
    started = time.perf_counter()
    columns = np.array_split(np.arange(recording.responses.shape[1]), N_SUBJECTS)
    rois = np.char.lstrip(np.asarray(recording.rois, str), "lr")  # both hemispheres are one region
    # Each row is a mean over many showings, so the files' order is not that of time. It would look like drift.
    order = np.random.default_rng(0).permutation(len(recording.responses))
    photographs = recording.images[order]
    responses = recording.responses[order]
    contestants = {
        "gabor": (brainenc.EncodingModel(GaborPyramid(), Ridge()), resized(photographs, bench.sized(128, None))),
        "network": (recipe(bench), photographs),
    }
    for name, (model, images) in contestants.items():
        subjects = {f"s{n}": Dataset(images, responses[:, own], rois=rois[own]) for n, own in enumerate(columns, 1)}
        brainenc.analyse_subjects(model.to(bench.device), subjects, bench.folder / name, n_folds=bench.sized(5, 2))
    found = brainenc.group(bench.folder)
    timing = Timing([time.perf_counter() - started])
    for row in found.scores:
        bench.note(f"{row['model']}, {row['roi']}", timing, {key: row[key] for key in ("mean", "low", "high")})
    for row in found.pairs:
        keys = "mean_difference", "low", "high", "p_corrected", "n_significant"
        bench.note(f"network less gabor, {row['roi']}", timing, {key: row[key] for key in keys})
    return []
