"""Delayed copies of any features, for the responses to a continuous stream of stimuli."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, islice
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import Array, as_tensor, spaced_rows, to_float64, to_numpy
from brainenc.core.errors import InputError, warn
from brainenc.core.memory import chunks
from brainenc.core.module import device_of, evaluating
from brainenc.core.progress import track
from brainenc.core.tracing import is_traced
from brainenc.data import Dataset
from brainenc.data.batches import batches
from brainenc.data.frames import ABSENT, every_frame, frames_at, number_frames, present_frames
from brainenc.data.stimuli import Stimuli, StimulusView, as_stimuli, origin_of
from brainenc.data.time_series import StimulusHistories, checked_delays
from brainenc.data.video.volumes import FilmHistories, film_in, is_film
from brainenc.evaluation.delays import diagnose_delays
from brainenc.evaluation.diagnostics import Diagnostic, ScoredModel
from brainenc.features.base import (
    USER_MODULE_BYTES,
    FeatureModel,
    as_feature_model,
    feature_vectors,
    outputs_for,
    prototype_for,
)
from brainenc.features.layout import FeatureLayout, feature_names
from brainenc.features.resampled import resampled_in
from brainenc.features.store import on_device, picked_from
from brainenc.solvers.map_stack import MapStack

BEFORE_THE_RUN = -1  # in place of a volume's number
VOLUMES_AT_ONCE = 128
SAMPLED_VOLUMES = 128  # from which the response over the delays is found


class Delayed(FeatureModel):
    """The `features` of what was shown so many volumes ago, for each of the `delays`.

    It takes the rows that `histories` makes of a stream, so that they can be held out like any other stimuli. Before
    the start of a run, features stand at their training mean. The outputs are ordered by the feature model's maps or
    parts, then by delay; a plain vector of p features becomes p for the first delay, p for the second, and so on.

    Args:
        features: a feature model or any module, for single stimuli.
        delays: in volumes.
        spaces: widths by name, into which the features are cut instead, each with all its delays together. A head
            that is given bands sets them.
    """

    storing = "parts"

    feature_mean: Tensor
    fits_part: Tensor

    def __init__(
        self, features: nn.Module, delays: Sequence[int] = (1, 2, 3, 4), spaces: Mapping[str, int] | None = None
    ) -> None:
        super().__init__()
        if not isinstance(features, nn.Module) or isinstance(features, Delayed):
            raise InputError(f"Delayed needs a feature model or a module without delays; got {features!r:.60}")
        self.parts = nn.ModuleDict({"features": features})
        self.delays = checked_delays(delays)
        self.spaces = None if spaces is None else dict(spaces)
        self._reserve("feature_mean")
        self.register_buffer("fits_part", torch.tensor(False))

    def methods_text(self, voxel: str) -> str:
        return f"The model had copies of the features at delays of {', '.join(map(str, self.delays))} volumes."

    def settings(self) -> dict[str, Any]:
        return {"delays": self.delays} | ({} if self.spaces is None else {"spaces": self.spaces})

    def fitted_form(self) -> dict[str, Any]:
        return {"spaces": self.spaces}

    def take_form(self, form: dict[str, Any]) -> None:
        self.spaces = form["spaces"]

    @property
    def features(self) -> nn.Module:
        """The feature model that is delayed."""
        return self.parts["features"]

    @property
    def is_fitted(self) -> bool:
        return self.feature_mean.numel() > 0

    @property
    def takes_images(self) -> bool:
        return as_feature_model(self.features).takes_images

    @property
    def takes_histories(self) -> bool:
        return True

    def check_dataset(self, dataset: Dataset) -> None:
        if dataset.tr is None:
            raise InputError("a Dataset of delayed stimuli needs its tr, and its runs as groups, to validate by run")

    def histories(self, stream: Any, runs: Any = None) -> StimulusHistories:
        has_film = film_in(as_stimuli(stream)) is not None or hasattr(self.features, "layouts")
        return (FilmHistories if has_film else StimulusHistories)(stream, self.delays, runs)

    def stimuli_of_part(self, name: str, stimuli: Any) -> StimulusView:
        histories, rows, _ = origin_of(as_stimuli(stimuli))
        if isinstance(histories, FilmHistories):
            return StimulusView(histories.stream, histories.earlier_rows[rows, np.argmin(self.delays)])
        return StimulusView(stimuli, transform=self._latest)

    @torch.no_grad()
    def fit(self, stimuli: Any) -> Self:
        stimuli = as_stimuli(stimuli)
        self.check_shape(stimuli.shape)
        stream = self._stream_of(stimuli)
        if isinstance(self.features, FeatureModel) and (self.fits_part or not self.features.is_fitted):
            self.fits_part.fill_(True)
            self.features.fit(stream)
        with evaluating(self):
            sums = [to_float64(vectors).sum(0) for vectors in self._vectors_of(stream, stimuli)]
        self.feature_mean = (torch.stack(sums).sum(0) / len(stream)).to(self.feature_mean)
        return self

    def prepare(self, shape: tuple[int, ...]) -> None:
        as_feature_model(self.features).prepare(_of_stream(shape))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if tuple(shape[1:3]) != (len(self.delays), 1):
            raise InputError(
                f"Delayed takes stimuli (n, {len(self.delays)}, 1, ...); got {tuple(shape)}; make them with its "
                "histories(stream, runs), or set data.delays"
            )
        as_feature_model(self.features).check_shape(_of_stream(shape))

    def check_range(self, lowest: float, highest: float) -> None:
        as_feature_model(self.features).check_range(lowest, highest)

    def map_stacks(self, shape: tuple[int, ...]) -> list[MapStack]:
        return [replace(stack, channels=stack.channels * len(self.delays)) for stack in self._stacks_of_one(shape)]

    def bands(self, shape: tuple[int, ...]) -> dict[str, int] | None:
        bands = self.spaces or FeatureLayout(self.features, _of_stream(shape)).bands()
        return bands and {name: width * len(self.delays) for name, width in bands.items()}

    def arrange_bands(self, given: dict[str, int], shape: tuple[int, ...]) -> dict[str, int]:
        n_delays = len(self.delays)
        n_undelayed = len(self.feature_mean)
        if sum(given.values()) == n_undelayed:
            self.spaces = given
            return {name: width * n_delays for name, width in given.items()}
        borders = set(accumulate(stack.width for stack in self.map_stacks(shape)))
        if sum(given.values()) == n_undelayed * n_delays and not borders >= set(accumulate(given.values())):
            warn(
                f"the bands cut the {n_delays} delayed copies apart by delay, and not by feature space; for spaces, "
                f"give widths that sum to the {n_undelayed} features of one delay"
            )
        return given

    def output_names(self, stimuli: Any) -> list[str]:
        undelayed = iter(feature_names(self.features, self.stimuli_of_part("features", stimuli)))
        names = []
        for stack in self._stacks_of_one(tuple(stimuli.shape)):
            of_stack = list(islice(undelayed, stack.width))
            names += [f"{name}:delay{delay}" for delay in self.delays for name in of_stack]
        return names

    def forward(self, stimuli: Tensor) -> Tensor:
        """Compute the delayed copies.

        Args:
            stimuli: histories (n, n_delays, 1, ...).

        Returns:
            (n, n_delays * n_features).
        """
        if not self.is_fitted:
            raise InputError("this Delayed does not know its features' mean yet; call fit first")
        batch = as_tensor(stimuli, "stimuli")
        self.check_shape(batch.shape)
        if resampled_in(self.features):
            is_shown = self._is_shown(batch)
            windows = torch.where(is_shown.view(*is_shown.shape, *[1] * (batch.ndim - 2)), batch, 0)
            of_windows = feature_vectors(self.features, windows.flatten(0, 2))
            return self._arranged(of_windows.unflatten(0, is_shown.shape), is_shown, batch.shape)
        # Neighbouring rows share most of their stimuli, but each copy needs its own gradient.
        needs_every_copy = batch.requires_grad or is_traced() or type(batch) is not Tensor
        if needs_every_copy:
            frames = every_frame(batch)
            index = frames.index
            shown = frames.maps[:, 0]
        else:
            index, distinct = number_frames(batch, {})
            shown = picked_from(batch, lambda histories: frames_at(histories, distinct)[:, 0])
        vectors = feature_vectors(self.features, shown)
        return self._arranged(vectors[index], present_frames(batch), batch.shape)

    def read_outputs(self, stimuli: Any, prototype: Tensor) -> Tensor | None:
        histories, rows, _ = origin_of(stimuli)
        if not isinstance(histories, FilmHistories):
            return None
        if histories.delays != self.delays:
            raise InputError(
                f"the stimuli have the delays {histories.delays}, and the model {self.delays}; make them equal"
            )
        volumes, index = np.unique(histories.earlier_rows[rows], return_inverse=True)
        vectors = outputs_for(self.features, StimulusView(histories.stream, volumes), prototype)
        places = torch.from_numpy(index.reshape(len(rows), -1)).to(prototype.device)
        is_shown = torch.from_numpy(histories.is_shown[rows]).to(prototype.device)
        return self._arranged(vectors.reshape(len(volumes), -1).to(prototype)[places], is_shown, stimuli.shape)

    def delayed_volumes(self, stimuli: Any) -> np.ndarray | None:
        histories, rows, _ = origin_of(stimuli)
        is_plain = type(self).forward is Delayed.forward  # a subclass may treat each delay in its own way
        if not is_plain or len(self.delays) == 1 or not isinstance(histories, StimulusHistories):
            return None
        return np.where(histories.is_shown[rows], histories.earlier_rows[rows], BEFORE_THE_RUN)

    def held(self, vectors: Tensor, shape: tuple[int, ...], only: int | None = None) -> Tensor:
        """Give the outputs for stimuli that last for all delays.

        Args:
            vectors: (n, n_features) their features at one delay.
            shape: of the histories, (n, n_delays, 1, ...).
            only: the place of the one delay that shows them, while the others stand at the training mean.

        Returns:
            (n, n_delays * n_features).
        """
        places = torch.arange(len(self.delays), device=vectors.device)
        is_shown = places >= 0 if only is None else places == only
        return self._arranged(vectors[:, None].expand(-1, len(places), -1), is_shown[None], shape)

    def diagnose(self, scored: ScoredModel) -> Diagnostic | None:
        if scored.model.features is not self:
            return None
        stimuli = scored.training.training.stimuli
        outputs = scored.model.transform(StimulusView(stimuli, spaced_rows(len(stimuli), SAMPLED_VOLUMES)))
        widths = [stack.width * len(self.delays) for stack in self._stacks_of_one(stimuli.shape)]
        copies = [part.unflatten(1, (len(self.delays), -1)) for part in outputs.split(widths, 1)]
        vectors = torch.cat(copies, 2)[:, int(np.argmin(self.delays))]
        by_delay = (
            scored.model.head.predict(self.held(vectors, stimuli.shape, only)) for only in range(len(self.delays))
        )
        return diagnose_delays(scored, self.delays, [to_numpy(responses) for responses in by_delay])

    def _is_shown(self, histories: Tensor) -> Tensor:
        """Mark the delays (n, n_delays) that lie within the run. A film's row may begin before it and still count."""
        if resampled_in(self.features):
            return histories.flatten(2).amax(2) > ABSENT / 2
        return present_frames(histories)

    def _stream_of(self, stimuli: Stimuli) -> Stimuli:
        """Take the stimuli at the shortest delay, of those rows that have one."""
        lag = int(np.argmin(self.delays))
        histories, rows, _ = origin_of(stimuli)
        if isinstance(histories, FilmHistories):
            shown = histories.is_shown[rows, lag]
        else:
            shown = np.concatenate([to_numpy(self._is_shown(batch)[:, lag]) for _, batch in batches(stimuli)])
        if not shown.any():
            raise InputError(f"no run is longer than the shortest delay, {min(self.delays)} volumes")
        if isinstance(histories, FilmHistories):
            return StimulusView(histories.stream, histories.earlier_rows[rows[shown], lag])
        return StimulusView(stimuli, np.flatnonzero(shown), lambda batch: batch[:, lag, 0])

    def _vectors_of(self, stream: Stimuli, stimuli: Stimuli) -> Iterator[Tensor]:
        """Yield the features (n_rows, n_features) of the `stream` of some `stimuli`, a batch at a time."""
        if is_film(stimuli):
            prototype = prototype_for(self, stimuli)
            for rows in track(chunks(len(stream), 1, VOLUMES_AT_ONCE), "features"):
                some = StimulusView(stream, np.arange(len(stream))[rows])
                yield outputs_for(self.features, some, prototype).reshape(len(some), -1)
            return
        device = device_of(self, stimuli.given)
        for _, batch in batches(stream, "features", USER_MODULE_BYTES * math.prod(stream.shape[1:])):
            yield feature_vectors(self.features, on_device(batch, device))

    def _arranged(self, copies: Tensor, is_shown: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Order copies (n, n_delays, n_features) as the outputs. Those that were not shown become the training mean."""
        copies = torch.where(is_shown[..., None], copies, self.feature_mean.to(copies))
        widths = [stack.width for stack in self._stacks_of_one(shape)]
        return torch.cat([part.flatten(1) for part in copies.split(widths, 2)], 1)

    def _latest(self, histories: Array) -> Tensor:
        """Take each history's stimulus at the shortest delay, or zeros before the start of a run."""
        lag = int(np.argmin(self.delays))
        return every_frame(as_tensor(histories, "stimuli")[:, lag, None]).maps[:, 0]

    def _stacks_of_one(self, shape: tuple[int, ...]) -> list[MapStack]:
        """Lay out the features of one delay. Each stack's delayed copies follow each other in the outputs."""
        if self.spaces is not None:
            return [MapStack(width) for width in self.spaces.values()]
        return FeatureLayout(self.features, _of_stream(shape)).stacks


def _of_stream(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (shape[0], *shape[3:])
