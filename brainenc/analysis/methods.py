"""What an analysis did, in the sentences of a paper's methods section. They cite as `core/citations.py` reads it."""

from collections.abc import Mapping
from typing import Any

from brainenc.core.errors import counted
from brainenc.core.version import __version__
from brainenc.data import Dataset
from brainenc.features.base import FeatureModel
from brainenc.model import EncodingModel

SOFTWARE = f"The analysis used brainenc {__version__}."


def run_methods(model: EncodingModel, dataset: Dataset, metrics: Mapping[str, Any]) -> dict[str, str]:
    """Describe a run's "data", "model", "evaluation" and "software"."""
    features = [] if isinstance(model.features, FeatureModel) else [_own_module(model)]
    features += [part.methods_text(dataset.unit) for part in reversed(model.parts[1:])]
    sentences = [*dict.fromkeys(features), model.head.methods_text(dataset.unit)]
    return {
        "data": _data(dataset, metrics),
        "model": " ".join(filter(None, sentences)),
        "evaluation": " ".join([*_validation(dataset, metrics), *_statistics(dataset, metrics)]),
        "software": SOFTWARE,
    }


def finetuning_methods(record: Mapping[str, Any]) -> str:
    """Describe a fine-tuning, from its record."""
    if not record["improved"]:
        text = f"Fine-tuning left the final model's features unchanged, since {record['reason']}."
    else:
        whose = "" if record["n_subjects"] == 1 else f" of {record['n_subjects']} subjects together"
        text = (
            f"From these starting values, the feature model was fine-tuned to the training responses{whose} by "
            f"gradient descent, and the parameters of step {record['best_step']} were kept."
        )
    return text + " Each fold was tuned on its own training set." * (record["n_folds_improved"] is not None)


def paragraph(methods: Mapping[str, str]) -> str:
    """Join a result's sentences."""
    return " ".join(filter(None, methods.values()))


def _own_module(model: EncodingModel) -> str:
    return f"Features were the outputs of the PyTorch module {type(model.features).__name__}."


def _data(dataset: Dataset, metrics: Mapping[str, Any]) -> str:
    preparation = dataset.preparation
    regions = f" in {counted(len(metrics['rois']), 'region')}" if metrics["rois"] else ""
    sentences = ["The responses were simulated."] * dataset.simulated + [dataset.methods]
    sentences.append(f"Models were fitted to {counted(dataset.n_voxels, dataset.unit)}{regions}.")
    if dataset.tr is not None:
        sentences.append(f"The responses were time series with a repetition time of {dataset.tr:g} s.")
    if preparation.detrend is not None:
        sentences.append(f"A polynomial of degree {preparation.detrend} was removed from each run.")
    if preparation.zscore_runs:
        sentences.append(f"Each {dataset.unit} was z-scored within each run.")
    return " ".join(filter(None, sentences))


def _validation(dataset: Dataset, metrics: Mapping[str, Any]) -> list[str]:
    data = metrics["data"]
    evaluation = metrics["evaluation"]

    def amount(role: str) -> str:
        n_stimuli = data[f"n_{role}_stimuli"]
        n_trials = data[f"n_{role}_trials"]
        if dataset.tr is not None:
            return counted(n_trials, "volume")
        return counted(n_stimuli, "stimulus", "stimuli") + f" ({n_trials:,} trials)" * (n_trials > n_stimuli)

    if evaluation["n_folds"] is None:
        sentences = [f"The model was trained on {amount('training')} and tested on another {amount('scored')}."]
    else:
        kept = "kept whole groups of trials together" if dataset.groups is not None else "were drawn at random"
        kept = "were sets of stimuli that had been shown together" if evaluation["folds_follow_time"] else kept
        sentences = [
            f"The model was tested on {amount('scored')} by {evaluation['n_folds']}-fold cross-validation, whose folds "
            f"{kept}. Predictions were pooled over the folds, and each fold's training mean was subtracted before "
            "correlating."
        ]
    is_averaged = data["n_scored_trials"] > data["n_scored_stimuli"]
    return sentences + ["Repeats were averaged before scoring."] * is_averaged


def _statistics(dataset: Dataset, metrics: Mapping[str, Any]) -> list[str]:
    evaluation = metrics["evaluation"]
    overall = metrics["overall"]
    word = dataset.unit
    sentences = [
        f"Accuracy was Pearson's r between each {word}'s measured and predicted responses. It was tested against zero "
        f"by a one-tailed t-test, at a false discovery rate of {evaluation['fdr']:g} [@benjamini1995]. Standard errors "
        f"of means over {word}s came from resampling {evaluation['n_resampled_blocks']} blocks of held-out stimuli."
    ]
    if "normalised_r" in overall:
        source = "the agreement between repeats" if "flat_r2" not in overall else "the responses' standard errors"
        origin = "was given with the data" if dataset.noise_ceiling is not None else f"was estimated from {source}"
        sentences.append(
            f"The noise ceiling {origin}. Normalised r was r over the root of the ceiling [@schoppe2016], and "
            "normalised explained variance was the coefficient of determination over the ceiling [@cadena2019]; a "
            f"region's were pooled over its {word}s."
        )
    if "flat_r2" in overall:
        sentences.append("Explainable variance was measured against a Monte Carlo ceiling [@kay2013soc].")
    if (identification := metrics["identification"]) is not None:
        targets = f"stretches of {identification['stretch']} volumes" if "stretch" in identification else "stimuli"
        sentences.append(
            f"Held-out {targets} were identified among {identification['set_size']:,} candidates [@kay2008], from "
            f"{counted(identification['n_voxels'], word)} that were chosen on the training data."
        )
    return sentences
