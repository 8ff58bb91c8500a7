"""The haemodynamic response (HRF) that a user gives a receptive field: a name, samples, or a folder of betas."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.core.arrays import as_tensor, float64_array
from brainenc.core.errors import InputError, warn
from brainenc.data.io.array_files import read_array
from brainenc.data.loaders.betas import typical_hrf
from brainenc.solvers.fields.haemodynamics import DURATION, SAMPLE_STEP

NAMES = ("fitted", "canonical")
USUAL_PEAKS = (2.5, 9)  # seconds


def checked_hrf(hrf: Any, tr: float | None) -> str | dict[str, list[float]]:
    """Turn the argument `hrf` into one of `NAMES`, or into its "samples" at every `SAMPLE_STEP`, as JSON values."""
    if isinstance(hrf, Mapping):
        return {"samples": list(hrf["samples"])}
    if isinstance(hrf, str) and hrf in NAMES:
        return hrf
    if tr is None:
        raise InputError("an hrf needs a time series; give tr too")
    is_file = isinstance(hrf, str | os.PathLike)
    if is_file and not os.path.lexists(str(Path(hrf).expanduser()).partition(":")[0]):
        raise InputError(f"hrf must be fitted, canonical, a file of samples or a folder of brainenc betas; got {hrf}")
    if is_file and Path(hrf).expanduser().is_dir():
        times, values = typical_hrf(hrf)
    else:
        values = np.squeeze(float64_array(as_tensor(read_array(hrf) if is_file else hrf, "hrf")))
        times = tr * np.arange(values.size)
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all() or values.sum() <= 0:
        raise InputError("a given hrf must be a vector of finite samples, one a volume, with a positive sum")
    peak = times[values.argmax()]
    if not USUAL_PEAKS[0] - tr / 2 <= peak <= USUAL_PEAKS[1] + tr / 2:
        warn(f"the given hrf peaks after {peak:g} s; if its samples are not one volume ({tr:g} s) apart, resample it")
    return {"samples": np.interp(np.arange(0, DURATION, SAMPLE_STEP), times, values, right=0).tolist()}
