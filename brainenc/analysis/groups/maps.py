"""Maps over subjects who share a space."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from brainenc.analysis.groups.subject import SubjectScores
from brainenc.core.errors import first_few
from brainenc.data.geometry import Geometry
from brainenc.evaluation.resampling import row_means
from brainenc.evaluation.subjects import ALPHA, FEWEST_SUBJECTS, holm_p_values

FEWEST_TO_PERMUTE = 6  # subjects; with five, no flip of signs gives a two-tailed p below 2 / 32


@dataclass(frozen=True)
class GroupMaps:
    """Values at every place that any subject has.

    Attributes:
        geometry: those places.
        columns: (n_places,) by name. A model has `mean_MODEL`, `n_subjects_MODEL` and `n_significant_MODEL`. A pair
            has `difference_RUN_less_RIVAL`, and likewise `p_corrected_` and `significant_difference_`.
        rois: (n_places,) the region that most subjects give each place, or None.
        tests: how each pair was tested, by `RUN_less_RIVAL`: "permutation", "t-test" or "none".
    """

    geometry: Geometry
    columns: dict[str, np.ndarray]
    rois: np.ndarray | None = None
    tests: dict[str, str] = field(default_factory=dict)


def obstacle(geometries: Mapping[str, Geometry | None], shared_space: bool | None) -> str | None:
    """Say why these subjects can have no maps together, or return None."""
    if shared_space is False:
        return "they were switched off"
    if unplaced := [name for name, geometry in geometries.items() if geometry is None]:
        return f"the voxels' places are not known for {first_few(unplaced)}"
    (first_name, first), *others = ((name, each) for name, each in geometries.items() if each is not None)
    if different := [name for name, geometry in others if not first.matches(geometry)]:
        return f"the space of {first_few(different)} is not that of {first_name}"
    if shared_space is None and first.kind == "volume" and (first.affine is None or not first.code):
        return "the volumes do not say how they lie in space; if they are aligned, set shared_space to true"
    return None


def group_maps(
    subjects: Sequence[SubjectScores], models: list[str], pairs: list[tuple[str, str]], n_permutations: int, seed: int
) -> GroupMaps:
    spaces = [subject.geometry for subject in subjects if subject.geometry is not None]
    places = np.unique(np.concatenate([space.places for space in spaces]))
    columns_of_subjects = [places.searchsorted(space.places) for space in spaces]

    def stacked(of_subjects: Sequence[np.ndarray | None]) -> np.ndarray:
        """Put the subjects' values at their places: (n_subjects, n_places), NaN elsewhere."""
        values = np.full((len(subjects), len(places)), np.nan)
        for row, own, where in zip(values, of_subjects, columns_of_subjects, strict=True):
            row[where] = np.nan if own is None else own
        return values

    scores = {model: stacked([subject.maps.get(model) for subject in subjects]) for model in models}
    columns = {}
    for model, values in scores.items():
        columns[f"mean_{model}"] = row_means(values.T)
        columns[f"n_subjects_{model}"] = np.isfinite(values).sum(0).astype(float)
        columns[f"n_significant_{model}"] = np.nansum(stacked([each.is_significant.get(model) for each in subjects]), 0)
    tests = {}
    for run, rival in pairs:
        name = f"{run}_less_{rival}"
        differences = scores[run] - scores[rival]
        tests[name], p_values = corrected_p_values(differences, n_permutations, seed)
        mean = row_means(differences.T)
        columns[f"difference_{name}"] = mean
        if tests[name] != "none":
            columns[f"p_corrected_{name}"] = p_values
            columns[f"significant_difference_{name}"] = np.where(p_values <= ALPHA, mean, np.nan)
    rois = _commonest_regions([subject.rois for subject in subjects], columns_of_subjects, len(places))
    return GroupMaps(spaces[0].at(places), columns, rois, tests)


def corrected_p_values(differences: np.ndarray, n_permutations: int, seed: int) -> tuple[str, np.ndarray]:
    """Test differences (n_subjects, n_places) against 0, two-tailed, with control of any false positive.

    Returns the test's name and p-values (n_places,). Only places that all subjects have are tested.
    """
    present = differences[np.isfinite(differences).any(1)]
    n = len(present)
    p_values = np.full(differences.shape[1], np.nan)
    is_tested = np.isfinite(present).all(0) & (present != present[:1]).any(0)
    if n < FEWEST_SUBJECTS or not is_tested.any():
        return "none", p_values
    values = present[:, is_tested]
    if n < FEWEST_TO_PERMUTE:
        t = values.mean(0) / (values.std(0, ddof=1) / np.sqrt(n))
        p_values[is_tested] = holm_p_values(2 * special.stdtr(n - 1, -np.abs(t)))
        return "t-test", p_values

    from nilearn.mass_univariate import permuted_ols  # slow to load

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        found = permuted_ols(np.ones((n, 1)), values, model_intercept=False, n_perm=n_permutations, random_state=seed)
    log_p = found["logp_max_t"] if isinstance(found, dict) else found[0]  # a tuple before nilearn 0.13
    p_values[is_tested] = 10 ** -log_p[0]
    return "permutation", p_values


def _commonest_regions(
    rois: Sequence[np.ndarray | None], columns_of_subjects: list[np.ndarray], n_places: int
) -> np.ndarray | None:
    known = [(own, where) for own, where in zip(rois, columns_of_subjects, strict=True) if own is not None]
    if not known:
        return None
    names = np.unique(np.concatenate([own for own, _ in known]))
    votes = np.zeros((len(names), n_places), np.int16)
    for own, where in known:
        votes[names.searchsorted(own), where] += 1
    return np.where(votes.any(0), names[votes.argmax(0)], "unlabelled")
