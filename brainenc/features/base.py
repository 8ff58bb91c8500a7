"""What every feature model offers, and the pixel handling that image models share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import as_tensor, joined, spaced_rows
from brainenc.core.devices import true_float32
from brainenc.core.errors import InputError, height_and_width, warn
from brainenc.core.memory import chunks
from brainenc.core.module import device_of, evaluating
from brainenc.core.progress import track
from brainenc.data.batches import read_compact, room_for_one
from brainenc.data.images import image_size_of
from brainenc.data.pixel_survey import ImageNotes
from brainenc.data.stimuli import Readable, Stimuli, StimulusView, as_stimuli, origin_of
from brainenc.features.store import image_notes, on_device, served
from brainenc.model_part import ModelPart
from brainenc.solvers.map_stack import MapStack

BALANCING_STIMULI = 256
USER_MODULE_BYTES = 512
"""Working memory assumed for each input value of a module that brainenc does not know."""


@dataclass(frozen=True)
class ParameterRule:
    """How fine-tuning moves a parameter.

    Attributes:
        step: about how far each value moves in one step, or each row turns (in radians) if `orthonormal`.
        lower, upper: bounds, as numbers or in the parameter's shape.
        orthonormal: whether the matrix keeps its rows or columns, whichever are fewer, orthonormal.
    """

    step: float
    lower: float | Tensor = -torch.inf
    upper: float | Tensor = torch.inf
    orthonormal: bool = False

    @classmethod
    def of_log_factor(cls, step: float, limits: tuple[float, float], start: float) -> Self:
        """Make the rule for a parameter that is the logarithm of a factor.

        Args:
            step: about how far the logarithm moves in one step.
            limits: the lowest and highest value of the product.
            start: what the factor multiplies.

        Returns:
            The rule.
        """
        return cls(step, min(0, math.log(limits[0] / start)), max(0, math.log(limits[1] / start)))

    @property
    def is_bounded(self) -> bool:
        """Whether either bound is finite."""
        return any(isinstance(bound, Tensor) or abs(bound) < torch.inf for bound in (self.lower, self.upper))


@dataclass(frozen=True)
class MapGrid:
    """A map's cells, centred on the stimulus: their size as a fraction of its longer side, and that side in degrees."""

    cell: float
    field_of_view: float | None


def apply_features(module: nn.Module, batch: Tensor) -> Tensor:
    """Compute the outputs of a feature model or any module, or take them from the store if it has them."""
    if not isinstance(module, FeatureModel):  # torch's own layers accept only their parameters' type
        batch = batch.to(next((p.dtype for p in module.parameters() if p.is_floating_point()), batch.dtype))

    def compute(stimuli: Tensor) -> Tensor:
        with true_float32():
            features = module(stimuli)
        if not isinstance(features, Tensor) or features.shape[:1] != stimuli.shape[:1]:
            raise InputError(f"{type(module).__name__} must return one tensor with a row for each stimulus")
        return features

    if not isinstance(module, FeatureModel):
        return served(module, batch, compute, learned=list)
    if module.storing != "outputs":
        return compute(batch)
    return served(module, batch, compute, learned=lambda: list(module.state_dict().values()))


def outputs_for(module: nn.Module, stimuli: Readable, prototype: Tensor) -> Tensor:
    """Compute a module's outputs for some stimuli, by its `read_outputs` or else from their rows."""
    stimuli = as_stimuli(stimuli)
    if (outputs := as_feature_model(module).read_outputs(stimuli, prototype)) is not None:
        return outputs
    parts = []
    for rows in chunks(len(stimuli), room_for_one(stimuli)):
        identities = None if stimuli.identities is None else stimuli.identities[rows]
        batch = on_device(read_compact(stimuli, rows), prototype.device, identities, prototype.dtype)
        parts.append(apply_features(module, batch))
    return torch.cat(parts)


def prototype_for(module: nn.Module, stimuli: Stimuli) -> Tensor:
    """Make an empty tensor of the type that a film's rows would have, on the module's device."""
    return torch.empty(0, dtype=origin_of(stimuli)[2], device=device_of(module))


