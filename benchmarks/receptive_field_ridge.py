"""Receptive-field ridge on 26 x 26 centres and 12 sizes, beside plain ridge."""

import numpy as np
import torch

from benchmarks.harness import N_TRAIN, N_V1, N_VOXELS, Target, Workload, race
from brainenc.data.cortex import FIELD_OF_VIEW
from brainenc.evaluation import coefficient_of_determination
from brainenc.features import GaborPyramid
from brainenc.heads import ReceptiveFieldRidge, Ridge


def run(work: Workload, rounds: int, device: torch.device) -> list[Target]:
    train, test = work.gabor().to(device).tensor_split([N_TRAIN])
    head, reliable = ReceptiveFieldRidge(n_centres=26, sizes=np.geomspace(0.4, 8, 12)), work.truth["reliability"] > 0.1
    head.connect(GaborPyramid(128, field_of_view=FIELD_OF_VIEW), work.images.shape)
    entrants = {
        "ReceptiveFieldRidge, 8,112 fields": lambda: head.fit(train, work.responses).predict(test).cpu(),
        "Ridge": lambda: Ridge().fit(train, work.responses).predict(test).cpu(),
    }
    timings = race(entrants, 1, device)
    scores = []
    for name, timing in timings.items():
        scores.append(float(coefficient_of_determination(work.test_responses, timing.output).mean()))
        subsets = {"all": slice(None), f"first {N_V1}": slice(N_V1), "reliable": reliable}
        r = ", ".join(f"{key} {work.mean_r(timing.output[:, own], own):.4f}" for key, own in subsets.items())
        timing.row(name, f"mean r: {r}; coefficient of determination {scores[-1]:.4f}")
    distances = np.hypot(head.x.cpu().numpy() - work.truth["x"], head.y.cpu().numpy() - work.truth["y"])
    miss = np.median(distances[reliable])
    print(f"  {reliable.sum()} reliable voxels: centres a median of {miss:.2f}° from the planted ones")
    return [
        Target(f"receptive-field ridge: seconds for {N_VOXELS} voxels", next(iter(timings.values())).best, 120, True),
        Target("receptive-field ridge: determination less Ridge's", scores[0] - scores[1], 0),
    ]
