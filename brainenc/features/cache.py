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
from brainenc.core.disk import SPARE_DISK
from brainenc.core.errors import BrainencWarning
from brainenc.core.files import PathLike, atomic
from brainenc.core.version import __version__


class FeatureCache:
    """Give one to `EncodingModel.cache`. Copies of the model share it, and so may other models and processes.

    `counts` has the batches that were "found" and "computed".

    Args:
        folder: keeps a file for each batch of features, and can be deleted at any time.
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder).expanduser()
        self.counts = Counter[str]()
        self._recipe: object = None
        self._fitted: dict[str, tuple[nn.Module, list[warnings.WarningMessage]]] = {}

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def for_recipe(self, recipe: Any) -> Self:
        """Keep a feature model's fits too: in memory only, since files that the recipe names may change.

        Args:
            recipe: JSON values that describe the feature model in full.

        Returns:
            A view of the same cache.
        """
        named = copy.copy(self)
        named._recipe = recipe
        return named

    def fitted(self, training: list[Any], fit: Callable[[], nn.Module]) -> nn.Module:
        """Fit a feature model, unless the same recipe was fitted to the same stimuli before.

        Args:
            training: JSON values that identify the stimuli.
            fit: does the fit.

        Returns:
            The fitted module, or a copy of the earlier one.
        """
        if self._recipe is None:
            return fit()
        key = digest(self._recipe, *training)
        if key not in self._fitted:
            with warnings.catch_warnings(record=True, action="always", category=BrainencWarning) as said:
                self._fitted[key] = copy.deepcopy(fit()), said
        module, said = self._fitted[key]
        for warning in said:
            warnings.warn(warning.message, stacklevel=2)
        return copy.deepcopy(module)

    def computed(self, module_key: str, batch: Tensor, compute: Callable[[Tensor], Tensor]) -> Tensor:
        """Compute features, unless they are in the folder.

        Args:
            module_key: identifies the feature model and its state.
            batch: stimuli (n, ...).
            compute: turns those into features.

        Returns:
            Features (n, ...).
        """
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
