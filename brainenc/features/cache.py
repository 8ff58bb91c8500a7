"""Features that were computed before, found by the content of the stimuli and of the feature model."""

import copy
import shutil
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import to_numpy
from brainenc.core.digests import digest
from brainenc.core.errors import BrainencWarning
from brainenc.core.files import PathLike, atomic
from brainenc.core.version import __version__

SPARE_DISK = 2 << 30  # bytes that the cache leaves free for results


class FeatureCache:
    """Give one to `EncodingModel.cache`. Copies of the model share it, and so may other models and processes.

    `folder` keeps a file for each batch of features, and can be deleted at any time. `counts` has the batches that were
    "found" and "computed".
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder).expanduser()
        self.counts = Counter[str]()
        self._recipe: Any = None
        self._fitted: dict[str, tuple[nn.Module, list[warnings.WarningMessage]]] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def for_recipe(self, recipe: Any) -> Self:
        """The same cache, for a feature model that these JSON values describe in full. Its fits are then kept too, in
        memory only, since files that the recipe names may change."""
        own = copy.copy(self)
        own._recipe = recipe
        return own

    def fitted(self, training: list[Any], fit: Callable[[], nn.Module]) -> nn.Module:
        """What `fit` returns, or a copy of what it returned for the same recipe and `training`."""
        if self._recipe is None:
            return fit()
        if (key := digest(self._recipe, *training)) not in self._fitted:
            with warnings.catch_warnings(record=True, action="always", category=BrainencWarning) as said:
                self._fitted[key] = copy.deepcopy(fit()), said
        module, said = self._fitted[key]
        for own in said:
            warnings.warn(own.message, stacklevel=2)
        return copy.deepcopy(module)

    def computed(self, module_key: str, batch: Tensor, compute: Callable[[Tensor], Tensor]) -> Tensor:
        path = self.folder / f"{digest(__version__, module_key, batch)}.npy"
        with suppress(OSError, ValueError, EOFError):  # absent or damaged
            features = torch.from_numpy(np.load(path)).to(batch.device)
            self.counts["found"] += 1
            return features
        features = compute(batch)
        self.counts["computed"] += 1
        with suppress(OSError), atomic(path) as temporary:  # a run does not fail for its cache
            if shutil.disk_usage(self.folder).free < SPARE_DISK + features.nbytes:
                raise OSError
            with temporary.open("wb") as file:
                np.save(file, to_numpy(features))
        return features
