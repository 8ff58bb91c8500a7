"""A regressor for each stimulus: under one HRF, under each voxel's best from a library, or as in Vu et al. (2011)."""

from dataclasses import replace

import numpy as np
import torch

from brainenc.bold.design import CANONICAL, Basis, run_design
from brainenc.bold.estimability import examine, warn_of_absorbed_mean, whole_squares
from brainenc.bold.found import Amplitudes, Wanted
from brainenc.bold.glm import Glm
from brainenc.bold.runs import Runs
from brainenc.bold.trial_design import TrialDesign
from brainenc.bold.trial_glm import TrialGlm
from brainenc.core.arrays import to_numpy
from brainenc.core.errors import InputError, without_warnings
from brainenc.solvers.glm.separable import FixedHrf

OF_VOXELS = ("amplitudes", "standard_errors", "hrf", "rho", "left_out_score", "converged")


def least_squares(given: Runs, basis: Basis, wanted: Wanted) -> Amplitudes:
    """Fit amplitudes, and if the `basis` has several functions, each voxel's mixture of them as its HRF."""
    glm, start, is_determined = _prepared(given, basis)
    names = given.names
    presentations = given.presentations
    is_repeated = ((presentations > 0).sum(1) > 1) & is_determined
    rho, variance = glm.noise()
    fitted = glm.fit(rho * (not wanted.is_white), variance, wanted.folds, wanted.standard_errors and is_repeated.any())
    found = {name: to_numpy(values) for name, values in fitted.items()}
    broken = found["broken"]
    given.warn_of_broken(broken)

    times, responses = given.typical_responses(basis)
    curves = (responses @ found["hrf"].T).astype(found["hrf"].dtype)
    curves *= (signs := np.where((responses @ start) @ curves < 0, -1, 1).astype(curves.dtype))
    peaks = np.where(broken, np.nan, curves.max(0))
    is_flat = ~found["amplitudes"].any(1)
    errors = np.full((len(names), len(peaks)), np.nan, peaks.dtype) if wanted.standard_errors else None
    if errors is not None and "variance" in found:
        correction = to_numpy(FixedHrf(glm.at_start(), [range(len(given.events))], len(names)).bootstrap_correction())
        errors[is_repeated] = np.sqrt(found["variance"].T[is_repeated] * correction[is_repeated, None]) * np.abs(peaks)
    return Amplitudes(
        stimuli=names,
        amplitudes=np.where(is_determined[:, None], found["amplitudes"].T * (signs * peaks), np.nan),
        standard_errors=errors,
        unit=given.unit,
        hrf=curves / np.where(is_flat, np.nan, peaks),
        hrf_times=times,
        rho=np.where(is_flat, np.nan, found["rho"]),
        left_out_score=found.get("left_out_score"),
        converged=found["converged"] & ~broken,
        presentations=presentations,
    )


def least_squares_with_library(given: Runs, wanted: Wanted) -> Amplitudes:
    """Give each voxel the HRF that its single trials would take, and fit the voxels of each HRF together."""
    library = Basis.library()
    found = least_squares(given, library.only(CANONICAL), wanted)
    with without_warnings():  # they would be those of the canonical HRF again, or of single trials
        try:
            glm = TrialGlm(TrialDesign.of(given, library, CANONICAL, is_penalised=True), given.series)
        except InputError:  # no trial stands alone
            return found
        levels = glm.everywhere if wanted.is_white else glm.noise_levels(CANONICAL)
        best = to_numpy(glm.hrfs(levels, is_pooled=True))
        for place in np.setdiff1d(best, CANONICAL):
            voxels = np.flatnonzero(best == place)
            series = given.series.of_voxels(torch.from_numpy(voxels))
            refitted = least_squares(replace(given, series=series), library.only(place), wanted)
            for name in OF_VOXELS:
                if getattr(found, name) is not None:
                    getattr(found, name)[..., voxels] = getattr(refitted, name)
    return found


def _prepared(given: Runs, basis: Basis) -> tuple[Glm, np.ndarray, np.ndarray]:
    """Check the design. Returns its GLM, the HRF's starting coefficients, and which amplitudes it determines."""
    names = given.names
    numbers = {name: number for number, name in enumerate(names)}
    start = np.ones(1) if len(basis.functions) == 1 else basis.nearest_to(Basis.canonical())
    designs = [
        run_design(of_run, numbers, volumes, basis, nuisance)
        for of_run, volumes, nuisance in zip(given.events, given.times, given.nuisances, strict=True)
    ]
    n_volumes = sum(map(len, given.times))
    if n_volumes < len(names) + sum(nuisance.shape[1] for nuisance in given.nuisances) + len(start):
        raise InputError(f"{n_volumes} volumes are too few for {len(names)} stimuli, drift and confounds")
    estimable = examine(designs, start, whole_squares(given.events, numbers, basis, start, given.tr), names)
    warn_of_absorbed_mean([(design.columns.numpy() @ start).sum(1) for design in designs], given, given.nuisances)
    return Glm(estimable.designs, len(names), torch.from_numpy(start), given.series), start, estimable.is_determined
