"""Receptive-field ridge on 26 x 26 centres and 12 sizes, beside plain ridge."""

import numpy as np

from benchmarks.harness import Bench, Row, Target
from brainenc.data.simulated.cortex import FIELD_OF_VIEW
from brainenc.evaluation import coefficient_of_determination
from brainenc.features import GaborPyramid
from brainenc.heads import ReceptiveFieldRidge, Ridge


def run(bench: Bench) -> list[Target]:
    work = bench.work
    device = bench.device
    train, test = work.split(work.gabor().to(device))
    n_centres, n_sizes = bench.sized((26, 12), (3, 2))
    head = ReceptiveFieldRidge(n_centres=n_centres, sizes=np.geomspace(0.4, 8, n_sizes))
    head.connect(GaborPyramid(work.size.side, field_of_view=FIELD_OF_VIEW), work.images.shape)
    title = f"ReceptiveFieldRidge, {n_centres**2 * n_sizes:,} fields"
    entrants = {
        title: lambda: head.fit(train, work.responses).predict(test),
        "Ridge": lambda: Ridge().fit(train, work.responses).predict(test),
    }
    reliable = work.truth["reliability"] > 0.1
    rows = list[Row]()
    subsets = {"mean r": slice(None), "of the sparse heads' voxels": slice(work.size.n_sparse), "of reliable": reliable}
    for name, timing in bench.race(entrants, 1).items():
        predicted = timing.output.cpu()
        scores = {key: work.mean_r(predicted[:, voxels], voxels) for key, voxels in subsets.items()}
        scores["determination"] = float(coefficient_of_determination(work.test_responses, predicted).mean())
        if not rows:
            distances = np.hypot(head.x.cpu().numpy() - work.truth["x"], head.y.cpu().numpy() - work.truth["y"])
            scores |= {"reliable voxels": reliable.sum(), "degrees off": np.median(distances[reliable])}
        rows.append(bench.note(name, timing, scores))
    gain = rows[0].accuracy["determination"] - rows[1].accuracy["determination"]
    return [
        Target(f"receptive-field ridge: seconds for {work.size.n_voxels} voxels", rows[0].seconds, 120, True),
        Target("receptive-field ridge: determination less Ridge's", gain, 0),
    ]
