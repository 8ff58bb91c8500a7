"""Latent semantic analysis, the linear rival of scene categories (Stansbury et al. 2013, procedure 12)."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from brainenc.core.arrays import cast_like, to_float64
from brainenc.core.errors import number_between
from brainenc.core.files import PathLike
from brainenc.features.labels import LabelFeatures


class LatentSemantics(LabelFeatures):
    """Counts of objects, each over the entropy of its spread across scenes, on their leading singular vectors.

    Args:
        variance: the share of the weighted counts' sum of squares that the vectors keep.
        vocabulary_size, synonyms, database: as for `LabelFeatures`.

    After `fit`: the parameter `projection` (len(vocabulary), n_features), with the weighting folded in.
    """

    def __init__(
        self,
        variance: float = 0.9,
        *,
        vocabulary_size: int | None = None,
        synonyms: Mapping[str, str] | PathLike | None = None,
        database: Any = None,
    ) -> None:
        super().__init__(vocabulary_size, synonyms, database)
        self.variance = number_between("variance", variance, 0.01, 1)
        self.projection = nn.Parameter(torch.empty(0, dtype=torch.float32))

    def methods_text(self, voxel: str) -> str:
        return "Features were the latent semantic components of the scenes' object labels [@stansbury2013]."

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"variance": self.variance}

    def _learn(self, counts: Tensor) -> None:
        exact = to_float64(counts)
        # An object of a single scene has no entropy; it is weighted like one of two scenes.
        entropy = torch.special.entr(exact / exact.sum(0)).sum(0).clamp_min(math.log(2))
        _, singular, vectors = torch.linalg.svd(exact / entropy, full_matrices=False)
        shares = singular.square().cumsum(0) / singular.square().sum()
        vectors = vectors[: int((shares < self.variance - 1e-12).sum()) + 1]
        signs = vectors.gather(1, vectors.abs().argmax(1, keepdim=True)).sign()
        self.projection.data = cast_like((signs * vectors / entropy).T, counts).contiguous()

    def _features(self, counts: Tensor) -> Tensor:
        return counts @ self.projection.to(counts)
