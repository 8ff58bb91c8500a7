"""From Hydra's config to checked, plain settings and the objects that they describe."""

import inspect
import re
import sys
from functools import partial
from importlib import import_module, invalidate_caches
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import yaml
from hydra import compose, initialize_config_module
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from brainenc.cli.messages import line_for
from brainenc.cli.overrides import INPUT_KEYS, LIST_KEYS
from brainenc.core.errors import InputError

REQUIRED = ("data.stimuli", "data.responses", "data.apertures", "features.path")
MAY_BE_NULL = ("max_displacement", "glm.n_folds")  # although their defaults are not
NEVER_IMPLIED = ("data", "features", "head", "trainer", "out")


def resolve(config: DictConfig, command: str) -> dict[str, Any]:
    """Turn a config into plain values, after checking that no key is missing and none would be ignored."""
    _excuse_keys_that_subjects_give(config)
    missing = sorted(OmegaConf.missing_keys(config))
    if missing:
        raise InputError(f"give {' and '.join(f'{key}=...' for key in missing)}; see brainenc {command} --help")
    settings: Any = OmegaConf.to_container(config, resolve=True)
    shipped = _shipped(command)
    _add_later_keys(settings, shipped)
    _check(settings, shipped, command)
    return settings


def composed(command: str, overrides: list[str]) -> dict[str, Any]:
    """Compose and `resolve` a command's config without a command line."""
    try:
        with initialize_config_module("brainenc.conf", version_base="1.3"):
            return resolve(compose(command, overrides), command)
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(line_for(error, command)) from error


def _add_later_keys(settings: dict[str, Any], shipped: dict[str, Any]) -> None:
    """Fill in the defaults of keys that did not exist when an earlier version wrote the config."""
    for key, default in shipped.items():
        if key not in settings and key not in NEVER_IMPLIED and default != "???":
            settings[key] = default
        elif isinstance(default, dict) and isinstance(settings.get(key), dict):
            _add_later_keys(settings[key], default)


def _excuse_keys_that_subjects_give(config: DictConfig) -> None:
    """Fill in each missing key of `data` that every subject sets, with the first subject's value."""
    subjects = config.get("subjects")
    if not isinstance(subjects, DictConfig) or not subjects or not isinstance(config.get("data"), DictConfig):
        return
    for key in config.data:
        is_given = all(isinstance(subject, DictConfig) and key in subject for subject in subjects.values())
        if is_given and OmegaConf.is_missing(config.data, key):
            config.data[key] = f"${{subjects.{next(iter(subjects))!s}.{key!s}}}"


def build(name: str, node: Any) -> Any:
    """Call a config's `_target_` with its other keys. Hydra's `instantiate` would resolve ${...} in paths again."""
    call = build_later(name, node)
    try:
        inspect.signature(call.func).bind(*call.args, **call.keywords)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: cannot call {node['_target_']}: {error}") from error
    return call()


def build_later(name: str, node: Any) -> partial[Any]:
    """Bind a config's `_target_` to its other keys, and to the list `_args_`, as Hydra's `_partial_` does."""
    if not isinstance(node, dict) or "_target_" not in node:
        raise InputError(f"{name} must be a config with a _target_; got {node!r}")
    keywords = build_within(name, {key: value for key, value in node.items() if key not in ("_target_", "_partial_")})
    arguments = keywords.pop("_args_", [])
    try:
        module, _, attribute = str(node["_target_"]).rpartition(".")
        return partial(getattr(_imported(module), attribute), *arguments, **keywords)
    except (ImportError, AttributeError, TypeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"{name}: cannot call {node['_target_']}: {error}; name it as file.Class, with the file in the working "
            "folder or installed"
        ) from error


def _imported(module: str) -> ModuleType:
    """Import an installed module, or else one of the working folder, where an installed command does not look."""
    top = module.partition(".")[0]
    folder = Path.cwd()
    if top and find_spec(top) is None and ((folder / f"{top}.py").is_file() or (folder / top).is_dir()):
        sys.path.append(str(folder))  # it stays, since the file may import its neighbours later
        invalidate_caches()
    return import_module(module)


def build_within(name: str, node: Any) -> Any:
    """Build every config with a `_target_` among plain values, at any depth."""
    if isinstance(node, list):
        return [build_within(f"{name}.{place}", value) for place, value in enumerate(node)]
    if not isinstance(node, dict):
        return node
    if "_target_" in node:
        return build(name, node)
    return {key: build_within(f"{name}.{key}", value) for key, value in node.items()}


def _shipped(name: str) -> dict[str, Any]:
    """Read a command's own keys. A group stands as None, since the class that it builds checks its keys."""
    keys = yaml.safe_load(files("brainenc.conf").joinpath(f"{name}.yaml").read_text(encoding="utf-8"))
    keys.pop("hydra", None)
    for entry in keys.pop("defaults", []):
        if isinstance(entry, dict):
            keys |= dict.fromkeys(entry)
        elif entry != "_self_":
            keys |= _shipped(entry)
    return keys


def _check(settings: dict[str, Any], shipped: dict[str, Any] | None, command: str, prefix: str = "") -> None:
    for key in dict.fromkeys([*settings, *(shipped or ())]):
        name = f"{prefix}{key}"
        value = settings.get(key)
        default = (shipped or {}).get(key)
        if shipped is not None and key not in shipped:
            raise InputError(f"there is no key {name}; see brainenc {command} --help")
        is_path = (key in INPUT_KEYS or key == "out") and prefix not in ("subjects.", "glm.", "tables.")
        required = default not in (None, []) or re.sub(r"\..*\.", ".", name.replace("subjects.", "data.")) in REQUIRED
        required &= settings.get("_target_") != "brainenc.data.load_films"  # it says itself what it lacks
        if key not in settings or (value is None and required and name not in MAY_BE_NULL):
            raise InputError(f"give {name}=...; see brainenc {command} --help")
        if isinstance(default, dict) and not isinstance(value, dict):
            raise InputError(f"{name} is a group of keys ({', '.join(default)}); got {value!r}")
        if key == "runs" and command == "group":  # it has forms of its own, and checks them
            continue
        paths = value if key in LIST_KEYS and isinstance(value, list) else [value]
        if is_path and value is not None and not all(isinstance(path, str) for path in paths):
            raise InputError(f"{name} must be a path, in quotes if it looks like a number; got {value!r}")
        if isinstance(value, dict) and (
            isinstance(default, dict) or "_target_" in value or not prefix or prefix == "subjects."
        ):
            _check(value, default if isinstance(default, dict) else None, command, f"{name}.")
