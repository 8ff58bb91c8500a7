"""Any features of a film's frames, brought to the times of the volumes."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import as_tensor, cast_like, spaced_rows
from brainenc.core.devices import true_float32
from brainenc.core.errors import InputError, one_of, positive_number, whole_number
from brainenc.core.memory import items_that_fit, widened
from brainenc.data.batches import batches
from brainenc.data.frames import present_frames, value_range
from brainenc.data.stimuli import Identified, Stimuli, StimulusView, as_stimuli, origin_of
from brainenc.data.video.film import Film
from brainenc.data.video.volumes import FilmTiming, FilmVolumes, middle_frames
from brainenc.features.averaged import Members
from brainenc.features.base import (
    USER_MODULE_BYTES,
    FeatureModel,
    apply_features,
    fit_features,
    warn_of_other_range,
)
from brainenc.features.film_features import FilmFeatures
from brainenc.features.image_wrapper import ImageWrapper, as_images, shape_of_images
from brainenc.features.store import on_device, served_by_identity
from brainenc.solvers.volume_weights import RESAMPLINGS, reach_of, volume_weights

IMAGES_A_SECOND = 2.0
MOST_SAMPLES_AT_ONCE = 512


class Resampled(ImageWrapper):
    """The `features` of a film's frames, averaged over each volume or clip, or passed through a Lanczos filter.

    `EncodingModel.fit` adds it by itself for the stimuli of `load_films`, and for clips. No filter reaches into another
    run: at a run's ends the weights are normalised anew, and a filter in time sees the first or last frame held.

    Args:
        features: a `FilmFeatures`, or any feature model or module for single images.
        tr: seconds of a volume, or of the longest clip.
        n_frames: in that time.
        margin: further frames on either side of it, in each row of the stimuli.
        resampling: "mean" or "lanczos".
        fps: how many frames a second the `features` get. By default a `FilmFeatures` gets its own rate or else all
            frames, and a model of images gets 2.
        frame_shape: (1 or 3, height, width). `fit` sets it.
    """

    extremes: Tensor
    """The lowest and the highest pixel value of the training films."""

    def __init__(
        self,
        features: nn.Module,
        tr: float,
        n_frames: int,
        margin: int = 0,
        resampling: str = "mean",
        fps: float | None = None,
        frame_shape: Sequence[int] = (),
    ) -> None:
        super().__init__(features)
        self.timing = FilmTiming(
            positive_number("tr", tr),
            whole_number("n_frames", n_frames),
            whole_number("margin", margin, minimum=0),
            one_of("resampling", resampling, RESAMPLINGS),
        )
        usual = min(IMAGES_A_SECOND, self.timing.fps)
        if isinstance(features, FilmFeatures):
            usual = features.fps or self.timing.fps
        self.fps = usual if fps is None else positive_number("fps", fps)
        self._reach = features.reach(self.fps) if isinstance(features, FilmFeatures) else (0, 0)
        # A frame's motion depends on its neighbours, so only whole volumes can be stored.
        self.storing = "stage" if isinstance(features, FilmFeatures) else "parts"
        self.frame_shape = tuple(frame_shape)
        self._reserve("extremes")
        self.register_buffer("fits_part", torch.tensor(False))

    def methods_text(self, voxel: str) -> str:
        how = {"mean": "averaged over each volume", "lanczos": "resampled to the volumes by a Lanczos filter"}
        then = how[self.timing.resampling] if self.timing.margin else "averaged over each clip"
        return f"Features were computed for {self.fps:.4g} frames a second, and {then}."

    def settings(self) -> dict[str, Any]:
        return asdict(self.timing) | {"fps": self.fps, "frame_shape": list(self.frame_shape)}

    def fitted_form(self) -> dict[str, Any]:
        return {"frame_shape": self.frame_shape}

    def take_form(self, form: dict[str, Any]) -> None:
        self.frame_shape = tuple(form["frame_shape"])

    @property
    def is_fitted(self) -> bool:
        return self.extremes.numel() > 0

    def fit(self, stimuli: Any) -> Self:
        stimuli = as_stimuli(stimuli)
        self.check_shape(stimuli.shape)
        frames = self._sampled(stimuli)
        if isinstance(self.features, FeatureModel) and (self.get_buffer("fits_part") or not self.features.is_fitted):
            self.get_buffer("fits_part").fill_(True)
            fit_features(self.features, frames)
        sample = StimulusView(frames, spaced_rows(len(frames), MOST_SAMPLES_AT_ONCE))
        lows, highs = zip(*(value_range(batch) for _, batch in batches(sample)), strict=True)
        self.extremes = self.extremes.new_tensor([min(lows), max(highs)])
        self.frame_shape = tuple(stimuli.shape[2:])
        return self

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 5 or shape[2] not in (1, 3):
            raise InputError(f"Resampled takes frames (n, n_frames, 1 or 3, height, width); got {tuple(shape)}")
        self._inner.check_shape(shape_of_images(shape))

    def check_range(self, lowest: float, highest: float) -> None:
        if self.is_fitted:
            warn_of_other_range(lowest, highest, *self.extremes.tolist())

    def stimuli_of_part(self, name: str, stimuli: Any) -> Any:
        frames = middle_frames(as_stimuli(stimuli))
        if frames is None:
            return StimulusView(stimuli, transform=lambda rows: as_images(rows[:, self.timing.margin]))
        return StimulusView(frames, transform=as_images)

    def forward(self, stimuli: Tensor) -> Tensor:
        """Compute each row's features from its own frames.

        Args:
            stimuli: (n, margin + n_frames + margin, 1 or 3, height, width).

        Returns:
            (n, ...), shaped like the features of n frames.
        """
        batch = as_tensor(stimuli, "stimuli")
        self.check_shape(batch.shape)
        timing = self.timing
        if batch.shape[1] != timing.width:
            raise InputError(f"each row must hold {timing.width} frames, as in training; got {batch.shape[1]}")
        samples, frames, a_volume = self._samples(timing, 0, 1)
        places = torch.from_numpy((frames + timing.margin).clip(0, timing.width - 1)).to(batch.device)
        is_in_row = torch.from_numpy((frames >= -timing.margin) & (frames < timing.width - timing.margin))
        is_present = present_frames(batch)[:, places] & is_in_row.to(batch.device)  # (n, n_places)
        # Beyond its run, a row's first or last frame is held.
        steps = torch.arange(len(places), device=batch.device)
        first = torch.where(is_present, steps, len(places) - 1).amin(1, keepdim=True)
        last = torch.where(is_present, steps, 0).amax(1, keepdim=True)
        rows = torch.arange(batch.shape[0], device=batch.device)[:, None]
        shown = as_images(batch[rows, places[steps.clamp(first, last)]].flatten(0, 1))
        # All rows pass as one film, and the outputs whose filters straddle two rows are dropped.
        features = self._of_frames(shown)[rows * len(places) + steps[: len(samples)]]
        of_samples = self._weights(samples, a_volume, np.arange(1), timing)
        weights = cast_like(of_samples, features) * is_present[:, self._reach[0] :][:, : len(samples)]
        return torch.einsum("ns,ns...->n...", weights / weights.sum(1, keepdim=True), features)

    def read_outputs(self, stimuli: Any, prototype: Tensor) -> Tensor | None:
        film, rows, _ = origin_of(stimuli)
        if not isinstance(film, FilmVolumes):
            return None
        assert film.identities is not None
        self.check_range(*film.frames.extremes)
        if self.frame_shape and film.shape[2] != self.frame_shape[0]:
            raise InputError(
                "the model was fitted to colour films and these are grey, or the reverse; give the same kind"
            )

        def compute(places: np.ndarray) -> Tensor:
            wanted, order = np.unique(rows[places], return_inverse=True)
            starts_anew = (np.diff(wanted) != 1) | (np.diff(film.run_of_row[wanted]) != 0)
            parts = []
            for stretch in np.split(wanted, np.flatnonzero(starts_anew) + 1):
                parts.append(self._of_volumes(film, stretch, prototype))
            return torch.cat(parts)[torch.from_numpy(order).to(prototype.device)]

        def learned() -> list[object]:
            return [self.fps, film.timing.tr, film.timing.resampling, *self.features.state_dict().values()]

        return served_by_identity(self, film.identities[rows], prototype, compute, learned)

    def _samples(self, timing: FilmTiming, first_volume: int, n_volumes: int) -> tuple[np.ndarray, np.ndarray, int]:
        """Number the samples that some volumes weigh, and the frames for them, from the run's start.

        Returns the samples, the frames (before + n_samples + after,), and how many samples a volume has.
        """
        a_volume = max(round(self.fps * timing.tr), 1)
        reach = math.ceil(reach_of(timing.resampling) * a_volume)
        samples = np.arange(first_volume * a_volume - reach, (first_volume + n_volumes) * a_volume + reach)
        before, after = self._reach
        needed = np.arange(samples[0] - before, samples[-1] + after + 1)
        return samples, (2 * needed + 1) * timing.n_frames // (2 * a_volume), a_volume  # at each sample's middle

    @staticmethod
    def _weights(samples: np.ndarray, a_volume: int, volumes: np.ndarray, timing: FilmTiming) -> Tensor:
        starts = torch.from_numpy(samples / a_volume)
        return volume_weights(starts, 1 / a_volume, torch.from_numpy(volumes), timing.resampling)

    def _of_volumes(self, film: FilmVolumes, rows: np.ndarray, prototype: Tensor) -> Tensor:
        """Compute the features (n, ...) of consecutive rows of one run, from some hundred frames at a time."""
        run = film.runs[film.run_of_row[rows[0]]]
        volumes = film.volume_of_row[rows]
        samples, frames, a_volume = self._samples(film.timing, volumes[0], len(volumes))
        before, after = self._reach
        is_within = (frames >= 0) & (frames < len(run))
        kept = np.flatnonzero(is_within[before:][: len(samples)])
        if not len(kept):
            raise InputError(f"a clip is too short for {self.fps:g} frames a second; give longer clips")
        numbers = run[frames.clip(frames[is_within][0], frames[is_within][-1])]  # the first and the last are held

        bytes_each = math.prod(film.shape[2:]) * (32 if before else USER_MODULE_BYTES // 4)
        step = min(items_that_fit(bytes_each), widened(MOST_SAMPLES_AT_ONCE))
        reach = math.ceil(reach_of(film.timing.resampling))
        sums = None
        totals = np.zeros(len(volumes))
        for start in range(kept[0], kept[-1] + 1, step):
            stop = min(start + step, kept[-1] + 1)
            needed = numbers[start : stop + before + after]
            pixels = torch.from_numpy(as_images(film.frames.read(needed)))
            features = self._of_frames(
                on_device(pixels, prototype.device, film.frame_identities[needed], prototype.dtype)
            )
            # Only the volumes near these samples weigh them.
            earliest, latest = samples[[start, stop - 1]] // a_volume - volumes[0]
            near = slice(max(earliest - reach, 0), latest + reach + 1)
            weights = self._weights(samples[start:stop], a_volume, volumes[near], film.timing)
            sums = features.new_zeros(len(volumes), *features.shape[1:]) if sums is None else sums
            sums[near] += torch.tensordot(cast_like(weights, features), features, 1)
            totals[near] += weights.sum(1).numpy()
        assert sums is not None
        return sums / cast_like(torch.from_numpy(totals), sums).view(-1, *[1] * (sums.ndim - 1))

    def _of_frames(self, frames: Tensor) -> Tensor:
        if not isinstance(self.features, FilmFeatures):
            return apply_features(self.features, frames)
        with true_float32():
            return self.features.filtered(frames, self.fps)

    def _sampled(self, stimuli: Stimuli) -> Stimuli:
        """Take the frames (n_samples, [3,] height, width) that lie within these rows' own volumes."""
        film, rows, _ = origin_of(stimuli)
        timing = film.timing if isinstance(film, FilmVolumes) else self.timing
        a_volume = max(round(self.fps * timing.tr), 1)
        places = (2 * np.arange(a_volume) + 1) * timing.n_frames // (2 * a_volume)
        if not isinstance(film, FilmVolumes):
            return Members(StimulusView(stimuli, transform=lambda windows: windows[:, timing.margin + places]))
        of_rows = [film.runs[film.run_of_row[row]][film.volume_of_row[row] * timing.n_frames :] for row in rows]
        numbers = np.concatenate([frames[places[places < len(frames)]] for frames in of_rows])
        frames: Stimuli = Film(film.frames, numbers, np.arange(len(numbers)), len(numbers))
        frames = frames if film.shape[2] == 3 else StimulusView(frames, transform=as_images)
        return Identified(frames, film.frame_identities[numbers])


def resampled_in(features: nn.Module) -> list[Resampled]:
    return [part for part in features.modules() if isinstance(part, Resampled)]
