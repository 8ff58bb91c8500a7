"""A model's head and feature models, however deeply they are wrapped, each with the stimuli that it sees."""

import copy
from collections.abc import Collection
from dataclasses import dataclass, replace

from torch import nn

from brainenc.data import Dataset
from brainenc.data.stimuli import Readable, Stimuli
from brainenc.evaluation.diagnostics import Diagnostic, Fold, ScoredModel
from brainenc.features.base import FeatureModel, as_feature_model
from brainenc.features.wrapping import for_stimuli
from brainenc.model import EncodingModel
from brainenc.model_part import ModelPart


@dataclass(frozen=True)
class PlacedPart:
    """A `part` with its `path` among the modules of the model's `features`. That of the head is None."""

    part: ModelPart
    features: nn.Module
    path: str | None

    def check_dataset(self, dataset: Dataset) -> None:
        self.part.check_dataset(self._dataset(dataset))
        if isinstance(self.part, FeatureModel):
            self.part.check_held_out(self._stimuli(dataset.scored.stimuli.given))

    def measure_fold(self, fold: Fold) -> object:
        if not self._overrides("measure_fold"):
            return None
        return self.part.measure_fold(
            replace(fold, training=self._dataset(fold.training), stimuli=self._stimuli(fold.stimuli))
        )

    def diagnose(self, scored: ScoredModel, taken: Collection[str]) -> Diagnostic | None:
        """Find the part's results. If a wrapped part's kind is `taken` by its sibling, its own name is added."""
        if not self._overrides("diagnose"):
            return None
        stimuli = {name: self._stimuli(of_set) for name, of_set in scored.distinct_stimuli.items()}
        found = self.part.diagnose(replace(scored, training=self._dataset(scored.training), distinct_stimuli=stimuli))
        if found is None or not self.path or found.kind not in taken:
            return found
        name = "_".join(step for step in self.path.split(".") if step != "parts")
        columns = {f"{column}_{name}": values for column, values in found.columns.items()}
        return replace(found, kind=f"{found.kind}_{name}", columns=columns)

    def _overrides(self, method: str) -> bool:
        """Tell whether the part has a use for its stimuli, which cost a read to pass through its wrappers."""
        return getattr(type(self.part), method) is not getattr(ModelPart, method)

    def _stimuli(self, stimuli: Readable) -> Readable:
        """Pass the model's stimuli through each wrapper on the way to the part."""
        steps = self.path.split(".") if self.path else []
        for depth in range(len(steps)):
            wrapper = as_feature_model(self.features.get_submodule(".".join(steps[:depth])))
            stimuli = wrapper.stimuli_of_part(".".join(steps[depth:]), stimuli)
        return stimuli

    def _dataset(self, dataset: Dataset) -> Dataset:
        if not self.path:
            return dataset
        seen = copy.copy(dataset)
        seen.stimuli = self._stimuli(dataset.stimuli)
        if dataset.test_stimuli is not None:
            seen.test_stimuli = self._stimuli(dataset.test_stimuli)
        return seen


def placed_parts(model: EncodingModel, stimuli: Stimuli) -> list[PlacedPart]:
    """List the head, and then the feature models from the outside in, as they will be fitted to these stimuli."""
    features = for_stimuli(model.features, stimuli)
    inner = [(path, part) for path, part in features.named_modules() if isinstance(part, ModelPart)]
    return [PlacedPart(part, features, path) for path, part in [(None, model.head), *inner]]
