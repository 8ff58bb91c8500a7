"""The size of a receptive field from its responses to small spots (Kay et al. 2013, figure 9A).

Moving the spot away from the field is the same as moving the field away from the spot, so the maps of one spot are
enough. Lengths are cells of those maps.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from brainenc.core.arrays import steps_like
from brainenc.solvers.fields.gaussian_pooling import cell_centres

N_RINGS = 12
OUTERMOST_RING = 4.0  # in units of the first guess
DIRECTIONS = (0.0, math.pi / 4)  # the spot is a square
N_CANDIDATES = 400


def spot_sizes(respond: Callable[[Tensor], Tensor], spot: Tensor, parameters: Tensor) -> Tensor:
    """Find the standard deviation (n_fields,) of the 2-D Gaussian that fits each field's responses to spots best.

    Args:
        respond: from parameters (n_fields, 6), each field's response (n_fields,) to the spot.
        spot: (rows, columns) the map of the spot.
        parameters: (n_fields, 6) in the order of `cascade.PARAMETERS`.
    """
    # The spot's centre and spread.
    rows, columns = cell_centres(spot.shape, spot)
    share = spot / spot.sum()
    spot_x = share.sum(0) @ columns
    spot_y = share.sum(1) @ rows
    spot_variance = share.sum(0) @ (columns - spot_x).square()

    sigma = parameters[:, 2]
    n = parameters[:, 4]
    guess = ((sigma.square() + spot_variance) / n).sqrt()  # the size, if spot and field were both Gaussian
    # Respond to spots on rings about the field, (n_fields, N_RINGS). Radii are in units of the guess.
    radii = (steps_like(N_RINGS, spot) + 0.5) * OUTERMOST_RING / N_RINGS
    responses = parameters.new_zeros(len(parameters), N_RINGS)
    for ring, radius in enumerate(radii):
        for angle in DIRECTIONS:
            moved = parameters.clone()
            moved[:, 0] = spot_x + radius * guess * math.cos(angle)
            moved[:, 1] = spot_y + radius * guess * math.sin(angle)
            responses[:, ring] += respond(moved)

    # A ring holds spots in proportion to its radius, which weights the least squares.
    candidates = torch.logspace(-1, 0.7, N_CANDIDATES, dtype=spot.dtype, device=spot.device)
    gaussians = (-0.5 * (radii[:, None] / candidates).square()).exp()
    explained = ((responses * radii) @ gaussians).square() / (radii @ gaussians.square())  # (n_fields, N_CANDIDATES)
    return guess * candidates[explained.argmax(1)]
