"""Gaussian and compressive population receptive fields."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import Labels, as_responses, require_paired, to_float64, to_numpy
from brainenc.core.blocks import on_first_process
from brainenc.core.errors import InputError, flag, number_between, optional, warn
from brainenc.data.batches import batches
from brainenc.data.frames import distinct_frames
from brainenc.data.stimuli import as_stimuli
from brainenc.data.time_series import checked_tr, lagged_rows
from brainenc.heads.fields import FieldHead
from brainenc.heads.hrf_options import checked_hrf
from brainenc.solvers.fields.cascade import Cascade, Frames
from brainenc.solvers.fields.fit import FieldFits, FieldProblem
from brainenc.solvers.fields.haemodynamics import Haemodynamics
from brainenc.solvers.fields.hrf_width import best_stretch, stretched

BACKGROUND_SHARE = 0.4


class PopulationReceptiveField(FieldHead):
    """gain · (Σwa)^n + baseline, for apertures a and a Gaussian w at x, y of width sigma. Its `size` is sigma / √n.

    With `tr`, the responses are a time series, and the model passes through a haemodynamic response. The apertures are
    then (n_volumes, rows, columns), or `brainenc.data.ApertureHistories`. See `FieldHead` for what `fit` finds.

    Args:
        compressive: whether to fit n. Otherwise it is 1.
        tr: seconds between volumes; None for one amplitude a stimulus.
        delay: seconds by which the response is shifted; by default fitted for each voxel, within ±4.
        intercept: whether to fit a baseline; by default only for time series.
        field_of_view, n_starts, max_steps: as for `SecondOrderContrast`.
        hrf: "fitted" is the canonical response at a width that all voxels share, fitted unless `delay` is given;
            "canonical" keeps its width. Or give an impulse response with one sample a volume, as an array or a file; or
            a folder of `brainenc betas`, whose best voxels' mean HRF is taken.

    After a fit to a time series, `hrf_stretch` holds that width, as a factor on the canonical one.

    Example:
        >>> apertures = rng.random((60, 8, 8)).round()
        >>> head = PopulationReceptiveField(field_of_view=8).fit(apertures, apertures[:, 2:5, 4:7].sum((1, 2)))
        >>> round(head.x.item(), 1), round(head.y.item(), 1)
        (1.5, 0.5)
    """

    _later_buffers = ("hrf_stretch", "reference_time")

    hrf_stretch: Tensor
    reference_time: Tensor

    def __init__(
        self,
        *,
        compressive: bool = False,
        tr: float | None = None,
        delay: float | None = None,
        intercept: bool | None = None,
        field_of_view: float | None = None,
        n_starts: int = FieldProblem.n_starts,
        max_steps: int = FieldProblem.max_steps,
        hrf: Any = "fitted",
    ) -> None:
        if tr is None and delay is not None:
            raise InputError("a delay needs a time series; give tr too")
        problem = FieldProblem(
            Cascade("none", None if tr is None else checked_tr(tr)),
            c=0.0,
            n=None if flag("compressive", compressive) else 1.0,
            delay=0.0 if tr is None else optional(number_between, "delay", delay, -5, 10),
            intercept=tr is not None if intercept is None else flag("intercept", intercept),
            n_starts=n_starts,
            max_steps=max_steps,
        )
        super().__init__(problem, field_of_view)
        self.hrf = checked_hrf(hrf, self.tr)
        self._noted_time: float | None = None
        self._reserve("hrf_stretch", "reference_time")

    def methods_text(self, voxel: str) -> str:
        compressive = " with compressive spatial summation [@kay2013css]" * (self.problem.n is None)
        convolved = ", convolved with a haemodynamic response" * (self.tr is not None)
        return (
            f"Each {voxel} was fitted with a Gaussian population receptive field "
            f"[@dumoulin2008]{compressive}{convolved}, by nonlinear least squares."
        )

    def settings(self) -> dict[str, Any]:
        problem = self.problem
        of_problem = {
            "compressive": problem.n is None,
            "tr": self.tr,
            "delay": self.tr and problem.delay,
            "intercept": problem.intercept,
        }
        return super().settings() | of_problem | {"hrf": self.hrf}

    def note_reference_time(self, seconds: float | None) -> None:
        self._noted_time = seconds

    def check_stimuli(self, shape: tuple[int, ...]) -> None:
        if self.tr is not None and (len(shape) < 4 or shape[1] < 4):
            raise InputError(
                "with tr, each stimulus must hold the apertures before its volume too; set data.tr, or wrap them in "
                "brainenc.data.ApertureHistories"
            )

    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        """Fit all voxels at once.

        Args:
            features: apertures (n, rows, columns), which are 0 where the screen is blank, or their histories.
            responses: (n, n_voxels), in any unit.
            groups: (n,) the runs of a plain time series.

        Returns:
            This head, fitted.
        """
        if self.tr is None:
            return super().fit(features, responses, groups)
        apertures = as_stimuli(features, "apertures")
        targets = as_responses(responses)
        require_paired(apertures.shape, targets.shape)
        frames = distinct_frames(self._checked(batch, rows.start) for rows, batch in batches(apertures))
        return self._fit_frames(self._with_history(frames, groups), targets)

    def _fit_frames(self, frames: Frames, responses: Tensor) -> Self:
        _warn_of_background(frames.maps)
        return super()._fit_frames(frames, responses)

    def _solve(self, frames: Frames, responses: Tensor) -> tuple[FieldFits, Frames, dict[str, Tensor]]:
        if self.tr is None:
            return super()._solve(frames, responses)
        noted, self._noted_time = self._noted_time, None  # it belongs to these responses alone
        self.reference_time = frames.maps.new_tensor([self.tr / 2 if noted is None else noted])
        self.hrf_stretch = torch.ones_like(self.reference_time)
        self.problem = replace(self.problem, cascade=self._cascade())
        fits, wide, found = super()._solve(frames, responses)
        if self.hrf == "fitted" and self.problem.delay is None:
            stretch = on_first_process(lambda: best_stretch(self.problem, wide, responses, fits))
            if stretch != 1:
                self.hrf_stretch.fill_(stretch)
                self.problem = stretched(self.problem, float(self.hrf_stretch))
                fits = self._fit_voxels(wide, responses, fits.parameters)
        return fits, wide, found

    def _cascade(self) -> Cascade:
        """Build the cascade with the fitted HRF. Earlier files and amplitudes have none."""
        if not self.hrf_stretch.numel():
            return self.problem.cascade
        samples = () if isinstance(self.hrf, str) else tuple(self.hrf["samples"])
        return Cascade("none", self.tr, Haemodynamics(float(self.hrf_stretch), samples, float(self.reference_time)))

    def _shapes(self, frames: Frames, parameters: Tensor) -> Tensor:
        return self._cascade().predict(replace(frames, maps=to_float64(frames.maps)), parameters)

    def voxel_statistics(self) -> dict[str, Tensor]:
        is_fitted = self.hrf == "fitted" and self.problem.delay is None and self.hrf_stretch.numel()
        return super().voxel_statistics() | ({"hrf_stretch": self.hrf_stretch + 0 * self.delay} if is_fitted else {})

    def _respond(self, frames: Frames) -> Tensor:
        return super()._respond(self._with_history(frames))

    def _with_history(self, frames: Frames, runs: Labels | None = None) -> Frames:
        if self.tr is None or frames.index.shape[1] > 1:
            return frames
        rows, is_shown = lagged_rows(len(frames.index), self.tr, runs)
        device = frames.index.device
        index = frames.index[:, 0][torch.from_numpy(rows).to(device)]
        return Frames(frames.maps, index, torch.from_numpy(is_shown).to(device))


def _warn_of_background(apertures: Tensor) -> None:
    """Warn if the most common value of apertures (n_maps, rows, columns) is not 0. Most of a screen is blank."""
    sample = to_numpy(apertures[:: max(1, len(apertures) // 200)])
    values, counts = np.unique(sample, return_counts=True)
    common = values[counts.argmax()]
    share = counts.max() / sample.size
    if len(values) > 1 and common != 0 and share > BACKGROUND_SHARE and counts.max() > 2 * counts[values == 0].sum():
        warn(
            f"{share:.0%} of the apertures' pixels are {common:g}, which counts as stimulation; if that is the "
            "background, make it 0 and the stimulus 1, or with data=retinotopy set data.background"
        )
