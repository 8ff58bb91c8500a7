"""The hardware, the versions, and the best rate that any library gets from a large float32 product."""

import platform
import re
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_info

from benchmarks.measures import measured
from brainenc.core import memory
from brainenc.core.devices import without_tf32_or_gradients

PACKAGES = ("brainenc", "torch", "numpy", "scipy", "scikit-learn", "himalaya", "pymoten", "geoopt", "celer", "nilearn")


def describe(device: torch.device) -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return {
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else str(device),
        "processor": f"{processor} ({torch.backends.cpu.get_cpu_capability()})",
        "threads": torch.get_num_threads(),
        "memory_gb": round(memory.installed() / 1e9, 1),
        "system": platform.system(),
        "openblas_kernels": sorted({pool["architecture"] for pool in threadpool_info() if "architecture" in pool}),
        "versions": {"python": platform.python_version()} | {name: version(name) for name in PACKAGES},
    }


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
