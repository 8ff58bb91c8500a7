"""Fine-tuning a feature model against voxel responses. Lightning loads only when something is tuned."""

from brainenc.finetuning.api import finetune, finetune_shared
from brainenc.finetuning.settings import FinetuneSettings

__all__ = ["FinetuneSettings", "finetune", "finetune_shared"]
