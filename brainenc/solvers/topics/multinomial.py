"""Multinomial regression on soft targets with an elastic-net penalty, by accelerated proximal gradients.

Minimises the mean cross-entropy plus alpha (l1_ratio |W|₁ + (1 - l1_ratio) ||W||² / 2), as eq. 12 of Stansbury et al.
(2013) means to. The intercept is free.
"""

import torch
from torch import Tensor
from torch.nn import functional

MOST_STEPS = 5000


def cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    return -(targets * logits.log_softmax(1)).sum() / len(logits)


class MultinomialPath:
    """Fits centred inputs (n, p) to targets (n, K). Each `solve` starts from the last one's solution."""

    def __init__(self, inputs: Tensor, targets: Tensor) -> None:
        self._inputs = functional.pad(inputs, (0, 1), value=1)
        self._targets = targets
        self._step = 1.0
        self._values = functional.pad(targets.mean(0).clamp_min(1e-12).log()[None], (0, 0, inputs.shape[1], 0))
        self.largest = float((inputs.T @ (targets - targets.mean(0))).abs().max()) / len(inputs)
        """alpha times l1_ratio, from which on all weights are zero."""

    @property
    def weights(self) -> Tensor:
        return self._values[:-1]

    @property
    def intercept(self) -> Tensor:
        return self._values[-1]

    def solve(self, alpha: float, l1_ratio: float, tolerance: float) -> bool:
        """Fit at one penalty.

        Returns whether the proximal gradient fell below `tolerance` times that of the empty model.
        """
        x = self._inputs
        targets = self._targets
        values = self._values
        logits = x @ values  # (n, n_categories)
        ahead = values
        ahead_logits = logits
        n_unbroken = 0
        for _ in range(MOST_STEPS):
            gradient = x.T @ (ahead_logits.softmax(1) - targets) / len(x)
            loss = cross_entropy(ahead_logits, targets)
            # Lengthen the step a little, and halve it until the loss falls as far as promised.
            self._step = 1.2 * self._step
            while True:
                new = ahead - self._step * gradient
                # The elastic net's proximal step. The last row is the intercept.
                shrunk = functional.softshrink(new[:-1], self._step * alpha * l1_ratio)
                new[:-1] = shrunk / (1 + self._step * alpha * (1 - l1_ratio))
                new_logits = x @ new
                move = new - ahead
                promised = loss + (move * (gradient + move / (2 * self._step))).sum()
                excess, largest, turn = torch.stack(
                    [cross_entropy(new_logits, targets) - promised, move.abs().max(), (move * (new - values)).sum()]
                ).tolist()
                if not excess > 8 * torch.finfo(x.dtype).eps:
                    break
                self._step /= 2
            self._values = new
            if largest <= self._step * (tolerance * self.largest + 1e-10):
                return True
            n_unbroken = 0 if turn < 0 else n_unbroken + 1  # momentum restarts when it points uphill
            momentum = n_unbroken / (n_unbroken + 3)
            ahead = new.lerp(values, -momentum)
            ahead_logits = new_logits.lerp(logits, -momentum)
            values = new
            logits = new_logits
        return False
