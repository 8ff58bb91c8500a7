"""Bases for the haemodynamic response (HRF), and the design of a run. Times are seconds."""

import math
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from brainenc.bold.events import Events
from brainenc.core.arrays import as_tensor, float64_array
from brainenc.core.errors import InputError
from brainenc.solvers.fields.haemodynamics import DURATION, PEAK_SHAPE, UNDERSHOOT, UNDERSHOOT_SHAPE
from brainenc.solvers.glm.separable import RunDesign

FOURIER_PERIOD = 16.0
N_HARMONICS = 3
STEP = 0.01
N_SHAPES = 3  # that nearly span the library
STRETCHES = 1.08 ** np.arange(-5, 7)  # peaks from 3.4 to 7.9 s
CANONICAL = 5  # its place among them
# A stretch and a shift in seconds: early or late at the usual width, narrow and late, and wide and early.
SHIFTED = ((1, -1.5), (1, -0.75), (1, 1), (1, 2), (1, 3), (0.78, 1.1), (0.78, 2.4), (1.25, -1.25), (1.45, -1.5))
SHAPES = np.array([*((stretch, 0) for stretch in STRETCHES), *SHIFTED])

Columns = TypeVar("Columns", np.ndarray, Tensor)


@dataclass(frozen=True)
class Basis:
    """Responses to an impulse, (n_basis, n_steps) at every `STEP` from 0, and nothing afterwards."""

    functions: np.ndarray

    @classmethod
    def fourier(cls, n_harmonics: int) -> Self:
        phases = 2 * np.pi * np.arange(1, n_harmonics + 1)[:, None] * _times(FOURIER_PERIOD) / FOURIER_PERIOD
        return cls(np.concatenate([np.full((1, phases.shape[1]), 0.5**0.5), np.cos(phases), np.sin(phases)]))

    @classmethod
    def canonical(cls) -> Self:
        t = _times(DURATION)
        peak = t ** (PEAK_SHAPE - 1) * np.exp(-t) / math.gamma(PEAK_SHAPE)
        undershoot = t ** (UNDERSHOOT_SHAPE - 1) * np.exp(-t) / math.gamma(UNDERSHOOT_SHAPE)
        return cls((peak - UNDERSHOOT * undershoot)[None])

    @classmethod
    def library(cls) -> Self:
        """Make the canonical response at each of the `STRETCHES`, and then its `SHIFTED` versions."""
        canonical = cls.canonical().functions[0]
        times = _times(DURATION * STRETCHES.max())
        lags = [(times - shift) / stretch for stretch, shift in SHAPES]
        return cls(np.stack([np.interp(lag, _times(DURATION), canonical, left=0, right=0) for lag in lags]))

    @classmethod
    def sampled(cls, values: np.ndarray, tr: float) -> Self:
        """Interpolate an HRF linearly between samples at 0, tr, 2 tr, ..."""
        samples = float64_array(as_tensor(values, "hrf"))
        if (
            samples.size < 2
            or samples.size != max(samples.shape)
            or not np.isfinite(samples).all()
            or samples.max() <= 0
        ):
            raise InputError("a given hrf must be a vector of finite samples, one a volume, with a positive peak")
        return cls(np.interp(_times(samples.size * tr), tr * np.arange(samples.size + 1), np.append(samples, 0))[None])

    @property
    def length(self) -> float:
        return (self.functions.shape[1] - 1) * STEP

    def only(self, place: int) -> Self:
        return type(self)(self.functions[place : place + 1])

    def principal_shapes(self) -> Self:
        """Find the few functions whose mixtures come closest to all of the library, and hold the canonical one."""
        canonical = self.functions[min(CANONICAL, len(self.functions) - 1)]
        unit = canonical / np.linalg.norm(canonical)
        _, sizes, further = np.linalg.svd(self.functions - np.outer(self.functions @ unit, unit), full_matrices=False)
        return type(self)(np.vstack([unit, further[sizes > 1e-6][: N_SHAPES - 1]]))

    def nearest_to(self, other: "Basis") -> np.ndarray:
        """Fit the coefficients (n_basis,) that come closest to another basis's first function."""
        target = other.responses(_times(self.length), np.zeros(1))[:, 0]
        return np.linalg.lstsq(self.functions.T, target, rcond=None)[0]

    def responses(self, lags: np.ndarray, durations: np.ndarray) -> np.ndarray:
        """Evaluate the basis (n, n_basis) at `lags` (n,) after the onsets of events that last `durations` (n,)."""
        lags = lags.round(6)
        times = _times(self.length)
        columns = []
        for function in self.functions:
            area = np.concatenate([[0], np.cumsum(function[1:] + function[:-1]) * STEP / 2])
            lasting = np.interp(lags, times, area) - np.interp(lags - durations, times, area)
            impulse = np.interp(lags, times, function) * ((lags >= 0) & (lags < self.length))
            columns.append(np.where(durations > 0, lasting, impulse))
        return np.stack(columns, 1)


def run_design(
    events: Events, numbers: dict[str, int], times: np.ndarray, basis: Basis, nuisance: np.ndarray
) -> RunDesign:
    """Build a run's design matrix. `numbers` numbers the stimuli of all runs; `times` (n_volumes,) are the volumes'."""
    stimuli, column_of = np.unique([numbers[name] for name in events.stimuli], return_inverse=True)
    lags = times[:, None] - events.onsets
    volume, event = np.nonzero((lags > -STEP) & (lags < basis.length + events.durations))
    columns = np.zeros((len(times), len(stimuli), len(basis.functions)))
    np.add.at(columns, (volume, column_of[event]), basis.responses(lags[volume, event], events.durations[event]))
    return RunDesign(*map(torch.from_numpy, (stimuli, columns, nuisance)))


def nuisance_basis(times: np.ndarray, degree: int, confounds: np.ndarray | None) -> np.ndarray:
    """Build orthonormal columns that span a polynomial drift and the confounds, however redundant those are."""
    columns = np.polynomial.legendre.legvander(np.interp(times, times[[0, -1]], (-1, 1)), degree)
    if confounds is not None:
        varying = confounds[:, np.ptp(confounds, axis=0) > 0]
        columns = np.concatenate([columns, (varying - varying.mean(0)) / varying.std(0)], 1)
    return orthonormal(columns)


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Find an orthonormal basis of the columns' span. They must be of like sizes, or zeros."""
    left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, sizes > 1e-7 * sizes[0]]


def censored(nuisance: Columns) -> Columns:
    """Mark the censored volumes (n_volumes,): those that an orthonormal basis (n_volumes, p) fits exactly."""
    return (nuisance**2).sum(1) > 1 - 1e-6


def _times(length: float) -> np.ndarray:
    return np.arange(round(length / STEP) + 1) * STEP
