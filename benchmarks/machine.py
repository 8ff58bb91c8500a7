"""The hardware, the versions, and the best rate that any library gets from a large float32 product."""

from functools import partial
from typing import Any

import torch
from threadpoolctl import threadpool_info

from brainenc.check import measures
from brainenc.check.measures import measured
from brainenc.core.devices import without_tf32_or_gradients

PACKAGES = ("torch", "numpy", "scipy", "scikit-learn", "himalaya", "pymoten", "geoopt", "celer", "nilearn")


def describe(device: torch.device) -> dict[str, Any]:
    kernels = sorted({pool["architecture"] for pool in threadpool_info() if "architecture" in pool})
    return measures.describe(device, PACKAGES) | {"openblas_kernels": kernels}


@without_tf32_or_gradients
def matmul_rates(device: torch.device, side: int) -> dict[str, float]:
    """FLOP/s by library, the best of eight. It warms up the device and the decompositions too."""
    a, b, out = torch.randn(3, side, side, generator=torch.Generator().manual_seed(0)).to(device)
    products: dict[str, Any] = {"torch": partial(torch.mm, a, b, out=out)}
    if device.type == "cpu":
        products["numpy"] = partial(a.numpy().__matmul__, b.numpy())
        if torch.backends.mkldnn.is_available():
            products["oneDNN"] = partial(torch.nn.functional.linear, a.to_mkldnn(), b.to_mkldnn())
    if device.type != "mps":
        torch.linalg.eigh(a[:64, :64])
    return {
        name: 2 * side**3 / min(measured(product, device).best for _ in range(8)) for name, product in products.items()
    }
