"""Several feature models side by side."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from brainenc.core.arrays import as_tensor, spaced_rows
from brainenc.core.errors import InputError, flag
from brainenc.core.module import evaluating
from brainenc.data.stimuli import Stimuli, StimulusView, as_stimuli
from brainenc.data.video.volumes import film_in
from brainenc.features.base import (
    BALANCING_STIMULI,
    FeatureModel,
    as_feature_model,
    balancing_scales,
    equalising_scales,
    feature_vectors,
    fit_features,
    outputs_for,
    prototype_for,
)
from brainenc.features.layout import FeatureLayout, feature_names
from brainenc.solvers.map_stack import MapStack


class Concatenate(FeatureModel):
    """The flattened outputs of feature models or any modules, in the order given. `fit` fits those that came unfitted.

    Args:
        *parts: modules, which are named by their places from "0".
        balance: whether to give every part the same total variance, so that none drowns the others by its unit or
            width.
        **named: further modules, by name. None leaves one out.

    Example:
        >>> Concatenate(edges=GaborPyramid(), pixels=Pixels()).fit(images).bands(images.shape)
        {'edges': 169, 'pixels': 256}
    """

    storing = "parts"

    scales: Tensor
    fits_part: Tensor

    def __init__(self, *parts: nn.Module, balance: bool = True, **named: nn.Module | None) -> None:
        super().__init__()
        given = {str(place): part for place, part in enumerate(parts)}
        given |= {name: part for name, part in named.items() if part is not None}
        if not given:
            raise InputError("Concatenate needs one or more feature models")
        self.balance = flag("balance", balance)
        self.parts = nn.ModuleDict()
        for name, part in given.items():
            if not isinstance(part, nn.Module):
                raise InputError(f"part {name} of Concatenate must be a feature model or a module; got {part!r:.60}")
            if "." in name or hasattr(self.parts, name):
                raise InputError(f"a part of Concatenate cannot be called {name!r}; choose another name")
            self.parts[name] = part
        self._reserve("scales")
        self.register_buffer("fits_part", torch.zeros(len(given), dtype=torch.bool))

    def methods_text(self, voxel: str) -> str:
        balanced = ", each scaled to the same total variance" * self.balance
        return f"The feature spaces {', '.join(self.parts)} were concatenated{balanced}."

    def settings(self) -> dict[str, Any]:
        return {"balance": self.balance}

    @property
    def is_fitted(self) -> bool:
        return self.scales.numel() > 0

    @property
    def takes_images(self) -> bool:
        return any(part.takes_images for part in self._known_parts())

    def fit(self, stimuli: Any) -> Self:
        stimuli = as_stimuli(stimuli)
        self.check_shape(stimuli.shape)
        for place, (name, part) in enumerate(self.parts.items()):
            if isinstance(part, FeatureModel) and (self.fits_part[place] or not part.is_fitted):
                self.fits_part[place] = True
                fit_features(part, self.stimuli_of_part(f"parts.{name}", stimuli))
        self.scales = self.scales.new_ones(len(self.parts))
        if self.balance and film_in(stimuli) is not None:
            sample = StimulusView(stimuli, spaced_rows(len(stimuli), BALANCING_STIMULI))
            with torch.no_grad(), evaluating(self):
                self.scales = equalising_scales(self._read(sample, prototype_for(self, stimuli)))
        elif self.balance:
            self.scales = balancing_scales(self._outputs, stimuli, self)
        return self

    def prepare(self, shape: tuple[int, ...]) -> None:
        for part, of_part in self._with_shapes(shape):
            as_feature_model(part).prepare(of_part)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        for part, of_part in self._with_shapes(shape):
            as_feature_model(part).check_shape(of_part)

    def align(self, stimuli: Any) -> Any:
        for part in self._known_parts():
            stimuli = part.align(stimuli)
        if any(part.align(stimuli) is not stimuli for part in self._known_parts()):
            raise InputError(
                "the parts of this Concatenate know different labels; give them one database and vocabulary"
            )
        return stimuli

    def check_range(self, lowest: float, highest: float) -> None:
        for part in self._known_parts():
            part.check_range(lowest, highest)

    def map_stacks(self, shape: tuple[int, ...]) -> list[MapStack]:
        return [stack for part, of_part in self._with_shapes(shape) for stack in FeatureLayout(part, of_part).stacks]

    def map_kinds(self, shape: tuple[int, ...]) -> list[str]:
        return [kind for part, of_part in self._with_shapes(shape) for kind in FeatureLayout(part, of_part).stack_kinds]

    def bands(self, shape: tuple[int, ...]) -> dict[str, int]:
        widths = [FeatureLayout(part, of_part).width for part, of_part in self._with_shapes(shape)]
        return dict(zip(self.parts, widths, strict=True))

    def output_names(self, stimuli: Any) -> list[str]:
        names = []
        for name, part in self.parts.items():
            names += [f"{name}:{own}" for own in feature_names(part, self.stimuli_of_part(f"parts.{name}", stimuli))]
        return names

    def forward(self, stimuli: Tensor) -> Tensor:
        """Compute every part's features.

        Args:
            stimuli: (n, ...).

        Returns:
            (n, n_features).
        """
        return self._joined(self._outputs(as_tensor(stimuli, "stimuli")))

    def read_outputs(self, stimuli: Any, prototype: Tensor) -> Tensor | None:
        return None if film_in(stimuli) is None else self._joined(self._read(stimuli, prototype))

    def _joined(self, outputs: list[Tensor]) -> Tensor:
        if self.balance and not self.is_fitted:
            raise InputError("this Concatenate has not balanced its parts yet; call fit first")
        if self.balance:
            outputs = [output * scale.to(output) for output, scale in zip(outputs, self.scales, strict=True)]
        return torch.cat(outputs, 1)

    def _read(self, stimuli: Stimuli, prototype: Tensor) -> list[Tensor]:
        seen = {name: self.stimuli_of_part(f"parts.{name}", stimuli) for name in self.parts}
        return [
            outputs_for(part, seen[name], prototype).reshape(len(stimuli), -1).to(prototype)
            for name, part in self.parts.items()
        ]

    def _outputs(self, batch: Tensor) -> list[Tensor]:
        return [feature_vectors(part, batch) for part in self.parts.values()]

    def _with_shapes(self, shape: tuple[int, ...]) -> list[tuple[nn.Module, tuple[int, ...]]]:
        """Pair each part with the shape of its stimuli."""
        return [(part, shape) for part in self.parts.values()]

    def _known_parts(self) -> list[FeatureModel]:
        return [part for part in self.parts.values() if isinstance(part, FeatureModel)]
