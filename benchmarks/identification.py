"""From images in memory to identified test images, beside pymoten and himalaya at their fastest settings."""

import numpy as np
import torch

import brainenc
from benchmarks.harness import Bench, Target
from benchmarks.peers import Pymoten, fastest_himalaya, himalaya_ridge
from brainenc.decoding import IdentificationSettings, identify
from brainenc.features import GaborPyramid
from brainenc.heads import Ridge
from brainenc.heads.scaling import scale_features

N_VOXELS = 500


def run(bench: Bench) -> list[Target]:
    work = bench.work
    pymoten = Pymoten(bench)
    seen, new = work.split(work.images)

    def ours() -> tuple[brainenc.EncodingModel, float]:
        model = brainenc.EncodingModel(GaborPyramid(), Ridge()).to(bench.device).fit(seen, work.responses)
        outcome = identify(model, new, work.test_responses, IdentificationSettings(n_voxels=N_VOXELS))
        return model, outcome.accuracy("correlation")

    def scaled(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return work.split(features / scale_features(torch.from_numpy(work.split(features)[0]), "capped").scale.numpy())

    settings = fastest_himalaya(bench, *scaled(pymoten.features()))
    voxels = ours()[0].head.cv_score.argsort(descending=True)[:N_VOXELS].cpu().numpy()  # the peers get ours for free
    mean = work.responses[:, voxels].mean(0)
    std = work.responses[:, voxels].std(0)

    def peers() -> tuple[np.ndarray, float]:
        train, test = scaled(pymoten.features())
        predicted = himalaya_ridge(train, work.responses, test, settings)
        measured = work.test_responses[:, voxels]
        r = np.corrcoef((measured - mean) / std, (predicted[:, voxels] - mean) / std)
        return predicted, np.mean(r[: len(new), len(new) :].argmax(1) == np.arange(len(new)))

    our_timing, their_timing = bench.race({"ours": ours, "peers": peers}).values()
    model, identified = our_timing.output
    scores = {"identified": identified, "mean r": work.mean_r(model.predict(new))}
    first = bench.note("brainenc, images to identification", our_timing, scores)
    predicted, identified = their_timing.output
    scores = {"identified": identified, "mean r": work.mean_r(predicted)}
    second = bench.note(f"pymoten ({pymoten.n_filters:,} channels) and himalaya", their_timing, scores, against=first)
    return [Target("images to identification: times the speed of pymoten and himalaya", second.ratio, 20)]
