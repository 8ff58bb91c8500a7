"""Sums over the pairs of trials that show one stimulus in two different runs."""

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like
from brainenc.core.devices import add_at


class TrialPairs:
    """`stimuli` and `runs` (n_trials,) count from 0. `precision` (n_trials,) weights a trial where it is the target.

    Trials of precision 0 are in no pair.
    """

    def __init__(self, stimuli: Tensor, runs: Tensor, precision: Tensor, prototype: Tensor) -> None:
        n_runs = int(runs.max()) + 1
        self._stimuli = stimuli.to(prototype.device)
        self._cells = (stimuli * n_runs + runs).unique(return_inverse=True)[1].to(prototype.device)
        self._precision = cast_like(precision[:, None], prototype)
        self._is_used = (self._precision > 0).to(prototype)
        self._in_run = cast_like(torch.nn.functional.one_hot(runs).T, prototype)  # (n_runs, n_trials)
        self._n_partners = self.of_partners(self._is_used) * self._is_used
        outside = (1 - self._in_run).T * self._is_used
        self._weights_without = (self.of_partners(outside * self._precision) * outside).T
        self.n_pairs_without = (self.of_partners(outside) * outside).sum(0) / 2  # (n_runs,)

    def of_partners(self, values: Tensor) -> Tensor:
        """Sum, for each trial, the values (n_trials, n_voxels) of its stimulus's trials in the other runs."""
        by_stimulus = add_at(values.new_zeros(int(self._stimuli.max()) + 1, values.shape[1]), 0, self._stimuli, values)
        by_cell = add_at(torch.zeros_like(values), 0, self._cells, values)
        return by_stimulus[self._stimuli].sub_(by_cell[self._cells])

    def targets(self, amplitudes: Tensor) -> tuple[Tensor, Tensor]:
        """Prepare the amplitudes (n_trials, n_voxels) that `errors_without_each_run` is to predict."""
        weighted = amplitudes * self._precision
        return weighted, self.of_partners(weighted)

    def errors_without_each_run(self, estimates: Tensor, weighted: Tensor, of_partners: Tensor) -> Tensor:
        """Compute the errors (n_runs, n_voxels) of the pairs outside each run.

        Each is Σ precision (estimate - partner's target)², up to a constant.
        """
        estimates = estimates * self._is_used
        as_estimate = self._in_run @ (estimates * of_partners)
        as_target = self._in_run @ self.of_partners(estimates).mul_(weighted)
        products = as_estimate.sum(0) - as_estimate - as_target
        return self._weights_without @ estimates.square_() - 2 * products

    def correlation(self, amplitudes: Tensor) -> Tensor:
        """Correlate the two trials of the pairs, for each voxel (n_voxels,)."""
        counts = self._n_partners[:, 0]
        centred = (amplitudes - counts @ amplitudes / counts.sum()) * self._is_used
        return (centred * self.of_partners(centred)).sum(0) / (counts @ centred.square())
