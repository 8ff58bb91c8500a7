"""Which modules a model file can describe and rebuild."""

from typing import Any

from torch import nn

from brainenc import features, heads
from brainenc.core.errors import InputError
from brainenc.core.module import StorableModule
from brainenc.core.version import __version__

# The only classes that a file can ask for. Their names are part of the format.
STORABLE: dict[str, type[StorableModule]] = {
    kind.__name__: kind
    for kind in (
        features.Backbone,
        features.Concatenate,
        features.ContrastEnergy,
        features.Delayed,
        features.DiagnosticObjects,
        features.GaborPyramid,
        features.Gist,
        features.LatentSemantics,
        features.Maps,
        features.OrientedEnergy,
        features.Pixels,
        features.Precomputed,
        features.SceneCategories,
        features.SOCCascade,
        features.SparseCoder,
        heads.BandedRidge,
        heads.CascadeModel,
        heads.Lasso,
        heads.PopulationReceptiveField,
        heads.ReceptiveFieldRidge,
        heads.Ridge,
        heads.SecondOrderContrast,
        heads.SparseAdditive,
    )
}


def describe(module: nn.Module) -> dict[str, Any]:
    """How to rebuild one of brainenc's modules; only the name of any other, or of one with such a part."""
    name = type(module).__qualname__
    if not isinstance(module, StorableModule) or STORABLE.get(name) is not type(module):
        return {"user_class": name}
    description: dict[str, Any] = {"class": name, "settings": module.settings()}
    if isinstance(module, features.Concatenate | features.Delayed):
        description["parts"] = {key: describe(part) for key, part in module.parts.items()}
        if any("user_class" in part for part in description["parts"].values()):
            return {"user_class": name}
    return description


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
    parts = {name: build(part, role, None) for name, part in description.get("parts", {}).items()}
    return STORABLE[description["class"]].restore(description["settings"] | parts)
