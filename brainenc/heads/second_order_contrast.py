"""The second-order contrast model of Kay et al. (2013), fitted to each voxel."""

from typing import Any

import torch

from brainenc.core.arrays import as_tensor
from brainenc.core.errors import InputError, height_and_width, number_between, one_of, optional, positive_number
from brainenc.heads.fields import FieldHead
from brainenc.solvers.fields.cascade import SECOND_ORDERS, Cascade
from brainenc.solvers.fields.fit import FieldProblem


def cascade_problem(second_order: str, c: float | None, n: float | None, n_starts: int, max_steps: int) -> FieldProblem:
    cascade = Cascade(one_of("second_order", second_order, SECOND_ORDERS))
    if second_order == "none" and c:
        raise InputError("c has no effect with second_order=none; leave it out")
    c = 0.0 if second_order == "none" else optional(number_between, "c", c, 0, 1)
    n = optional(positive_number, "n", n)
    return FieldProblem(cascade, c, n, n_starts=n_starts, max_steps=max_steps)


class SecondOrderContrast(FieldHead):
    """gain · (Σw(a - cΣwa)²)^n for maps a and a Gaussian w at x, y of width sigma, averaged over a stimulus's frames.

    There is no offset, so responses must be relative to a blank screen. See `FieldHead` for what `fit` finds.

    Args:
        second_order: "squared"; "linear", which leaves out the square; or "none", which is Σwa.
        c, n: fixed values; by default they are fitted, within 0 to 1 and 0.01 to 2.
        field_of_view: degrees across the longer side of the maps, or in an `EncodingModel`, of the stimuli.
        n_starts: how many seeds of each voxel are refined.
        max_steps: of Levenberg-Marquardt.
    """

    def __init__(
        self,
        *,
        second_order: str = "squared",
        c: float | None = None,
        n: float | None = None,
        field_of_view: float | None = None,
        n_starts: int = FieldProblem.n_starts,
        max_steps: int = FieldProblem.max_steps,
    ) -> None:
        super().__init__(cascade_problem(second_order, c, n, n_starts, max_steps), field_of_view)

    def methods_text(self, voxel: str) -> str:
        fixed = "".join(
            f", with {name} fixed at {value:g}" for name in "cn" if (value := getattr(self.problem, name)) is not None
        )
        stage = self.problem.cascade.second_order
        variant = "" if stage == "squared" else f" (second-order stage: {stage})"
        return (
            f"Each {voxel} was fitted with the second-order contrast model [@kay2013soc]{variant} by nonlinear least "
            f"squares{fixed}."
        )

    def settings(self) -> dict[str, Any]:
        problem = self.problem
        return super().settings() | {"second_order": problem.cascade.second_order, "c": problem.c, "n": problem.n}

    @classmethod
    def from_parameters(
        cls,
        map_size: int | tuple[int, int],
        *,
        x: Any,
        y: Any,
        sigma: Any,
        c: Any,
        n: Any,
        gain: Any = 1,
        **settings: Any,
    ) -> "SecondOrderContrast":
        """Make units with known parameters, for simulations. Each parameter is a number or (n_units,).

        Args:
            map_size: cells, one side or (rows, columns).
            x, y, sigma: of the Gaussian, in degrees if `field_of_view` is given, or else in longer sides.
            c, n: the strength of the second-order stage, from 0 to 1, and the exponent.
            gain: in the responses' unit.
            **settings: the constructor's arguments.

        Returns:
            A head that predicts like a fitted one.
        """
        head = cls(**settings)
        given = {"x": x, "y": y, "sigma": sigma, "c": c, "n": n, "gain": gain}
        values = [torch.atleast_1d(as_tensor(value, name).double()) for name, value in given.items()]
        n_units = max(map(len, values))
        if not all(vector.ndim == 1 and len(vector) in (1, n_units) and vector.isfinite().all() for vector in values):
            raise InputError("x, y, sigma, c, n and gain must be finite numbers, or vectors of one length")
        for name, vector in zip(given, torch.broadcast_tensors(*values), strict=True):
            setattr(head, name, vector.clone())
        if (head.sigma <= 0).any() or (head.n <= 0).any() or (head.c < 0).any() or (head.c > 1).any():
            raise InputError("sigma and n must be above 0, and c must lie between 0 and 1")
        zeros = torch.zeros_like(head.x)
        head.delay = zeros
        head.baseline = zeros.clone()
        head.response_mean = zeros.clone()
        head.limits = torch.stack([zeros - torch.inf, zeros + torch.inf])
        head._set_grid(zeros.new_ones(height_and_width("map_size", map_size), dtype=torch.bool), zeros)
        return head
