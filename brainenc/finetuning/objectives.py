"""The two losses that features are tuned on."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.features import ParameterRule
from brainenc.finetuning.passes import FeaturePasses
from brainenc.finetuning.settings import FinetuneSettings
from brainenc.finetuning.split import Split, SubjectTrials
from brainenc.finetuning.voxels import VoxelWeighting, held_out_errors
from brainenc.heads import Head, Ridge

MOST_DISTINCT_PENALTIES = 64
MOST_PROBE_TRIALS = 4096
JOINT_VOXELS = 2048  # unless n_voxels says otherwise
JOINT_HEAD_STEP = 0.02  # of each voxel's typical weight
JOINT_FEATURE_RATE = 0.25
JOINT_INTERVALS = (10, 100)  # the fewest and most steps between validations; else one pass through the trials


class DivergedError(Exception):
    """The features are no longer finite."""


def training_head(head: Head) -> Ridge:
    """Make an unfitted ridge like `head`, or a default one in place of another kind."""
    if not isinstance(head, Ridge):
        return Ridge()
    settings = head.settings()
    given = np.array(settings["voxel_alphas"] or [])
    if len(np.unique(given[given > 0])) > MOST_DISTINCT_PENALTIES:  # each distinct penalty costs a product of its own
        logs = np.log(given[given > 0])
        spacing = np.ptp(logs) / (MOST_DISTINCT_PENALTIES - 1)
        given[given > 0] = np.exp(np.round(logs / spacing) * spacing)
        settings["voxel_alphas"] = given
    return Ridge(**settings)


def of_trials(features: Tensor, rows: np.ndarray) -> Tensor:
    """Check the features (n_stimuli, ...), and pick those of each trial."""
    if not features.detach().sum().isfinite():
        raise DivergedError
    if np.array_equal(rows, np.arange(len(features))):
        return features
    return features[torch.from_numpy(rows).to(features.device)]


class ClosedForm(nn.Module):
    """Minus the voxels' mean merit, from the exact held-out error of ridge heads that are fitted anew at each step."""

    interval = 1
    feature_rate = 1.0

    def __init__(
        self, head: Head, split: Split, settings: FinetuneSettings, trials: list[SubjectTrials] | None = None
    ) -> None:
        super().__init__()
        self.split = split
        self.settings = settings
        self.trials = trials or split.training
        self.heads = [training_head(head) for _ in self.trials]  # a list, so that they stay out of checkpoints
        self.weightings = [
            VoxelWeighting(trials_of_subject, settings.criterion, self.heads[0].n_folds, settings.n_voxels)
            for trials_of_subject in self.trials
        ]

    def ruled_parameters(self) -> Iterator[tuple[Tensor, ParameterRule]]:
        yield from ()

    def fit_heads(self, passes: FeaturePasses) -> Tensor:
        """Fit `heads` to the present features. Returns the objective, which rises as they improve."""
        return self.of_features(passes.differentiable(np.arange(self.split.n_training)), passes)

    def of_features(self, features: Tensor, passes: FeaturePasses) -> Tensor:
        """Do `fit_heads` for given features of the training stimuli."""
        for head in self.heads:
            if not head.is_fitted:
                head.connect(passes.module, tuple(passes.stimuli.shape))
        merits = []
        for head, trials, weighting in zip(self.heads, self.trials, self.weightings, strict=True):
            x = of_trials(features, trials.stimulus)
            errors = head.fit_and_validate(x, trials.responses, trials.groups, self.settings.criterion)
            merits.append(weighting.merits(errors))
        return torch.cat(merits).mean()

    def loss(self, passes: FeaturePasses, step: int, objective: Tensor | None) -> Tensor:
        """Compute the loss of a step. `objective` is what `fit_heads` gave at this step, if it ran."""
        assert objective is not None
        return -objective


