"""The figures of a result or of its folder, as files."""

from pathlib import Path

from brainenc.analysis.opening import open_result
from brainenc.core.errors import flag, one_of
from brainenc.core.files import PathLike
from brainenc.core.outputs import staged
from brainenc.core.presenting import Saveable
from brainenc.data.brain.recordings import Sources
from brainenc.report.maps import brain_maps
from brainenc.report.printing import FORMATS, Printing, width_in_millimetres
from brainenc.report.views import figures_of, is_simulated


def save_figures(
    source: Saveable | PathLike,
    out: PathLike,
    *,
    format: str = "pdf",
    width: str | float = "double",
    view: str | None = None,
    anatomy: Sources | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write a report's figures for print, with editable text, and the table behind each.

    Args:
        source: any result, or the folder of a run, a comparison or a group.
        out: the folder for the files.
        format: "pdf", "svg" or "png".
        width: "single" for 89 mm, "double" for 183 mm, or millimetres.
        view: "sides", "flat" or "occipital", to draw all maps in; by default they are as in the report.
        anatomy: an anatomical image, or a mesh for each hemisphere; by default that of the data.
        overwrite: whether files of the same names may be replaced.

    Returns:
        The figures' files. Each one's table has the same name, and ends in .tsv.
    """
    printing = Printing(one_of("format", format, FORMATS), width_in_millimetres(width))
    result = source if isinstance(source, Saveable) else open_result(source)
    figures = figures_of(result)
    if view is not None or anatomy is not None:
        figures = {name: figure for name, figure in figures.items() if not name.startswith("map_")}
        figures |= {f"map_{name}": figure for name, figure in brain_maps(result, anatomy, view or "sides").items()}
    folder = Path(out).expanduser()
    with staged(folder, flag("overwrite", overwrite)) as stage:
        names = printing.write(figures, stage, is_simulated(result))
    return [folder / name for name in names]
