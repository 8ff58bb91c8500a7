"""The steps of fine-tuning, with early stopping."""

import math
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from brainenc.core.arrays import CPU, full_precision
from brainenc.core.blocks import on_first_process
from brainenc.core.errors import BrainencWarning
from brainenc.core.resources import using
from brainenc.features import ParameterRule
from brainenc.finetuning.objectives import ClosedForm, DivergedError, of_trials
from brainenc.finetuning.optimizers import Constraints
from brainenc.finetuning.parameters import RuledAdam
from brainenc.finetuning.passes import FeaturePasses
from brainenc.finetuning.validation import Errors, Judge
from brainenc.training.options import CLIPPING

CURVES = ("step", "objective", "validation_gain", "validation_standard_error", "validation_gain_over_mean")
ENDINGS = ("interrupted", "max_steps", "patience", "diverged")
SLOWING = 0.5  # of the rate, as the objective falls
QUICKENING = 1.1  # as it rises
PROGRESS = 1.01  # the factor by which a gain must pass the best one to renew the patience
CREEP = 1e-3  # a share of the objective's whole rise
MANY_PARAMETERS = 10_000
NEAR_BEST = 0.9  # a share of the best gain


class _Kept(nn.Module):
    """Copies of tensors, as buffers."""

    def __init__(self, tensors: list[Tensor]) -> None:
        super().__init__()
        for place, tensor in enumerate(tensors):
            self.register_buffer(str(place), tensor.detach().clone())

    @torch.no_grad()
    def keep(self, tensors: list[Tensor]) -> None:
        for buffer, tensor in zip(self.buffers(), tensors, strict=True):
            buffer.copy_(tensor)


