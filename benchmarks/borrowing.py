"""What `start_from` gains: V4 neurons from other recordings, and each subject of murty185 from the other three."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np

import brainenc
from benchmarks.harness import Bench, Target
from benchmarks.recordings import SETTLED_ON, UNTOUCHED, Recording, data_folder, recipe
from brainenc.core.arrays import spaced_rows

SOURCES = ("190925", "190927", "190928", "190929", "210305", "210322")  # with which borrowing was designed
COMPACT_MODELS = {"210225": 0.608, "190923": 0.634}  # Cowley et al.'s, on images 601 to 1,200
N_SUBJECTS = 4  # murty185's columns are subject by subject
FEW_IMAGES = 40

Models = Sequence[brainenc.EncodingModel]


def _fitted(model: brainenc.EncodingModel, sources: Models, data: tuple) -> brainenc.EncodingModel:
    return copy.deepcopy(model).start_from(sources).fit(*data)


def _on_v4(bench: Bench, model: brainenc.EncodingModel, name: str, sources: Mapping[str, Models]) -> list[Target]:
    """Train on disjoint sets from the first half of the images, and score on the second half."""
    recording = Recording.of(bench, name)
    half = len(recording.responses) // 2
    few, twice, all_of_half = bench.sized((100, 200, 600), (half, half, half))

    def mean_r(size: int, kind: str) -> float:
        firsts = range(0, half, size)[:3]
        sets = [recording.some(slice(first, first + size)) for first in firsts]
        lenders = sources.get(kind, [])
        timing = bench.timed(lambda: [recording.r_of(_fitted(model, lenders, s), slice(half, None)) for s in sets])
        r = float(np.mean(timing.output))
        bench.note(f"{name}, {size} images, {kind}", timing, {"mean r": r})
        return r

    borrower = copy.deepcopy(model).start_from(sources["borrowing"])
    n_seen = sum(borrower.seen_by_sources(recording.some(slice(half, None))[0]).values())

    with model.reusing_features():
        r = {(size, kind): mean_r(size, kind) for size in {few, all_of_half} for kind in ("alone", *sources)}
        r |= {(twice, kind): mean_r(twice, kind) for kind in ("alone", "borrowing")}
    useless = [kind for kind in sources if not kind.startswith("borrowing")]
    cost = max(r[size, "alone"] - r[size, kind] for size in (few, all_of_half) for kind in useless)
    return [
        Target(f"start_from, {name}: 100 images less 200 alone", r[few, "borrowing"] - r[twice, "alone"], 0),
        Target(f"start_from, {name}: mean r with 600 images", r[all_of_half, "borrowing"], COMPACT_MODELS[name]),
        Target(f"start_from, {name}: the most that a useless source costs", cost, 0.005, is_ceiling=True),
        Target(f"start_from, {name}: test images that a source has seen", n_seen, 0, is_ceiling=True),
    ]


def _on_murty(bench: Bench, model: brainenc.EncodingModel, recording: Recording) -> list[Target]:
    """The sources never see a test image. The new subject gets all their images, or only a few of them."""
    subjects = np.array_split(np.arange(recording.responses.shape[1]), N_SUBJECTS)
    keys = [(size, kind) for size in (FEW_IMAGES, None) for kind in ("alone", "borrowing")]
    predicted = {key: np.empty_like(recording.responses) for key in keys}

    def cross_validate() -> None:
        for is_training in recording.training_sets(bench):
            images, responses = recording.some(is_training)
            brains = [_fitted(model, [], (images, responses[:, columns])) for columns in subjects]
            for subject, columns in enumerate(subjects):
                for size, kind in keys:
                    # The images are sorted by category, so the few are spread over all of them.
                    rows = np.flatnonzero(is_training)
                    images, responses = recording.some(rows[spaced_rows(len(rows), size or len(rows))])
                    others = brains[:subject] + brains[subject + 1 :] if kind == "borrowing" else []
                    fitted = _fitted(model, others, (images, responses[:, columns]))
                    values = fitted.predict(recording.some(~is_training)[0]).cpu()
                    predicted[size, kind][np.ix_(~is_training, columns)] = values

    timing = bench.timed(cross_validate)
    r = {key: recording.r(values).mean() for key, values in predicted.items()}
    for size in (FEW_IMAGES, None):
        scores = {kind: r[size, kind] for kind in ("alone", "borrowing")}
        bench.note(f"murty185, one subject, {size or 'all'} images", timing, scores)
    return [Target("start_from, murty185: gain with 40 images", r[keys[1]] - r[keys[0]], 0.005)]


def run(bench: Bench) -> list[Target]:
    model = recipe(bench)
    targets = []
    useless = {}
    if (murty := Recording.human(bench, "murty185")) is not None and not bench.is_toy:
        with model.reusing_features():
            targets += _on_murty(bench, model, murty)
            useless["unrelated"] = [_fitted(model, [], murty.some(slice(None)))]
    if not bench.is_toy and not all(data_folder(f"cowley_v4/responses_{name}.npy") for name in SOURCES):
        return targets

    brains = {}
    for name in bench.sized(SOURCES + SETTLED_ON + UNTOUCHED, SOURCES[:1]):
        images, responses = Recording.of(bench, name).some(slice(None))
        with model.reusing_features():
            brains[name] = _fitted(model, [], (images, responses))
            if name == SOURCES[0]:
                useless["shuffled"] = [_fitted(model, [], (images, np.random.default_rng(0).permutation(responses)))]
    for name in bench.sized(SETTLED_ON, SETTLED_ON[:1]):
        sources = {"borrowing": [brain for other, brain in brains.items() if other != name]}
        if not bench.is_toy:
            sources["borrowing from six"] = [brains[other] for other in SOURCES]
        targets += _on_v4(bench, model, name, sources | useless)
    return targets
