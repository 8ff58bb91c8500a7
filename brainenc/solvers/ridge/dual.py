"""Ridge regression, with each voxel's penalty chosen by cross-validation (Güçlü and van Gerven 2014, eq. 14-17).

It minimises ||y - Xb||² + alpha ||b||². With X = U diag(s) V' and Z = U'y, the solution is

    b = V diag(s) C,    C = Z / (s² + alpha).

In the code U is `left`, V `right`, s² the `eigenvalues`, Z `inside`, and C the `coefficients`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from brainenc.core.arrays import CPU, cast_like, to_float64
from brainenc.core.devices import is_out_of_memory
from brainenc.core.disk import is_on_disk, page_out
from brainenc.core.memory import copy_columns, empty, roomy
from brainenc.core.products import product
from brainenc.solvers.delayed_copies import FeatureMatrix
from brainenc.solvers.repeats import Repeats
from brainenc.solvers.ridge.penalties import degrees_of_freedom_grid
from brainenc.solvers.ridge.spectrum import (
    Spectrum,
    column_blocks,
    copy_of,
    dual_spectrum,
    exact_spectrum,
    is_read_in_blocks,
    spectrum_of_blocks,
    without_constant,
    without_rounding,
)
from brainenc.solvers.ridge.validation import Projected, residual_sums, voxel_chunks

# Float32 predictions are off by up to about eps times the condition number (s²_max + alpha) / (s²_min + alpha).
CONDITION_LIMIT_TO_COMPARE = 1e6  # for every penalty of the grid
CONDITION_LIMIT_TO_PREDICT = 1e4  # for every penalty that a voxel chose
SINGULAR_LIMIT_TO_PREDICT = 1e3  # the same if rows repeat: their differences leak into the fit
FEWEST_FLOAT32_SAMPLES = 400  # below this, float64 costs too little to forgo
FEWEST_FLOAT32_VALUES = 1 << 18  # the same for all the features, if they are few
MOST_TO_COMPLETE = 1 / 8  # unspanned directions, as a share of the rank
MANY_SAMPLES = 3000  # from here on, decompositions and float64 products take many seconds


class Matrix(Protocol):
    """A tensor, or anything that computes the rows and columns that it is asked for."""

    @property
    def shape(self) -> torch.Size: ...
    def __getitem__(self, index: tuple[Any, Any], /) -> Tensor: ...


@dataclass(frozen=True)
class VoxelFits:
    """Each voxel's choice from `grid`: a column of `coefficients`, and one of each of the other values."""

    coefficients: Tensor
    grid: Tensor
    alphas: Tensor
    degrees_of_freedom: Tensor
    noise_variance: Tensor
    cv_error: Tensor

    @staticmethod
    def joined(blocks: Iterable[tuple[slice, "VoxelFits"]], n_voxels: int, grid: Tensor) -> "VoxelFits":
        whole: dict[str, Tensor] = {}
        for voxels, part in blocks:
            if voxels.stop - voxels.start == n_voxels:
                return part
            for name in vars(part).keys() - {"grid"}:
                values = getattr(part, name)
                if name not in whole:
                    whole[name] = empty((*values.shape[:-1], n_voxels), values)
                copy_columns(whole[name][..., voxels], values)
            del part, values  # to make room for the next block
        return VoxelFits(grid=grid, **whole)

    def only(self, voxels: Tensor) -> "VoxelFits":
        """Pick some of the voxels."""
        of_voxels = {name: values for name, values in vars(self).items() if name not in ("grid", "coefficients")}
        coefficients = self.coefficients.T.index_select(0, voxels).T  # a walk leaves each voxel's side by side
        return replace(
            self, **{name: values[..., voxels] for name, values in of_voxels.items()}, coefficients=coefficients
        )

    def of_trials(self, repeats: Repeats, within: Tensor) -> "VoxelFits":
        """Turn the errors of merged rows into those of their trials."""
        if not repeats.merges:
            return self
        squares = self.noise_variance * (repeats.n_rows - 1 - self.degrees_of_freedom) + within
        noise_variance = squares / (repeats.n_trials - 1 - self.degrees_of_freedom)
        return replace(self, noise_variance=noise_variance, cv_error=repeats.mean_error(self.cv_error, within))


