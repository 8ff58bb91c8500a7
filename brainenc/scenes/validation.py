"""Held-out correlations within a training set."""

import copy

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import to_numpy
from brainenc.core.errors import only_convergence_warnings
from brainenc.data import Dataset
from brainenc.data.splits import find_repeats, first_rows, merge_groups
from brainenc.evaluation import average_repeats, pearson_r
from brainenc.evaluation.held_out import HeldOut, score_voxels
from brainenc.evaluation.serial import runs_of_stimuli
from brainenc.heads import Head


def units_and_repeats(training: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Find each trial's unit, which no split may break, and its stimulus."""
    repeats = find_repeats(training.stimuli) if training.detect_repeats else np.arange(len(training.responses))
    return merge_groups(repeats, training.groups), repeats


def held_out_correlations(
    head: Head, features: Tensor, training: Dataset, folds: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Cross-validate copies of the head on the folds, and return each voxel's r and p-value."""
    units, repeats = units_and_repeats(training)
    measured = []
    predicted = []
    for fold in folds:
        rest = np.setdiff1d(np.arange(len(units)), fold)
        seen = torch.from_numpy(rest)
        held = torch.from_numpy(fold)
        with only_convergence_warnings("in a validation fold"):
            fitted = copy.deepcopy(head).fit(features[seen], training.responses[seen], units[rest])
        mean = fitted.response_mean.cpu()
        measured.append(average_repeats(training.responses[held].cpu() - mean, repeats[fold]))
        predicted.append(average_repeats(fitted.predict(features[held]).cpu() - mean, repeats[fold]))
    trials = np.concatenate([fold[first_rows(repeats[fold])] for fold in folds])
    in_time = trials.argsort()
    fold_of_rows = np.repeat(np.arange(len(folds)), [len(part) for part in measured])
    deviations = [to_numpy(torch.cat(parts))[in_time] for parts in (measured, predicted)]
    held_out = HeldOut.of_rows(deviations[0], deviations[1], fold_of_rows[in_time])
    runs = runs_of_stimuli(training.known_runs(), repeats)
    if runs is not None:
        runs = runs[repeats[trials[in_time]]]
    r = to_numpy(pearson_r(*deviations))
    return r, score_voxels(held_out, ~np.isnan(r), runs=runs)["p_value"]
