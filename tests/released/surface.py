"""What programs can depend on: exported names with their signatures, and config keys.

Run from a release's own checkout, this prints that release's record.
"""

import dataclasses
import inspect
import json
from importlib import import_module
from importlib.resources import files
from pathlib import Path

import yaml

import brainenc


def parameters(function):
    """Each as [name, kind, default]. The default is None where there is none."""
    listed = []
    for parameter in inspect.signature(function).parameters.values():
        default = None if parameter.default is parameter.empty else repr(parameter.default).split(" at 0x")[0]
        listed.append([parameter.name, parameter.kind.name, default])
    return listed


def members(cls):
    """The public ones that brainenc defines: a method's parameters, and None for anything else."""
    found = {field.name: None for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("brainenc"):
            for name in vars(base):
                member = getattr(cls, name, None)
                if name == "__init__" or not name.startswith("_"):
                    found[name] = parameters(member) if inspect.isfunction(member) or inspect.ismethod(member) else None
    return found


def exported():
    """By dotted path: a function's or method's parameters, and None for any other name."""
    root, record = Path(brainenc.__file__).parent, {}
    for path in sorted(root.rglob("*.py")):
        if "\n__all__ = " not in path.read_text(encoding="utf-8"):
            continue
        module = import_module(".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__"))
        for name in module.__all__:
            value, dotted = getattr(module, name), f"{module.__name__}:{name}"
            record[dotted] = parameters(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                record |= {f"{dotted}.{member}": listed for member, listed in members(value).items()}
    return record


def config_keys():
    """Each config file's dotted keys. A `_target_` comes with its value."""

    def keys(node, prefix=""):
        for key, value in node.items():
            if key not in ("hydra", "defaults"):
                yield f"{prefix}{key}={value}" if key == "_target_" else f"{prefix}{key}"
                yield from keys(value, f"{prefix}{key}.") if isinstance(value, dict) else ()

    root = Path(str(files("brainenc.conf")))
    return {
        path.relative_to(root).as_posix(): list(keys(yaml.safe_load(path.read_text(encoding="utf-8"))))
        for path in sorted(root.rglob("*.yaml"))
    }


if __name__ == "__main__":
    entries = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in (exported() | config_keys()).items()]
    print("{\n" + ",\n".join(entries) + "\n}")
