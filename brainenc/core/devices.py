"""What differs on CUDA and MPS. Each function gives the same values on a CPU, where it is tested."""

import math
import platform
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, Protocol, TypeVar, cast

import torch
from torch import Tensor

from brainenc.core.arrays import CPU, cast_like, to_float64
from brainenc.core.errors import InputError, warn
from brainenc.core.memory import suited_to
from brainenc.core.resources import current_resources

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def processor_name() -> str:
    """Name the host's CPU, as well as the system tells."""
    with suppress(OSError, IndexError):
        return str(re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0])
    return platform.processor() or platform.machine()


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether an error means a lack of memory. MPS, the CPU and CUDA's libraries raise plain runtime errors."""
    signs = ("out of memory", "can't allocate memory", "not enough memory", "_STATUS_ALLOC_FAILED")
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)


def choose_device(name: object) -> torch.device:
    """Find the named device, or for "auto" the best one that works."""
    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    kind, colon, index = str(name).partition(":")
    number = int(index) if index.isdecimal() else None
    may_use_cuda = kind in ("auto", "cuda") and (number or 0) < counts["cuda"]
    if may_use_cuda and (failure := cuda_failure(number)):
        if name != "auto":
            raise InputError(f"device={name} cannot start ({failure}); update its driver, or set device=cpu")
        warn(
            f"the CUDA device cannot start ({failure}), so the CPU does the work; update its driver, or set device=cpu"
        )
        counts["cuda"] = 0

    present = [
        kind for kind, count in counts.items() if count and (kind != "mps" or current_resources().processes.size == 1)
    ]
    if name == "auto":
        return torch.device(present[0])
    if kind not in present or (colon and not (index.isdecimal() and int(index) < counts[kind])):
        raise InputError(f"device={name} is not available here; choose from auto, {', '.join(present)}")
    return torch.device(kind, int(index)) if colon and kind == "cuda" else torch.device(kind)


def cuda_failure(index: int | None = None) -> str | None:
    """Say why a CUDA device that torch lists cannot be used, as under an old driver; None if it can."""
    try:
        with warnings.catch_warnings(action="ignore"):  # the error says the same
            torch.cuda.init()
            # A build without kernels for this GPU fails only here.
            torch.ones(1, device="cuda" if index is None else f"cuda:{index}").add_(1).item()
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
    """Make a function run in true float32, without gradients, and in chunks that suit its arguments' device."""

    @wraps(function)
    def suited(*arguments: object, **keywords: object) -> object:
        device = _gpu_among([*arguments, *keywords.values()], keywords.get("device"))
        with true_float32(), torch.no_grad(), suited_to(device):
            return function(*arguments, **keywords)

    return cast(Function, suited)


def _gpu_among(arguments: Sequence[object], named: object) -> torch.device:
    """Find the CUDA device that is `named`, or that holds one of the tensors. Without one it is the CPU."""
    if isinstance(named, str | torch.device) and re.fullmatch(r"cuda(:\d+)?", str(named)):
        return torch.device(named)
    return next((values.device for values in arguments if isinstance(values, Tensor) and values.is_cuda), CPU)


class _Movable(Protocol):
    @property
    def is_cpu(self) -> bool: ...
    def cpu(self) -> Any: ...


Movable = TypeVar("Movable", bound=_Movable)


def on_cpu_if_too_large(work: Callable[[Movable], T], values: Movable, what: str) -> T:
    """Run `work` on a tensor, and again on the CPU if its GPU lacks the memory. The result then lies on the CPU."""
    try:
        return work(values)
    except (RuntimeError, MemoryError) as error:
        if values.is_cpu or not is_out_of_memory(error):
            raise
    warn(f"{what} does not fit into the GPU's memory, so the CPU does that part, more slowly")
    return work(values.cpu())


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Decompose positive semi-definite matrices, given by their lower triangles. The eigenvalues ascend.

    CUDA's routine can fail on repeated eigenvalues, and MPS has none. A float64 SVD then takes its place.
    """
    try:
        eigenvalues, vectors = torch.linalg.eigh(matrices)
        if math.isfinite(eigenvalues.detach().sum()):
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

    MPS has that only for a `shape` that divides theirs, and its gradient on CUDA is not deterministic.
    """
    rows, columns = (shape, shape) if isinstance(shape, int) else shape
    if maps.shape[-2] % rows == maps.shape[-1] % columns == 0:
        return torch.nn.functional.avg_pool2d(maps, (maps.shape[-2] // rows, maps.shape[-1] // columns))
    return pooling_weights(rows, maps.shape[-2], maps) @ maps @ pooling_weights(columns, maps.shape[-1], maps).T


def pooling_weights(side: int, n: int, prototype: Tensor) -> Tensor:
    """Build the weights (side, n) by which each of `side` cells averages the places that it touches."""
    cells = torch.arange(side, device=prototype.device)[:, None]
    places = torch.arange(n, device=prototype.device)
    inside = ((places + 1) * side > cells * n) & (places * side < (cells + 1) * n)
    return inside.to(prototype.dtype) / inside.sum(1, keepdim=True)
