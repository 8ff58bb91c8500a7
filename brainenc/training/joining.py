"""Joining the processes that `run_in_processes`, torchrun or SLURM has started, through Lightning Fabric."""

from functools import cache

from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import SLURMEnvironment, TorchElasticEnvironment
from lightning.fabric.strategies import DDPStrategy
from torch import cuda

from brainenc.core.devices import cuda_failure
from brainenc.core.errors import InputError
from brainenc.training.loop import quiet_lightning


@cache
def joined_fabric(device: str, launcher: str, devices: int, size: int, first_gpu: int = 0) -> Fabric:
    """Start a Fabric of `size` processes in all, of which `devices` are on each machine."""
    kind = device
    if device == "auto":
        kind = "cuda" if cuda.device_count() and cuda_failure(first_gpu) is None else "cpu"
    if kind not in ("cpu", "cuda"):
        raise InputError(
            f"several processes take device=cpu or cuda, with CUDA_VISIBLE_DEVICES to choose; got {device}"
        )
    if kind == "cuda" and cuda.device_count() < first_gpu + devices:
        raise InputError(f"devices={devices}, but this machine shows {cuda.device_count()} GPUs; lower it")
    chosen = list(range(first_gpu, first_gpu + devices)) if kind == "cuda" else devices
    try:
        with quiet_lightning():
            environment = TorchElasticEnvironment() if launcher == "torchrun" else SLURMEnvironment(auto_requeue=False)
            strategy = DDPStrategy(cluster_environment=environment)
            fabric = Fabric(accelerator=kind, strategy=strategy, devices=chosen, num_nodes=size // devices)
            fabric.launch()
    except (RuntimeError, ValueError) as error:
        raise InputError(f"the {size} processes cannot join: {error}") from error
    return fabric