class Joint(ClosedForm):
    """Ridge's own loss on mini-batches, over the features and over weights that start at the closed-form solution.

    Progress is still judged with closed-form heads, since those are what the final model gets.
    """

    feature_rate = JOINT_FEATURE_RATE

    def __init__(self, head: Head, split: Split, settings: FinetuneSettings, passes: FeaturePasses) -> None:
        super().__init__(head, split, settings, [trials.first(MOST_PROBE_TRIALS) for trials in split.training])
        longest = max(len(trials.stimulus) for trials in split.training)
        self.interval = int(np.clip(math.ceil(longest / settings.batch_size), *JOINT_INTERVALS))
        features = passes.constant(np.arange(split.n_training))
        self.layers = nn.ModuleList(
            _LinearHead(training_head(head), of_trials(features, trials.stimulus), trials, settings)
            for trials in split.training
        )

    def ruled_parameters(self) -> Iterator[tuple[Tensor, ParameterRule]]:
        for parameter in self.layers.parameters():
            yield parameter, ParameterRule(JOINT_HEAD_STEP / JOINT_FEATURE_RATE)

    def fit_heads(self, passes: FeaturePasses) -> Tensor:
        merits = []
        for head, trials, weighting in zip(self.heads, self.trials, self.weightings, strict=True):
            distinct, rows = np.unique(trials.stimulus, return_inverse=True)
            head.fit(of_trials(passes.constant(distinct), rows), trials.responses, trials.groups)
            merits.append(weighting.merits(held_out_errors(head)))
        return torch.cat(merits).mean()

    def loss(self, passes: FeaturePasses, step: int, objective: Tensor | None) -> Tensor:
        rng = np.random.default_rng([self.settings.seed, 4, step])  # so that a resumed run draws the same batches
        losses = []
        for layer, trials in zip(self.layers, self.split.training, strict=True):
            n = len(trials.stimulus)
            batch = np.sort(rng.choice(n, min(n, self.settings.batch_size), replace=False))
            distinct, rows = np.unique(trials.stimulus[batch], return_inverse=True)
            features = of_trials(passes.differentiable(distinct), rows)
            losses.append(layer(features, trials.responses[torch.from_numpy(batch)]))
        return torch.stack(losses).mean()


class _LinearHead(nn.Module):
    """Ridge weights of a subject's best voxels, for standardised responses, each voxel's in units of their size."""

    voxels: Tensor
    feature_scale: Tensor
    total_variance: Tensor
    response_std: Tensor
    unit: Tensor
    penalty: Tensor
    importance: Tensor

    def __init__(self, head: Ridge, features: Tensor, trials: SubjectTrials, settings: FinetuneSettings) -> None:
        super().__init__()
        head.fit(features, trials.responses, trials.groups)
        weighting = VoxelWeighting(trials, settings.criterion, head.n_folds, settings.n_voxels or JOINT_VOXELS)
        importance = weighting.weights(head)
        voxels = importance.nonzero()[:, 0]
        weights = head.scaled_weights(voxels) / head.response_std[voxels]
        unit = weights.square().mean(0).sqrt().clamp_min(torch.finfo(weights.dtype).tiny)
        self.weights = nn.Parameter(weights / unit)
        constants = {
            "voxels": voxels,
            "feature_scale": head.feature_scale,
            "total_variance": (features.reshape(len(features), -1).var(0) / head.feature_scale.square()).sum(),
            "response_std": head.response_std[voxels],
            "unit": unit,
            "penalty": head.penalties[voxels] / len(features),
            "importance": importance[voxels] / len(importance),
        }
        for name, values in constants.items():
            self.register_buffer(name, values)

    def forward(self, features: Tensor, responses: Tensor) -> Tensor:
        x = features.reshape(len(features), -1).to(self.weights.dtype) / self.feature_scale
        y = responses.to(x)[:, self.voxels] / self.response_std
        x = x - x.mean(0)
        y = y - y.mean(0)
        weights = self.weights * self.unit
        # At a fixed total variance, features cannot dodge the penalty by growing.
        variance = x.var(0).sum() + 1e-6 * self.total_variance + 1e-30
        x = x * (self.total_variance / variance).sqrt()
        errors = (y - x @ weights).square().mean(0)
        penalties = self.penalty * weights.square().sum(0)
        return (errors + penalties) @ self.importance