def best_fits(data: Projected, errors: Tensor, grid: Tensor) -> VoxelFits:
    """Take each voxel's fit at the penalty with the least error. Its coefficients overwrite `data.inside`."""
    errors = errors.nan_to_num(nan=torch.inf, posinf=torch.inf)
    cv_error, rank_from_top = errors.flip(0).min(0)  # ties go to the stronger penalty
    descending = grid.flip(0).expand_as(errors)
    chosen = descending.gather(0, rank_from_top[None])
    squares, residual_degrees = (values[0] for values in residual_sums(data, chosen))
    for voxels in voxel_chunks(data):
        data.inside[:, voxels].div_(data.eigenvalues[:, None] + chosen[:, voxels])
    degrees = (data.n - 1 - residual_degrees).clamp_min(0)
    return VoxelFits(data.inside, grid, chosen[0], degrees, squares / residual_degrees, cv_error)


def penalty_grid(eigenvalues: Tensor, n: int, alphas: Tensor | int) -> Tensor:
    if isinstance(alphas, int):
        return degrees_of_freedom_grid(eigenvalues, n, alphas)[:, None]
    return alphas.to(eigenvalues)


def float64_spectrum(features: FeatureMatrix, repeats: Repeats) -> Spectrum:
    """Decompose features (n, n_features) in float64. Wide ones on disk, or delayed, are never read whole."""
    if is_read_in_blocks(features) and features.shape[1] >= len(features):
        constant = repeats.constant(to_float64(features[:0]))
        return spectrum_of_blocks(partial(_centred_blocks, features, repeats), constant, features.dtype)
    centred = centred_float64(features[:], repeats)
    return without_rounding(exact_spectrum(centred, repeats.constant(centred)), centred, features.dtype)


def _centred_blocks(features: FeatureMatrix, repeats: Repeats) -> Iterator[Tensor]:
    for columns in column_blocks(features):
        yield centred_float64(copy_of(features, columns), repeats)


def centred_float64(features: Tensor, repeats: Repeats) -> Tensor:
    wide = to_float64(features)
    return without_constant(wide.clone() if wide is features else wide, repeats.constant(wide))


def right_vectors_like(prototype: Tensor, spectrum: Spectrum, features: FeatureMatrix, repeats: Repeats) -> Tensor:
    """Compute V (n_features, rank) in float64, some features at a time, and store it like `prototype`."""
    if spectrum.right is not None:
        return cast_like(spectrum.right, prototype)
    singular = spectrum.eigenvalues.sqrt()
    if is_on_disk(features):  # it is written in the order in which it is stored
        right = roomy((features.shape[1], len(singular)), prototype)
    else:
        allocate = empty if isinstance(features, Tensor) else roomy  # V is as large as all the delayed copies
        right = allocate((len(singular), features.shape[1]), prototype).T
    for columns, block in zip(column_blocks(features), _centred_blocks(features, repeats), strict=True):
        along_axes = product(spectrum.left.T, block)  # U'X = diag(s) V', (rank, n_columns)
        right[columns] = cast_like(along_axes.div_(singular[:, None]), prototype).T
        page_out(right)
    return right


def float32_spectrum(kernel: Tensor, repeats: Repeats, alphas: Tensor | int) -> Spectrum | None:
    """Decompose a `gram` in float32, if that is precise enough for every one of the penalties. It is overwritten."""
    constant = repeats.constant(kernel)
    if len(kernel) >= MANY_SAMPLES and _looks_ill_conditioned(kernel, constant, alphas):
        return None
    try:
        spectrum = dual_spectrum(kernel, constant)
    except (torch.linalg.LinAlgError, NotImplementedError):  # MPS has no eigh
        return None
    except RuntimeError as error:  # float64 comes next, and can move to the CPU
        if is_out_of_memory(error):
            return None
        raise
    if not 1e-15 < float(spectrum.eigenvalues[-1]) < 1e15:  # also false for NaN
        return None
    grid = penalty_grid(spectrum.eigenvalues, len(kernel), alphas)
    if not can_compare(spectrum, grid):
        return None
    if isinstance(alphas, int):
        # That grid counts the positive eigenvalues, and rounding gives the null directions any sign.
        eigenvalues = spectrum.eigenvalues
        eigenvalues.masked_fill_(eigenvalues < eigenvalues[-1] / CONDITION_LIMIT_TO_COMPARE, 0)
    return spectrum