def stored_modules(module: nn.Module) -> list[nn.Module]:
    """List the modules within a feature model whose results the store can keep."""
    if not isinstance(module, FeatureModel) or module.storing == "stage":
        return [module]
    if module.storing == "parts":
        return [inner for part in module.get_submodule("parts").children() for inner in stored_modules(part)]
    # A user's own fit may keep what it learned anywhere, so no key could tell one fold's model from another's.
    return [module] if _has_known_fit(module) and module.storing == "outputs" else []


def fit_features(module: "FeatureModel", stimuli: Readable) -> "FeatureModel":
    """Fit a feature model. A user's own `fit` gets the stimuli as they were given."""
    return module.fit(stimuli.given if isinstance(stimuli, Stimuli) and not _has_known_fit(module) else stimuli)


def _has_known_fit(module: "FeatureModel") -> bool:
    return type(module).fit.__module__.startswith("brainenc.")


def feature_vectors(module: nn.Module, batch: Tensor) -> Tensor:
    """Compute a module's features as vectors (n, n_features) of the batch's type."""
    return apply_features(module, batch).reshape(batch.shape[0], -1).to(batch.dtype)


def families(module: nn.Module) -> set[str]:
    """Name the feature models or networks that any module is made of. It need not be fitted."""
    parts = getattr(module, "parts", None)
    if isinstance(module, FeatureModel) and isinstance(parts, nn.ModuleDict):
        return set().union(*map(families, parts.values()))
    return {family_of(module)}


def family_of(module: nn.Module) -> str:
    """Give a feature model's `family`, or the class name of a plain module."""
    return module.family if isinstance(module, FeatureModel) else type(module).__name__


@torch.no_grad()
def balancing_scales(
    outputs: Callable[[Tensor], list[Tensor]],
    stimuli: Stimuli,
    owner: nn.Module,
    bytes_a_value: int = USER_MODULE_BYTES,
) -> Tensor:
    """Find factors that give each of a module's outputs (n, k) the same total variance, on a sample of the stimuli."""
    rows = spaced_rows(len(stimuli), BALANCING_STIMULI)
    sample = StimulusView(stimuli, rows)
    device = device_of(owner, stimuli.given)
    with evaluating(owner):
        bytes_each = bytes_a_value * int(np.prod(sample.shape[1:]))
        parts = []
        for some in track(chunks(len(sample), room_for_one(sample, bytes_each)), "features"):
            identities = None if sample.identities is None else sample.identities[some]
            parts.append(outputs(on_device(read_compact(sample, some), device, identities)))
    return equalising_scales(joined(parts)).to(device_of(owner))


def equalising_scales(outputs: list[Tensor]) -> Tensor:
    """Find factors that give each of some outputs (n, k) a total variance of 1."""
    spreads = torch.stack([output.var(0, correction=0).sum().sqrt() for output in outputs])
    return torch.where(spreads > 0, 1 / spreads, 1)


def warn_of_other_range(lowest: float, highest: float, low: float, high: float) -> None:
    """Warn if new pixels' extremes seem to be on another scale than the training set's `low` and `high`."""
    span = high - low
    far_outside = lowest < low - 4 * span or highest > high + 4 * span
    unit_range_for_bytes = span > 32 and -1 <= lowest < highest <= 1
    if far_outside or unit_range_for_bytes:
        warn(
            f"pixel values run from {lowest:.4g} to {highest:.4g}, but from {low:.4g} to {high:.4g} in training; "
            "the predictions are wrong unless both are on one scale"
        )


def require_image_size(shape: tuple[int, ...], size: tuple[int, int] | None, owner: str) -> None:
    if size is not None and tuple(shape[-2:]) != size:
        raise InputError(
            f"the images are {shape[-2]} x {shape[-1]} px but this {owner} takes {size[0]} x {size[1]}; resize them "
            "(data.image_size when fitting, resize=true afterwards)"
        )


