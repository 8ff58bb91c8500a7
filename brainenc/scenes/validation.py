"""Held-out correlations within a training set."""

import copy

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import to_numpy
from brainenc.data.dataset import Dataset
from brainenc.data.splits import find_repeats, merge_groups
from brainenc.evaluation import average_repeats, correlation_p_values, pearson_r
from brainenc.heads.base import Head
from brainenc.study import without_warnings


def units_and_repeats(training: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """For each trial, the unit that no split may break, and its stimulus."""
    repeats = find_repeats(training.stimuli) if training.detect_repeats else np.arange(len(training.responses))
    return merge_groups(repeats, training.groups), repeats


def held_out_correlations(
    head: Head, features: Tensor, training: Dataset, folds: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's r and p-value over the stimuli of the folds, each predicted by a copy of the head that lacked it."""
    (units, repeats), measured, predicted = units_and_repeats(training), [], []
    for fold in folds:
        rest = np.setdiff1d(np.arange(len(units)), fold)
        seen, held = torch.from_numpy(rest), torch.from_numpy(fold)
        with without_warnings():
            fitted = copy.deepcopy(head).fit(features[seen], training.responses[seen], units[rest])
        mean = fitted.response_mean.cpu()
        measured.append(average_repeats(training.responses[held].cpu() - mean, repeats[fold]))
        predicted.append(average_repeats(fitted.predict(features[held]).cpu() - mean, repeats[fold]))
    r = to_numpy(pearson_r(torch.cat(measured), torch.cat(predicted)))
    return r, correlation_p_values(r, sum(map(len, measured)), cross_validated=len(folds) > 1)
