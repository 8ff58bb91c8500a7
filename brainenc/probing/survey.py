"""All the probes of one model, with their columns and summaries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from brainenc.core.arrays import Array, as_tensor, spaced_rows, to_numpy
from brainenc.core.errors import whole_number
from brainenc.data.frames import grey_frames
from brainenc.data.stimuli import StimulusView
from brainenc.evaluation.fields import summarise_fields
from brainenc.evaluation.shared_noise import SharedNoise, median_of
from brainenc.model import EncodingModel
from brainenc.probing.canvas import Canvas
from brainenc.probing.motion import MotionTuning, film_fields, motion_tuning
from brainenc.probing.shifts import HeldOutSet, ShiftTolerance
from brainenc.probing.spatial import SpatialFields, map_fields
from brainenc.probing.synthesis import reconstruct, score_reconstructions
from brainenc.probing.tuning import (
    ContrastResponse,
    GratingTuning,
    SizeTuning,
    contrast_response,
    grating_tuning,
    size_tuning,
)

WELL_FITTED = 0.5  # the share of a map that its Gaussian must explain
TUNING = (
    "preferred_frequency",
    "orientation_selectivity",
    "half_contrast",
    "preferred_radius",
    "suppression",
    "preferred_speed",
    "direction_selectivity",
)


@dataclass(frozen=True)
class Probes:
    """What `probe` found.

    Attributes:
        fields: from points.
        gratings, contrast: from gratings and from noise; None for a model of apertures.
        sizes: from discs.
        motion: from drifting textures. A model of films has only this, and fields from flickering patches.
    """

    fields: SpatialFields
    gratings: GratingTuning | None
    contrast: ContrastResponse | None
    sizes: SizeTuning | None
    motion: MotionTuning | None = None

    def columns(self) -> dict[str, np.ndarray]:
        """Tabulate the voxels' places and preferences.

        Returns:
            Columns (n_voxels,) by name.
        """
        fields = self.fields
        columns = {name: getattr(fields, name) for name in ("x", "y", "eccentricity", "size")}
        columns |= {
            "field_amplitude": fields.amplitude,
            "field_explained": fields.explained,
            "at_bound": fields.at_bound.long(),
        }
        for part in (self.gratings, self.contrast, self.sizes, self.motion):
            columns |= {
                name: getattr(part, name)
                for name in ("preferred_orientation", "preferred_direction", *TUNING)
                if hasattr(part, name)
            }
        return {name: to_numpy(values) for name, values in columns.items()}

    def arrays(self) -> dict[str, np.ndarray]:
        """Collect the responses behind the columns.

        Returns:
            Arrays (n_voxels, ...) and their axes, by name.
        """
        wanted = (
            "maps",
            "map_x",
            "map_y",
            "responses",
            "frequencies",
            "orientations",
            "contrasts",
            "radii",
            "speeds",
            "directions",
        )
        return {
            f"{kind}/{name}": to_numpy(values)
            for kind, part in vars(self).items()
            for name in (*wanted, "training_deciles")
            if (values := getattr(part, name, None)) is not None
        }

    def has_field(self) -> np.ndarray:
        """Tell which voxels' responses to points a Gaussian within its limits describes.

        Returns:
            (n_voxels,) true or false.
        """
        return to_numpy((self.fields.explained >= WELL_FITTED) & ~self.fields.at_bound)

    def summary(
        self, predicted: np.ndarray, regions: dict[str, np.ndarray], seed: int, residuals: np.ndarray | None = None
    ) -> dict[str, Any]:
        """Sum up the fields and the tuning of each region.

        Args:
            predicted: (n_voxels,) marks the voxels that count.
            regions: each one's voxels, marked in (n_voxels,).
            seed: for the resampling.
            residuals: (n, n_voxels) of held-out responses. Errors and tests need them, to tell how much noise the
                voxels share.

        Returns:
            JSON values.
        """
        noise = SharedNoise(residuals=residuals)
        columns = self.columns()
        kept = predicted & self.has_field()
        places = {name: columns[name] for name in ("x", "eccentricity", "size")}

        def medians(members: np.ndarray) -> dict[str, Any]:
            estimates = {
                name: noise.estimate(median_of(name), columns, members & predicted, seed).record()
                for name in TUNING
                if name in columns
            }
            return {"n_summarised": int((members & predicted).sum())} | estimates

        return {
            "fields": summarise_fields(places, kept, regions, self.fields.field_of_view is not None, seed, noise),
            "tuning": {
                "parameters": [name for name in TUNING if name in columns],
                "overall": medians(np.ones_like(predicted)),
                "rois": {name: medians(members) for name, members in regions.items()},
            },
        }


def probe(
    model: EncodingModel,
    voxels: Any = None,
    *,
    n_positions: int = 32,
    field_of_view: float | None = None,
    seed: int = 0,
) -> Probes:
    """Show a model points, gratings, noise and discs. A model of films gets flickering patches and drifting textures.

    Args:
        model: a fitted model of images or films.
        voxels: columns (n_chosen,); by default all.
        n_positions: of the point, along the longer side.
        field_of_view: degrees across the longer side; by default the model's, if it has one.
        seed: for the noise.

    Returns:
        The responses, and what they say of each voxel.

    Example:
        >>> from brainenc.probing import probe
        >>> model = EncodingModel(GaborPyramid(), Ridge()).fit(images, responses)
        >>> probe(model, voxels=[0, 1], n_positions=4).fields.maps.shape
        torch.Size([2, 4, 4])
    """
    found = glance(model, voxels, n_positions, field_of_view, seed)
    if found.motion is not None:
        return found
    contrast = None if found.gratings is None else contrast_response(model, voxels, seed=seed)
    return replace(found, contrast=contrast, sizes=size_tuning(model, found.fields, voxels, seed=seed))


def glance(
    model: EncodingModel, voxels: Array, n_positions: int, field_of_view: float | None, seed: int = 0, **gratings: Any
) -> Probes:
    """Probe voxels quickly, with points and gratings alone."""
    canvas = Canvas.of(model, field_of_view)
    if canvas.film is not None:
        motion = motion_tuning(model, voxels, field_of_view=field_of_view, seed=seed)
        return Probes(film_fields(canvas, voxels, n_positions, seed), None, None, None, motion)
    fields = map_fields(model, voxels, n_positions=n_positions, field_of_view=field_of_view)
    tuning = grating_tuning(model, voxels, field_of_view=field_of_view, **gratings) if canvas.has_contrast else None
    return Probes(fields, tuning, None, None)


def summarise_shifts(
    tolerance: ShiftTolerance, regions: dict[str, np.ndarray], threshold: float, seed: int
) -> dict[str, Any]:
    """Summarise the tolerance of shifts as the paper did, over voxels above the threshold before any shift."""

    def curve(members: np.ndarray) -> dict[str, Any]:
        kept = members & (tolerance.scores[0] > threshold)
        scores = tolerance.scores[:, kept]
        means = scores.mean(1) if scores.size else np.full(len(scores), np.nan)
        errors = tolerance.standard_errors(kept)
        return {"n_voxels": scores.shape[1], "mean": means.tolist(), "standard_error": errors}

    outcomes = [outcome.summary(seed) for outcome in tolerance.identification if outcome is not None]
    return {
        "shifts": tolerance.shifts.tolist(),
        "threshold": threshold,
        "overall": curve(np.ones(tolerance.scores.shape[1], bool)),
        "rois": {name: curve(members) for name, members in regions.items()},
        "identification": outcomes if len(outcomes) == len(tolerance.shifts) else None,
    }


def reconstruct_held_out(
    sets: Sequence[HeldOutSet], count: int, seed: int, **options: Any
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Reconstruct about `count` evenly spaced images.

    Returns them as seen and decoded, and the scores as JSON values.
    """
    each = max(2, -(-whole_number("n_reconstructions", count) // len(sets)))
    seen = []
    found = []
    folds = []
    for fold, part in enumerate(sets):
        rows = spaced_rows(len(part.stimuli), each)
        seen.append(grey_frames(as_tensor(StimulusView(part.stimuli, rows)[:], "stimuli"))[:, 0].cpu())
        evoked = part.responses[rows] if part.baseline is None else part.responses[rows] - part.baseline[rows]
        found.append(reconstruct(part.model, evoked, seed=seed, **options).cpu())
        folds += [fold] * len(rows)
    arrays = {"seen": to_numpy(torch.cat(seen)), "images": to_numpy(torch.cat(found)), "fold": np.array(folds)}
    scores = {
        on: score_reconstructions(arrays["images"], arrays["seen"], folds, on=on, seed=seed)
        for on in ("pixels", "edges")
    }
    arrays["correlation"] = scores["pixels"].correlations
    return arrays, {"n_images": len(folds)} | {on: found_on.summary() for on, found_on in scores.items()}
