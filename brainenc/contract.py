"""What every head and every feature model must do, as one check that their authors can run."""

import copy
import tempfile
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from brainenc import storage
from brainenc.core.arrays import as_responses, as_tensor, to_numpy
from brainenc.core.errors import InputError, without_warnings
from brainenc.data.stimuli import Stimuli, as_stimuli
from brainenc.features import Maps, Pixels
from brainenc.features.layout import FeatureLayout, feature_names
from brainenc.heads import Head, Ridge
from brainenc.heads.base import VOXEL_STATISTICS
from brainenc.model import EncodingModel, load

N_CALLED = 4  # stimuli
TOLERANCE = 1e-3  # of the values' spread


def check_contract(part: nn.Module, stimuli: Any = None, responses: Any = None, *, tracing: bool = False) -> list[str]:
    """Check that a head or a feature model behaves as brainenc relies on. A broken rule raises an `InputError`.

    A call must equal `predict`, change nothing, not depend on the rest of the batch, and have finite gradients. The
    state dict and a model file must restore the fit, and a second fit must repeat it. A head must fill in its
    statistics, and keep a constant or broken voxel apart. A feature model's maps and bands must cover its outputs.

    Args:
        part: an unfitted head, feature model, plain module or `EncodingModel`. It stays as it is.
        stimuli: (n, ...) that it takes. By default 80 simulated grey images of 16 x 16 px.
        responses: (n, n_voxels). By default 5 simulated voxels, which follow the stimuli.
        tracing: whether to check `torch.func`, `torch.export` and `torch.compile(fullgraph=True)` too.

    Returns:
        The rules that were checked.

    Example:
        >>> brainenc.check_contract(Ridge())[0]
        'a call equals predict'
    """
    rng = np.random.default_rng(0)
    shown = as_stimuli(rng.random((80, 16, 16), np.float32) if stimuli is None else stimuli)
    trial = _Trial(_model_around(part), shown, _simulated(shown, rng) if responses is None else as_responses(responses))
    rules = RULES | TRACING_RULES if tracing else RULES
    broken = []
    with without_warnings():
        trial.fitted.head.require_fitted()
        for rule, holds in rules.items():
            try:
                if not holds(trial):
                    broken.append(rule)
            except Exception as error:  # the author's code may fail in any way
                broken.append(f"{rule} ({type(error).__name__}: {' '.join(str(error).split())[:200]})")
    if broken:
        raise InputError(f"{type(part).__name__} breaks these rules: {'; '.join(broken)}")
    return list(rules)


class _Trial:
    """An unfitted model with its data, and a fitted copy."""

    def __init__(self, model: EncodingModel, stimuli: Stimuli, responses: Tensor) -> None:
        if model.head.is_fitted:
            raise InputError("this head is fitted already; check a new one")
        self._unfitted = model
        self.stimuli = stimuli
        self.responses = responses
        self.batch = as_tensor(stimuli[:N_CALLED], "stimuli")

    def new(self) -> EncodingModel:
        return copy.deepcopy(self._unfitted)

    @cached_property
    def fitted(self) -> EncodingModel:
        return self.new().fit(self.stimuli, self.responses)

    @cached_property
    def predicted(self) -> Tensor:
        return self.fitted.predict(self.batch)

    def agrees(self, values: Tensor) -> bool:
        """Tell whether some responses to the batch are those that the fitted model predicts."""
        return _are_close(values, self.predicted, self.fitted.head.response_std.nan_to_num())


def _call_changes_nothing(trial: _Trial) -> bool:
    model = copy.deepcopy(trial.fitted).train()
    before = copy.deepcopy(model.state_dict())
    model(trial.batch)
    after = model.state_dict()
    is_same = all(torch.equal(before[key].nan_to_num(), after[key].nan_to_num()) for key in before)
    return is_same and before.keys() == after.keys() and trial.agrees(model.predict(trial.batch))


def _has_gradients(trial: _Trial) -> bool:
    model = copy.deepcopy(trial.fitted)
    batch = trial.batch.clone().requires_grad_()
    model(batch).nansum().backward()
    gradients = [parameter.grad for parameter in model.parameters() if parameter.grad is not None]
    return batch.grad is not None and all(gradient.isfinite().all() for gradient in (batch.grad, *gradients))


def _state_dict_restores(trial: _Trial) -> bool:
    model = trial.new()
    model.load_state_dict(trial.fitted.state_dict())
    return trial.agrees(model.predict(trial.batch))


def _file_restores(trial: _Trial) -> bool:
    new = trial.new()
    roles = [role for role in ("features", "head") if "user_class" in storage.describe(getattr(trial.fitted, role))]
    with tempfile.TemporaryDirectory(prefix="brainenc-") as folder:
        trial.fitted.save(Path(folder, "model.h5"))
        model = load(Path(folder, "model.h5"), **{role: getattr(new, role) for role in roles})
    return trial.agrees(model.predict(trial.batch))


