"""Models over subjects: `brainenc.group`."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from brainenc.analysis.groups import regions
from brainenc.analysis.groups.finding import Entry, Runs, find_runs
from brainenc.analysis.groups.maps import GroupMaps, group_maps, obstacle
from brainenc.analysis.groups.methods import group_methods
from brainenc.analysis.groups.subject import SubjectScores
from brainenc.analysis.matching import COMPARABLE, MatchedRuns, checked_colours, pairs_of
from brainenc.analysis.methods import paragraph
from brainenc.core.citations import with_authors
from brainenc.core.errors import InputError, counted, first_few, flag, one_of, optional, warn, whole_number
from brainenc.core.presenting import Saveable, with_provenance
from brainenc.data.brain.anatomy import with_anatomy
from brainenc.data.brain.recordings import Sources
from brainenc.data.io.image_folder import natural_key
from brainenc.evaluation.resampling import Resampling
from brainenc.evaluation.subjects import FEWEST_SUBJECTS, shared_blocks


@dataclass(frozen=True, repr=False)
class Group(Saveable):
    """What `group` found. `save` writes the report, and `to_pandas` gives its "pairs", "scores" and "subjects".

    Attributes:
        summary: JSON values, as in metrics.json.
        maps: None unless the subjects share a space.
        provenance: how it was made.
    """

    summary: dict[str, Any]
    maps: GroupMaps | None = None

    @property
    def scores(self) -> list[dict[str, Any]]:
        """A row for each region and model, as in scores.tsv. All voxels come first."""
        return self.summary["scores"]

    @property
    def pairs(self) -> list[dict[str, Any]]:
        """A row for each region and pair of models, as in pairs.tsv. All voxels come first.

        "p_value" is the row's own, and "p_corrected" allows for all rows.
        """
        return self.summary["pairs"]

    @property
    def subjects(self) -> list[dict[str, Any]]:
        """A row for each subject, model and region, as in subjects.tsv."""
        return self.summary["values"]

    @property
    def methods(self) -> str:
        """What was done, as a paragraph for a paper."""
        return with_authors(paragraph(self.summary["methods"]))


@with_provenance
def group(
    runs: Runs,
    *,
    score: str = "pearson_r",
    pairs: Sequence[Sequence[str]] | None = None,
    shared_space: bool | None = None,
    n_permutations: int = 5000,
    seed: int = 0,
    anatomy: Sources | None = None,
    colours: Mapping[str, str] | None = None,
) -> Group:
    """Average each region's score over subjects, and test the differences between models.

    Subjects are the sample, and so are the held-out stimuli that they share. A test needs three subjects.

    Args:
        runs: a pattern such as "runs/*/*", a folder that holds runs, or a list. Or for each model, by name, its
            `Results` or folders: as a list, a pattern, or a dictionary by subject. None stands for a missing run.
        score: "pearson_r", "normalised_r", "normalised_variance", or another column of scores.
        pairs: each a model and its rival. By default all pairs of up to 4 models, or else each against the first.
        shared_space: whether to make maps. By default they are made if the subjects' files agree on their space.
        n_permutations: for the test of the maps.
        seed: for the resampling and the permutations.
        anatomy: to draw maps on: an anatomical image, or a mesh for each hemisphere; by default the first subject's.
        colours: for some models, by name. The others take theirs by the alphabetical order of the names.

    Returns:
        The means with their intervals, the tests, every subject's values, and any maps.

    Example:
        >>> subjects = [Dataset(images, responses + rng.standard_normal(responses.shape)) for _ in range(3)]
        >>> def runs(features):
        ...     return [brainenc.analyse(EncodingModel(features(), Ridge()), data) for data in subjects]
        >>> found = brainenc.group({"gabor": runs(GaborPyramid), "pixels": runs(Pixels)})
        >>> found.pairs[0]["run"], found.pairs[0]["n_higher"], found.pairs[0]["sample"]
        ('pixels', 3, 'subjects and stimuli')
    """
    one_of("score", score, COMPARABLE)
    whole_number("n_permutations", n_permutations, minimum=100)
    whole_number("seed", seed, minimum=0)
    optional(flag, "shared_space", shared_space)
    entries = find_runs(runs)
    kinds = {model: entry.kind for own in entries.values() for model, entry in own.items()}
    models = list(map(str, runs)) if isinstance(runs, Mapping) else sorted(kinds, key=natural_key)
    couples = pairs_of(models, pairs)
    given_colours = checked_colours(colours, models)
    missing = [
        {"subject": name, "model": model} for name, own in entries.items() for model in models if model not in own
    ]
    no_maps = obstacle({name: next(iter(own.values())).geometry for name, own in entries.items()}, shared_space)
    if no_maps and (shared_space or anatomy is not None):
        raise InputError(f"there can be no group maps, since {no_maps}")

    subjects, resampling = _scored_subjects(entries, score, couples, seed)
    maps = None
    if not no_maps:
        maps = group_maps(list(subjects.values()), models, couples, n_permutations, seed)
        maps = replace(maps, geometry=with_anatomy(maps.geometry, anatomy) or maps.geometry)
    metrics = [entry.metrics for own in entries.values() for entry in own.values()]
    scores = regions.score_rows(list(subjects.values()), models, score, resampling)
    summary = {
        "simulated": any(each["simulated"] for each in metrics),
        "unit": metrics[0].get("unit", "voxel"),
        "score": score,
        "subjects": list(entries),
        "models": {model: kinds[model] for model in models},
        "missing": missing,
        "sample": max(row["sample"] for row in scores),
        "n_resampled_blocks": resampling.n_blocks,
        "scores": scores,
        "pairs": regions.pair_rows(list(subjects.values()), couples, resampling),
        "values": _value_rows(subjects),
        "no_maps": no_maps,
        "map_tests": {} if maps is None else maps.tests,
        "n_permutations": n_permutations,
        "colours": given_colours,
        "credits": list(dict.fromkeys(filter(None, (each["data"].get("credit") for each in metrics)))),
    }
    _warn_of_gaps(summary, [name for name, subject in subjects.items() if subject.leaks_drift])
    return Group(summary | {"methods": group_methods(entries, summary)}, maps)


def _scored_subjects(
    entries: dict[str, dict[str, Entry]], score: str, pairs: list[tuple[str, str]], seed: int
) -> tuple[dict[str, SubjectScores], Resampling]:
    """Score one subject at a time, since all runs together may not fit in memory."""
    # Models may take the stimuli in different forms, so subjects are linked by the model that most of them have.
    commonest = [model for model, _ in Counter(model for own in entries.values() for model in own).most_common()]
    stimuli = [own[min(own, key=commonest.index)].fingerprints for own in entries.values()]
    blocks, weights = shared_blocks(stimuli)
    subjects = {}
    resamplings = []
    for (name, own), fingerprints, own_blocks in zip(entries.items(), stimuli, blocks, strict=True):
        try:
            matched = MatchedRuns.of({model: entry.open() for model, entry in own.items()}, score, seed)
            resamplings.append(Resampling(own_blocks, weights, matched.resampling.cross_validated))
            subjects[name] = SubjectScores.of(matched, score, pairs, fingerprints, resamplings[-1])
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
    return subjects, max(resamplings, key=lambda resampling: resampling.cross_validated)


def _value_rows(subjects: dict[str, SubjectScores]) -> list[dict[str, Any]]:
    """Join the subjects' rows. Those without a noise ceiling get NaN for what needs one."""
    rows = [{"subject": name} | row for name, subject in subjects.items() for row in subject.rows]
    columns = dict.fromkeys(column for row in rows for column in row)
    return [{column: row.get(column, math.nan) for column in columns} for row in rows]


def _warn_of_gaps(summary: dict[str, Any], leaking: list[str]) -> None:
    if summary["missing"]:
        named = first_few((f"{run['model']} of {run['subject']}" for run in summary["missing"]), 20)
        warn(f"these runs are missing, so their subjects are left out of those models' means and tests: {named}")
    if (n_subjects := len(summary["subjects"])) < FEWEST_SUBJECTS:
        warn(
            f"{counted(n_subjects, 'subject is', 'subjects are')} too few for an interval or a test over subjects, "
            f"which need {FEWEST_SUBJECTS}; only the tests within each subject are given"
        )
    if leaking:
        warn(
            f"there is no valid test with {first_few(leaking)}: similar stimuli follow each other, and so do similar "
            "errors, so random folds can learn drift; fit with runs as groups, or with a test set"
        )
