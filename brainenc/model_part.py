"""The base of heads and feature models: how each brings its own checks and results into an analysis."""

from typing import Any

from brainenc.core.module import StorableModule
from brainenc.data import Dataset
from brainenc.evaluation.diagnostics import Diagnostic, Fold, ScoredModel


class ModelPart(StorableModule):
    """What an analysis asks of heads and feature models alike. By default a part has nothing to add."""

    @property
    def takes_histories(self) -> bool:
        """Whether each stimulus must hold those before it too, as `histories` makes them."""
        return False

    @property
    def has_given_lengths(self) -> bool:
        """Whether it was given lengths that look like shares of the image, which a field of view would make degrees."""
        return False

    def histories(self, stream: Any, runs: Any = None) -> Any:
        """Turn a stream of stimuli into this part's input. No history reaches into another run.

        Args:
            stream: (n_volumes, ...) a stimulus for each volume.
            runs: (n_volumes,) each volume's run; by default there is one.

        Returns:
            Stimuli (n_volumes, ...), which are the stream itself unless the part `takes_histories`.
        """
        return stream

    def check_dataset(self, dataset: Dataset) -> None:
        """Check the data before any long work: raise an `InputError` if this part cannot take them, or warn of a doubt.

        Args:
            dataset: all that is to be analysed.
        """

    def methods_text(self, voxel: str) -> str:
        """Describe this fitted part for a paper's methods section. By default it names the class and its settings.

        Args:
            voxel: the word for a column of the responses.

        Returns:
            Whole sentences in the past tense, or "" if there is nothing to say.
        """
        return f"The model included {type(self).__name__}({self.extra_repr()})."

    def measure_fold(self, fold: Fold) -> Any:
        """Take note of one fold's model, which is discarded afterwards.

        Args:
            fold: that model, with its training set and its held-out stimuli.

        Returns:
            Anything that `diagnose` will need.
        """
        return None

    def diagnose(self, scored: ScoredModel) -> Diagnostic | None:
        """Find this part's own results.

        Args:
            scored: the final model, with its scores and the folds' measurements.

        Returns:
            The results, or None if there are none.
        """
        return None
