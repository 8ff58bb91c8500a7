"""The wrappers that a feature model gets by itself: for sets of images, several kinds of stimuli, and films."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from torch import nn

from brainenc.core.errors import InputError
from brainenc.data.kinds import layouts_of
from brainenc.data.stimuli import Stimuli, origin_of
from brainenc.data.video.volumes import FilmHistories, FilmTiming, FilmVolumes
from brainenc.features.averaged import Averaged, for_sets
from brainenc.features.by_kind import ByKind, layouts_as_json
from brainenc.features.concatenate import Concatenate
from brainenc.features.delayed import Delayed
from brainenc.features.film_features import FilmFeatures
from brainenc.features.precomputed import Precomputed
from brainenc.features.resampled import Resampled, resampled_in


def for_stimuli(features: nn.Module, stimuli: Stimuli) -> nn.Module:
    """Wrap a feature model as the stimuli need: in `Delayed`, `ByKind`, `Resampled` or `Averaged`."""
    source = origin_of(stimuli)[0]
    if isinstance(source, FilmHistories):
        inner = features.features if isinstance(features, Delayed) else features
        wrapped = for_stimuli(inner, source.stream)
        if isinstance(features, Delayed):
            return features if wrapped is inner else Delayed(wrapped, features.delays, features.spaces)
        return Delayed(wrapped, source.delays)
    if isinstance(features, ByKind):
        return features
    kinds = stimuli.kinds
    if kinds is None:
        return _for_one_kind(features, stimuli)
    parts = _parts_for(features, list(kinds))
    fitting = {name: _for_one_kind(part, kinds[name]) for name, part in parts.items()}
    return ByKind(layouts_as_json(layouts_of(kinds)), balance=_is_balanced(features, parts), **fitting)


def wrapping_of(features: nn.Module) -> dict[str, Any]:
    """Say in JSON values how `for_stimuli` has wrapped a feature model, so that `wrapped_alike` can do it again."""
    if isinstance(features, Resampled):
        return {"resampled": features.settings()}
    if isinstance(features, Delayed) and (resampled_in(features) or isinstance(features.features, ByKind)):
        return {"delays": features.delays, "part": wrapping_of(features.features)}
    if isinstance(features, Concatenate) and (resampled_in(features) or isinstance(features, ByKind)):
        layouts = {"layouts": layouts_as_json(features.layouts)} if isinstance(features, ByKind) else {}
        return layouts | {"parts": {name: wrapping_of(part) for name, part in features.parts.items()}}
    return {"is_averaged": isinstance(features, Averaged)}


def wrapped_alike(features: nn.Module, wrapping: Mapping[str, Any]) -> nn.Module:
    """Wrap a new feature model as a fitted one was, so that it can take that one's state."""
    if "delays" in wrapping:
        inner = features.features if isinstance(features, Delayed) else features
        wrapped = wrapped_alike(inner, wrapping["part"])
        return features if isinstance(features, Delayed) and wrapped is inner else Delayed(wrapped, wrapping["delays"])
    if isinstance(features, ByKind | Averaged) or resampled_in(features):
        return features
    if "resampled" in wrapping:
        return Resampled(features, **wrapping["resampled"])
    if "layouts" in wrapping:
        parts = _parts_for(features, list(wrapping["layouts"]))
        of_kinds = {name: wrapped_alike(part, wrapping["parts"][name]) for name, part in parts.items()}
        return ByKind(wrapping["layouts"], balance=_is_balanced(features, parts), **of_kinds)
    if "parts" in wrapping and isinstance(features, Concatenate):
        parts = {name: wrapped_alike(part, wrapping["parts"][name]) for name, part in features.parts.items()}
        return Concatenate(balance=features.balance, **parts)
    return Averaged(features) if wrapping.get("is_averaged") else features


def _for_one_kind(features: nn.Module, stimuli: Stimuli) -> nn.Module:
    if resampled_in(features):
        return features
    if isinstance(film := origin_of(stimuli)[0], FilmVolumes):
        return _resampled(features, film.timing)
    if not (of_films := _film_models(features)):
        return for_sets(features, stimuli)
    fps = of_films[0].fps
    if len(stimuli.shape) != 5 or stimuli.kind == "stream" or fps is None:
        raise InputError(
            f"{type(of_films[0]).__name__} needs films, whose frames stay in their order: use data=films or "
            f"load_films, or give it fps and clips (n, n_frames, 1 or 3, height, width). For other stimuli, choose "
            f"other features"
        )
    return _resampled(features, FilmTiming(stimuli.shape[1] / fps, stimuli.shape[1]))


def _resampled(features: nn.Module, timing: FilmTiming) -> nn.Module:
    """Wrap a model of frames. Beside a model of motion, each part gets its own wrapper, and so its own rate."""
    if isinstance(features, Concatenate) and _film_models(features):
        parts = {name: _resampled(part, timing) for name, part in features.parts.items()}
        return Concatenate(balance=features.balance, **parts)
    if _film_models(features) and not isinstance(features, FilmFeatures):
        raise InputError(
            "a model of motion must stand alone or in a Concatenate; within another module it sees no order"
        )
    return Resampled(features, **asdict(timing))


def _film_models(features: nn.Module) -> list[FilmFeatures]:
    return [part for part in features.modules() if isinstance(part, FilmFeatures)]


def _is_balanced(features: nn.Module, parts: Mapping[str, nn.Module]) -> bool:
    """Tell whether the kinds get equal variances: they do, unless a `Concatenate` of them says otherwise."""
    return features in parts.values() or bool(getattr(features, "balance", True))


def _parts_for(features: nn.Module, names: list[str]) -> dict[str, nn.Module]:
    """Choose each kind's module: a `Concatenate`'s part of that name, the model itself for the first, or none."""
    if reserved := {"layouts", "balance"} & set(names):
        raise InputError(f"a kind of stimuli cannot be called {min(reserved)!r}; choose another name")
    given: dict[str, nn.Module] = {names[0]: features}
    if isinstance(features, Concatenate) and set(features.parts) & set(names):
        given = dict(features.parts.items())
        if unknown := sorted(set(given) - set(names)):
            raise InputError(f"the part {unknown[0]} names no kind of stimuli; name it one of {', '.join(names)}")
    return {name: given[name] if name in given else Precomputed() for name in names}
