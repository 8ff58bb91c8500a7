"""What a model of a film's consecutive frames offers."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from brainenc.core.arrays import as_array, as_tensor
from brainenc.core.errors import InputError, optional, positive_number
from brainenc.core.memory import empty
from brainenc.features.base import FeatureModel

FRAMES_AT_ONCE = 512


class FilmFeatures(FeatureModel, ABC):
    """A feature model whose output for a frame depends on the frames around it.

    Args:
        fps: frames a second. In an `EncodingModel`, films are sampled at this rate; None takes their own.
    """

    storing = "nothing"

    def __init__(self, fps: float | None) -> None:
        super().__init__()
        self.fps = optional(positive_number, "fps", fps)

    @property
    def takes_images(self) -> bool:
        return True

    @abstractmethod
    def reach(self, fps: float) -> tuple[int, int]:
        """Say how many other frames one frame's features need. They must lie within half a second.

        Args:
            fps: frames a second.

        Returns:
            The numbers before it and after it.
        """

    @abstractmethod
    def filtered(self, frames: Tensor, fps: float) -> Tensor:
        """Compute the features of those frames that have their whole `reach`.

        Args:
            frames: consecutive ones, (before + n + after, height, width) or with 3 colours in second place.
            fps: frames a second.

        Returns:
            (n, n_features).
        """

    def forward(self, frames: Tensor) -> Tensor:
        """Compute the features of every frame of one film. Before and after it, the screen counts as black.

        Args:
            frames: (n_frames, height, width), or with 3 colours in second or last place.

        Returns:
            (n_frames, n_features).
        """
        if self.fps is None:
            raise InputError(f"this {type(self).__name__} does not know the frames' rate; give it fps")
        film = as_array(frames, "frames")
        has_colour_last = len(film.shape) == 4 and film.shape[-1] == 3 and film.shape[1] not in (1, 3)
        before, after = self.reach(self.fps)
        n = len(film)
        if not n:
            raise InputError("there are no frames; give one or more")
        outputs = None
        for start in range(0, n, FRAMES_AT_ONCE):
            stop = min(start + FRAMES_AT_ONCE, n)
            part = as_tensor(film[max(start - before, 0) : stop + after], "frames")
            part = part.movedim(3, 1) if has_colour_last else part
            self.check_shape(part.shape)
            if start < before or stop + after > n:
                black = (0, 0) * (part.ndim - 1) + (max(before - start, 0), max(stop + after - n, 0))
                part = torch.nn.functional.pad(part, black)
            features = self.filtered(part, self.fps)
            outputs = empty((n, features.shape[1]), features) if outputs is None else outputs
            outputs[start:stop] = features
        assert outputs is not None
        return outputs
