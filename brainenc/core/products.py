"""Large matrix products, by the fastest library at hand."""

import math

import torch
from torch import Tensor

from brainenc.core.devices import processor_name
from brainenc.core.disk import is_on_disk, steps_through
from brainenc.core.tracing import is_on_host, is_traced

# Multiplications in one product. oneDNN takes some milliseconds to compile a routine for each new shape.
FEWEST_FOR_ONEDNN = 1 << 30
FEWEST_IF_RECURRING = 1 << 23
FEWEST_FOR_NUMPY = 1 << 35  # in float64; NumPy's threads and torch's hinder each other for a moment after each call


def product(left: Tensor, right: Tensor, recurring: bool = False) -> Tensor:
    """Compute `left @ right`, for matrices or equal batches. A `recurring` product comes often in the same shape.

    Torch's own product on x86 is MKL's, which runs at half speed on AMD processors with AVX-512. Its oneDNN and NumPy's
    OpenBLAS do not.
    """
    if is_traced():
        return left @ right
    if left.ndim == right.ndim == 2 and is_on_disk(left):
        return _from_disk(left, right, recurring)
    if left.ndim == right.ndim == 2 and is_on_disk(right):
        return _from_disk(right.T, left.T, recurring).T
    return _in_memory(left, right, recurring)


def _from_disk(left: Tensor, right: Tensor, recurring: bool) -> Tensor:
    """Multiply a matrix on disk, reading it once and in the order in which it is stored."""
    if left.stride(0) >= left.stride(1):
        return torch.cat([_in_memory(left[rows], right, recurring) for rows in steps_through(left)])
    total = left.new_zeros(len(left), right.shape[1])
    for inner in steps_through(left, 1):
        total = total.addmm_(left[:, inner], right[inner])
    return total


def _in_memory(left: Tensor, right: Tensor, recurring: bool) -> Tensor:
    n_multiplications = math.prod(left.shape[-2:]) * right.shape[-1]
    fewest = FEWEST_IF_RECURRING if recurring else FEWEST_FOR_ONEDNN
    if n_multiplications < fewest or not _is_for_mkl(left) or not _is_for_mkl(right):
        return left @ right
    if left.dtype == torch.float32 and _has_onednn() and _is_mkl_slow():
        return _by_onednn(left, right)
    if suits_numpy(left, n_multiplications):
        return torch.from_numpy(left.numpy(force=True) @ right.numpy(force=True))
    return left @ right


def suits_numpy(matrix: Tensor, n_multiplications: int) -> bool:
    """Tell whether so much work on this matrix is done faster by NumPy's libraries."""
    return matrix.dtype == torch.float64 and n_multiplications >= FEWEST_FOR_NUMPY and _is_for_mkl(matrix)


def _is_for_mkl(matrix: Tensor) -> bool:
    needs_gradient = matrix.requires_grad and torch.is_grad_enabled()
    is_plain = is_on_host(matrix) and not needs_gradient
    return is_plain and torch.backends.mkl.is_available() and not torch.is_autocast_enabled("cpu")


def _has_onednn() -> bool:
    return torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def _is_mkl_slow() -> bool:
    """Tell whether MKL leaves the CPU's AVX-512 unused. Elsewhere oneDNN is the slower one, by up to half."""
    return torch.backends.cpu.get_cpu_capability() == "AVX512" and "Intel" not in processor_name()


def _by_onednn(left: Tensor, right: Tensor) -> Tensor:
    if left.ndim == 3:
        return torch.stack([_by_onednn(a, b) for a, b in zip(left, right, strict=True)])
    return torch.ops.mkldnn._linear_pointwise(left, _dense(right.T), None, "none", [], "")


def _dense(matrix: Tensor) -> Tensor:
    """Copy a matrix that has gaps between its rows or columns. oneDNN would fall back to a plain loop for it."""
    if matrix.is_contiguous() or matrix.T.is_contiguous():
        return matrix
    return matrix.contiguous() if matrix.stride(1) == 1 else matrix.T.contiguous().T
