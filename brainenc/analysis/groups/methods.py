"""What a group analysis did, in the sentences of a paper's methods section."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from brainenc.analysis.groups.finding import Entry
from brainenc.analysis.methods import SOFTWARE
from brainenc.core.errors import counted
from brainenc.evaluation.subjects import FEWEST_SUBJECTS

NUMBER = re.compile(r"(?<![\w@.])(\d+(?:,\d{3})*(?:\.\d+)?)")
SCORES_IN_WORDS = {
    "pearson_r": "mean Pearson r",
    "squared_correlation": "mean squared correlation",
    "coefficient_of_determination": "mean coefficient of determination",
    "r2_relative_to_zero": "mean R² relative to zero",
    "normalised_r": "pooled normalised r",
    "normalised_variance": "pooled normalised explained variance",
}
MAP_TESTS = {
    "permutation": "by {n:,} random flips of the subjects' signs, against the largest t of each map [@nichols2002], in "
    "nilearn [@abraham2014]",
    "t-test": "by paired t-tests, with Holm's correction over the places of each map",
}


def group_methods(runs: Mapping[str, Mapping[str, Entry]], summary: Mapping[str, Any]) -> dict[str, str]:
    """Describe the "data", each model, the "evaluation", the "group" analysis and the "software"."""

    def merged(part: str, model: str | None = None) -> str:
        entries = [entry for own in runs.values() for name, entry in own.items() if model in (None, name)]
        return merged_texts([entry.metrics.get("methods", {}).get(part, "") for entry in entries])

    methods = {"data": f"The group had {counted(len(runs), 'subject')}. {merged('data')}".strip()}
    for model, kind in summary["models"].items():
        text = merged("model", model) or f"It was {kind}."
        methods[f"model {model}"] = f'Model "{model}": {text}'
    return methods | {"evaluation": merged("evaluation"), "group": " ".join(_inference(summary)), "software": SOFTWARE}


def merged_texts(texts: Sequence[str]) -> str:
    """Join the subjects' sentences. Those that differ only in numbers become one with ranges, as in "90 to 120"."""
    written = [text for text in texts if text]
    numbers_by_form: dict[tuple[str, ...], list[list[str]]] = {}
    for text in written:
        for sentence in dict.fromkeys(re.split(r"(?<=\.) (?=[A-Z\d])", text)):
            pieces = NUMBER.split(sentence)
            numbers_by_form.setdefault(tuple(pieces[::2]), []).append(pieces[1::2])
    sentences = []
    for words, numbers in numbers_by_form.items():
        ranges = [_range_of(column) for column in zip(*numbers, strict=True)]
        sentence = "".join(word + value for word, value in zip(words, [*ranges, ""], strict=True))
        share = "" if len(numbers) >= len(written) else f" (in {len(numbers)} of {len(written)} fits)"
        sentences.append(f"{sentence.removesuffix('.')}{share}.")
    return " ".join(sentences)


def _range_of(numbers: Sequence[str]) -> str:
    ordered = sorted(numbers, key=lambda number: float(number.replace(",", "")))
    return " to ".join(dict.fromkeys([ordered[0], ordered[-1]]))


def _inference(summary: Mapping[str, Any]) -> list[str]:
    sentences = [
        f"A subject's score in a region was the {SCORES_IN_WORDS[summary['score']]} of its {summary['unit']}s."
    ]
    tested = [row for row in summary["pairs"] if not math.isnan(row["p_value"])]
    if len(summary["subjects"]) < FEWEST_SUBJECTS:
        sentences.append("There were too few subjects for a test over them.")
    elif summary["sample"] == "subjects":
        sentences.append("Means over subjects have 95 % confidence intervals from the t distribution.")
    else:
        sentences.append(
            "Subjects and the stimuli that they shared were both treated as random samples "
            "[@schutt2023]: the variance of a mean was that over subjects, plus the covariance between "
            f"subjects as {summary['n_resampled_blocks']} blocks of stimuli were resampled. Its 95 % confidence "
            "interval came from the t distribution."
        )
    if tested:
        sentences.append(
            "Models were compared by two-tailed paired t-tests with that error, which also required the better model "
            f"to predict the responses. The p-values were corrected for {counted(len(tested), 'test')} of regions and "
            "pairs [@holm1979]."
        )
    sentences.append(
        "Each effect was also tested within each subject at p < 0.05, by resampling stimuli, and its prevalence in "
        "the population was estimated from the count [@ince2021]."
    )
    tests = [MAP_TESTS[test] for test in dict.fromkeys(summary["map_tests"].values()) if test in MAP_TESTS]
    if tests:
        how = ", or ".join(tests).format(n=summary["n_permutations"])
        sentences.append(f"Maps of differences were tested over subjects {how}, at a family-wise error rate of 0.05.")
    return sentences