def repays_float32(n: int, n_features: int, dtype: torch.dtype) -> bool:
    """Tell whether the work for each voxel is worth doing in float32, after a decomposition in float64."""
    return dtype == torch.float32 and n >= FEWEST_FLOAT32_SAMPLES and n * n_features >= FEWEST_FLOAT32_VALUES


def narrowed(spectrum: Spectrum, features: FeatureMatrix, has_folds: bool) -> Spectrum | None:
    """Convert a large float64 spectrum to the features' float32, unless that would lose what it resolves.

    Float32 fails in the decomposition, which blurs the small eigenvalues. Rounding them afterwards does no harm.
    """
    eigenvalues = spectrum.eigenvalues
    if not repays_float32(len(features), features.shape[1], features.dtype) or not len(eigenvalues):
        return None
    if not 1e-15 < float(eigenvalues[0]) <= float(eigenvalues[-1]) < 1e15:
        return None
    spectrum = completed(spectrum) if has_folds else spectrum
    parts = spectrum.constant, spectrum.left, spectrum.eigenvalues
    return Spectrum(*(cast_like(values, features[:0]) for values in parts))


def completed(spectrum: Spectrum) -> Spectrum:
    """Add the unspanned directions to a float64 spectrum, with the eigenvalue 0, if they are few.

    Rows that repeat across folds leave some, such as the first volume of every run. With them R_ff is a sum of squares,
    and else a difference, which float32 does not resolve at weak penalties.
    """
    n, rank = spectrum.left.shape
    if not 0 < spectrum.n_unspanned <= MOST_TO_COMPLETE * rank:
        return spectrum
    draws = torch.randn(n, spectrum.n_unspanned, device=CPU, generator=torch.Generator().manual_seed(0))
    missing = cast_like(draws, spectrum.left)
    for _ in range(2):  # the second turn takes out what the first one's rounding left
        missing = without_constant(missing - spectrum.left @ (spectrum.left.T @ missing), spectrum.constant)
        missing = torch.linalg.qr(missing).Q
    eigenvalues = nn.functional.pad(spectrum.eigenvalues, (spectrum.n_unspanned, 0))
    return Spectrum(spectrum.constant, torch.cat([missing, spectrum.left], 1), eigenvalues)


def can_compare(spectrum: Spectrum, alphas: Tensor) -> bool:
    """Tell whether float32 is precise enough for the held-out errors at these penalties."""
    return bool(is_conditioned(spectrum, alphas.min(), CONDITION_LIMIT_TO_COMPARE))


def _looks_ill_conditioned(kernel: Tensor, constant: Tensor, alphas: Tensor | int) -> bool:
    """Tell, in a twentieth of a decomposition's time, that a float32 one would be refused."""
    largest = torch.linalg.vector_norm(kernel)  # about the largest eigenvalue, where a few are far above the rest
    weakest = 0 if isinstance(alphas, int) else float(alphas.min())
    shifted = torch.addmm(kernel, largest * constant, constant.T)
    shifted.diagonal().add_(weakest - largest / CONDITION_LIMIT_TO_COMPARE)
    return bool(torch.linalg.cholesky_ex(shifted).info)


def is_precise_enough(spectrum: Spectrum, chosen: Tensor) -> bool:
    regular = can_compare(spectrum, torch.zeros_like(chosen))
    limit = CONDITION_LIMIT_TO_PREDICT if regular else SINGULAR_LIMIT_TO_PREDICT
    return bool(is_conditioned(spectrum, chosen.min(), limit))


def is_conditioned(spectrum: Spectrum, alphas: Tensor, limit: float) -> Tensor:
    """Mark the penalties at which the condition number is below a `limit`."""
    return (spectrum.eigenvalues[0] + alphas) * limit > spectrum.eigenvalues[-1] + alphas
