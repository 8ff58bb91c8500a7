"""The public reference is complete, and its examples run."""

import dataclasses
import doctest
import inspect
import re
from importlib import import_module

import numpy as np
import pytest

import brainenc
from brainenc.data import Dataset, ObjectCounts
from brainenc.features import GaborPyramid, Pixels
from brainenc.heads import Ridge
from tests.released.surface import exported

STARTING_POINTS = [
    "brainenc:EncodingModel",
    "brainenc:analyse",
    "brainenc:compare",
    "brainenc:finetune",
    "brainenc:load",
    "brainenc:recipe",
    "brainenc.data:Dataset",
    "brainenc.data:load_arrays",
    "brainenc.decoding:identify",
    "brainenc.features:GaborPyramid",
    "brainenc.heads:Lasso",
    "brainenc.heads:Ridge",
]


def public_objects():
    """Each exported class, function and method once, by its path."""
    found = {}
    for path in exported():
        module, _, dotted = path.partition(":")
        name, _, member = dotted.partition(".")
        value = getattr(import_module(module), name)
        if member:
            value = getattr(value, member, None) if member != "__init__" else None
        is_ours = callable(value) and value.__module__.startswith("brainenc")  # scikit-learn adds methods
        if is_ours or isinstance(value, property):
            found.setdefault(getattr(value, "__func__", value), (path, value))
    return dict(found.values())


PUBLIC = public_objects()
WITH_EXAMPLES = [path for path, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


def described_names(text):
    """Those that begin an entry of Args or Attributes."""
    entries = re.findall(r"^    ((?:\*{0,2}\w+, )*\*{0,2}\w+): \S", text, re.MULTILINE)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


def gaps(value):
    """What a class's, a function's or a property's docstring lacks."""
    text = inspect.getdoc(value) or ""
    if not text:
        return ["a docstring"]
    if isinstance(value, property):
        return []
    if inspect.isclass(value):
        has_constructor = getattr(value.__init__, "__module__", "").startswith("brainenc")
        if not (has_constructor or dataclasses.is_dataclass(value) or issubclass(value, tuple)):
            return []
    signature = inspect.signature(value)
    described = described_names(text)
    missing = [name for name in signature.parameters if name not in described | {"self", "cls"} and name[0] != "_"]
    returns = not inspect.isclass(value) and signature.return_annotation not in (None, "None", signature.empty)
    if returns and not re.search(r"^(Returns|Yields)\b", text, re.MULTILINE):
        missing.append("what it returns")
    return missing


def test_every_argument_and_result_is_described():
    assert len(PUBLIC) > 300
    assert {path: gaps(value) for path, value in PUBLIC.items() if gaps(value)} == {}


def test_a_gap_is_found():
    def area(width: float, height: float) -> float:
        """Of a rectangle of some height.

        Args:
            width: in metres.
        """

    assert gaps(area) == ["height", "what it returns"]


def test_what_users_start_from_has_an_example():
    with_examples = {PUBLIC[path] for path in WITH_EXAMPLES}
    for path in STARTING_POINTS:
        module, _, name = path.partition(":")
        assert getattr(import_module(module), name) in with_examples, path


@pytest.mark.parametrize("path", WITH_EXAMPLES)
def test_the_example_runs(path, rng, tmp_path, monkeypatch):
    """Examples use 60 `images` of 16 x 16 px, 8 `features` of them, and the simulated `responses` of 5 voxels."""
    monkeypatch.chdir(tmp_path)
    images = rng.standard_normal((60, 4, 4)).repeat(4, 1).repeat(4, 2).astype(np.float32)
    features = images[:, :8:4, ::4].reshape(60, 8)
    responses = features[:, :5] + 0.5 * rng.standard_normal((60, 5), np.float32)
    names = vars(inspect.getmodule(PUBLIC[path])) | {"brainenc": brainenc, "np": np, "rng": rng}
    names |= {"images": images, "features": features, "responses": responses}
    for kind in (brainenc.EncodingModel, Dataset, GaborPyramid, ObjectCounts, Pixels, Ridge):
        names[kind.__name__] = kind
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[path]), names, path, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0
