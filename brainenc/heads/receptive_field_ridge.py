"""The feature-weighted receptive field (St-Yves and Naselaris 2018), solved in closed form."""

import dataclasses
import math
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import centred_steps
from brainenc.core.blocks import Columns, over_voxels
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import InputError, one_of, optional, positive_number, positive_numbers, warn, whole_number
from brainenc.core.memory import chunks, items_that_fit
from brainenc.core.progress import track
from brainenc.features.layout import FeatureLayout
from brainenc.heads.fields import PlacedHead
from brainenc.heads.penalties import fold_rows, penalty_list, resolve_cv, warn_at_grid_edge
from brainenc.heads.scaling import divisors, scale_features, scale_responses
from brainenc.heads.vectors import LinearHead, as_buffer, training_arrays
from brainenc.solvers.map_stack import MapStack
from brainenc.solvers.ridge.map_pooling import spread
from brainenc.solvers.ridge.pooled import FieldSearch

CRITERIA = ("auto", "evidence", "kfold")
MOST_CENTRES = 26
LARGEST_SIZE = 0.4  # of the longer side
SIZE_STEP = 1.32


class ReceptiveFieldRidge(LinearHead, PlacedHead):
    """Ridge on each feature map's mean under one Gaussian field a voxel, chosen from a grid of candidates.

    In an `EncodingModel`, the feature model says where its outputs lie. On its own, the head takes maps
    (n, channels, height, width) that fill the image. Lengths are degrees if the field of view is known, and otherwise
    fractions of the image's longer side; x grows rightward and y upward from the centre.

    Args:
        alphas: the penalties to choose from, or one fixed penalty. By default 15, in proportion to a field's variance.
        n_centres: candidate centres along the longer side. By default two for a cell of the finest map, up to 26.
        sizes: candidate standard deviations. By default steps of a third, from half a cell up to 0.4 of the side.
        field_of_view: degrees across the longer side, if the feature model does not know them.
        cv: how the penalty is chosen. "evidence" is the marginal likelihood, which also chooses the field; `cv_score`
            is then GCV on that field, and ignores what the choice gained. "kfold" repeats the whole search in each
            fold. "auto" is "kfold" if any samples share a group, and "evidence" otherwise.
        n_folds: for "kfold". Folds are consecutive blocks of groups.
        scaling: "zscore", "capped" or "none", as for `Ridge`, but of each field's pooled channels. With any of them,
            predictions do not extrapolate far along features that were nearly constant in training.

    After `fit`: `x`, `y`, `size`, `penalties`, `channel_weights` (n_channels, n_voxels), `weights` and `intercept`.
    """

    fields: Tensor
    channel_weights: Tensor
    penalties: Tensor
    side: Tensor

    def __init__(
        self,
        alphas: Any = None,
        *,
        n_centres: int | None = None,
        sizes: Any = None,
        field_of_view: float | None = None,
        cv: str = "auto",
        n_folds: int = 5,
        scaling: str = "zscore",
    ) -> None:
        super().__init__()
        self.alphas = penalty_list("alphas", alphas)
        self.n_centres = optional(whole_number, "n_centres", n_centres)
        self.sizes = None if sizes is None else sorted(set(positive_numbers("sizes", sizes)))
        self.field_of_view = optional(positive_number, "field_of_view", field_of_view)
        self.cv = one_of("cv", cv, CRITERIA)
        self.n_folds = whole_number("n_folds", n_folds, minimum=2)
        self._use_scaling(scaling)
        self._reserve("fields", "channel_weights", "penalties", "side", "in_degrees")
        self._stacks: list[MapStack] = []
        self._connected: tuple[list[MapStack], float | None] | None = None

    def methods_text(self, voxel: str) -> str:
        return (
            f"Each {voxel} was fitted by a feature-weighted receptive field [@styves2018]: ridge regression on the "
            "feature maps under a Gaussian, which was chosen from a grid by marginal likelihood on the training set."
        )

    def settings(self) -> dict[str, Any]:
        settings = self._attributes("alphas", "n_centres", "sizes", "field_of_view", "cv", "n_folds", "scaling")
        return settings | self.fitted_form()

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        head = cls(**{key: value for key, value in settings.items() if key != "maps"})
        head.take_form(settings)
        return head

    def fitted_form(self) -> dict[str, Any]:
        return {"maps": [dataclasses.asdict(stack) for stack in self._stacks]}

    def take_form(self, form: dict[str, Any]) -> None:
        self._stacks = [MapStack(**stack) for stack in form["maps"]]

    @property
    def has_given_lengths(self) -> bool:
        return self.sizes is not None and max(self.sizes) <= 1

    def connect(self, features: nn.Module, shape: tuple[int, ...]) -> None:
        known = {degrees for part in features.modules() if (degrees := getattr(part, "field_of_view", None))}
        if len(given := known | ({self.field_of_view} if self.field_of_view else set())) > 1:
            raise InputError(f"the features and the head disagree on field_of_view: {sorted(given)}; give one value")
        self._connected = FeatureLayout(features, shape).stacks, next(iter(known), None)

    @without_tf32_or_gradients
    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        x, y = training_arrays(features, responses)
        stacks, degrees = self._layout(tuple(np.shape(features)))
        by_folds = resolve_cv(self.cv, "evidence", groups, len(x)) == "kfold"
        folds = fold_rows(groups, len(x), self.n_folds, x.device) if by_folds else []
        inputs = scale_features(x, "none")
        targets = scale_responses(y, x.device)
        search = self._search(stacks, degrees or 1, x)

        def fit(voxels: slice) -> Columns:
            standard = targets[:, voxels].to(x)
            fits = search.fit(inputs.values, standard)
            errors = search.fold_errors(inputs.values, standard, folds) if by_folds else fits.loss
            least, best = errors.min(1)
            chosen = torch.arange(len(best), device=best.device), best
            at_best = {name: getattr(fits, name)[chosen] for name in ("weights", "alphas", "degrees", "squares")}
            return at_best | {"fields": fits.fields.T, "least": least, "at_edge": best == fits.loss.shape[1] - 1}

        recipe = [self.alphas, self.scaling, repr(stacks), search.x, search.y, search.sizes, x, *folds]
        found = over_voxels(fit, y, recipe, items_that_fit(x[0].nbytes / 2))  # each block decomposes every field anew
        residual_degrees = (len(x) - 1 - found["degrees"]).clamp_min(1)
        noise = found["squares"] / residual_degrees
        cv_error = found["least"] if by_folds else noise * len(x) / residual_degrees
        self._note_statistics(targets, x, found["degrees"], noise, cv_error)
        self._note_scaling([inputs], y, with_limits=True)
        self._stacks = stacks
        self.fields = found["fields"].T.contiguous()
        self.penalties = self._where_fitted(found["alphas"])
        self.channel_weights = (found["weights"].T * as_buffer(targets.std, x)).contiguous()
        self.side = x.new_tensor(degrees or 1)
        self.in_degrees = torch.tensor(degrees is not None, device=x.device)
        warn_at_grid_edge(self.alphas, self.cv_score, found["at_edge"])
        return self

    @property
    def x(self) -> Tensor:
        """(n_voxels,) the centres, rightward."""
        return self._length(0)

    @property
    def y(self) -> Tensor:
        """(n_voxels,) the centres, upward."""
        return self._length(1)

    @property
    def size(self) -> Tensor:
        """The pooling Gaussian's standard deviation. The features' own extent comes on top of it."""
        return self._length(2)

    @property
    def weights(self) -> Tensor:
        """(n_features, n_voxels), as `Ridge.weights`. Multiplied out on each access."""
        self.require_fitted()
        return spread(self._stacks, self.channel_weights, self.fields)

    def voxel_statistics(self) -> dict[str, Tensor]:
        place = {"x": self.x, "y": self.y, "eccentricity": self.x.hypot(self.y), "size": self.size}
        largest = LARGEST_SIZE * self.side if self.sizes is None else self.sizes[-1]
        at_bound = (self.size >= largest * (1 - 1e-5)) & (self.sizes is None or len(self.sizes) > 1)
        return super().voxel_statistics() | {"penalty": self.penalties} | place | {"at_bound": at_bound.long()}

    def _length(self, row: int) -> Tensor:
        self.require_fitted()
        return self._where_fitted(self.fields[row] * self.side)

    def _linear(self, x: Tensor) -> Tensor:
        weights = self.channel_weights.to(x)
        fields = self.fields.to(x)
        parts = chunks(self.n_voxels, 4 * x.shape[1] * x.element_size())
        return torch.cat([x @ spread(self._stacks, weights[:, voxels], fields[:, voxels]) for voxels in parts], 1)

    def _layout(self, shape: tuple[int, ...]) -> tuple[list[MapStack], float | None]:
        """Find the maps in features of this shape, and the field of view."""
        stacks, degrees = self._connected or (self._stacks if len(shape) <= 2 else [], None)
        if sum(stack.width for stack in stacks) != math.prod(shape[1:]):
            stacks = [MapStack.filling(shape[1:])]
            degrees = None
        if all(stack.rows * stack.columns == 1 for stack in stacks):
            raise InputError(
                f"ReceptiveFieldRidge needs features that lie on maps, but those of shape {shape} have no places; give "
                "maps (n, channels, height, width), or a feature model that makes them, or use Ridge"
            )
        is_square_first = stacks[0].channels == stacks[0].rows != stacks[0].columns
        if len(stacks) == 1 and is_square_first and stacks[0].rows > 4:
            warn(
                f"the maps are taken as {stacks[0].channels} channels of {stacks[0].rows} x {stacks[0].columns}; if "
                "their channels come last, move those before height and width"
            )
        return stacks, degrees or self.field_of_view

    def _search(self, stacks: list[MapStack], side: float, features: Tensor) -> FieldSearch:
        finest = max(stacks, key=lambda stack: stack.rows * stack.columns)
        longer = max(finest.rows, finest.columns)
        n_centres = self.n_centres or min(MOST_CENTRES, 2 * longer - 1)
        step = (longer - 1) * finest.cell / max(n_centres - 1, 1)

        def centres(cells: int, middle: float) -> Tensor:
            count = 1 + round((n_centres - 1) * (cells - 1) / (longer - 1))
            return middle + step * centred_steps(count, features)

        smallest = min(max(finest.cell, step) / 2, LARGEST_SIZE)
        n_sizes = 1 + math.ceil(math.log(LARGEST_SIZE / smallest) / math.log(SIZE_STEP))
        sizes = np.geomspace(smallest, LARGEST_SIZE, n_sizes) if self.sizes is None else np.divide(self.sizes, side)
        alphas = None if self.alphas is None else features.new_tensor(sorted(set(self.alphas), reverse=True))
        x = centres(finest.columns, finest.x)
        y = centres(finest.rows, finest.y)
        scaling = partial(divisors, method=self.scaling)
        return FieldSearch(stacks, x, y, features.new_tensor(sizes), alphas, scaling, track)
