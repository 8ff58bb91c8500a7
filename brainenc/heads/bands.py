"""Bands: named runs of features, such as layers or feature spaces."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from brainenc.core.errors import InputError, first_few, whole_number


def named_widths(bands: Any) -> dict[str, int]:
    """Check a user's bands, given by name or as a list."""
    if not isinstance(bands, Mapping):
        if np.ndim(bands) != 1:
            raise InputError(f"bands must give each band's number of features, by name or as a list; got {bands!r:.60}")
        bands = dict(enumerate(bands))
    if not bands:
        raise InputError("bands is empty; give each band's number of features, or leave it out")
    return {str(name): whole_number(f"the width of band {name}", width) for name, width in bands.items()}


def band_widths(
    given: dict[str, int] | None, known: Iterable[dict[str, int] | None], n_features: int
) -> dict[str, int]:
    """Choose the user's bands, or else the first `known` ones that hold so many features, or else one.

    Known bands with the user's names stand for those, as the feature model has widened them by its delays.
    """
    fitting = [widths for widths in known if widths and sum(widths.values()) == n_features]
    if given is None:
        return next(iter(fitting), {"features": n_features})
    if sum(given.values()) != n_features and fitting and list(fitting[0]) == list(given):
        return fitting[0]
    if sum(given.values()) != n_features:
        listed = first_few(f"{name} {width}" for name, width in given.items())
        raise InputError(f"the bands ({listed}) hold {sum(given.values())} features, but there are {n_features}")
    return given
