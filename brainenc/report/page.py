"""report.html: one file that needs no network."""

from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from brainenc.report import wording
from brainenc.report.drawing import OF_STIMULI, Figure, mark_simulated
from brainenc.report.voxel_table import png_uri

MACROS = '{% from "figure.html" import figure, table with context %}'


def render(template: str, drawn: dict[str, Figure], metrics: dict[str, Any], **values: object) -> str:
    """Fill in the text of a Jinja template. Figures of responses are marked if those are simulated."""
    word = wording.word_of(metrics)
    if metrics.get("simulated"):
        mark_simulated({name: figure for name, figure in drawn.items() if figure.get_label() != OF_STIMULI}, word)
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
    environment.globals["wording"] = wording
    return environment


def data_uri(figure: Figure) -> str:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure.set_dpi(160)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return png_uri(np.asarray(canvas.buffer_rgba())[..., :3])
