"""Three passes over the voxels: for their noise, for their HRF, and for their penalty and amplitudes."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from brainenc.bold.design import STRETCHES
from brainenc.bold.hrf_choice import choose_hrfs
from brainenc.bold.series import Series
from brainenc.bold.trial_design import TrialDesign
from brainenc.core.arrays import cast_like, to_numpy
from brainenc.core.memory import cache_chunks
from brainenc.core.progress import bar
from brainenc.solvers.glm.single_trials import Detrended, TrialRidge
from brainenc.solvers.glm.trial_pairs import TrialPairs

RHOS = (0.0, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9)
PENALTIES = (0.001, 0.01, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0, 3.0, 30.0)  # of the design's mean eigenvalue
FEWEST_PAIRS = 50
RULED_OUT = 9  # by so much less squared t
CLEAR_RESPONSE = 25  # squared t; a weaker one cannot tell a late HRF from a wide one


class TrialGlm:
    """A voxel's HRF is its place in the design's library, and its level is the place of its coefficient in `RHOS`."""

    def __init__(self, design: TrialDesign, series: Series) -> None:
        self._design = design
        self._series = series
        self._is_determined = torch.from_numpy(design.is_determined)
        self._penalties = torch.from_numpy(np.array(PENALTIES))
        self._runs = torch.from_numpy(design.runs).to(series.prototype.device)
        stimuli = torch.from_numpy(np.unique(design.stimuli, return_inverse=True)[1])
        runs = torch.from_numpy(design.runs)
        precision = torch.from_numpy(design.precision / max(design.precision.max(), 1e-300))
        self._pairs = TrialPairs(stimuli, runs, precision, series.prototype)
        self._all_pairs = TrialPairs(stimuli, runs, self._is_determined, series.prototype)
        self.everywhere = self._runs.new_zeros(series.runs[0].shape[1])

    def noise_levels(self, hrf: int) -> Tensor:
        """Choose each voxel's AR(1) level by restricted likelihood.

        A penalty tells the trials' variation from slow noise.
        """
        ridges = [self._ridge(hrf, level) for level in range(len(RHOS))]

        def deviances(series: Detrended, ridges: Sequence[TrialRidge]) -> Tensor:
            return torch.stack([ridge.deviance(*ridge.project(series)).amin(0) for ridge in ridges])

        return self._errors("noise", self.everywhere, lambda _: ridges, deviances).argmin(0)

    def hrfs(self, levels: Tensor, is_pooled: bool) -> Tensor:
        """Choose the HRFs (n_voxels,) that best predict left-out volumes. Which stimulus a trial shows plays no part.

        Free trials can absorb slow noise, and best with a wide HRF. Their mean response cannot, so it rules HRFs out.
        If the choice `is_pooled`, weak voxels lean towards the HRFs of the clear ones.
        """

        def library(level: int) -> list[TrialRidge]:
            return [self._ridge(hrf, level) for hrf in range(len(self._design.columns[0]))]

        def judged(series: Detrended, ridges: Sequence[TrialRidge]) -> Tensor:
            """Compute each HRF's deviance, and in a last row the squared t of the mean response under the best."""
            errors = series.squares.new_full((len(ridges), len(series.squares)), torch.inf)
            evidence = torch.zeros_like(errors)
            voxels: Tensor | slice = slice(None)
            for number, ridge in enumerate(ridges):
                if number == len(STRETCHES):  # the shifted ones follow
                    voxels = (evidence.amax(0) > CLEAR_RESPONSE).nonzero()[:, 0]
                    series = series.of_voxels(voxels)
                z, unexplained = ridge.project(series)
                errors[number, voxels] = ridge.left_out_error(z, unexplained).amin(0)
                evidence[number, voxels] = ridge.evidence_of_mean(z, unexplained)
            deviances = ridges[0].n_free * errors.clamp_min(1e-30).log()
            strongest = evidence.amax(0, keepdim=True)
            return torch.cat([deviances.masked_fill_(evidence < strongest - RULED_OUT, torch.inf), strongest])

        rows = to_numpy(self._errors("HRFs", levels, library, judged))
        places = choose_hrfs(rows[:-1], rows[-1] > CLEAR_RESPONSE) if is_pooled else rows[:-1].argmin(0)
        return torch.from_numpy(places).to(levels.device)

    def fit(self, hrfs: Tensor, levels: Tensor, is_penalised: bool) -> dict[str, Tensor]:
        """Fit the trials' amplitudes. Returns results by name, with the voxels on their last axis."""
        prototype = self._series.prototype
        results = {
            "amplitudes": prototype.new_empty(len(self._runs), len(hrfs)),
            "penalty": prototype.new_zeros(len(hrfs)),
            "variance_of_mean": prototype.new_zeros(len(hrfs)),
            "reliability": prototype.new_empty(len(hrfs)),
            "broken": torch.empty_like(hrfs, dtype=torch.bool),
            "flat": torch.empty_like(hrfs, dtype=torch.bool),
        }
        groups = hrfs * len(RHOS) + levels
        with bar("trials", total=len(groups)) as progress:
            for group in groups.unique().tolist():
                ridge = self._ridge(*divmod(group, len(RHOS)))
                for voxels, series, is_broken in self._read(groups == group):
                    z, unexplained = ridge.project(series)
                    amplitudes = ridge.least_squares(z)
                    if is_penalised:
                        amplitudes, numbers = self._penalised(ridge, z, unexplained, amplitudes)
                        results["penalty"][voxels] = cast_like(self._penalties, z)[numbers]
                        results["variance_of_mean"][voxels] = ridge.variance_of_mean(z, numbers)
                    results["amplitudes"][:, voxels] = amplitudes
                    results["reliability"][voxels] = self._all_pairs.correlation(amplitudes)
                    results["broken"][voxels] = is_broken
                    results["flat"][voxels] = series.squares == 0
                    progress.update(len(voxels))
        return results

    def _penalised(self, ridge: TrialRidge, z: Tensor, unexplained: Tensor, plain: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the amplitudes, and the place of each voxel's median penalty.

        A run's penalty is the one under which the other runs' trials best predict their repeats' `plain` amplitudes.
        Were the run's own repeats to count, the choice would make them agree, and so raise the noise ceiling.
        """
        candidates = torch.stack([ridge.amplitudes(z, mean, number) for number, mean in enumerate(ridge.means(z))])
        chosen = ridge.left_out_error(z, unexplained).min(0).indices.repeat(len(self._design.columns), 1)
        has_pairs = self._pairs.n_pairs_without >= FEWEST_PAIRS
        if has_pairs.any():
            targets = self._pairs.targets(plain)
            errors = torch.stack([self._pairs.errors_without_each_run(each, *targets) for each in candidates])
            chosen = torch.where(has_pairs[:, None], errors.min(0).indices, chosen)
        amplitudes = candidates.gather(0, chosen[self._runs][None])[0]
        return amplitudes, chosen.median(0).values

    def _errors(
        self,
        name: str,
        groups: Tensor,
        candidates: Callable[[int], Sequence[TrialRidge]],
        errors: Callable[[Detrended, Sequence[TrialRidge]], Tensor],
    ) -> Tensor:
        """Compute every voxel's `errors` (n_candidates, n_voxels) under the candidates of its group."""
        members = []
        parts = []
        with bar(name, total=len(groups)) as progress:
            for group in groups.unique().tolist():
                ridges = candidates(group)
                for voxels, series, _ in self._read(groups == group):
                    members.append(voxels)
                    parts.append(errors(series, ridges))
                    progress.update(len(voxels))
        return torch.cat(parts, 1)[:, torch.cat(members).argsort()]

    def _ridge(self, hrf: int, level: int) -> TrialRidge:
        designs = [columns[hrf] for columns in self._design.columns]
        return TrialRidge(
            designs, self._design.nuisances, self._is_determined, RHOS[level], self._penalties, self._series.prototype
        )

    def _read(self, is_member: Tensor) -> Iterator[tuple[Tensor, Detrended, Tensor]]:
        """Yield chunks of these voxels: their numbers, their series, and which are broken."""
        members = is_member.nonzero()[:, 0]
        prototype = self._series.prototype
        n_volumes = sum(len(run) for run in self._series.runs)
        for rows in cache_chunks(len(members), n_volumes * prototype.element_size(), prototype.device):
            parts, is_broken = self._series.detrended(members[rows], self._design.nuisances)
            yield members[rows], Detrended.of(parts), is_broken
