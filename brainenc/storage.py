"""Model files: HDF5 that holds arrays and JSON, and never a pickle. The layout is described in docs/files.md."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.errors import InputError
from brainenc.core.files import PathLike, atomic
from brainenc.core.version import __version__
from brainenc.features import GaborPyramid, Pixels, Precomputed
from brainenc.heads import Ridge

FORMAT_VERSION = 1
MODEL_FILE = "model.h5"

# The only classes that a file can ask for. The names are part of the format.
STORABLE: dict[str, type] = {"GaborPyramid": GaborPyramid, "Pixels": Pixels, "Precomputed": Precomputed, "Ridge": Ridge}


@dataclass(frozen=True)
class ModelFile:
    description: dict[str, Any]
    state: dict[str, Tensor]


def describe(module: nn.Module) -> dict[str, Any]:
    """How to rebuild one of brainenc's modules; only the name of any other."""
    for name, storable in STORABLE.items():
        if type(module) is storable:
            return {"class": name, "settings": module.settings()}  # type: ignore[operator]
    return {"user_class": type(module).__qualname__}


def build(description: dict[str, Any], role: str, given: nn.Module | None) -> nn.Module:
    """The module that a description names, or the user's own in its place."""
    if "user_class" in description:
        if given is None:
            raise InputError(
                f"its {role} module is your own {description['user_class']}; open it in Python with "
                f"brainenc.load(path, {role}=your_module)"
            )
        return given
    if given is not None:
        raise InputError(f"its {role} module is brainenc's {description['class']}; leave out the {role} argument")
    if description["class"] not in STORABLE:
        raise InputError(f"it needs {description['class']!r}, which brainenc {__version__} lacks; upgrade brainenc")
    return STORABLE[description["class"]](**description["settings"])


def stamp(file: h5py.File, kind: str, version: int) -> None:
    file.attrs.update(format=f"brainenc {kind}", format_version=version, brainenc_version=__version__)


def check_stamp(file: h5py.File, kind: str, newest: int) -> None:
    if file.attrs.get("format") != f"brainenc {kind}":
        raise InputError(f"{file.filename} is not a brainenc {kind} file")
    if file.attrs["format_version"] > newest:
        raise InputError(
            f"{file.filename} has format version {file.attrs['format_version']}, and this brainenc reads up to "
            f"{newest}; upgrade brainenc"
        )


def write_model(path: PathLike, content: ModelFile) -> None:
    try:
        description = json.dumps(content.description)
    except TypeError as error:
        raise InputError(f"model.info must hold only JSON values: {error}") from error
    with atomic(path) as temporary, h5py.File(temporary, "w") as file:
        stamp(file, "model", FORMAT_VERSION)
        file["description"] = description
        state = file.create_group("state")
        for name, tensor in content.state.items():
            if not isinstance(tensor, Tensor):
                raise InputError(f"the model's state {name!r} is not a tensor, so it cannot be saved")
            array = (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
            state.create_dataset(name, data=array, fletcher32=array.size > 0 and array.ndim > 0)


def read_model(path: Path) -> ModelFile:
    if not path.is_file():
        raise InputError(f"{path}: no such file; give a model file or a run folder")
    try:
        with h5py.File(path, "r") as file:
            check_stamp(file, "model", FORMAT_VERSION)
            state = {name: torch.from_numpy(np.asarray(stored[()])) for name, stored in file["state"].items()}
            return ModelFile(json.loads(file["description"][()]), state)
    except (OSError, KeyError, TypeError, RuntimeError, json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is damaged, or is not a brainenc model file ({error})") from error
