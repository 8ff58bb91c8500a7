"""What differs on CUDA and MPS. Each function gives the same values on a CPU, where it is tested."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

from brainenc.core.arrays import widen

Function = TypeVar("Function", bound=Callable[..., Any])


def is_out_of_memory(error: BaseException) -> bool:
    """MPS, the CPU's allocator and CUDA's libraries raise plain runtime errors."""
    signs = ("out of memory", "can't allocate memory", "not enough memory", "_STATUS_ALLOC_FAILED")
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)


@contextmanager
def true_float32() -> Iterator[None]:
    """Suspends TF32, which keeps three digits and is cuDNN's default, and cuDNN's kernels that vary between runs."""
    cudnn: Any = torch.backends.cudnn
    with ExitStack() as restore:

        def switch(owner: Any, name: str, value: Any) -> None:
            if (before := getattr(owner, name)) != value:
                setattr(owner, name, value)
                restore.callback(setattr, owner, name, before)

        # Once a program has used torch's newer switches, the older ones refuse to be read.
        try:
            if (before := torch.get_float32_matmul_precision()) != "highest":
                torch.set_float32_matmul_precision("highest")
                restore.callback(torch.set_float32_matmul_precision, before)
        except RuntimeError:
            backends: Any = torch.backends
            for owner in (backends.cuda.matmul, backends.mkldnn.matmul):
                switch(owner, "fp32_precision", "ieee")
        if hasattr(cudnn, "conv"):
            switch(cudnn.conv, "fp32_precision", "ieee")
        else:
            switch(cudnn, "allow_tf32", False)
        switch(cudnn, "benchmark", False)
        switch(cudnn, "deterministic", True)
        yield


def exactly(function: Function) -> Function:
    """Runs a function in true float32, and without gradients."""
    return true_float32()(torch.no_grad()(function))


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues and eigenvectors of positive semi-definite matrices, given by their lower triangles.

    CUDA's routine can fail on repeated eigenvalues, and MPS has none. A float64 SVD then takes its place.
    """
    try:
        eigenvalues, vectors = torch.linalg.eigh(matrices)
        if eigenvalues.isfinite().all():
            return eigenvalues, vectors
    except (torch.linalg.LinAlgError, NotImplementedError):
        pass
    lower = widen(matrices).tril()
    vectors, eigenvalues, _ = torch.linalg.svd(lower + lower.tril(-1).mT)
    eigenvalues, vectors = (own.flip(-1).to(matrices.dtype).to(matrices.device) for own in (eigenvalues, vectors))
    return eigenvalues, vectors


def add_at(total: Tensor, axis: int, index: Tensor, values: Tensor) -> Tensor:
    """`total.index_add_`, whose sums CUDA would take in another order each time."""
    return _add_in_order(total, axis, index, values) if total.is_cuda else total.index_add_(axis, index, values)


def _add_in_order(total: Tensor, axis: int, index: Tensor, values: Tensor) -> Tensor:
    total.movedim(axis, 0).index_put_((index,), values.movedim(axis, 0), accumulate=True)
    return total
