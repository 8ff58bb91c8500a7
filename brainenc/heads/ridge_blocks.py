"""Fitting voxels on one spectrum, a block at a time, and noticing where its precision does not suffice."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like
from brainenc.core.blocks import in_blocks
from brainenc.core.memory import return_freed
from brainenc.heads.scaling import Scaled
from brainenc.solvers.ridge.banded import VoxelBlocks
from brainenc.solvers.ridge.dual import VoxelFits, penalty_grid
from brainenc.solvers.ridge.search import Search, Validation
from brainenc.solvers.ridge.spectrum import Spectrum

Precision = Callable[[Tensor], bool]
"""Tells whether a spectrum resolves some penalties. If it does, it also resolves every stronger one."""

Finish = Callable[[Tensor], Tensor]
"""Turns a block's coefficients C into those that are kept."""


class ImpreciseError(Exception):
    """A voxel chose a penalty that float32 does not resolve."""


class Route:
    """One way to solve a `RidgeProblem`: on a `spectrum`, for the penalties at which that `is_precise`, or for all."""

    def __init__(
        self,
        responses: Scaled,
        alphas: Tensor | int,
        validation: Validation,
        spectrum: Spectrum,
        is_precise: Precision | None,
    ) -> None:
        self._responses = responses
        self._grid = penalty_grid(spectrum.eigenvalues, len(spectrum.left), alphas)
        self._validation = validation
        self._spectrum = spectrum
        self._is_precise = is_precise
        self._verdicts: dict[float, bool] = {}  # so that each penalty is tested once, however many blocks ask

    def fit_all(self, finish: Finish | None = None) -> VoxelFits:
        """Fit all voxels. The first block that is not precise raises an `ImpreciseError`."""
        return VoxelFits.joined(map(self._checked, self._blocks(None, finish)), self._responses.shape[1], self._grid)

    def fit_open(self, is_open: Tensor) -> VoxelBlocks:
        """Fit the voxels that are marked in `is_open`. Yields those that are precise, and takes their marks off."""
        voxels = is_open.nonzero()[:, 0]
        for block, fits in self._blocks(None if is_open.all() else voxels):
            weakest = next(filter(self._resolves, fits.alphas.unique().tolist()), torch.inf)
            places = (fits.alphas >= weakest).nonzero()[:, 0]
            kept = voxels[block][places.cpu()]
            is_open[kept] = False
            yield kept, fits if len(kept) == len(fits.alphas) else fits.only(places)
            del fits  # to make room for the next block

    def _blocks(self, chosen: Tensor | None, finish: Finish | None = None) -> Iterator[tuple[slice, VoxelFits]]:
        """Fit the `chosen` voxels, or all."""
        n_voxels = self._responses.shape[1] if chosen is None else len(chosen)
        search = Search(self._validation, self._spectrum, self._grid, n_voxels)

        def read(voxels: slice) -> Tensor:
            return cast_like(self._responses[:, voxels if chosen is None else chosen[voxels]], self._grid)

        def fit(block: slice) -> VoxelFits:
            return_freed(self._responses.source[:])  # glibc's holes would grow from block to block
            fits = search.fits(read, block)
            return fits if finish is None else replace(fits, coefficients=finish(fits.coefficients))

        return in_blocks(fit, n_voxels, search.bytes_each(), "voxels")

    def _checked(self, block: tuple[slice, VoxelFits]) -> tuple[slice, VoxelFits]:
        _, fits = block
        if self._is_precise is not None and not self._resolves(float(fits.alphas.min())):
            raise ImpreciseError
        return block

    def _resolves(self, alpha: float) -> bool:
        if alpha not in self._verdicts:
            self._verdicts[alpha] = self._is_precise is None or self._is_precise(self._grid.new_tensor([alpha]))
        return self._verdicts[alpha]
