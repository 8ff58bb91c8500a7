"""report.html: one file that needs no network."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from brainenc.analysis.methods import paragraph
from brainenc.core.citations import with_authors
from brainenc.report import wording
from brainenc.report.drawing import OF_STIMULI, Figure, mark_simulated
from brainenc.report.voxel_table import png_uri
from brainenc.storage import model_name

MACROS = '{% from "figure.html" import figure, table with context %}'


@dataclass(frozen=True)
class _Collection:
    figures: dict[str, Figure]
    paints: bool


_COLLECTION = ContextVar[_Collection | None]("figures", default=None)


@dataclass(frozen=True)
class Report:
    """A result's JSON values, and the function that makes its page from those and the text of its config."""

    metrics: dict[str, Any]
    render: Callable[[dict[str, Any], str], str]

    def page(self, metrics: dict[str, Any], config: str, paints: bool = True) -> tuple[str, dict[str, Figure]]:
        """Make the page, unless it `paints` nothing, and all its figures by name."""
        collection = _Collection({}, paints)
        token = _COLLECTION.set(collection)
        try:
            return self.render(metrics, config), collection.figures
        finally:
            _COLLECTION.reset(token)

    def figures(self) -> dict[str, Figure]:
        return self.page(self.metrics, "", paints=False)[1]


def render(template: str, drawn: dict[str, Figure], metrics: dict[str, Any], **values: object) -> str:
    """Fill in the text of a Jinja template. Figures of responses are marked if those are simulated."""
    word = wording.word_of(metrics)
    if metrics.get("simulated"):
        mark_simulated({name: figure for name, figure in drawn.items() if figure.get_label() != OF_STIMULI}, word)
    collection = _COLLECTION.get() or _Collection({}, paints=True)
    for name, figure in drawn.items():
        collection.figures[f"{name}_{len(collection.figures)}" if name in collection.figures else name] = figure
    if not collection.paints:
        return ""
    figures = {name: data_uri(figure) for name, figure in drawn.items()}
    words = {"voxel": word, "a_voxel": wording.with_article(word)}
    return _environment().from_string(MACROS + template).render(figures=figures, metrics=metrics, **words, **values)


def render_page(name: str, drawn: dict[str, Figure], metrics: dict[str, Any], **values: object) -> str:
    """Render the template of this name in `pages`, with the module beside it as `words`."""
    words = import_module(f"brainenc.report.pages.{name}")
    return render(f'{{% extends "pages/{name}.html" %}}', drawn, metrics, words=words, **values)


@cache
def _environment() -> Environment:
    environment = Environment(loader=PackageLoader("brainenc.report", "."), autoescape=True, undefined=StrictUndefined)
    environment.globals.update(wording=wording, model_name=model_name, methods_paragraph=methods_paragraph)
    return environment


def methods_paragraph(metrics: dict[str, Any]) -> str:
    return with_authors(paragraph(metrics["methods"]))


def data_uri(figure: Figure) -> str:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure.set_dpi(160)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return png_uri(np.asarray(canvas.buffer_rgba())[..., :3])
