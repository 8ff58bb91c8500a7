"""Any features, averaged over the images of a condition."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import Rows, as_tensor, to_numpy
from brainenc.core.errors import InputError
from brainenc.core.tracing import is_traced
from brainenc.data.batches import batches
from brainenc.data.frames import every_frame, present_frames
from brainenc.data.stimuli import Stimuli, StimulusView, as_stimuli
from brainenc.features.base import apply_features, as_feature_model, fit_features
from brainenc.features.image_wrapper import SET_AXES, ImageWrapper, as_images, shape_of_images
from brainenc.features.store import picked_from


class Averaged(ImageWrapper):
    """The mean of `features` over each condition's images, for one response to several images, as in a block design.

    It takes `ImageSets`, or any array (n, n_images, 1 or 3, height, width). Plain images count as conditions of one.
    `EncodingModel.fit` adds it by itself when it is given such stimuli.

    Args:
        features: a feature model or any module, for single images.
    """

    storing = "parts"

    def __init__(self, features: nn.Module) -> None:
        super().__init__(features)

    @property
    def is_fitted(self) -> bool:
        return self._inner.is_fitted

    def methods_text(self, voxel: str) -> str:
        return "Features were averaged over the images of each condition."

    def fit(self, stimuli: Any) -> Self:
        stimuli = as_stimuli(stimuli)
        self.check_shape(stimuli.shape)
        fit_features(self._inner, Members(stimuli) if len(stimuli.shape) == SET_AXES else stimuli)
        return self

    def check_shape(self, shape: tuple[int, ...]) -> None:
        self._inner.check_shape(shape_of_images(shape))

    def check_range(self, lowest: float, highest: float) -> None:
        self._inner.check_range(lowest, highest)

    def stimuli_of_part(self, name: str, stimuli: Any) -> Any:
        if len(stimuli.shape) != SET_AXES:
            return stimuli
        return StimulusView(stimuli, transform=lambda sets: as_images(sets[:, 0]))

    def forward(self, stimuli: Tensor) -> Tensor:
        """Compute every image's features, and average them within each condition.

        Args:
            stimuli: conditions (n, n_images, 1 or 3, height, width), or plain images.

        Returns:
            (n, ...), shaped like the features of n images.
        """
        batch = as_tensor(stimuli, "stimuli")
        if batch.ndim != SET_AXES:
            return apply_features(self.features, batch)
        is_present = present_frames(batch)  # (n, n_images)
        if is_traced():  # the shapes must not depend on the values, so the empty places are computed too
            of_places = apply_features(self.features, as_images(every_frame(batch).maps))
            weights = is_present / is_present.sum(1, keepdim=True)
            return torch.einsum("ni,ni...->n...", weights.to(of_places), of_places.unflatten(0, weights.shape))
        counts = is_present.sum(1).tolist()
        if 0 in counts:
            raise InputError("a condition holds no image; give each one or more")
        images = picked_from(batch, lambda sets: as_images(sets[is_present.to(sets.device)]))
        of_images = apply_features(self.features, images)
        return torch.stack([of_condition.mean(0) for of_condition in of_images.split(counts)])


def for_sets(features: nn.Module, stimuli: Stimuli) -> nn.Module:
    """Wrap a feature model in `Averaged`, if the stimuli are conditions of several images and it takes single ones."""
    shape = stimuli.shape
    if len(shape) != SET_AXES or stimuli.kind == "stream" or isinstance(features, Averaged):
        return features
    model = as_feature_model(features)
    if not model.takes_images:
        return Averaged(features) if stimuli.kind == "sets" else features
    try:
        model.check_shape(shape)
    except InputError:
        return features if model.takes_histories or model.gives != "vectors" else Averaged(features)
    return features


class Members(Stimuli):
    """All images of some conditions, one after another, read as they are asked for."""

    def __init__(self, sets: Stimuli) -> None:
        self._sets = StimulusView(sets)
        is_present = np.concatenate([to_numpy(present_frames(batch)) for _, batch in batches(sets)])
        self._conditions, self._places = is_present.nonzero()
        self.shape = (len(self._places), *shape_of_images(sets.shape)[1:])

    def __getitem__(self, index: Rows) -> Tensor:
        """Read ascending rows, a condition at a time."""
        conditions = self._conditions[index]
        places = self._places[index]
        images = [
            as_tensor(self._sets[condition], "stimuli")[places[conditions == condition]]
            for condition in np.unique(conditions)
        ]
        return as_images(torch.cat(images))
