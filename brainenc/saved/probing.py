"""A fitted run's fields, tuning, shifts and reconstructions: all that `brainenc probe` does."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from brainenc.analysis.fitting import held_out_sets
from brainenc.analysis.saved import Run
from brainenc.core.arrays import best_first, to_numpy
from brainenc.core.errors import InputError, flag, number_between, warn, whole_number, without_warnings
from brainenc.core.presenting import Provenance, Saveable, with_provenance
from brainenc.data import Geometry
from brainenc.data.batches import fingerprints
from brainenc.data.dataset import regions_of, voxel_labels
from brainenc.data.splits import first_rows
from brainenc.data.stimuli import StimulusView, as_stimuli
from brainenc.decoding import IdentificationSettings
from brainenc.evaluation import average_repeats
from brainenc.probing import HeldOutSet, Probes, most_exciting_images, probe, shift_tolerance
from brainenc.probing.canvas import Canvas
from brainenc.probing.survey import reconstruct_held_out, summarise_shifts
from brainenc.saved.candidates import read_candidates
from brainenc.saved.fitted_run import FittedRun, RunSource


@dataclass(frozen=True, repr=False)
class ProbedRun(Saveable):
    """The outcome of `probe_run`.

    Attributes:
        probes: every voxel's responses to points, gratings and noise.
        voxels: columns (n_voxels,), as in voxels.tsv.
        arrays: as in probes.h5, with the most exciting images and the reconstructions.
        metrics: the summary, as in metrics.json.
        geometry: where the voxels lie, if that is known.
        provenance: how it was made.
    """

    probes: Probes
    voxels: dict[str, np.ndarray]
    arrays: dict[str, Any]
    metrics: dict[str, Any]
    geometry: Geometry | None


@with_provenance
def probe_run(
    run: RunSource,
    stimuli: Any = None,
    responses: Any = None,
    *,
    field_of_view: float | None = None,
    threshold: float = 0.1,
    voxels: Sequence[int | str] | None = None,
    n_positions: int = 32,
    n_exciting: int = 8,
    contrast: float | None = None,
    n_steps: int = 200,
    held_out: bool = True,
    shifts: Sequence[float] | None = None,
    candidates: Any = None,
    n_reconstructions: int = 24,
    smoothness: float = 1.0,
    n_voxels: int | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    **reading: Any,
) -> ProbedRun:
    """Map a model's receptive fields and tuning, shift its held-out images, and reconstruct them.

    Args:
        run: a run folder, a model file, results or a fitted model.
        stimuli, responses: files, or arrays (n, ...) and (n, n_voxels); by default the run's own held-out ones.
        field_of_view: degrees across the longer side; by default the model's.
        threshold: the coefficient of determination above which voxels are summarised.
        voxels: to portray, by number or by name; by default the best.
        n_positions: of the point, along the longer side.
        n_exciting, contrast: how many voxels get their most exciting image, and its budget as a share of the range.
        n_steps: of gradient descent, there and for reconstructions.
        held_out: False skips the shifts and the reconstructions.
        shifts: as for `shift_tolerance`.
        candidates: further distractors for the shifted images; by default the run's.
        n_reconstructions, smoothness: how many images to reconstruct, and the prior's as for `reconstruct`.
        n_voxels: for identification and reconstruction; by default as in the run.
        seed: for the noise images, the shifts and the resampling.
        device: to move the model to.
        **reading: attributes of `Reading`.

    Returns:
        The measurements, with their summary.
    """
    whole_number("seed", seed, minimum=0)
    number_between("threshold", threshold, -1, 1)
    whole_number("n_exciting", n_exciting, minimum=0)
    whole_number("n_reconstructions", n_reconstructions, minimum=0)
    whole_number("n_steps", n_steps)
    fitted = FittedRun.open(run, device, reading)
    model = fitted.model
    saved = fitted.scores
    canvas = Canvas.of(model, field_of_view)
    named = None if voxels is None else _named_voxels(canvas, voxels)
    sets = _held_out(fitted, stimuli, responses) if flag("held_out", held_out) and canvas.film is None else []
    n_used = fitted.identification("n_voxels", n_voxels, IdentificationSettings.n_voxels)
    shifted = None
    if sets:
        shifted = shift_tolerance(
            sets,
            shifts,
            n_voxels=n_used,
            rank_by=fitted.identification("rank_by", None, IdentificationSettings.rank_by),
            field_of_view=canvas.field_of_view,
            seed=seed,
            candidates=read_candidates(fitted, candidates),
        )

    name = "cv_score" if saved is None else "coefficient_of_determination"
    score = to_numpy(model.head.cv_score) if saved is None else saved.voxels[name]
    rois = None if saved is None else saved.voxels.get("roi")
    found = probe(model, n_positions=n_positions, field_of_view=canvas.field_of_view, seed=seed)
    columns = voxel_labels(len(score), rois) | {name: score} | found.columns()
    arrays: dict[str, Any] = found.arrays()
    metrics: dict[str, Any] = {"simulated": model.info.get("simulated", False), "data": model.info.get("data")}
    metrics["unit"] = model.info.get("unit", "voxel")
    metrics |= {"score": name, "threshold": threshold, "n_voxels": len(score), "shifts": None, "reconstruction": None}
    metrics |= found.summary(score > threshold, regions_of(rois), seed, _residuals(saved, sets))
    if shifted is not None:
        metrics["shifts"] = summarise_shifts(shifted, regions_of(rois), threshold, seed)
        arrays |= {"shifts/shifts": shifted.shifts, "shifts/coefficient_of_determination": shifted.scores}
    metrics["named_voxels"] = None if named is None else named.tolist()
    best = best_first(score, n_exciting) if named is None else named[:n_exciting]
    if len(best) and canvas.film is None:
        images = most_exciting_images(model, best, contrast=contrast, n_steps=n_steps, seed=seed)
        arrays |= {"exciting/voxels": best, "exciting/images": to_numpy(images)}
    if sets and n_reconstructions and not canvas.layout[1:] and not model.head.takes_histories:
        options = {"n_voxels": n_used, "smoothness": smoothness, "n_steps": n_steps}
        images_by_name, metrics["reconstruction"] = reconstruct_held_out(sets, n_reconstructions, seed, **options)
        arrays |= {f"reconstruction/{key}": stack for key, stack in images_by_name.items()}
    made = Provenance(device=str(canvas.prototype.device))
    return ProbedRun(found, columns, arrays, metrics, fitted.geometry, provenance=made)


def _named_voxels(canvas: Canvas, voxels: Sequence[int | str]) -> np.ndarray:
    """Find voxels' columns, from their numbers or from the names that the responses gave them."""
    names = canvas.model.voxel_names or []
    listed = list(voxels) if np.ndim(voxels) else [voxels]
    return to_numpy(canvas.voxel_indices([names.index(voxel) if voxel in names else voxel for voxel in listed]))


