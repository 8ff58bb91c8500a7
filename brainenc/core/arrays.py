"""From whatever array a user has to floating-point tensors."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.core.disk import steps_through
from brainenc.core.errors import InputError, whole_number
from brainenc.core.tracing import is_traced

Array = np.ndarray | Tensor
Labels = np.ndarray | Tensor | Sequence[object]
"""One for each row, such as its run."""
Rows = int | slice | np.ndarray | list[int]
"""What picks rows of stimuli."""

CPU = torch.device("cpu")
PINNED_BYTES = range(1 << 20, 64 << 20)  # smaller copies gain nothing, and torch never hands pinned memory back


def as_array(values: object, name: str) -> Any:
    """Leave anything with a shape (tensors, memory maps, lazy readers) unread; turn lists into arrays."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.float32("nan"), values.data)
    if hasattr(values, "shape") and not hasattr(values, "to_numpy"):
        return values
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(
            f"the entries of {name} differ in shape; give one rectangular array (for several images a response, see "
            "ImageSets; for frames, see stack_frames)"
        ) from error


def as_tensor(values: object, name: str) -> Tensor:
    """Convert to a float tensor, sharing memory if possible. Float64 stays; every other real type becomes float32."""
    if not isinstance(values, Tensor):
        array = np.asarray(as_array(values, name))
        if array.dtype.kind not in "biuf":
            raise InputError(f"{name} must hold real numbers; got an array of type {array.dtype}")
        is_double = array.dtype.kind == "f" and array.dtype.itemsize >= 8
        return shared_tensor(array, np.float64 if is_double else np.float32)
    if values.is_complex():
        raise InputError(f"{name} must hold real numbers; got a tensor of type {values.dtype}")
    return values if values.dtype == torch.float64 else values.float()


def shared_tensor(array: np.ndarray, dtype: type[np.generic]) -> Tensor:
    """Turn an array into a tensor of this type, which shares its memory if torch can use that as it lies."""
    array = np.require(array, dtype, ["C", "A"])
    if min(array.strides, default=0) < 0:  # an axis of length one can be reversed and still count as contiguous
        array = array.copy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # inputs are only read
        return torch.from_numpy(array)


def as_responses(values: object, name: str = "responses") -> Tensor:
    """Convert responses to a tensor (n, n_voxels). A vector counts as one voxel."""
    responses = as_tensor(values, name).detach()
    if responses.ndim not in (1, 2) or responses.numel() == 0:
        raise InputError(f"{name} must have shape (n_stimuli, n_voxels); got {tuple(responses.shape)}")
    return responses[:, None] if responses.ndim == 1 else responses


def to_numpy(values: object) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def float64_array(values: object) -> np.ndarray:
    """Copy values into a new float64 array."""
    return to_numpy(values).astype(np.float64)


def numpy_columns(columns: dict[str, Any]) -> dict[str, np.ndarray]:
    return {name: to_numpy(values) for name, values in columns.items()}


def to_device(values: Tensor, device: torch.device) -> Tensor:
    """Move a tensor, narrowing it only for a device that has no float64."""
    if device.type == "cuda" and type(values) is Tensor and values.is_cpu and values.nbytes in PINNED_BYTES:
        return values.contiguous().pin_memory().to(device, non_blocking=True)  # the host goes on to its next read
    must_narrow = device.type == "mps" and values.dtype == torch.float64
    return values.to(device, torch.float32 if must_narrow else values.dtype)


def cast_like(values: Tensor, prototype: Tensor) -> Tensor:
    """Convert to another tensor's type and device. It takes two steps, since MPS refuses float64 even within a move."""
    if prototype.dtype == torch.float64:
        return values.to(prototype.device).to(prototype.dtype)
    return values.to(prototype.dtype).to(prototype.device)


def to_float64(values: Tensor) -> Tensor:
    """Convert to float64, on the CPU if the tensor's own device has none."""
    return (values.cpu() if values.device.type == "mps" else values).double()


