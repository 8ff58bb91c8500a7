"""The search over categories and vocabulary (Stansbury et al. 2013, procedures 8, 9 and 11)."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from brainenc import storage
from brainenc.analysis.checks import check_levels
from brainenc.core.checkpoints import read_checkpoint, write_checkpoint
from brainenc.core.digests import digest
from brainenc.core.errors import InputError, number_between, warn, whole_number
from brainenc.core.files import PathLike
from brainenc.core.presenting import Saveable, with_provenance
from brainenc.core.progress import track
from brainenc.core.version import __version__
from brainenc.data.batches import fingerprints
from brainenc.data.dataset import Dataset, with_same_columns
from brainenc.data.object_counts import ObjectCounts, checked_counts, with_shared_columns
from brainenc.data.splits import find_repeats, first_rows, grouped_folds
from brainenc.data.stimuli import Stimuli, as_stimuli
from brainenc.data.study import Study
from brainenc.features import LatentSemantics, SceneCategories
from brainenc.model import EncodingModel
from brainenc.scenes.validation import held_out_correlations, units_and_repeats

N_CATEGORIES = tuple(range(2, 41, 2))
VOCABULARY_SIZES = tuple(range(25, 951, 25))
FEWEST_HELD_OUT = 4


@dataclass(frozen=True, repr=False)
class CategorySearch(Saveable):
    """The scores at each pair of settings.

    Attributes:
        n_categories, vocabulary_sizes: the settings that were tried.
        correlations: each subject's held-out r, (len(n_categories), len(vocabulary_sizes), n_voxels).
        significant: whether each of those is significant.
        p_value: below which it is.
        simulated: whether any subject is.
        credits: who made the data.
        provenance: how it was made.
    """

    n_categories: list[int]
    vocabulary_sizes: list[int]
    correlations: dict[str, np.ndarray]
    significant: dict[str, np.ndarray]
    p_value: float = 0.01
    simulated: bool = False
    credits: tuple[str, ...] = ()

    def summary(self) -> dict[str, Any]:
        """Returns JSON values: the settings, the best of them, and each subject's counts of voxels."""
        peak = self.combined.argmax()
        subjects = {
            name: {
                "n_voxels": self.correlations[name].shape[2],
                "at_peak": int(counts.flat[peak]),
                "n_significant": counts.tolist(),
            }
            for name, counts in self.n_significant.items()
        }
        return {
            "simulated": self.simulated,
            "credits": list(self.credits),
            "n_categories": self.n_categories,
            "vocabulary_sizes": self.vocabulary_sizes,
            "p_value": self.p_value,
            "best": self.best,
            "combined": self.combined.tolist(),
            "subjects": subjects,
        }

    @property
    def n_significant(self) -> dict[str, np.ndarray]:
        """Each subject's counts of voxels, (len(n_categories), len(vocabulary_sizes))."""
        return {name: significant.sum(2) for name, significant in self.significant.items()}

    @property
    def combined(self) -> np.ndarray:
        """The product of the subjects' counts, each scaled to sum to 1, and scaled to sum to 1 itself if not all 0."""
        product = np.ones((len(self.n_categories), len(self.vocabulary_sizes)))
        for counts in self.n_significant.values():
            product *= counts
            product /= product.sum() or 1
        return product

    @property
    def best(self) -> dict[str, int] | None:
        """The settings at the peak, the smallest of any that tie. None if none predicts a voxel of every subject."""
        row, column = np.unravel_index(self.combined.argmax(), self.combined.shape)
        chosen = {"n_categories": self.n_categories[row], "vocabulary_size": self.vocabulary_sizes[column]}
        return chosen if self.combined.any() else None

    def best_for_voxels(self, subject: str) -> dict[str, np.ndarray]:
        """Find each voxel's own best settings.

        Args:
            subject: by name.

        Returns:
            Columns (n_voxels,); those settings, r there, which the choice flatters, and r at the peak.
        """
        r = self.correlations[subject].reshape(-1, self.correlations[subject].shape[2])
        place = np.nan_to_num(r, nan=-np.inf).argmax(0)
        usable = ~np.isnan(r).all(0)
        rows, columns = np.divmod(place, len(self.vocabulary_sizes))
        return {
            "n_categories": np.where(usable, np.take(self.n_categories, rows), np.nan),
            "vocabulary_size": np.where(usable, np.take(self.vocabulary_sizes, columns), np.nan),
            "pearson_r": r[place, np.arange(r.shape[1])],
            "pearson_r_at_peak": r[self.combined.argmax()] if self.best else np.full(r.shape[1], np.nan),
            "significant_at_peak": self.significant[subject].reshape(r.shape)[self.combined.argmax()] & bool(self.best),
        }