class Finetuning(LightningModule):
    """All that changes is a parameter or a buffer, so a resumed run arrives where an unbroken one would.

    `best` holds the parameters of `best_step`: the step with the largest clear validation gain, or 0.
    """

    curves: Tensor
    rate: Tensor
    best_step: Tensor
    ending: Tensor

    def __init__(self, passes: FeaturePasses, rules: Mapping[str, ParameterRule], objective: ClosedForm) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.features = passes.module
        self.objective = objective
        self.passes = passes
        self.rules = rules
        self.settings = objective.settings
        self.judge = Judge(objective.split)
        self.best = _Kept(self._tuned())
        zeros = partial(torch.zeros, dtype=torch.float32, device=CPU)  # Lightning moves them
        self.start_squares = _Kept([zeros(shape) for shape in self.judge.shapes])
        self.start_weights = _Kept([zeros(shape[1]) for shape in self.judge.shapes])
        n_validations = math.ceil(self.settings.n_steps / objective.interval) + 1
        self.register_buffer("curves", zeros(n_validations, len(CURVES)).fill_(torch.nan))
        self.register_buffer("rate", zeros(()) + 1)
        self.register_buffer("best_step", zeros((), dtype=torch.int64))
        self.register_buffer("ending", zeros((), dtype=torch.int64))

    def configure_optimizers(self) -> Any:
        settings = self.settings
        ruled = [*zip(self._tuned(), self.rules.values(), strict=True), *self.objective.ruled_parameters()]
        optimizer: torch.optim.Optimizer
        if settings.optimizer is None:
            optimizer = RuledAdam(ruled, settings.learning_rate * self.objective.feature_rate)
        else:
            optimizer = settings.optimizer([parameter for parameter, _ in ruled])
            for group in optimizer.param_groups:
                group["lr"] *= settings.learning_rate
        self.constraints = Constraints([] if settings.optimizer is None else ruled)
        return [optimizer], [] if settings.lr_scheduler is None else [settings.lr_scheduler(optimizer)]

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Clip the gradients. Here a gradient scaler has already given them their true size."""
        limit, algorithm = (self.settings.trainer.get(key) for key in CLIPPING)
        if limit:
            self.clip_gradients(optimizer, limit, algorithm)

    def training_step(self, *args: object) -> None:
        kind = self.device.type
        passes = self.passes
        passes.mixed = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
        with full_precision(self.device), using(processes=passes.processes), warnings.catch_warnings():
            warnings.simplefilter("ignore", BrainencWarning)  # the final fit says the same, once
            try:
                if not self.ending:
                    self._step(self.global_step)
            except DivergedError:
                self._end("diverged")
        if self.ending:
            self.trainer.should_stop = True

    def _step(self, step: int) -> None:
        objective = None
        if step % self.objective.interval == 0 or step == self.settings.n_steps:
            objective = self.objective.fit_heads(self.passes)
            self._validate(step, float(objective.detach()))
        if self.ending:
            return
        optimizer: Any = self.optimizers()
        optimizer.zero_grad()
        loss = self.objective.loss(self.passes, step, objective)
        if loss.requires_grad:
            self.manual_backward(loss)
        gradients = [parameter.grad.sum() for parameter in self._tuned() if parameter.grad is not None]
        # A gradient scaler overflows now and then by design, and skips those steps itself.
        if gradients and self.passes.mixed != torch.float16 and not torch.stack(gradients).isfinite().all():
            raise DivergedError
        if self.settings.optimizer is None and self.settings.lr_scheduler is None:
            rate = self.settings.learning_rate * self.objective.feature_rate * float(self.rate)
            self.trainer.optimizers[0].param_groups[0]["lr"] = rate
        optimizer.step()
        self.constraints.restore()
        scheduler: Any = self.lr_schedulers()
        if isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
            watched = on_first_process(lambda: float(loss.detach()))
            scheduler.step(watched if scheduler.mode == "min" else -watched)
        elif scheduler is not None:
            scheduler.step()

    def _validate(self, step: int, objective: float) -> None:
        tuned = self._errors()
        if step == 0:
            self.start_squares.keep([errors.squares for errors in tuned])
            self.start_weights.keep([errors.weights for errors in tuned])
        kept = zip(self.start_squares.buffers(), self.start_weights.buffers(), strict=True)
        start = [Errors(squares.float().cpu(), weights.float().cpu()) for squares, weights in kept]
        gain = self.judge.over_start(start, tuned)
        # Processes whose last digits differ must still take the same decisions.
        found = objective, gain, self.judge.over_mean(tuned)
        objective, gain, over_mean = on_first_process(lambda: found)
        place = math.ceil(step / self.objective.interval)
        values = [step, objective, gain.mean, gain.standard_error, over_mean.mean]
        self.curves[place] = self.curves.new_tensor(values)
        self.log_dict(dict(zip(CURVES, map(float, values), strict=True)), batch_size=1)

        _, objectives, gains, *_ = self.curves[: place + 1].T.tolist()
        best_place = math.ceil(int(self.best_step) / self.objective.interval)
        has_many_parameters = sum(parameter.numel() for parameter in self._tuned()) > MANY_PARAMETERS
        if gain.is_clear(has_many_parameters) and over_mean.is_clear() and gain.mean > gains[best_place]:
            self.best_step.fill_(step)
            self.best.keep(self._tuned())
        self._adapt_rate(objectives)
        patience = self.settings.patience
        if step == self.settings.n_steps:
            self._end("max_steps")
        elif place >= patience and not _is_progressing(objectives, gains, patience):
            self._end("patience")

    def _adapt_rate(self, objectives: list[float]) -> None:
        if len(objectives) > 1:
            rose = objectives[-1] >= objectives[-2]
            self.rate.mul_(QUICKENING if rose else SLOWING).clamp_max_(1)

    def _errors(self) -> list[Errors]:
        rows = self.objective.split.validation_rows
        features = of_trials(self.passes.constant(rows), rows - rows[0])
        pairs = enumerate(zip(self.objective.heads, self.objective.weightings, strict=True))
        return [self.judge.errors(place, head, features, weighting.weights(head)) for place, (head, weighting) in pairs]

    def _tuned(self) -> list[Tensor]:
        return [self.features.get_parameter(name) for name in self.rules]

    def _end(self, reason: str) -> None:
        self.ending.fill_(ENDINGS.index(reason))


class FinetuningOnAll(Finetuning):
    """Without validation stimuli. The step with the highest objective is kept."""

    def _validate(self, step: int, objective: float) -> None:
        objective = on_first_process(lambda: objective)
        self.curves[step, :2] = self.curves.new_tensor([step, objective])
        self.log_dict({"step": float(step), "objective": objective}, batch_size=1)
        objectives = self.curves[: step + 1, 1].tolist()
        if objectives[-1] > objectives[int(self.best_step)]:
            self.best_step.fill_(step)
            self.best.keep(self._tuned())
        self._adapt_rate(objectives)
        if step == self.settings.n_steps:
            self._end("max_steps")


def _is_progressing(objectives: list[float], gains: list[float], patience: int) -> bool:
    """Tell whether the gain has lately set a clear record, or is near its best and still climbs with the objective.

    Along a narrow valley of the objective, the parameters move far for little gain.
    """
    if max(gains[-patience:]) > PROGRESS * max(gains[:-patience]):
        return True
    earlier = -1 - max(1, patience // 2)
    objective_climbs = objectives[-1] - objectives[earlier] > CREEP * (max(objectives) - objectives[0])
    gain_climbs = gains[-1] > max(gains[earlier], NEAR_BEST * max(gains))
    return objective_climbs and gain_climbs