def to_finest_float(values: Tensor) -> Tensor:
    """Convert to float64, if the tensor's device has it."""
    return to_device(to_float64(values), values.device)


def add_product(total: Tensor, first: Tensor, second: Tensor, factor: float = 1) -> Tensor:
    """Add `factor * first * second` to `total`: in place, unless the call is traced."""
    if is_traced():
        return torch.addcmul(total, first, second, value=factor)
    return total.addcmul_(first, second, value=factor)


def steps_like(count: int, prototype: Tensor) -> Tensor:
    """Count 0, 1, ..., count - 1, with the type and device of another tensor."""
    return torch.arange(count, dtype=prototype.dtype, device=prototype.device)


def centred_steps(count: int, prototype: Tensor) -> Tensor:
    """Make (count,) ascending values, one apart and centred on zero, with the type and device of `prototype`."""
    return steps_like(count, prototype) - (count - 1) / 2


def spaced_rows(n: int, count: int) -> np.ndarray:
    """Pick up to `count` distinct indices below `n`, at even steps from the first to the last."""
    return np.unique(np.linspace(0, n - 1, count).round().astype(np.int64))


def known_median(values: np.ndarray) -> float:
    """Take the median of the values that are not NaN. If there are none it is NaN, without a warning."""
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan


def best_first(scores: np.ndarray, count: int) -> np.ndarray:
    """Find the indices of up to `count` of the highest scores, leaving out NaN."""
    ranked = np.argsort(-scores, kind="stable")  # NaN sorts last
    return ranked[: min(count, int(np.isfinite(scores).sum()))]


def joined(parts: Iterable[Iterable[Tensor]]) -> list[Tensor]:
    """Concatenate the parts' first results, their second ones and so on, along the first axis."""
    return [torch.cat(values) for values in zip(*parts, strict=True)]


def other_rows(rows: Tensor, n: int, device: torch.device) -> Tensor:
    """List the indices below `n` that are not among `rows`, ascending."""
    is_other = torch.ones(n, dtype=torch.bool, device=device).index_fill_(0, rows, False)
    return is_other.nonzero()[:, 0]


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Suspend mixed precision, for work that it would break or spoil."""
    mixed = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if mixed else nullcontext()


def require_finite(batch: Tensor, name: str, start: int = 0) -> None:
    """Raise for the first sample that holds NaN or inf. `start` is the batch's place in the whole set."""
    for rows in steps_through(batch) if batch.is_floating_point() else ():
        part = batch.detach()[rows]
        if torch.isfinite(part.sum()):
            continue
        broken = (~torch.isfinite(part)).reshape(len(part), -1).any(1).nonzero()
        if len(broken):
            number = start + rows.start + int(broken[0])
            raise InputError(f"{name}: stimulus {number} (counting from 0) holds NaN or inf; mend or remove it")


def require_paired(
    stimuli_shape: tuple[int, ...], responses_shape: tuple[int, ...], remedy: str = "pass responses.T"
) -> None:
    """Raise unless there is one row of responses a stimulus. `remedy` says how to transpose them."""
    if stimuli_shape[0] == responses_shape[0]:
        return
    shapes = f"stimuli have shape {tuple(stimuli_shape)} but responses have shape {tuple(responses_shape)}"
    if responses_shape[-1] == stimuli_shape[0]:
        raise InputError(f"{shapes}: the responses look transposed; {remedy}")
    raise InputError(f"{shapes}: give one row of responses for each stimulus (if voxels come first, {remedy})")


def seeded(seed: object) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed, minimum=0))


def some_voxels(responses: Array) -> np.ndarray:
    """Pick 500 to 1,000 evenly spaced columns, for a quick check."""
    return to_numpy(responses[:, :: max(1, responses.shape[1] // 500)])


def varying_columns(values: np.ndarray) -> np.ndarray:
    """Keep the columns that are neither constant nor hold NaN or inf, in float64."""
    return values[:, np.isfinite(values).all(0) & (values != values[0]).any(0)].astype(np.float64)