@with_provenance
def search_categories(
    model: EncodingModel,
    subjects: Mapping[str, Dataset],
    n_categories: Sequence[int] | None = None,
    vocabulary_sizes: Sequence[int] | None = None,
    *,
    p_value: float = 0.01,
    seed: int = 0,
    checkpoints: PathLike | None = None,
) -> CategorySearch:
    """Learn categories at every pair of settings, and count the voxels predicted on a tenth of the training set.

    Args:
        model: with `SceneCategories`. It gives all other settings, and stays as it is.
        subjects: each one's data, by name. Test sets play no part.
        n_categories, vocabulary_sizes: those to try. By default the paper's, as far as there are labels.
        p_value: below which a voxel counts.
        seed: for the held-out tenth.
        checkpoints: a folder for each finished setting, from which the same search resumes.

    Returns:
        The scores at every pair.
    """
    features = model.features
    if not isinstance(features, SceneCategories):
        raise InputError(f"the search needs SceneCategories (features=scene_categories); got {type(features).__name__}")
    if not subjects:
        raise InputError("give one or more subjects, each a name and a Dataset")
    number_between("p_value", p_value, 1e-300, 0.5)
    counts = _grid("n_categories", N_CATEGORIES if n_categories is None else n_categories, 2)
    sizes = _grid("vocabulary_sizes", VOCABULARY_SIZES if vocabulary_sizes is None else vocabulary_sizes, 1)
    training = _training_sets(model, subjects)
    folds = {}
    for name, dataset in training.items():
        units, repeats = units_and_repeats(dataset)
        folds[name] = grouped_folds(units, 10, seed)[0]
        if (n_held_out := len(np.unique(repeats[folds[name]]))) < FEWEST_HELD_OUT:
            raise InputError(f"a tenth of {name or 'the data'} is {n_held_out} scenes, too few to correlate; give more")
    database = _database(features, training)
    n_labels = len(LatentSemantics(synonyms=features.synonyms).fit(database).vocabulary)
    sizes = sorted({min(size, n_labels) for size in sizes})
    folder = None if checkpoints is None else Path(checkpoints).expanduser() / _digest(model, database, training, folds)

    def score(count: int, size: int) -> list[np.ndarray]:
        """Score one setting, or read its checkpoint. Returns each subject's r and p-values."""
        path = folder and folder / f"{count}_{size}.npz"
        if path and (saved := read_checkpoint(path)):
            return list(saved.values())
        categories = features.variant(n_categories=count, vocabulary_size=size, database=database)
        scores = []
        for name, dataset in training.items():
            outputs = EncodingModel(categories.fit(dataset.stimuli), model.head).transform(dataset.stimuli)
            scores.append(np.stack(held_out_correlations(model.head, outputs, dataset, [folds[name]])))
        if path:
            write_checkpoint(path, *scores)
        return scores

    correlations = {
        name: np.empty((len(counts), len(sizes), dataset.n_voxels), np.float32) for name, dataset in training.items()
    }
    significant = {name: np.empty(r.shape, bool) for name, r in correlations.items()}
    for row, column in track(list(itertools.product(range(len(counts)), range(len(sizes)))), "settings"):
        for name, (r, p) in zip(training, score(counts[row], sizes[column]), strict=True):
            correlations[name][row, column] = r
            significant[name][row, column] = p < p_value
    is_simulated = any(dataset.simulated for dataset in subjects.values())
    credits = tuple(sorted({dataset.credit for dataset in subjects.values()} - {""}))
    search = CategorySearch(counts, sizes, correlations, significant, p_value, is_simulated, credits)
    if search.best is None:
        warn("no setting predicts a voxel of every subject, so there is no best one")
    return search


def _grid(name: str, values: Sequence[int], minimum: int) -> list[int]:
    return sorted({whole_number(f"each of {name}", value, minimum) for value in np.ravel(values).tolist() or [None]})


def _training_sets(model: EncodingModel, subjects: Mapping[str, Dataset]) -> dict[str, Dataset]:
    """Give the training sets the same columns, and drop every subject's test scenes.

    Those would otherwise reach the shared categories.
    """
    subjects = with_same_columns(subjects)
    tests = [dataset.test.stimuli for dataset in subjects.values() if dataset.test is not None]
    aligned = with_shared_columns(*(dataset.training.stimuli for dataset in subjects.values()), *tests)
    if (
        len({tuple(stimuli.shape[1:]) for stimuli in aligned}) > 1
        or len({stimuli.labels is None for stimuli in aligned}) > 1
    ):
        raise InputError("the subjects' stimuli must all have labels, or all be arrays with the same columns")
    held_out = [fingerprints(stimuli) for stimuli in aligned[len(subjects) :]]
    training = {}
    for (name, dataset), stimuli in zip(subjects.items(), aligned, strict=False):
        model.check_stimuli(stimuli, for_training=True)
        study = Study.of(
            replace(dataset, stimuli=stimuli, test_stimuli=None, test_responses=None, standard_errors=None)
        )
        check_levels(study)
        if held_out:
            study = study.without_stimuli(np.concatenate(held_out))
        training[name] = study.training_set()
    return training


def _database(features: SceneCategories, training: dict[str, Dataset]) -> Stimuli:
    """Find the scenes to learn from: the model's own database, or else the training scenes.

    Of several subjects, each scene is taken once.
    """
    if features.database is not None:
        return as_stimuli(features.opened_database(), "database")
    sets = [dataset.training.stimuli for dataset in training.values()]
    counts = np.concatenate([checked_counts(stimuli, "stimuli") for stimuli in sets])
    counts = counts[first_rows(find_repeats(counts))] if len(sets) > 1 else counts
    return as_stimuli(counts) if sets[0].labels is None else ObjectCounts(counts, sets[0].labels)


def _digest(model: EncodingModel, database: Stimuli, training: dict[str, Dataset], folds: dict[str, np.ndarray]) -> str:
    """Hash all that decides a setting's scores, so that only the same search resumes from them."""
    settings = storage.describe(model.features).get("settings", {}) | {"n_categories": 0, "vocabulary_size": 0}
    labels = [database.labels, *(dataset.training.stimuli.labels for dataset in training.values())]
    arrays: list[Any] = [checked_counts(database)]
    for name, dataset in training.items():
        arrays += [checked_counts(dataset.stimuli), dataset.responses, *units_and_repeats(dataset), folds[name]]
    name = digest(__version__, settings, storage.describe(model.head), labels, *map(torch.as_tensor, arrays))
    return f"search_{name[:16]}"
