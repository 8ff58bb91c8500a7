"""The models that Kay et al. (2013) compare, as settings of one cascade, and the search for its normalisation."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like, to_float64
from brainenc.core.errors import InputError, one_of, positive_numbers, whole_number
from brainenc.core.progress import bar
from brainenc.heads.fields import FieldHead
from brainenc.heads.second_order_contrast import cascade_problem
from brainenc.solvers.fields.cascade import Frames
from brainenc.solvers.fields.fit import FieldFits, FieldProblem
from brainenc.solvers.images.contrast import PAPER_R, PAPER_S, normalisation_terms, normalised

R_GRID = (0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 1.0, 1.5, 2.0)
S_GRID = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 4.0, 8.0)
POOL_SIGMAS = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0)  # cells; the paper does not list its own
NORMALISATION = ("r", "s", "pool_sigma")


@dataclasses.dataclass(frozen=True)
class Stages:
    """`c` and `n` are fixed values, or None where they are fitted."""

    second_order: str = "squared"
    c: float | None = None
    n: float | None = None
    normalise: bool = True
    pool_sigmas: tuple[float, ...] = (0.0,)


MODELS = {
    "cc": Stages("none", n=1, normalise=False),
    "dn": Stages("none", n=1),
    "css": Stages("none"),
    "soc": Stages(),
    "lso": Stages("linear"),
    "fsp": Stages("none", n=1, pool_sigmas=POOL_SIGMAS),
    "no_normalisation": Stages(normalise=False),
    "no_second_order": Stages(c=0),
    "no_compression": Stages(n=0.5),  # a square root stays, which undoes the squaring
    "second_order_only": Stages(n=0.5, normalise=False),
    "compression_only": Stages("none", normalise=False),
}


class CascadeModel(FieldHead):
    """Divisive normalisation and then `SecondOrderContrast`, on the output of `OrientedEnergy`.

    After `fit`, each voxel has an `r`, an `s` and a `pool_sigma` too, and `search_scores` (n_r, n_s) holds a shared
    search's mean R² relative to zero.

    Args:
        model: "soc", or a simpler one: "css", "dn", "cc", "lso", "fsp", "no_normalisation", "no_second_order",
            "no_compression", "second_order_only" or "compression_only".
        search: "none" keeps r and s. "shared" is the paper's grid search, whose best pair is used for all voxels.
            "voxel" gives each voxel its own best pair.
        r, s: the normalisation's exponent and semi-saturation amplitude: one value, or the values to search. By default
            1 and 0.5, or the paper's 12 of each.
        n_search_voxels: how many of the best-fitted voxels decide a shared search.
        field_of_view, n_starts, max_steps: as for `SecondOrderContrast`.
    """

    r: Tensor
    s: Tensor
    pool_sigma: Tensor
    search_scores: Tensor

    takes = "energies"
    frame_axes = ("scales", "orientations", "rows", "columns")

    def __init__(
        self,
        model: str = "soc",
        *,
        search: str = "none",
        r: float | Sequence[float] | None = None,
        s: float | Sequence[float] | None = None,
        n_search_voxels: int = 10,
        field_of_view: float | None = None,
        n_starts: int = FieldProblem.n_starts,
        max_steps: int = FieldProblem.max_steps,
    ) -> None:
        stages = MODELS[one_of("model", model, MODELS)]
        super().__init__(cascade_problem(stages.second_order, stages.c, stages.n, n_starts, max_steps), field_of_view)
        self.model = model
        self.search = one_of("search", search, ("none", "shared", "voxel"))
        searching = search != "none"
        self.r_values = positive_numbers("r", (R_GRID if searching else PAPER_R) if r is None else r)
        self.s_values = positive_numbers("s", (S_GRID if searching else PAPER_S) if s is None else s)
        if not searching and len(self.r_values) * len(self.s_values) > 1:
            raise InputError("several values of r or s need search=shared or search=voxel")
        self.n_search_voxels = whole_number("n_search_voxels", n_search_voxels)
        self._stages = stages
        self._reserve(*NORMALISATION, "search_scores")

    def methods_text(self, voxel: str) -> str:
        searched = {
            "none": "fixed",
            "shared": f"searched for all {voxel}s together",
            "voxel": f"searched for each {voxel}",
        }
        return (
            f"Each {voxel} was fitted with the {self.model} variant of the two-stage cascade [@kay2013soc] by "
            f"nonlinear least squares. The parameters of any divisive normalisation were {searched[self.search]}."
        )

    def settings(self) -> dict[str, Any]:
        normalisation = {"r": self.r_values, "s": self.s_values}
        return super().settings() | self._attributes("model", "search", "n_search_voxels") | normalisation

    def voxel_statistics(self) -> dict[str, Tensor]:
        columns = super().voxel_statistics()
        if self._stages.normalise:
            columns |= self._attributes("r", "s")
        if len(self._stages.pool_sigmas) > 1:
            columns["pool_sigma"] = self.pool_sigma * self.cell_size
        return columns

    @property
    def _n_parameters(self) -> int:
        searched: list[Sequence[float]] = [self._stages.pool_sigmas]
        if self.search == "voxel" and self._stages.normalise:
            searched += [self.r_values, self.s_values]
        return self.problem.n_parameters + sum(len(values) > 1 for values in searched)

    def _normalised(
        self, frames: Frames, rs: Sequence[float], ss: Sequence[float], pool_sigmas: Sequence[float]
    ) -> Iterator[tuple[tuple[float, float, float], Frames]]:
        """Yield every combination of the settings, with its float64 maps."""
        for pool_sigma in pool_sigmas:
            for r in rs:
                terms = normalisation_terms(frames.maps, r, pool_sigma) if self._stages.normalise else None
                for s in ss:
                    maps = frames.maps.sum(2) if terms is None else normalised(terms, r, s)
                    yield (r, s, pool_sigma), dataclasses.replace(frames, maps=to_float64(maps.sum(1)))

    def _solve(self, frames: Frames, responses: Tensor) -> tuple[FieldFits, Frames, dict[str, Tensor]]:
        rs = [_nearest(self.r_values, PAPER_R)]
        ss = [_nearest(self.s_values, PAPER_S)]
        _, maps = next(self._normalised(frames, rs, ss, [0]))
        fits = self._fit_voxels(maps, responses)
        scores = frames.maps.new_empty(0)
        if self._stages.normalise and self.search == "shared":
            scores = cast_like(self._shared_scores(frames, responses, fits), frames.maps)
            row, column = divmod(int(scores.argmax()), len(self.s_values))
            if [self.r_values[row], self.s_values[column]] != rs + ss:
                rs = [self.r_values[row]]
                ss = [self.s_values[column]]
                _, maps = next(self._normalised(frames, rs, ss, [0]))
                fits = self._fit_voxels(maps, responses)
        chosen = responses.new_tensor([*rs, *ss, 0]).repeat(responses.shape[1], 1)
        if self._stages.normalise and self.search == "voxel":
            rs = self.r_values
            ss = self.s_values
        if (count := len(rs) * len(ss) * len(self._stages.pool_sigmas)) > 1:
            candidates = self._normalised(frames, rs, ss, self._stages.pool_sigmas)
            for setting, candidate_maps in bar("normalisation", iterable=candidates, total=count):
                rival = self._fit_voxels(candidate_maps, responses, fits.parameters)
                better = rival.squared_error < fits.squared_error
                fits = rival.where(better, fits)
                chosen = torch.where(better[:, None], chosen.new_tensor(setting), chosen)
        self.search_scores = scores
        return fits, maps, dict(zip(NORMALISATION, chosen.T, strict=True))

    def _shared_scores(self, frames: Frames, responses: Tensor, fits: FieldFits) -> Tensor:
        voxels = (fits.squared_error / responses.var(0)).argsort(stable=True)[: self.n_search_voxels]
        best = responses[:, voxels]
        start = fits.parameters[voxels]
        shape = (len(self.r_values), len(self.s_values))
        candidates = self._normalised(frames, self.r_values, self.s_values, [0])
        errors = [
            self._fit_voxels(maps, best, start).squared_error
            for _, maps in bar("normalisation", iterable=candidates, total=shape[0] * shape[1])
        ]
        return (1 - torch.stack(errors) / best.square().sum(0)).mean(1).view(shape)

    def _shapes(self, frames: Frames, parameters: Tensor) -> Tensor:
        settings = torch.stack([self.r, self.s, self.pool_sigma], 1).cpu().nan_to_num(1)
        distinct, members = settings.unique(dim=0, return_inverse=True)
        shapes = parameters.new_zeros(len(frames.index), len(parameters))
        for number, (r, s, pool_sigma) in enumerate(distinct.tolist()):
            voxels = (members == number).nonzero()[:, 0].to(parameters.device)
            _, maps = next(self._normalised(frames, [r], [s], [pool_sigma]))
            shapes[:, voxels] = self.problem.cascade.predict(maps, parameters[voxels])
        return shapes


def _nearest(values: list[float], goal: float) -> float:
    return min(values, key=lambda value: max(value / goal, goal / value))
