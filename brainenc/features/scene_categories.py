"""Scene categories from the co-occurrence of objects (Stansbury, Naselaris and Gallant 2013)."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from brainenc.core.arrays import full_precision, to_finest_float, to_numpy
from brainenc.core.errors import flag, positive_number, warn_unconverged, whole_number
from brainenc.core.files import PathLike
from brainenc.core.progress import track
from brainenc.data import scramble
from brainenc.features.base import ParameterRule
from brainenc.features.labels import LabelFeatures
from brainenc.solvers.topics.lda import fit_lda, infer
from brainenc.solvers.topics.representative import representative, set_distances


class SceneCategories(LabelFeatures):
    """Counts of objects -> probabilities (n_scenes, n_categories), the normalised variational posterior of LDA.

    A scene without a known object gets the prior's mean. Categories are ordered from the most to the least common.

    Args:
        n_categories: how many to learn.
        vocabulary_size, synonyms, database: as for `LabelFeatures`.
        n_restarts: from random starts; the representative one is kept.
        scrambled: learn from the null database, whose objects were shuffled among the scenes.
        max_steps, tolerance: a restart ends when ten steps raise the bound by less than `tolerance` nats an object.
        seed: for the starts, and for any scrambling.

    After `fit`: `alpha` (n_categories,); `beta` (n_categories, len(vocabulary)), the softmax of the parameter
    `log_beta`; `bounds` (n_restarts, n_checks); `restart`, the one that was kept; and its `agreement`, the mean
    correlation of its categories with those of the others.

    Example:
        >>> scenes = ObjectCounts.from_lists([["oven", "sink"], ["car", "car", "road"]] * 20)
        >>> SceneCategories(2, n_restarts=1).fit(scenes)(scenes).shape
        torch.Size([40, 2])
    """

    alpha: Tensor
    bounds: Tensor
    restart: Tensor
    agreement: Tensor

    def __init__(
        self,
        n_categories: int = 20,
        *,
        vocabulary_size: int | None = None,
        synonyms: Mapping[str, str] | PathLike | None = None,
        database: Any = None,
        n_restarts: int = 10,
        scrambled: bool = False,
        max_steps: int = 1000,
        tolerance: float = 2e-3,
        seed: int = 0,
    ) -> None:
        super().__init__(vocabulary_size, synonyms, database)
        self.n_categories = whole_number("n_categories", n_categories, minimum=2)
        self.n_restarts = whole_number("n_restarts", n_restarts)
        self.scrambled = flag("scrambled", scrambled)
        self.max_steps = whole_number("max_steps", max_steps)
        self.tolerance = positive_number("tolerance", tolerance)
        self.seed = whole_number("seed", seed, minimum=0)
        self.log_beta = nn.Parameter(torch.empty(0, dtype=torch.float32))
        self._reserve("alpha", "bounds", "restart", "agreement")

    def methods_text(self, voxel: str) -> str:
        labels = "scrambled object labels" if self.scrambled else "object labels"
        return (
            f"Features were the probabilities of {self.n_categories} scene categories [@stansbury2013], which were "
            f"learned from {labels} by latent Dirichlet allocation [@blei2003]."
        )

    def settings(self) -> dict[str, Any]:
        names = ("n_categories", "n_restarts", "scrambled", "max_steps", "tolerance", "seed")
        return super().settings() | self._attributes(*names)

    def variant(self, **changes: Any) -> "SceneCategories":
        """Copy the settings, with some changed.

        Args:
            **changes: arguments of the constructor.

        Returns:
            An unfitted model.
        """
        settings = self.settings() | {"database": self.database} | changes
        return type(self)(**settings).to(self.log_beta.device)

    @property
    def beta(self) -> Tensor:
        """(n_categories, len(vocabulary)) each object's probability in each category."""
        return self.log_beta.softmax(-1)

    def top_objects(self, count: int = 8) -> list[dict[str, float]]:
        """List each category's most probable objects.

        Args:
            count: of objects.

        Returns:
            For each category, their probabilities by label.
        """
        vocabulary = self.vocabulary
        values, places = self.beta.detach().topk(min(whole_number("count", count), len(vocabulary)))
        rows = zip(places.tolist(), values.tolist(), strict=True)
        return [{vocabulary[place]: value for place, value in zip(*row, strict=True)} for row in rows]

    def parameter_rules(self) -> dict[str, ParameterRule]:
        return {"log_beta": ParameterRule(0.1)}

    def _learn(self, counts: Tensor) -> None:
        if self.scrambled:
            counts = torch.from_numpy(scramble(counts, self.seed)).to(counts)
        topics = fit_lda(counts, self.n_categories, self.n_restarts, self.max_steps, self.tolerance, self.seed, track)
        distances = set_distances(to_numpy(topics.beta).astype(float))
        kept = representative(distances)
        if not topics.converged[kept]:
            warn_unconverged(f"the scene categories were still changing after {self.max_steps} steps; raise max_steps")
        self.alpha, order = topics.alpha[kept].sort(descending=True, stable=True)
        self.log_beta.data = topics.beta[kept, order].log()
        self.bounds = topics.bounds[:, topics.bounds.isfinite().any(0)].to(counts)
        others = distances[kept].sum() / (self.n_restarts - 1) if self.n_restarts > 1 else torch.nan
        self.restart = order.new_tensor(kept)
        self.agreement = counts.new_tensor(1 - others)

    def _features(self, counts: Tensor) -> Tensor:
        with full_precision(counts.device):
            exact = to_finest_float(counts)
            gamma = infer(exact, self.alpha.to(exact), self.log_beta.to(exact).softmax(1))
        return (gamma / gamma.sum(1, keepdim=True)).to(counts.dtype)


class DiagnosticObjects(LabelFeatures):
    """Counts of objects -> the counts (n_scenes, n_categories) of each scene category's most probable object.

    Args:
        n_categories, vocabulary_size, synonyms, database: as for `SceneCategories`.
        **learning: its other arguments.
    """

    diagnostic: Tensor

    def __init__(
        self,
        n_categories: int = 20,
        *,
        vocabulary_size: int | None = None,
        synonyms: Mapping[str, str] | PathLike | None = None,
        database: Any = None,
        **learning: Any,
    ) -> None:
        super().__init__(vocabulary_size, synonyms, database)
        settings = SceneCategories(n_categories, **learning).settings()
        shared = super().settings()
        self._learning = {name: value for name, value in settings.items() if name not in shared}
        self._reserve("diagnostic")

    def methods_text(self, voxel: str) -> str:
        return "Features were the counts of each scene category's most probable object [@stansbury2013]."

    def settings(self) -> dict[str, Any]:
        return super().settings() | self._learning

    @property
    def objects(self) -> list[str]:
        """The label of each output. One may appear twice."""
        vocabulary = self.vocabulary
        return [vocabulary[place] for place in self.diagnostic.tolist()]

    def _learn(self, counts: Tensor) -> None:
        with counts.device:
            categories = SceneCategories(**self._learning)
        categories._learn(counts)
        self.diagnostic = categories.log_beta.argmax(1)

    def _features(self, counts: Tensor) -> Tensor:
        return counts[:, self.diagnostic.to(counts.device)]