def _refit_forgets(trial: _Trial) -> bool:
    model = trial.new().fit(
        trial.stimuli, trial.responses.flip(0)[:, :-1] if trial.responses.shape[1] > 1 else -trial.responses
    )
    return trial.agrees(model.fit(trial.stimuli, trial.responses).predict(trial.batch))


def _has_statistics(trial: _Trial) -> bool:
    head = trial.fitted.head
    columns = [getattr(head, name) for name in VOXEL_STATISTICS] + list(head.voxel_statistics().values())
    has_shapes = all(column.shape == trial.responses.shape[1:] for column in columns)
    return has_shapes and _are_close(head.response_mean, trial.responses.mean(0), trial.responses.std(0))


def _keeps_bad_voxels_apart(trial: _Trial) -> bool:
    constant = torch.ones_like(trial.responses[:, :1])
    broken = trial.responses[:, :1].index_fill(0, torch.tensor(0, device=constant.device), torch.nan)
    model = trial.new().fit(trial.stimuli, torch.cat([trial.responses, constant, broken], 1))
    others = model.predict(trial.batch)[:, :-2]
    return bool(model.head.cv_score[-2:].isnan().all() and others.isfinite().equal(trial.predicted.isfinite()))


def _layout_covers_outputs(trial: _Trial) -> bool:
    features = trial.fitted.features
    shape = tuple(trial.stimuli.shape)
    width = trial.fitted.transform(trial.batch)[0].numel()
    of_bands = sum((FeatureLayout(features, shape).bands() or {"all": width}).values())
    of_maps = sum(stack.width for stack in FeatureLayout(features, shape).stacks)
    return of_bands == of_maps == len(set(feature_names(features, trial.stimuli))) == width


def _func_works(trial: _Trial) -> bool:
    model = trial.fitted
    jacobian = torch.autograd.functional.jacobian(model, trial.batch[:1])
    has_jacobian = _are_close(torch.func.jacrev(model)(trial.batch[:1]), jacobian, jacobian.abs().max())
    return has_jacobian and trial.agrees(torch.func.vmap(model)(trial.batch[:, None])[:, 0])


def _compiles(trial: _Trial) -> bool:
    torch.compiler.reset()  # torch compiles one function only so many times
    return trial.agrees(torch.compile(trial.fitted, fullgraph=True, backend="eager")(trial.batch))


RULES: dict[str, Callable[[_Trial], bool]] = {
    "a call equals predict": lambda trial: trial.agrees(trial.fitted(trial.batch)),
    "a call changes nothing": _call_changes_nothing,
    "a stimulus does not depend on its batch": lambda trial: trial.agrees(
        torch.cat([trial.fitted.predict(stimulus[None]) for stimulus in trial.batch])
    ),
    "gradients reach the stimuli and are finite": _has_gradients,
    "the state dict restores the fit": _state_dict_restores,
    "a model file restores the fit": _file_restores,
    "a second fit keeps nothing of the first": _refit_forgets,
    "every voxel has its statistics": _has_statistics,
    "a constant or broken voxel has no score and spoils no other": _keeps_bad_voxels_apart,
    "the maps, bands and names cover the outputs": _layout_covers_outputs,
}
TRACING_RULES: dict[str, Callable[[_Trial], bool]] = {
    "torch.func transforms it": _func_works,
    "torch.export records it": lambda trial: trial.agrees(
        torch.export.export(trial.fitted, (trial.batch,)).module()(trial.batch)
    ),
    "torch.compile makes one graph of it": _compiles,
}


def _model_around(part: nn.Module) -> EncodingModel:
    """Complete a part to a model, with the plainest partner."""
    if isinstance(part, EncodingModel):
        return copy.deepcopy(part)
    if isinstance(part, Head):
        return EncodingModel(Pixels() if part.takes == "vectors" else Maps(), copy.deepcopy(part))
    return EncodingModel(copy.deepcopy(part), Ridge())


def _simulated(stimuli: Stimuli, rng: np.random.Generator) -> Tensor:
    """Make 5 voxels (n, 5) that each follow a fifth of the stimuli's values, in noise."""
    values = to_numpy(as_tensor(stimuli[:], "stimuli")).reshape(len(stimuli), -1).clip(-1e6, None)
    drives = np.stack([part.sum(1) for part in np.array_split(values, 5, 1)], 1)
    spreads = np.where(drives.std(0) > 0, drives.std(0), 1)
    return as_responses((drives / spreads + 0.3 * rng.standard_normal(drives.shape)).astype(np.float32))


def _are_close(values: Tensor, expected: Tensor, spread: Tensor) -> bool:
    if values.shape != expected.shape:
        return False
    errors = (values.detach().cpu() - expected.cpu()).abs()
    both_missing = values.cpu().isnan() & expected.cpu().isnan()
    return bool(((errors <= TOLERANCE * spread.cpu()) | both_missing).all())
