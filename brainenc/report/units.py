"""Reports are written for voxels. For other responses, such as neurons, the word is swapped as they are shown."""

import re
from typing import Any

from brainenc.data.dataset import UNITS
from brainenc.report.drawing import Figure

VOXEL = re.compile(r"(?<![\w./=-])([Vv])oxel(?=s?(?![\w=]|\.\w))")  # but not within the name of a file or a key
NOT_PROSE = re.compile(r"(<(script|style|pre|code)\b.*?</\2>|<[^>]*>)", re.DOTALL)


def unit_of(metrics: dict[str, Any]) -> str:
    unit = metrics.get("unit")  # that of `betas` is the amplitudes' own
    return unit if unit in UNITS else "voxel"


def reworded(text: str, unit: str) -> str:
    if unit[0] in "aeiou":
        text = re.sub(r"\b([Aa]) (?=voxel\b)", r"\1n ", text)
    return VOXEL.sub(lambda found: unit.capitalize() if found[1] == "V" else unit, text)


def reworded_page(page: str, unit: str) -> str:
    """Swap the word for voxels in HTML, outside its tags, code and scripts."""
    pieces = NOT_PROSE.split(page)
    prose = [reworded(piece, unit) for piece in pieces[::3]]
    return "".join(text + tag for text, tag in zip(prose, [*pieces[1::3], ""], strict=True))


def reword_figure(figure: Figure, unit: str) -> None:
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        text.set_text(reworded(text.get_text(), unit))
