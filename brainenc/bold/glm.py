"""Two passes over the voxels: one for their noise, and one for each group with the same AR(1) coefficient."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from brainenc.bold.estimability import BARELY_SEEN
from brainenc.bold.series import Series
from brainenc.core.arrays import CPU, centred_steps
from brainenc.core.memory import budget, cache_budget, chunks
from brainenc.core.progress import bar
from brainenc.solvers.glm.autocorrelation import expected_autocorrelation
from brainenc.solvers.glm.rank_one_noise import PEAK_LOSS, noise_in_amplitudes, variance_inflation
from brainenc.solvers.glm.separable import FittedHrf, FixedHrf, RunDesign, WhitenedRun

RHO_STEP = 0.02
LARGEST_RHO = 0.98
FIRST_PASS_STEPS = 5
MAX_STEPS = 100
VOXELS_A_CHUNK = 256  # or more; a chunk's last steps serve only its few slowest voxels


class Glm:
    """`start` (n_basis,) is the HRF that each fit begins with; with one basis function, it is the HRF."""

    def __init__(self, designs: Sequence[RunDesign], n_stimuli: int, start: Tensor, series: Series) -> None:
        self._designs = designs
        self._nuisances = [design.nuisance for design in designs]
        self._n_stimuli = n_stimuli
        self._start = start
        self._series = series
        self._plain = self._whitened(0)  # its weights are the design without drift and confounds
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
        return [WhitenedRun.of(design, 0, self._start) for design in designs]

    def noise(self) -> tuple[Tensor, Tensor]:
        """Estimate the noise's AR(1) coefficient and variance (n_voxels,) from least-squares residuals."""
        solver = self._solver(self._plain)
        prototype = self._series.prototype
        n_voxels = self._series.runs[0].shape[1]
        lagged, squares = prototype.new_zeros(2, n_voxels)
        with bar("noise", total=n_voxels) as progress:
            for voxels in self._chunks(n_voxels, solver):
                parts, _ = self._series.detrended(voxels, self._nuisances)
                sides = [run.right_side(part) for run, part in zip(self._plain, parts, strict=True)]
                amplitudes, hrf, _ = solver.fit(sides, torch.zeros_like(squares[voxels]), FIRST_PASS_STEPS)
                for run, part in zip(self._plain, parts, strict=True):
                    part.addmm_(run.weights, run.coefficients(amplitudes, hrf).T, alpha=-1)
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
            designs.append(torch.cat([run.weights, design.nuisance], 1))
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
        levels = (rho / RHO_STEP).round().long()
        results = dict[str, Tensor]()
        with bar("amplitudes", total=len(rho)) as progress:
            for level in levels.unique().tolist():
                members = (levels == level).nonzero()[:, 0]
                runs = self._whitened(level * RHO_STEP)
                solver = self._solver(runs)
                others = [self._solver([run for k, run in enumerate(runs) if k not in fold]) for fold in folds]
                for rows in self._chunks(len(members), solver):
                    voxels = members[rows]
                    parts, broken = self._series.detrended(voxels, self._nuisances)
                    sides = [run.right_side(part) for run, part in zip(runs, parts, strict=True)]
                    noise = variance[voxels] * (1 - rho[voxels].square())
                    amplitudes, hrf, converged = solver.fit(sides, noise, MAX_STEPS)
                    found = {"amplitudes": amplitudes, "hrf": hrf, "converged": converged, "broken": broken}
                    found["rho"] = torch.full_like(noise, level * RHO_STEP)
                    if with_errors:
                        inflation, bias = self._errors_of_hrf(runs, sides, amplitudes, hrf, noise)
                        spread = solver.bootstrap_variance(sides, amplitudes, hrf) * inflation[:, None]
                        found["variance"] = spread + (amplitudes * bias[:, None]).square()
                    if folds:
                        found["left_out_score"] = self._left_out_score(parts, sides, noise, folds, others)
                    for name, values in found.items():
                        if name not in results:
                            results[name] = values.new_empty(len(rho), *values.shape[1:])
                        results[name][voxels] = values
                    progress.update(len(voxels))
        return results

    def _errors_of_hrf(
        self, runs: Sequence[WhitenedRun], sides: list[Tensor], amplitudes: Tensor, hrf: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Find what fitting the HRF adds, each (n_voxels,): a factor on the variance, and a relative bias."""
        if len(self._start) == 1:
            return torch.ones_like(noise), torch.zeros_like(noise)
        explained = torch.zeros_like(noise)
        for run, side in zip(runs, sides, strict=True):
            explained += (run.coefficients(amplitudes, hrf) * side.flatten(1)).sum(1)
        # AR(1) leaves slow noise unwhitened, so the responses' band holds more noise than the residuals do.
        shares = (self._squares / self._squares.sum(0).clamp_min(1e-30)).to(noise)
        in_band = torch.maximum(noise, noise_in_amplitudes(runs, sides, amplitudes, hrf, shares))
        inflation = variance_inflation(explained / in_band, self._n_amplitudes, len(self._start))
        # The HRF widens to take in that excess, which lowers its peak in proportion to the excess's share of the fit.
        excess_share = (self._n_amplitudes * (in_band - noise) / explained).nan_to_num(0, 0)
        return inflation, PEAK_LOSS * excess_share

    def _left_out_score(
        self,
        parts: list[Tensor],
        sides: list[Tensor],
        noise: Tensor,
        folds: Sequence[list[int]],
        solvers: Sequence[FixedHrf | FittedHrf],
    ) -> Tensor:
        """Score the prediction of left-out runs.

        A stimulus that the other runs hardly show gets their mean amplitude.
        """
        missed = torch.zeros_like(noise)
        total = torch.zeros_like(noise)
        for fold, solver in zip(folds, solvers, strict=True):
            kept = [k for k in range(len(parts)) if k not in fold]
            amplitudes, hrf, _ = solver.fit([sides[k] for k in kept], noise, MAX_STEPS)
            seen = (self._squares[kept].sum(0) > BARELY_SEEN * self._squares.amax(0)).to(noise)
            amplitudes = torch.where(seen > 0, amplitudes, (amplitudes @ seen / seen.sum())[:, None])
            for k in fold:
                run = self._plain[k]
                residuals = parts[k].addmm(run.weights, run.coefficients(amplitudes, hrf).T, alpha=-1)
                missed += residuals.square_().sum(0)
                total += parts[k].square().sum(0)
        return 1 - missed / total

    def _whitened(self, rho: float) -> list[WhitenedRun]:
        return [WhitenedRun.of(design, rho, self._series.prototype) for design in self._designs]

    def _solver(self, runs: Sequence[WhitenedRun]) -> FixedHrf | FittedHrf:
        if len(self._start) == 1:
            return FixedHrf(runs, self._n_stimuli)
        return FittedHrf(runs, self._n_stimuli, self._start)

    def _chunks(self, n_voxels: int, solver: FixedHrf | FittedHrf) -> list[slice]:
        prototype = self._series.prototype
        each = (self.n_volumes + solver.values_each) * prototype.element_size()
        wanted = max(cache_budget(prototype.device), VOXELS_A_CHUNK * each)
        return chunks(n_voxels, each, min(wanted, budget()))
