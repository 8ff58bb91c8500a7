"""Which modules a model file can describe and rebuild."""

from inspect import isabstract
from typing import Any

from torch import nn

from brainenc import features, heads
from brainenc.core.errors import InputError
from brainenc.core.module import StorableModule
from brainenc.core.version import __version__

# The only classes that a file can ask for: the exported ones that can be built. Their names are part of the format.
_EXPORTED = [getattr(package, name) for package in (features, heads) for name in package.__all__]
STORABLE: dict[str, type[StorableModule]] = {
    kind.__name__: kind
    for kind in _EXPORTED
    if isinstance(kind, type) and issubclass(kind, StorableModule)
    if kind.forward is not nn.Module.forward and not isabstract(kind)
}


def describe(module: nn.Module) -> dict[str, Any]:
    """Describe how to rebuild one of brainenc's modules. Any other, or one with such a part, gets only its name."""
    name = type(module).__qualname__
    if not isinstance(module, StorableModule) or STORABLE.get(name) is not type(module):
        return {"user_class": name}
    description: dict[str, Any] = {"class": name, "settings": module.settings()}
    if isinstance(parts := getattr(module, "parts", None), nn.ModuleDict):
        description["parts"] = {key: describe(part) for key, part in parts.items()}
        if any("user_class" in part for part in description["parts"].values()):
            return {"user_class": name}
    return description


def build(description: dict[str, Any], role: str, given: nn.Module | None) -> nn.Module:
    """Build the module that a description names, or the user's own in its place."""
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


def model_name(model: dict[str, Any]) -> str:
    """Name a model by the classes in the descriptions of its "features" and its "head"."""
    return f"{_class_name(model['features'])} + {_class_name(model['head'])}"


def _class_name(module: dict[str, Any]) -> str:
    name = module.get("class") or module["user_class"]
    parts = module.get("parts", {})
    return f"{name} {_class_name(parts['features'])}" if list(parts) == ["features"] else name