class FeatureModel(ModelPart):
    """Stimuli (n, ...) -> features (n, n_features), on the stimuli's device."""

    gives = "vectors"
    """Or "maps" or "energies", for the heads that pool over space."""

    storing = "outputs"
    """What the folds share: its "outputs"; a "stage" that it stores itself; those of its "parts"; or "nothing"."""

    @property
    def is_fitted(self) -> bool:
        """Whether `fit` has nothing left to learn."""
        return True

    @property
    def takes_images(self) -> bool:
        """Whether the stimuli are images, whose size the model then keeps."""
        return False

    @property
    def family(self) -> str:
        """What two models must have in common for one to start from the other. By default it is the class's name."""
        return type(self).__name__

    def fit(self, stimuli: Any) -> Self:
        """Learn whatever the model takes from training stimuli, without responses.

        Args:
            stimuli: (n, ...).

        Returns:
            This model, fitted.
        """
        return self

    def prepare(self, shape: tuple[int, ...]) -> None:
        """Do the part of `fit` that needs only the stimuli's shape, so that cross-validation can share it.

        Args:
            shape: (n, ...).
        """

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise if stimuli of this shape cannot be used. Cheap, so that it can come before long work.

        Args:
            shape: (n, ...).
        """

    def align(self, stimuli: Any) -> Any:
        """Bring labelled columns into the order that this model was fitted to.

        Args:
            stimuli: (n, n_labels). Those without labels stay as they are.

        Returns:
            Stimuli (n, n_training_labels).
        """
        return stimuli

    def check_held_out(self, stimuli: Any) -> None:
        """Warn if these stimuli, which will be scored, are among any others that the model learns from.

        Args:
            stimuli: (n, ...).
        """

    def check_range(self, lowest: float, highest: float) -> None:
        """Warn if new stimuli with these extremes seem to be on another scale than the training set.

        Args:
            lowest, highest: in the stimuli's unit.
        """

    def map_grid(self, shape: tuple[int, ...]) -> MapGrid | None:
        """Say how large the cells of the outputs' maps are.

        Args:
            shape: of the stimuli, (n, ...).

        Returns:
            The grid, or None if the outputs are no maps.
        """
        return None

    def spot_features(self, shape: tuple[int, ...]) -> Tensor | None:
        """Show the model a small white spot at the centre.

        Args:
            shape: of the stimuli, (n, ...).

        Returns:
            Its features (1, ...), or None unless the model spreads a spot over its maps.
        """
        return None

    def map_stacks(self, shape: tuple[int, ...]) -> list[MapStack] | None:
        """Say where in the stimuli the outputs lie.

        Args:
            shape: of the stimuli, (n, ...).

        Returns:
            The runs of outputs that are stacks of maps, or None if the outputs' own shape tells.
        """
        return None

    def map_kinds(self, shape: tuple[int, ...]) -> list[str] | None:
        """Say what each of the `map_stacks` measures, so that another model's weights can be matched to it.

        Args:
            shape: of the stimuli, (n, ...).

        Returns:
            A name for each, or None if the `family` and the `bands` tell.
        """
        return None

    def bands(self, shape: tuple[int, ...]) -> dict[str, int] | None:
        """Say which runs of outputs are feature spaces of their own.

        Args:
            shape: of the stimuli, (n, ...).

        Returns:
            Their widths by name, or None if all outputs form one space.
        """
        return None

    def output_names(self, stimuli: Any) -> list[str] | None:
        """Name the outputs, for a table of features.

        Args:
            stimuli: (n, ...). Only their shape and the names of their columns are read.

        Returns:
            A name for each, or None to name them by their band, channel, row and column.
        """
        return None

    def arrange_bands(self, given: dict[str, int], shape: tuple[int, ...]) -> dict[str, int]:
        """Make each of a user's bands one run of outputs, before a head is fitted.

        Args:
            given: their widths by name.
            shape: of the stimuli, (n, ...).

        Returns:
            Their widths among this module's outputs.
        """
        return given

    def stimuli_of_part(self, name: str, stimuli: Any) -> Any:
        """Say what a module within this one sees, for its own checks and results.

        Args:
            name: that module's, as in `named_modules`.
            stimuli: this module's, (n, ...).

        Returns:
            One stimulus for each of those, (n, ...); by default the same.
        """
        return stimuli

    def read_outputs(self, stimuli: Any, prototype: Tensor) -> Tensor | None:
        """Compute the outputs straight from the films behind some stimuli, without the rows' copies of their frames.

        Args:
            stimuli: (n, ...), not read yet.
            prototype: a tensor of the type to compute in, on the device to compute on.

        Returns:
            What `forward` would give, or None if the rows must be read.
        """
        return None

    def delayed_volumes(self, stimuli: Any) -> np.ndarray | None:
        """Say which outputs are copies of each other, if each of the `map_stacks` holds some features once a delay.

        Args:
            stimuli: (n, ...), not read yet.

        Returns:
            (n, n_delays) a number for each copy, such that those with one number are equal; or None.
        """
        return None

    def parameter_rules(self) -> dict[str, ParameterRule]:
        """Say how to fine-tune this module's parameters.

        Returns:
            Rules by the parameters' names. A parameter without one takes steps in proportion to its size.
        """
        return {}

    def readable_parameters(self) -> dict[str, tuple[str, Tensor]]:
        """Translate the parameters that stand for something else.

        Returns:
            By a parameter's name, what it stands for with its unit, and the values in force.
        """
        return {}


def as_feature_model(module: nn.Module) -> FeatureModel:
    """Let any module be asked as a feature model. A plain one gets the defaults: it is fitted, and knows nothing."""
    return module if isinstance(module, FeatureModel) else FeatureModel()


class ImageFeatures(FeatureModel):
    """A feature model of luminance images (n, height, width) or (n, channels, height, width).

    `fit` fixes the image size, if none was given, and the pixel scale: the training set's mean is subtracted and its
    range becomes 1. Until then pixels are used as they come.

    Args:
        image_size: pixels, one side or (height, width).
    """

    pixel_statistics: Tensor
    """The mean, lowest and highest luminance of the training set; empty before `fit`."""

    def __init__(self, image_size: int | tuple[int, int] | None = None) -> None:
        super().__init__()
        self.image_size: tuple[int, int] | None = None
        self._reserve("pixel_statistics")
        if image_size is not None:
            self.image_size = height_and_width("image_size", image_size)

    def settings(self) -> dict[str, Any]:
        return {"image_size": self.image_size and list(self.image_size)}

    def fitted_form(self) -> dict[str, Any]:
        return {} if self.image_size is None else {"image_size": self.image_size}

    def take_form(self, form: dict[str, Any]) -> None:
        height, width = form["image_size"]
        if self.image_size != (height, width):
            self._adopt_size((height, width))

    @property
    def is_fitted(self) -> bool:
        return self.pixel_statistics.numel() > 0

    @property
    def takes_images(self) -> bool:
        return True

    @property
    def background(self) -> float:
        """The pixel value that counts as no contrast: usually the training set's mean."""
        return float(self._pixel_scale(self.pixel_statistics)[0])

    def fit(self, stimuli: Any) -> Self:
        stimuli = as_stimuli(stimuli)
        self.check_shape(stimuli.shape)
        statistics = self._measure_pixels(stimuli)
        if self.image_size is None:
            self._adopt_size((stimuli.shape[-2], stimuli.shape[-1]))
        self.pixel_statistics = statistics
        return self

    def check_shape(self, shape: tuple[int, ...]) -> None:
        image_size_of(shape)
        require_image_size(shape, self.image_size, type(self).__name__)

    def check_range(self, lowest: float, highest: float) -> None:
        if self.is_fitted:
            warn_of_other_range(lowest, highest, *self.pixel_statistics[1:].tolist())

    def _adopt_size(self, size: tuple[int, int]) -> None:
        self.image_size = size

    def _intensities(self, notes: ImageNotes) -> np.ndarray:
        """Pick each image's mean, lowest and highest of the values that set the pixel scale, (n, 3)."""
        return notes.luminance[:, [0, 2, 3]]

    def _measure_pixels(self, stimuli: Stimuli) -> Tensor:
        """Find the mean, the lowest and the highest intensity, (3,)."""
        means, lows, highs = self._intensities(image_notes(stimuli)).astype(np.float64).T
        return self.pixel_statistics.new_tensor([means.mean(), lows.min(), highs.max()])

    def _images(self, images: object) -> Tensor:
        """Convert a batch of images to a tensor, and check its shape."""
        batch = as_tensor(images, "images")
        self.check_shape(batch.shape)
        return batch

    def _pixel_scale(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """Give the luminance that counts as 0, and the difference that counts as 1."""
        if not self.is_fitted:
            return images.new_zeros(()), images.new_ones(())
        return self._scale_of(self.pixel_statistics.to(images))

    @staticmethod
    def _scale_of(statistics: Tensor) -> tuple[Tensor, Tensor]:
        mean, lowest, highest = statistics
        return mean, torch.where(highest > lowest, highest - lowest, 1)
