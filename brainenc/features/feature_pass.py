"""One pass of a feature model over stimuli: reading, checking and moving each batch, or sparing all that."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import require_finite, to_device
from brainenc.core.blocks import in_blocks
from brainenc.core.module import evaluating
from brainenc.core.resources import current_resources
from brainenc.data.batches import as_floats, read_compact, room_for_one
from brainenc.data.frames import value_range
from brainenc.data.likeness import NO_THUMBNAILS
from brainenc.data.pixel_survey import PixelSurvey
from brainenc.data.stimuli import Stimuli, StimulusView, origin_of
from brainenc.data.video.volumes import is_film
from brainenc.features.base import USER_MODULE_BYTES, FeatureModel, apply_features, as_feature_model, outputs_for
from brainenc.features.store import NotStoredError, Serving, image_notes, on_device

COPIES_OF_FEATURES = 6


class FeaturePass:
    """Computes a module's features on a `device`, batch by batch, in `dtype` or else in the stimuli's own type."""

    def __init__(
        self, module: nn.Module, stimuli: Stimuli, serving: Serving, device: torch.device, dtype: torch.dtype | None
    ) -> None:
        self._module = module
        self._stimuli = stimuli
        self._serving = serving
        self._device = device
        self._dtype = dtype
        # Images with fingerprints were checked when they got those, and the store keeps all that is measured of them.
        self._is_known = stimuli.kind == "images" and stimuli.identities is not None and serving.store is not None
        self._may_be_stored = self._is_known and bool(serving.modules) and _has_only_known_code(module)
        self._is_late = device.type != "cpu" and current_resources().processes.size == 1
        self._unchecked: tuple[Tensor, int] | None = None

    def batches(
        self, finish: Callable[[Tensor], Tensor] | None = None, bytes_each: int = 0, survey: PixelSurvey | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        """Yield slices of rows with their features, or with what `finish` makes of those, which takes `bytes_each`."""
        stimuli = self._stimuli
        if is_film(stimuli):
            yield from self._film_batches(finish, bytes_each)
            return
        if not isinstance(self._module, FeatureModel):
            bytes_each += USER_MODULE_BYTES * math.prod(stimuli.shape[1:])
        ranges = [self._range_from_notes(survey)] if self._is_known else []

        def of_rows(rows: slice) -> tuple[Tensor, list[tuple[float, float]], list[tuple[np.ndarray, np.ndarray]]]:
            """Compute one batch. Also returns its range and its survey, unless the notes have those."""
            seen = []
            surveyed = []
            features = self._from_store(rows)
            if features is None:
                batch = read_compact(stimuli, rows)
                if not self._is_known:
                    require_finite(batch, "stimuli", rows.start)
                    seen.append(value_range(batch))
                    surveyed += [] if survey is None else [survey.of_batch(as_floats(batch))]
                self._check_last()
                features = self._computed(batch, rows)
                # A check waits for the device. So it comes after the next read, which the device's work then hides.
                self._unchecked = features, rows.start
                if finish is not None or not self._is_late:
                    self._check_last()
            return features if finish is None else finish(features), seen, surveyed

        room = room_for_one(stimuli, bytes_each)
        for rows, (outputs, seen, surveyed) in in_blocks(of_rows, len(stimuli), room, "features"):
            ranges += seen
            if survey is not None and surveyed:
                survey.add(*surveyed[0])
            yield rows, outputs
        self._check_last()
        lows, highs = zip(*ranges, strict=True)
        as_feature_model(self._module).check_range(min(lows), max(highs))

    def _film_batches(
        self, finish: Callable[[Tensor], Tensor] | None, bytes_each: int
    ) -> Iterator[tuple[slice, Tensor]]:
        """Do `batches` for a film. The module reads the frames itself, so only the features set a batch's size."""
        stimuli = self._stimuli
        prototype = torch.empty(0, dtype=self._dtype or origin_of(stimuli)[2], device=self._device)

        def computed(rows: slice) -> Tensor:
            with torch.no_grad(), evaluating(self._module), self._serving.active():
                features = outputs_for(self._module, StimulusView(stimuli, np.arange(len(stimuli))[rows]), prototype)
            require_finite(features, "features", rows.start)
            return features

        def of_rows(rows: slice) -> Tensor:
            return computed(rows) if finish is None else finish(computed(rows))

        room = bytes_each + COPIES_OF_FEATURES * computed(slice(0, 1)).nbytes
        return in_blocks(of_rows, len(stimuli), room, "features")

    def _range_from_notes(self, survey: PixelSurvey | None) -> tuple[float, float]:
        """Find the images' lowest and highest value, and fill in the survey."""
        with self._serving.active():
            notes = image_notes(self._stimuli)
        if survey is not None:
            survey.add(notes.luminance, notes.thumbnails if survey.keeps_thumbnails else NO_THUMBNAILS)
        return float(notes.values[:, 1].min()), float(notes.values[:, 2].max())

    def _computed(self, batch: Tensor, rows: slice) -> Tensor:
        identities = self._stimuli.identities
        if self._dtype is not None and as_floats(batch[:0]).dtype != self._dtype:
            batch = batch.to(self._dtype)
        with torch.no_grad(), evaluating(self._module), self._serving.active():
            inputs = on_device(batch, self._device, None if identities is None else identities[rows])
            return apply_features(self._module, inputs)

    def _from_store(self, rows: slice) -> Tensor | None:
        """Give the features without reading their images, if the store holds all that is computed from pixels.

        The module gets NaN in place of the images, so any other use of them shows in the result.
        """
        if not self._may_be_stored:
            return None
        dtype = self._dtype or self._stored_type
        stand_in = torch.full((), torch.nan, dtype=dtype, device=self._device)
        self._serving.is_blind = True
        try:
            with suppress(NotStoredError):
                features = self._computed(stand_in.expand(rows.stop - rows.start, *self._stimuli.shape[1:]), rows)
                if features.sum().isfinite():
                    return features
                self._may_be_stored = False
        finally:
            self._serving.is_blind = False
        return None

    @cached_property
    def _stored_type(self) -> torch.dtype:
        return as_floats(to_device(read_compact(self._stimuli, slice(0, 1))[:0], self._device)).dtype

    def _check_last(self) -> None:
        if self._unchecked is not None:
            features, start = self._unchecked
            self._unchecked = None
            require_finite(features, "features", start)


def _has_only_known_code(module: nn.Module) -> bool:
    """Tell whether no user's feature model takes part, which might turn NaN into a number. Plain modules are stored."""
    models = [part for part in module.modules() if isinstance(part, FeatureModel)]
    return all(type(part).__module__.startswith("brainenc.") for part in models)
