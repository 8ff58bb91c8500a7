"""Names that follow from content."""

import hashlib
import json

import torch
from torch import Tensor

from brainenc.core.arrays import to_numpy


def digest(*parts: object) -> str:
    """Hash tensors and JSON values."""
    hashed = hashlib.sha1(usedforsecurity=False)
    for part in parts:
        described = [str(part.dtype), part.device.type, *part.shape] if isinstance(part, Tensor) else part
        hashed.update(json.dumps(described, sort_keys=True, default=str).encode())
        if isinstance(part, Tensor) and part.numel():
            flat = part.detach().flatten()
            flat = flat if flat.stride(0) == 1 else flat.clone(memory_format=torch.contiguous_format)
            hashed.update(to_numpy(flat.view(torch.uint8)).data)
    return hashed.hexdigest()
