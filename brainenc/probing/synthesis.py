"""Images found by gradient descent through the model: the most exciting one, and the one that was seen."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import as_responses, as_tensor, cast_like, seeded, steps_like, to_device, to_numpy
from brainenc.core.errors import InputError, number_between, one_of, whole_number
from brainenc.core.memory import chunks
from brainenc.core.progress import track
from brainenc.data.images import image_size_of, luminance
from brainenc.data.splits import run_codes
from brainenc.decoding.contest import best_voxels
from brainenc.evaluation.pairing_test import pairing_p_value
from brainenc.evaluation.serial import are_both_slow
from brainenc.model import EncodingModel
from brainenc.probing.canvas import Canvas

GRAPH_COPIES = 16  # the memory of a backward pass, over that of a forward one
EDGE_CELLS = 8
N_SHUFFLES = 10_000


@dataclass(frozen=True)
class ReconstructionScores:
    """How well reconstructions match the images that were seen.

    Attributes:
        correlations: (n,) of each with its own image.
        chance: their mean for wrong images.
        pairwise_accuracy: how often the own image correlates better than a wrong one, which is 0.5 by chance.
        p_value: the share of shuffled pairings with a mean correlation at least as high.
    """

    correlations: np.ndarray
    chance: float
    pairwise_accuracy: float
    p_value: float

    def summary(self) -> dict[str, float]:
        """Sum the scores up.

        Returns:
            JSON values.
        """
        scores = {"chance": self.chance, "pairwise_accuracy": self.pairwise_accuracy, "p_value": self.p_value}
        return {"mean_correlation": float(self.correlations.mean())} | scores


def most_exciting_images(
    model: EncodingModel, voxels: Any = None, *, contrast: float | None = None, n_steps: int = 200, seed: int = 0
) -> Tensor:
    """Find the grey image that drives each voxel most. The ascent starts from noise, and so finds a local maximum.

    Args:
        model: a fitted model of images.
        voxels: columns (n_chosen,); by default all.
        contrast: the budget: the RMS deviation from the background, as a share of the training range. By default the
            training images' median.
        n_steps: of gradient ascent.
        seed: for the start.

    Returns:
        Images (n_chosen, height, width) within the training range.
    """
    canvas = Canvas.of(model)
    budget = canvas.usual_contrast if contrast is None else number_between("contrast", contrast, 1e-6, 1)
    chosen = canvas.voxel_indices(voxels)
    parts = []
    start = budget / 3 * _white_noise(canvas, seed)  # one for all, so that no voxel's image depends on the rest

    def allowed(patterns: Tensor) -> Tensor:
        patterns = canvas.within_range(patterns)
        return patterns * (budget / _rms(patterns)).clamp_max(1)

    for rows in chunks(len(chosen), GRAPH_COPIES * canvas.bytes_each):
        patterns = allowed(start).repeat(rows.stop - rows.start, 1, 1)
        for step in track(range(whole_number("n_steps", n_steps)), "exciting images"):
            with torch.enable_grad():
                drive = canvas.respond(patterns.requires_grad_()).gather(1, chosen[rows, None])
                (slope,) = torch.autograd.grad(drive.nan_to_num().sum(), patterns)
            direction = (slope / _rms(slope)).nan_to_num(0, 0, 0)
            patterns = allowed(patterns.detach() + 0.3 * budget * (1 - step / n_steps) * direction)
        parts.append(patterns)
    is_fitted = canvas.model.head.response_std[chosen, None, None] > 0
    return torch.where(is_fitted, canvas.images(torch.cat(parts)), torch.nan)


def reconstruct(
    model: EncodingModel,
    responses: Any,
    *,
    n_voxels: int = 500,
    smoothness: float = 1.0,
    n_steps: int = 200,
    seed: int = 0,
) -> Tensor:
    """Find the most probable grey image for each measured pattern.

    The prior is Gaussian, with the training images' median contrast. A model of contrast energy cannot tell bright from
    dark.

    Args:
        model: a fitted model of images.
        responses: (n, n_voxels), in the unit of the training responses.
        n_voxels: how many count, the best on the training set, each with its own noise variance.
        smoothness: the prior's amplitudes fall as frequency ** -smoothness. At 1 that is a penalty on squared
            differences between neighbouring pixels.
        n_steps: of gradient descent.
        seed: for the start.

    Returns:
        Images (n, height, width) within the training range.
    """
    canvas = Canvas.of(model)
    head = model.head
    measured = to_device(as_responses(responses), canvas.prototype.device).to(canvas.prototype.dtype)
    if measured.shape[1] != head.n_voxels:
        raise InputError(f"responses have {measured.shape[1]} voxels, but the model has {head.n_voxels}")
    chosen = best_voxels(head.cv_score, measured, whole_number("n_voxels", n_voxels)).to(measured.device)
    weights = 1 / torch.maximum(head.noise_variance[chosen], 1e-3 * head.response_std[chosen].square())
    up, fy = _cosines(canvas.size[0], canvas.prototype)
    across, fx = _cosines(canvas.size[1], canvas.prototype)
    spectrum = (1 + fy[:, None].square() + fx.square()) ** (-number_between("smoothness", smoothness, 0, 4) / 2)
    spectrum *= canvas.usual_contrast / spectrum.square().mean().sqrt()
    parts = []
    for rows in chunks(len(measured), GRAPH_COPIES * canvas.bytes_each):
        # Under the prior these are independent, of unit variance, which also suits the optimiser.
        scores = (0.1 * _white_noise(canvas, seed)).repeat(rows.stop - rows.start, 1, 1).requires_grad_()
        optimiser = torch.optim.Adam([scores])
        for step in track(range(whole_number("n_steps", n_steps)), "reconstruction"):
            with torch.enable_grad():
                patterns = up.T @ (spectrum * scores) @ across
                # The model sees only allowed pixels, but the gradient can still bring the others back.
                patterns = patterns + (canvas.within_range(patterns) - patterns).detach()
                misfit = (canvas.respond(patterns)[:, chosen] - measured[rows, chosen]).square() @ weights
                (scores.grad,) = torch.autograd.grad(misfit.sum() + scores.square().sum(), scores)
            optimiser.param_groups[0]["lr"] = 0.2 * (1 - step / n_steps)
            optimiser.step()
        parts.append(canvas.within_range(up.T @ (spectrum * scores.detach()) @ across))
    return canvas.images(torch.cat(parts))


def score_reconstructions(
    reconstructions: Any, images: Any, groups: Any = None, *, on: str = "pixels", seed: int = 0
) -> ReconstructionScores:
    """Hold reconstructions against the images that were seen, and against wrong ones.

    Args:
        reconstructions, images: each (n, height, width).
        groups: (n,) wrong images come from the same one. Give the folds, since a reconstruction leans to the images
            that its model was fitted to.
        on: "pixels", or "edges": local contrast in 8 x 8 cells.
        seed: for the shuffles.

    Returns:
        The correlations, with their test.
    """
    found = _compared(reconstructions, one_of("on", on, ("pixels", "edges")))
    seen = _compared(images, on)
    if found.shape != seen.shape:
        raise InputError(
            f"reconstructions of shape {np.shape(reconstructions)} do not fit images of {np.shape(images)}"
        )
    r = found @ seen.T
    n = len(found)
    codes = run_codes(groups, n)
    is_rival = (codes[:, None] == codes) & ~np.eye(n, dtype=bool)
    if not is_rival.any():
        return ReconstructionScores(r.diagonal().copy(), math.nan, math.nan, math.nan)
    wins = (np.sign(r.diagonal()[:, None] - r) + 1) / 2
    p_value = pairing_p_value(r, codes, are_both_slow(found, seen), N_SHUFFLES, whole_number("seed", seed, minimum=0))
    return ReconstructionScores(
        r.diagonal().copy(), float(r[is_rival].mean()), float(wins[is_rival].mean()), float(p_value)
    )


def _compared(images: Tensor, on: str) -> np.ndarray:
    """Turn images into centred rows of unit length, or zeros for a flat image."""
    batch = as_tensor(images, "images").detach().cpu().double()
    size = image_size_of(batch.shape)
    grey = luminance(batch)
    if on == "edges":
        steps = grey.diff(dim=1)[:, :, 1:].square() + grey.diff(dim=2)[:, 1:].square()
        cells = (min(EDGE_CELLS, size[0] - 1), min(EDGE_CELLS, size[1] - 1))
        grey = torch.nn.functional.adaptive_avg_pool2d(steps, cells).sqrt()
    rows = grey.flatten(1) - grey.mean((1, 2))[:, None]
    return to_numpy(torch.nn.functional.normalize(rows, dim=1))


def _rms(patterns: Tensor) -> Tensor:
    return patterns.square().mean((1, 2), keepdim=True).sqrt()


def _white_noise(canvas: Canvas, seed: int) -> Tensor:
    draws = seeded(seed).standard_normal((1, *canvas.size))
    return cast_like(torch.from_numpy(draws), canvas.prototype)


def _cosines(side: int, prototype: Tensor) -> tuple[Tensor, Tensor]:
    """Build the orthonormal cosine basis (side, side).

    Also returns the differences' gain for each row, which is about its cycles per side.
    """
    steps = steps_like(side, prototype)
    basis = torch.nn.functional.normalize((math.pi * steps[:, None] * (steps + 0.5) / side).cos(), dim=1)
    return basis, (math.pi * steps / (2 * side)).sin() * side / math.pi
