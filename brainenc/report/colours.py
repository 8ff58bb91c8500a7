"""What a picture of a brain shows: values, their colours, and the key to those."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from brainenc.core.arrays import to_numpy
from brainenc.core.errors import InputError
from brainenc.data.splits import label_vector
from brainenc.report.drawing import COLOURS, Figure

NEUTRAL = "#f7f7f7"
NEITHER = "#1a1a1a"


@dataclass(frozen=True)
class BrainMap:
    """What one picture of a brain shows.

    Attributes:
        values: (n_voxels,), NaN where nothing is to be shown.
        label: of the colour bar, with the unit.
        caption: a sentence for the report.
        colours: the name of a Matplotlib colour map, or a list of colours; by default viridis, or distinct colours for
            a few classes.
        limits: the values at its two ends. None stands for the 2nd or the 98th percentile.
        classes: names for the values 0, 1, 2, ..., if those are codes.
        ticks: names for some values of the colour bar.
    """

    values: Any
    label: str
    caption: str = ""
    colours: str | Sequence[str] | None = None
    limits: tuple[float | None, float | None] = (None, None)
    classes: Sequence[str] | None = None
    ticks: Mapping[float, str] | None = None

    @classmethod
    def of_largest(
        cls, columns: Mapping[str, Any], label: str, caption: str = "", colours: str | Sequence[str] | None = None
    ) -> Self:
        """Show which of several values is the largest in each voxel.

        Args:
            columns: values (n_voxels,) by name.
            label, caption, colours: as the attributes.

        Returns:
            A map whose classes are the names.
        """
        values = np.stack([to_numpy(column) for column in columns.values()])
        largest = np.where(np.isnan(values).any(0), np.nan, values.argmax(0))
        return cls(largest, label, caption, colours, classes=list(columns))

    def only(self, voxels: Any) -> Self:
        """Threshold the map.

        Args:
            voxels: (n_voxels,) true for those to show.

        Returns:
            The map with NaN at the others.
        """
        return replace(self, values=np.where(to_numpy(voxels), to_numpy(self.values), np.nan))

    def _columns(self, n_voxels: int) -> dict[str, np.ndarray]:
        return {self.label: _one_a_voxel(self.values, n_voxels)}

    def _painted(self, n_voxels: int) -> np.ndarray:
        """Colour the voxels: RGBA (n_voxels, 4), clear where there is no value."""
        values = _one_a_voxel(self.values, n_voxels)
        is_shown = np.isfinite(values)
        return self._scale().to_rgba(np.where(is_shown, values, 0)) * is_shown[:, None]

    def _add_key(self, figure: Figure) -> None:
        bar = figure.colorbar(self._scale(), ax=figure.axes, location="bottom", shrink=0.6, aspect=35, pad=0.02)
        bar.set_label(self.label, fontsize=9, parse_math=False)
        bar.ax.tick_params(labelsize=8)
        ticks = self.ticks if self.classes is None else dict(enumerate(self.classes))
        if ticks is not None:
            is_crowded = len(ticks) * max(map(len, ticks.values())) > 60
            style: dict[str, Any] = {"rotation": 30, "ha": "right"} if is_crowded else {}
            bar.set_ticks(list(ticks), labels=[name[-24:] for name in ticks.values()], parse_math=False, **style)

    def _scale(self) -> Any:
        from matplotlib import cm, colormaps, colors

        named = self.colours or "viridis"
        if self.classes is not None:
            count = len(self.classes)
            listed = COLOURS[:count] if self.colours is None and count < len(COLOURS) else named
            palette = colormaps[listed](np.linspace(0, 1, count)) if isinstance(listed, str) else list(listed)
            return cm.ScalarMappable(colors.Normalize(-0.5, count - 0.5), colors.ListedColormap(palette))
        blend = (
            colormaps[named] if isinstance(named, str) else colors.LinearSegmentedColormap.from_list("", list(named))
        )
        return cm.ScalarMappable(colors.Normalize(*self._ends()), blend)

    def _ends(self) -> tuple[float, float]:
        values = to_numpy(self.values).astype(np.float64)
        known = values[np.isfinite(values)]
        usual = np.percentile(known, [2, 98]) if len(known) else (0, 1)
        low, high = (end if given is None else given for given, end in zip(self.limits, usual, strict=True))
        return low, high if high > low else low + 1


@dataclass(frozen=True)
class TwoColourMap(BrainMap):
    """Two values of each voxel at once: dark where both are low, either's colour where it alone is high, else white.

    Attributes:
        values: (2, n_voxels).
        label: what both values are.
        caption, limits, ticks: as for `BrainMap`.
        colours: the two colours; by default blue and vermilion.
        classes: the two names.
    """

    def _columns(self, n_voxels: int) -> dict[str, np.ndarray]:
        if len(self.values) != 2:
            raise InputError(f"a two-colour map needs values of shape (2, n_voxels); got {len(self.values)} rows")
        names = self.classes or ("first", "second")
        return {name: _one_a_voxel(row, n_voxels) for name, row in zip(names, self.values, strict=True)}

    def _painted(self, n_voxels: int) -> np.ndarray:
        values = np.stack(list(self._columns(n_voxels).values()))
        is_shown = np.isfinite(values).all(0)
        return self._blended(*np.nan_to_num(values)) * is_shown[:, None]

    def _add_key(self, figure: Figure) -> None:
        low, high = self._ends()
        steps = np.linspace(low, high, 32)
        picture = self._blended(*np.meshgrid(steps, steps))
        figure.set_figheight(0.8 * figure.get_figheight())  # the key stands beside the picture, which narrows
        # A colour bar's place is taken, so that the layout leaves room for the key.
        key = figure.colorbar(self._scale_for_room(), ax=figure.axes, fraction=0.13, aspect=1, pad=0.07).ax
        key.clear()
        key.set_axis_off()
        axes = key.inset_axes((0, 0, 1, 1))
        axes.imshow(picture, origin="lower", extent=(low, high, low, high))
        first, second = (name[-16:] for name in self.classes or ("first", "second"))
        axes.set_xlabel(first, fontsize=8, parse_math=False, labelpad=0)
        axes.set_ylabel(second, fontsize=8, parse_math=False, labelpad=0)
        axes.set_title(textwrap.fill(self.label, 16), fontsize=8, parse_math=False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_ticks([low, high], [f"{low:.2g}", f"{high:.2g}"], fontsize=8)

    @staticmethod
    def _scale_for_room() -> Any:
        from matplotlib import cm

        return cm.ScalarMappable()

    def _blended(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        from matplotlib.colors import to_rgba_array

        low, high = self._ends()
        a, b = (((values - low) / (high - low)).clip(0, 1)[..., None] for values in (first, second))
        neither, only_a, only_b, both = to_rgba_array([NEITHER, *(self.colours or COLOURS[:2]), "white"])
        return ((1 - a) * (1 - b) * neither + a * (1 - b) * only_a + (1 - a) * b * only_b + a * b * both).clip(0, 1)


def _one_a_voxel(values: Any, n_voxels: int) -> np.ndarray:
    return label_vector(to_numpy(values), n_voxels, "a map", "voxels").astype(np.float64)
