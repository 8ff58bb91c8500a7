"""Two passes over the voxels: one for their noise, and one for their amplitudes, by levels of that noise."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from brainenc.bold.estimability import BARELY_SEEN
from brainenc.bold.series import Series
from brainenc.core.arrays import CPU, centred_steps, to_numpy
from brainenc.core.memory import budget, cache_budget, chunks
from brainenc.core.progress import bar
from brainenc.solvers.glm.autocorrelation import expected_autocorrelation
from brainenc.solvers.glm.fitted_hrf import FittedHrf
from brainenc.solvers.glm.rank_one_noise import PEAK_LOSS, noise_in_amplitudes, variance_inflation
from brainenc.solvers.glm.separable import FixedHrf, RunDesign, RunSets, WhitenedRun

RHO_STEP = 0.02
LARGEST_RHO = 0.98
FIRST_PASS_STEPS = 5
MAX_STEPS = 100
NEGLIGIBLE_GAIN = 0.01  # of the noise variance; one free parameter gains 1 by chance
VOXELS_A_CHUNK = 2048  # if the HRF is fitted; a chunk's last steps serve only its few slowest voxels
CHEAP_PADDING = 512  # voxels


class Glm:
    """`start` (n_basis,) is the HRF that each fit begins with; with one basis function, it is the HRF."""

    def __init__(self, designs: Sequence[RunDesign], n_stimuli: int, start: Tensor, series: Series) -> None:
        self._designs = designs
        self._nuisances = [design.nuisance for design in designs]
        self._n_stimuli = n_stimuli
        self._start = start
        self._all_runs = list(range(len(designs)))
        self._series = series
        self._plain = self._whitened([0])  # its weights are the design without drift and confounds
        self.n_volumes = sum(len(run) for run in series.runs)
        self._squares = start.new_zeros(len(designs), n_stimuli)  # how much each run shows of each stimulus
        for squares, design in zip(self._squares, designs, strict=True):
            squares[design.stimuli] = (design.columns @ start).square().sum(0)
        self._n_amplitudes = int(self._squares.any(0).sum())
        n_nuisances = sum(design.nuisance.shape[1] for design in designs)
        self.n_free = self.n_volumes - self._n_amplitudes - n_nuisances - len(start) + 1

    def at_start(self) -> list[WhitenedRun]:
        """Prepare the runs under the starting HRF and white noise."""
        designs = (replace(design, columns=design.columns @ self._start[:, None]) for design in self._designs)
        return [WhitenedRun.of(design, [0], self._start) for design in designs]

    def noise(self) -> tuple[Tensor, Tensor]:
        """Estimate the noise's AR(1) coefficient and variance (n_voxels,) from least-squares residuals."""
        solver = self._solver(self._plain, [self._all_runs])
        prototype = self._series.prototype
        n_voxels = self._series.runs[0].shape[1]
        lagged, squares = prototype.new_zeros(2, n_voxels)
        _, each, room = self._bytes(1)
        with bar("noise", total=n_voxels) as progress:
            for voxels in chunks(n_voxels, each, room):
                parts, _ = self._series.detrended(voxels, self._nuisances)
                sides = [run.right_side(part.T[None]) for run, part in zip(self._plain, parts, strict=True)]
                amplitudes, hrf, _ = solver.fit(sides, torch.zeros_like(squares[None, voxels]), FIRST_PASS_STEPS)
                for run, part in zip(self._plain, parts, strict=True):
                    part.addmm_(run.weights[0], run.coefficients(amplitudes[0], hrf[0])[0].T, alpha=-1)
                    lagged[voxels] += (part[1:] * part[:-1]).sum(0)
                    squares[voxels] += part.square_().sum(0)
                progress.update(voxels.stop - voxels.start)
        return self._nearest_rho((lagged / squares).nan_to_num(0)), squares / self.n_free

    def _nearest_rho(self, observed: Tensor) -> Tensor:
        """Find the multiple of `RHO_STEP` that leaves residuals with this autocorrelation; a fit absorbs part of it."""
        designs = []
        columns = []
        first = self._n_stimuli
        for run, design in zip(self.at_start(), self._designs, strict=True):
            designs.append(torch.cat([run.weights[0], design.nuisance], 1))
            columns.append(torch.cat([run.stimuli, first + torch.arange(design.nuisance.shape[1], device=CPU)]))
            first += design.nuisance.shape[1]
        grid = RHO_STEP * centred_steps(2 * round(LARGEST_RHO / RHO_STEP) + 1, self._start)
        expected = expected_autocorrelation(designs, columns, grid).cummax(0).values
        borders = (expected[1:] + expected[:-1]) / 2
        return grid.to(observed)[torch.bucketize(observed, borders.to(observed))]

    def fit(self, rho: Tensor, variance: Tensor, folds: Sequence[list[int]], with_errors: bool) -> dict[str, Tensor]:
        """Fit the GLM, and return each voxel's results by name.

        `folds` lists the runs that are left out together, if any.
        """
        sets = [self._all_runs, *([run for run in self._all_runs if run not in fold] for fold in folds)]
        levels = to_numpy((rho / RHO_STEP).round().long())
        results = {"rho": (rho / RHO_STEP).round() * RHO_STEP}
        noise = variance * (1 - rho.square())
        for_level, each, room = self._bytes(len(sets))
        with bar("amplitudes", total=len(rho)) as progress:
            for batch in _batches_of_levels(levels, for_level, each, room):
                runs = self._whitened([level * RHO_STEP for level in batch])
                solver = self._solver(runs, sets)
                # A level with fewer voxels repeats its last, (n_levels, n_voxels).
                width = max(map(len, batch.values()))
                members = np.stack([np.pad(voxels, (0, width - len(voxels)), "edge") for voxels in batch.values()])
                for columns in chunks(width, len(batch) * each, room):
                    distinct, places = np.unique(members[:, columns], return_index=True)
                    voxels, distinct_voxels, firsts = (
                        torch.from_numpy(values).to(rho.device) for values in (members[:, columns], distinct, places)
                    )
                    for name, values in self._fit_voxels(voxels, runs, solver, noise, folds, with_errors).items():
                        if name not in results:
                            results[name] = values.new_empty(len(rho), *values.shape[2:])
                        results[name][distinct_voxels] = values.flatten(0, 1)[firsts]
                    progress.update(len(distinct))
        return results

    def _fit_voxels(
        self,
        voxels: Tensor,
        runs: Sequence[WhitenedRun],
        solver: FixedHrf | FittedHrf,
        noise: Tensor,
        folds: Sequence[list[int]],
        with_errors: bool,
    ) -> dict[str, Tensor]:
        """Fit voxels (n_levels, n_voxels), given the variance of all voxels' whitened `noise`."""
        parts, broken = self._series.detrended(voxels.flatten(), self._nuisances)
        sides = [run.right_side(part.T.unflatten(0, voxels.shape)) for run, part in zip(runs, parts, strict=True)]
        noise = noise[voxels]
        of_sets, hrfs, converged = solver.fit(sides, NEGLIGIBLE_GAIN * noise, MAX_STEPS)
        amplitudes = of_sets[0]
        hrf = hrfs[0]
        found = {"amplitudes": amplitudes, "hrf": hrf, "converged": converged[0], "broken": broken.view_as(voxels)}
        if with_errors:
            pulls = [run.pull(side, amplitudes, hrf) for run, side in zip(runs, sides, strict=True)]
            found["variance"] = solver.bootstrap_variance(pulls, hrf)
            if len(self._start) > 1:
                inflation, bias = self._errors_of_hrf(runs, sides, pulls, amplitudes, hrf, noise)
                found["variance"] = found["variance"] * inflation[..., None] + (amplitudes * bias[..., None]).square()
        if folds:
            found["left_out_score"] = self._left_out_score(parts, folds, of_sets[1:], hrfs[1:]).view_as(voxels)
        return found

    def _errors_of_hrf(
        self,
        runs: Sequence[WhitenedRun],
        sides: list[Tensor],
        pulls: list[Tensor],
        amplitudes: Tensor,
        hrf: Tensor,
        noise: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Find what fitting the HRF adds, each shaped like `noise`: a factor on the variance, and a relative bias."""
        explained = torch.zeros_like(noise)
        for run, side in zip(runs, sides, strict=True):
            explained += (run.coefficients(amplitudes, hrf) * side.flatten(2)).sum(2)
        # AR(1) leaves slow noise unwhitened, so the responses' band holds more noise than the residuals do.
        shares = (self._squares / self._squares.sum(0).clamp_min(1e-30)).to(noise)
        in_band = torch.maximum(noise, noise_in_amplitudes(runs, pulls, hrf, shares))
        inflation = variance_inflation(explained / in_band, self._n_amplitudes, len(self._start))
        # The HRF widens to take in that excess, which lowers its peak in proportion to the excess's share of the fit.
        excess_share = (self._n_amplitudes * (in_band - noise) / explained).nan_to_num(0, 0)
        return inflation, PEAK_LOSS * excess_share

    def _left_out_score(self, parts: list[Tensor], folds: Sequence[list[int]], fitted: Tensor, hrfs: Tensor) -> Tensor:
        """Score the prediction of left-out runs, from the amplitudes and HRFs that were `fitted` without each fold.

        A stimulus that the other runs hardly show gets their mean amplitude.
        """
        missed, total = parts[0].new_zeros(2, parts[0].shape[1])
        for fold, amplitudes, hrf in zip(folds, fitted.flatten(1, 2), hrfs.flatten(1, 2), strict=True):
            kept = [run for run in self._all_runs if run not in fold]
            seen = (self._squares[kept].sum(0) > BARELY_SEEN * self._squares.amax(0)).to(total)
            amplitudes = torch.where(seen > 0, amplitudes, (amplitudes @ seen / seen.sum())[:, None])
            for place in fold:
                run = self._plain[place]
                coefficients = run.coefficients(amplitudes[None], hrf[None])[0]
                missed += parts[place].addmm(run.weights[0], coefficients.T, alpha=-1).square_().sum(0)
                total += parts[place].square().sum(0)
        return 1 - missed / total

    def _whitened(self, rhos: Sequence[float]) -> list[WhitenedRun]:
        return [WhitenedRun.of(design, rhos, self._series.prototype) for design in self._designs]

    def _solver(self, runs: Sequence[WhitenedRun], sets: RunSets) -> FixedHrf | FittedHrf:
        if len(self._start) == 1:
            return FixedHrf(runs, sets, self._n_stimuli)
        return FittedHrf(runs, sets, self._n_stimuli, self._start)

    def _bytes(self, n_sets: int) -> tuple[int, int, int]:
        """Reckon the bytes for a level and for a voxel, and those that one batch may take."""
        prototype = self._series.prototype
        n_basis = len(self._start)
        widths = [len(design.stimuli) for design in self._designs]
        if n_basis == 1:
            for_level, for_voxel = FixedHrf.sizes(widths, self._n_stimuli)
        else:
            for_level, for_voxel = FittedHrf.sizes(widths, self._n_stimuli, n_basis)
        of_runs = sum(design.columns.numel() + 2 * design.columns[0].numel() ** 2 for design in self._designs)
        level_bytes = (of_runs + n_sets * for_level) * prototype.element_size()
        voxel_bytes = (self.n_volumes + n_basis * sum(widths) + n_sets * for_voxel) * prototype.element_size()
        wanted = max(cache_budget(prototype.device), VOXELS_A_CHUNK * voxel_bytes * (n_basis > 1))
        return level_bytes, voxel_bytes, min(wanted, budget())


def _batches_of_levels(levels: np.ndarray, for_level: int, each: int, room: int) -> Iterator[dict[int, np.ndarray]]:
    """Put levels of about as many voxels together, as far as they fit. Yields each batch's voxels by their level."""
    distinct, counts = np.unique(levels, return_counts=True)
    batch: dict[int, np.ndarray] = {}
    n_voxels = 0
    for place in counts.argsort(kind="stable").tolist():
        n_voxels += counts[place]
        n_padded = (len(batch) + 1) * counts[place]
        fits = n_padded * each <= room and (len(batch) + 1) * for_level <= budget()
        if batch and (not fits or n_padded > 1.25 * n_voxels + CHEAP_PADDING):
            yield batch
            batch = {}
            n_voxels = counts[place]
        batch[int(distinct[place])] = np.flatnonzero(levels == distinct[place])
    yield batch
