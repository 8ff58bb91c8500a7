"""What the heads with one Gaussian receptive field a voxel share."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import (
    as_responses,
    as_tensor,
    cast_like,
    numpy_columns,
    require_finite,
    require_paired,
    to_device,
    to_float64,
)
from brainenc.core.blocks import over_voxels
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import InputError, optional, positive_number, warn_unconverged, whole_number
from brainenc.core.progress import track
from brainenc.data import ApertureHistories, Dataset
from brainenc.data.batches import batches
from brainenc.data.frames import distinct_frames, every_frame, present_frames, stack_frames
from brainenc.data.stimuli import as_stimuli
from brainenc.evaluation import Diagnostic, Fold, ScoredModel
from brainenc.evaluation.fields import diagnose_fields
from brainenc.features.base import FeatureModel, MapGrid
from brainenc.features.layout import FeatureLayout
from brainenc.heads.base import Head
from brainenc.heads.scaling import scale_responses
from brainenc.solvers.fields.cascade import PARAMETERS, Frames
from brainenc.solvers.fields.fit import FieldFits, FieldProblem
from brainenc.solvers.fields.gaussian_pooling import pool_fields
from brainenc.solvers.fields.spot_size import spot_sizes
from brainenc.solvers.sparse.information import aicc, bic

FITTED = (*PARAMETERS, "gain", "baseline", "converged", "at_bound", "n_steps", "coverage", "squared_error", "limits")
FAINT = 0.01  # of the strongest value in the maps
WELL_PREDICTED = 0.3
STRAGGLERS = 0.01  # the share of such voxels that real data leave unconverged; they get no warning


class PlacedHead(Head):
    """A head whose `voxel_statistics` give each voxel a place and a size."""

    in_degrees: Tensor

    def measure_fold(self, fold: Fold) -> dict[str, np.ndarray]:
        return numpy_columns(self.voxel_statistics())

    def diagnose(self, scored: ScoredModel) -> Diagnostic:
        return diagnose_fields(scored, bool(self.in_degrees))


class FieldHead(PlacedHead):
    """A head that fits a cascade's parameters to each voxel. After `fit`, each of these has one value a voxel:

    x, y, sigma: the Gaussian, in degrees if the field of view is known, or else in longer sides of the stimulus.
    c, n, delay, gain, baseline: as fitted, or as fixed.
    converged: whether the fit ended by itself, before `max_steps`.
    at_bound: whether x, y, sigma, n or the delay ended on a limit of its range, and so means little.
    coverage: the share of the receptive field, a Gaussian of width sigma / √n, that the training stimuli reached.

    `cv_score` is the generalised cross-validation estimate, which does not count the choice among the seeds.
    """

    x: Tensor
    y: Tensor
    sigma: Tensor
    c: Tensor
    n: Tensor
    delay: Tensor
    gain: Tensor
    baseline: Tensor
    converged: Tensor
    at_bound: Tensor
    n_steps: Tensor
    coverage: Tensor
    squared_error: Tensor
    limits: Tensor
    stimulated: Tensor
    cell_size: Tensor
    n_samples: Tensor
    spot_size: Tensor

    takes = "maps"
    frame_axes: tuple[str, ...] = ("rows", "columns")

    def __init__(self, problem: FieldProblem, field_of_view: float | None) -> None:
        super().__init__()
        whole_number("n_starts", problem.n_starts)
        whole_number("max_steps", problem.max_steps)
        self.problem = problem
        self._grid: MapGrid | None = None
        self._spot: Tensor | None = None
        self._nuisance: Tensor | None = None
        self.field_of_view = optional(positive_number, "field_of_view", field_of_view)
        self._reserve(*FITTED, "stimulated", "cell_size", "in_degrees", "n_samples", "spot_size")

    def settings(self) -> dict[str, Any]:
        problem = self.problem
        return {"field_of_view": self.field_of_view, "n_starts": problem.n_starts, "max_steps": problem.max_steps}

    @property
    def tr(self) -> float | None:
        """Seconds between volumes, or None for one amplitude a stimulus."""
        return self.problem.cascade.tr

    @property
    def takes_histories(self) -> bool:
        return self.tr is not None

    def histories(self, stream: Any, runs: Any = None) -> Any:
        return stream if self.tr is None else ApertureHistories(stream, self.tr, runs)

    @property
    def size(self) -> Tensor:
        """The standard deviation of the responses to a small spot.

        Behind filters, as in `ContrastEnergy`, it is measured with white spots of 0.25°. For apertures, and for maps
        that came without their feature model, it is sigma / √n.
        """
        return self.spot_size if self.spot_size.numel() else self.sigma / self.n.sqrt()

    def check_dataset(self, dataset: Dataset) -> None:
        if dataset.tr not in (None, self.tr):
            raise InputError(
                f"the data are a time series; use PopulationReceptiveField (head=prf) with tr={dataset.tr}"
            )

    def connect(self, features: nn.Module, shape: tuple[int, ...]) -> None:
        self._grid = FeatureLayout(features, shape).grid
        self._spot = features.spot_features(shape) if isinstance(features, FeatureModel) and self.tr is None else None
        of_features = self._grid and self._grid.field_of_view
        if of_features and self.field_of_view not in (None, of_features):
            raise InputError(f"field_of_view is {of_features:g} in the features and {self.field_of_view:g} in the head")

    def allow_for(self, nuisance: Tensor | None) -> None:
        self._nuisance = nuisance

    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        """Fit all voxels at once.

        Args:
            features: maps (n, n_frames, rows, columns) or (n, rows, columns), or a list of stimuli (n_frames, rows,
                columns) of any lengths.
            responses: (n, n_voxels), in any unit.
            groups: not needed, since the fit chooses nothing by validation.

        Returns:
            This head, fitted.
        """
        maps = as_stimuli(self._stacked(features), "maps")
        targets = as_responses(responses)
        require_paired(maps.shape, targets.shape)
        return self.fit_batches(batches(maps), targets, groups)

    def fit_batches(self, parts: Iterable[tuple[slice, Tensor]], responses: Tensor, groups: Any = None) -> Self:
        checked = (self._checked(batch, rows.start) for rows, batch in parts)
        return self._fit_frames(distinct_frames(checked), responses)

    def forward(self, features: Tensor) -> Tensor:
        """Predict differentiably.

        Args:
            features: maps (n, n_frames, rows, columns), as in training.

        Returns:
            Responses (n, n_voxels), in the unit of the training responses.
        """
        self.require_fitted()
        maps = as_tensor(self._stacked(features), "maps")
        return self._respond(every_frame(self._with_frames(maps)))

    @without_tf32_or_gradients
    def predict(self, features: Any) -> Tensor:
        self.require_fitted()
        parts = batches(as_stimuli(self._stacked(features), "maps"))
        device = self.response_mean.device
        checked = (self._checked(to_device(part, device), rows.start) for rows, part in parts)
        return self._respond(distinct_frames(checked))

    def voxel_statistics(self) -> dict[str, Tensor]:
        n = int(self.n_samples)
        k = self.degrees_of_freedom + self.problem.intercept
        problem = self.problem
        variance = self.response_std.square()
        unexplained = torch.where(variance > 0, self.squared_error / (n * variance), torch.nan)
        free = [name for name in ("c", "n", "delay") if getattr(problem, name) is None]
        columns = super().voxel_statistics() | self._attributes("x", "y", "sigma", "size", *free, "gain")
        if problem.intercept:
            columns["baseline"] = self.baseline
        zscored_error = unexplained * (n - 1)
        return columns | {
            "eccentricity": torch.hypot(self.x, self.y),
            "coverage": self.coverage,
            "converged": self.converged.long(),
            "at_bound": self.at_bound.long(),
            "training_coefficient_of_determination": 1 - unexplained,
            "aicc": aicc(zscored_error, n, k),
            "bic": bic(zscored_error, n, k),
        }

    @staticmethod
    def _stacked(features: Any) -> Any:
        ragged = isinstance(features, list | tuple) and len({getattr(one, "shape", None) for one in features}) > 1
        return stack_frames(features) if ragged else features

    def _with_frames(self, batch: Tensor) -> Tensor:
        """Check a batch, and give it an axis of frames: (n, n_frames, *frame_axes)."""
        n_axes = len(self.frame_axes)
        if batch.ndim == n_axes + 3 and batch.shape[2] == 1:
            return batch[:, :, 0]
        if batch.ndim not in (n_axes + 1, n_axes + 2):
            raise InputError(
                f"{type(self).__name__} takes {self.takes} of shape (n, n_frames, {', '.join(self.frame_axes)}); got "
                f"{tuple(batch.shape)}"
            )
        return batch[:, None] if batch.ndim == n_axes + 1 else batch

    def _checked(self, batch: Tensor, start: int) -> Tensor:
        require_finite(batch, self.takes, start)
        batch = self._with_frames(batch)
        present = present_frames(batch)
        faults = {"has no frame": ~present.any(1)}
        if self.problem.cascade.second_order != "squared":
            is_negative = batch.flatten(2).amin(2) < 0
            faults["holds negative values, where 0 means blank"] = (is_negative & present).any(1)
        for fault, stimuli in faults.items():
            if stimuli.any():
                raise InputError(
                    f"{self.takes}: stimulus {start + int(stimuli.nonzero()[0])} (counting from 0) {fault}"
                )
        return batch

    def _solve(self, frames: Frames, responses: Tensor) -> tuple[FieldFits, Frames, dict[str, Tensor]]:
        """Fit the fields.

        Returns the fits, the float64 maps that they were made on, and any further values for each voxel.
        """
        wide = dataclasses.replace(frames, maps=to_float64(frames.maps))
        return self._fit_voxels(wide, responses), wide, {}

    def _fit_voxels(self, frames: Frames, responses: Tensor, start: Tensor | None = None) -> FieldFits:
        """Run `FieldProblem.solve`, a block of voxels at a time."""

        def fit(voxels: slice) -> dict[str, Tensor]:
            return vars(
                self.problem.solve(frames, responses[:, voxels], None if start is None else start[voxels], track)
            )

        # The starts are further rows of each voxel, so that they enter its block's name.
        named = responses if start is None else torch.cat([responses, start.T.to(responses)])
        given = [part for part in vars(frames).values() if part is not None]
        return FieldFits(**over_voxels(fit, named, [repr(self.problem), *given]))

    @property
    def _n_parameters(self) -> int:
        return self.problem.n_parameters

    @without_tf32_or_gradients
    def _fit_frames(self, frames: Frames, responses: Tensor) -> Self:
        n = len(responses)
        nuisance, self._nuisance = self._nuisance, None  # it belongs to these responses alone
        k = self._n_parameters
        n_fitted = k if nuisance is None else k - self.problem.intercept + nuisance.shape[1]
        maps = frames.maps
        if n < n_fitted + 2:
            raise InputError(
                f"{type(self).__name__} fits {n_fitted} parameters, and needs at least {n_fitted + 2} stimuli; got {n}"
            )
        if not maps.any():
            raise InputError(f"the {self.takes} are zero everywhere, so there is nothing to fit")
        targets = scale_responses(responses, maps.device)
        usable = (targets.std > 0).nonzero()[:, 0]
        measured = to_float64(to_device(responses, maps.device)[:, usable])
        device = measured.device
        frames = Frames(
            maps, frames.index.to(device), frames.present.to(device), None if nuisance is None else nuisance.to(device)
        )
        # Without a usable voxel, a made-up one gives every result its shape.
        fits, wide, found = self._solve(frames, measured if len(usable) else measured.new_ones(n, 1))

        def for_all_voxels(values: Tensor, otherwise: Tensor | float = torch.nan) -> Tensor:
            whole = maps.new_zeros(responses.shape[1]).add_(otherwise)
            return whole.index_copy_(0, usable, cast_like(values[: len(usable)], maps))

        self._set_grid(wide.maps.abs().amax(0) > FAINT * wide.maps.abs().max(), maps)
        units = [self.cell_size.item()] * 3 + [1] * 3
        found |= {name: values * unit for name, values, unit in zip(PARAMETERS, fits.parameters.T, units, strict=True)}
        coverage, exposed = self._exposure(wide.maps, fits.parameters)
        for name, values in (found | {"coverage": coverage, "n_steps": fits.n_steps}).items():
            setattr(self, name, for_all_voxels(values))
        self.response_mean = targets.mean.to(maps)
        zero_or_nan = self.response_mean * 0
        self.response_std = targets.std.to(maps) + zero_or_nan
        self.gain = for_all_voxels(fits.gain, zero_or_nan)
        self.baseline = for_all_voxels(fits.baseline, self.response_mean)
        self.converged = for_all_voxels(fits.converged, 0) > 0
        self.squared_error = for_all_voxels(fits.squared_error, zero_or_nan)
        self.at_bound = for_all_voxels(self.problem.at_bound(wide.maps, fits.parameters), 0) > 0
        # A field that training hardly touched has a huge gain, and the first stimulus to hit it would be far off.
        extremes = torch.stack(to_device(responses, maps.device).aminmax(dim=0)).to(maps)
        self.limits = torch.where(
            for_all_voxels(exposed, 1) > 0, maps.new_tensor([[-torch.inf], [torch.inf]]), extremes
        )
        self.n_samples = frames.index.new_tensor(n).to(maps.device)
        self.degrees_of_freedom = for_all_voxels(torch.full_like(fits.gain, k - self.problem.intercept), zero_or_nan)
        self.noise_variance = self.squared_error / (n - n_fitted)
        self.cv_score = 1 - for_all_voxels(fits.squared_error) * n / (n - k) ** 2 / self.response_std.square()
        self.spot_size = self._measure_size(maps)
        is_well_predicted = self.cv_score > WELL_PREDICTED
        n_open = int((is_well_predicted & ~self.converged).sum())
        if n_open > STRAGGLERS * int(is_well_predicted.sum()):
            warn_unconverged(
                f"the fit of {n_open} well-predicted voxels had not converged; see `converged`, or raise max_steps"
            )
        return self

    def _set_grid(self, stimulated: Tensor, maps: Tensor) -> None:
        grid = self._grid or MapGrid(1 / max(stimulated.shape), None)
        degrees = grid.field_of_view or self.field_of_view
        self.stimulated = stimulated.to(maps.device)
        self.cell_size = maps.new_tensor(grid.cell * (degrees or 1))
        self.in_degrees = self.stimulated.new_tensor(degrees is not None)

    def _exposure(self, maps: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Find each field's coverage, and whether training drove it to more than a faint share of its maximum."""
        x, y, sigma, _, n, _ = parameters.T
        total, coverage = pool_fields(cast_like(self.stimulated, maps), x, y, sigma / n.sqrt())
        weight, strongest = pool_fields(maps.abs().amax(0) / maps.abs().max(), x, y, sigma)
        share = strongest / weight
        exponent = n * (2 if self.problem.cascade.second_order == "squared" else 1)
        return coverage / total.clamp_min(1), share ** exponent.clamp_min(1) > FAINT

    def _measure_size(self, maps: Tensor) -> Tensor:
        """Measure each field's size (n_voxels,) by its responses to spots.

        It is empty if the feature model gave no spot.
        """
        if self._spot is None:
            return maps.new_empty(0)
        parameters = self._parameters_in_cells(maps.device)
        frames = every_frame(self._with_frames(self._spot.to(maps.device)))
        frames = Frames(frames.maps, frames.index.to(parameters.device), frames.present.to(parameters.device))
        spot = to_float64(frames.maps).flatten(0, -3).sum(0)
        cells = spot_sizes(lambda moved: self._shapes(frames, moved)[0], spot, parameters)
        sizes = cast_like(cells, maps) * self.cell_size
        return torch.where(self.sigma.isnan(), torch.nan, sizes)

    def _parameters_in_cells(self, device: torch.device) -> Tensor:
        """Convert the parameters to cells, as float64 (n_voxels, 6).

        Voxels without a fit get ones, and have no gain.
        """
        *lengths, c, n, delay = (to_float64(getattr(self, name).to(device)) for name in PARAMETERS)
        cells = [length / to_float64(self.cell_size).to(length) for length in lengths]
        return torch.stack([*cells, c, n, delay], 1).nan_to_num(1)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        state_dict.setdefault(f"{prefix}spot_size", self.spot_size[:0])  # older files have none
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _respond(self, frames: Frames) -> Tensor:
        if frames.maps.shape[-2:] != self.stimulated.shape:
            raise InputError(
                f"the {self.takes} have {tuple(frames.maps.shape[-2:])} cells, but had {tuple(self.stimulated.shape)} "
                "in training"
            )
        maps = frames.maps
        parameters = self._parameters_in_cells(maps.device)
        place = parameters.device
        shapes = self._shapes(Frames(maps, frames.index.to(place), frames.present.to(place)), parameters)
        # Two steps each: MPS refuses to widen a tensor even on its way to the CPU.
        gain = to_float64(self.gain.to(shapes.device))
        baseline = to_float64(self.baseline.to(shapes.device))
        limits = to_float64(self.limits.to(shapes.device))
        responses = shapes * gain + baseline
        return cast_like(responses.clamp(*limits), maps)

    def _shapes(self, frames: Frames, parameters: Tensor) -> Tensor:
        """Predict responses (n, n_voxels) at a gain of 1."""
        return self.problem.cascade.predict(dataclasses.replace(frames, maps=to_float64(frames.maps)), parameters)
