"""What differs on CUDA and MPS. Each function gives the same values on a CPU, where it is tested."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like, to_float64

Function = TypeVar("Function", bound=Callable[..., Any])


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether an error means a lack of memory. MPS, the CPU and CUDA's libraries raise plain runtime errors."""
    signs = ("out of memory", "can't allocate memory", "not enough memory", "_STATUS_ALLOC_FAILED")
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)


def cuda_failure() -> str | None:
    """Say why a CUDA device that torch lists cannot be used, as under an old driver; None if it can."""
    try:
        with warnings.catch_warnings(action="ignore"):  # the error says the same
            torch.cuda.init()
            torch.ones(1, device="cuda").add_(1).item()  # a build without kernels for this GPU fails only here
    except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
        return " ".join(str(error).split())[:160]
    return None


@contextmanager
def true_float32() -> Iterator[None]:
    """Switch off TF32, which keeps three digits and is cuDNN's default, and cuDNN's kernels that vary between runs.

    Torch has an older and a newer set of switches, and refuses to read the older set while the two disagree. So both
    are switched, and both are put back. A compiled or exported graph cannot hold them, and follows torch's settings.
    """
    if torch.compiler.is_compiling():
        yield
        return
    cudnn: Any = torch.backends.cudnn
    with ExitStack() as restore:
        newer_switches = _precision_switches()
        for switch in newer_switches:
            restore.callback(_restore_precision, switch, switch.fp32_precision)

        with suppress(RuntimeError):
            matmul_precision = torch.get_float32_matmul_precision()
            if matmul_precision != "highest":
                torch.set_float32_matmul_precision("highest")
                restore.callback(torch.set_float32_matmul_precision, matmul_precision)
        for name, value in (("allow_tf32", False), ("benchmark", False), ("deterministic", True)):
            with suppress(RuntimeError):
                before = getattr(cudnn, name)
                if before != value:
                    setattr(cudnn, name, value)
                    restore.callback(setattr, cudnn, name, before)

        for switch in newer_switches:
            switch.fp32_precision = "ieee"
        yield


def _precision_switches() -> list[Any]:
    """List the switches of float32 precision that torch has from version 2.9 on."""
    backends: Any = torch.backends
    if not hasattr(backends.cudnn, "conv"):
        return []
    of_cuda = [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
    return [*of_cuda, backends.mkldnn.matmul, backends.mkldnn.conv, backends.mkldnn.rnn]


def _restore_precision(switch: Any, before: str) -> None:
    """Restore a precision switch. One that followed torch's general setting goes on following it."""
    switch.fp32_precision = "none"
    if switch.fp32_precision != before:
        switch.fp32_precision = before


def without_tf32_or_gradients(function: Function) -> Function:
    """Make a function run in true float32, and without gradients."""
    return true_float32()(torch.no_grad()(function))


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Decompose positive semi-definite matrices, given by their lower triangles. The eigenvalues ascend.

    CUDA's routine can fail on repeated eigenvalues, and MPS has none. A float64 SVD then takes its place.
    """
    try:
        eigenvalues, vectors = torch.linalg.eigh(matrices)
        if eigenvalues.isfinite().all():
            return eigenvalues, vectors
    except (torch.linalg.LinAlgError, NotImplementedError):
        pass
    lower = to_float64(matrices).tril()
    vectors, eigenvalues, _ = torch.linalg.svd(lower + lower.tril(-1).mT)
    return cast_like(eigenvalues.flip(-1), matrices), cast_like(vectors.flip(-1), matrices)


def add_at(total: Tensor, axis: int, index: Tensor, values: Tensor) -> Tensor:
    """Add as `total.index_add_` does, but in a fixed order. CUDA would sum in another order each time."""
    return _add_in_order(total, axis, index, values) if total.is_cuda else total.index_add_(axis, index, values)


def _add_in_order(total: Tensor, axis: int, index: Tensor, values: Tensor) -> Tensor:
    total.movedim(axis, 0).index_put_((index,), values.movedim(axis, 0), accumulate=True)
    return total


def average_pooled(maps: Tensor, shape: int | tuple[int, int]) -> Tensor:
    """Pool maps (..., rows, columns) as `adaptive_avg_pool2d` does.

    MPS has that only for a `shape` that divides theirs.
    """
    rows, columns = (shape, shape) if isinstance(shape, int) else shape
    if maps.shape[-2] % rows == maps.shape[-1] % columns == 0:
        return torch.nn.functional.adaptive_avg_pool2d(maps, (rows, columns))
    return pooling_weights(rows, maps.shape[-2], maps) @ maps @ pooling_weights(columns, maps.shape[-1], maps).T


def pooling_weights(side: int, n: int, prototype: Tensor) -> Tensor:
    """Build the weights (side, n) by which each of `side` cells averages the places that it touches."""
    cells = torch.arange(side, device=prototype.device)[:, None]
    places = torch.arange(n, device=prototype.device)
    inside = ((places + 1) * side > cells * n) & (places * side < (cells + 1) * n)
    return inside.to(prototype.dtype) / inside.sum(1, keepdim=True)