def _held_out(fitted: FittedRun, stimuli: object, responses: object) -> list[HeldOutSet]:
    """Pair stimuli with a model that has not seen them: the given ones, or else the run's test set or folds."""
    model = fitted.model
    saved = fitted.scores
    if (stimuli is None) != (responses is None):
        raise InputError("give both stimuli and responses, or neither to use the run's own held-out ones")
    if stimuli is not None:
        stimuli, responses = fitted.trials(stimuli, responses)
        stimuli = as_stimuli(model.align(stimuli))
        identities = fingerprints(stimuli)
        if n_seen := int(np.isin(np.unique(identities), to_numpy(model.training_fingerprints)).sum()):
            warn(f"{n_seen} of the stimuli were in the training set, so shifts and reconstructions are not held out")
        repeats = identities if fitted.preparation.detect_repeats else np.arange(len(identities))
        return [HeldOutSet(model, StimulusView(stimuli, first_rows(repeats)), average_repeats(responses, repeats))]
    if saved is None:
        return []
    try:
        with without_warnings():  # the run gave them already
            return held_out_sets(model, fitted.dataset(), saved.held_out)
    except InputError as error:
        warn(f"no shifts or reconstructions ({error}); probe where the run was made, or give stimuli and responses")
        return []


def _residuals(saved: Run | None, sets: list[HeldOutSet]) -> np.ndarray | None:
    if saved is not None:
        return saved.held_out.residuals()
    return to_numpy(sets[0].responses.cpu() - sets[0].model.predict(sets[0].stimuli).cpu()) if sets else None
