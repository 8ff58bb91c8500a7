"""What a loader did to its files, so that later commands can do the same to new ones."""

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class Preparation:
    """The first fields are the arguments of `load_arrays`, as they were given or worked out.

    Attributes:
        voxel_names: of the voxels that were kept, if their columns had names.
        selections: for each width that the responses had on the way, the columns that were kept in the end.
        apertures: the `background` and `order` that they were read with, if they were scaled from 0 to 1.
        films: how those were read and placed in the runs, if there were any.
    """

    zscore_runs: bool = False
    detrend: int | None = None
    detect_repeats: bool = True
    image_size: Any = None
    image_shape: Any = None
    image_order: str | None = None
    stimulus_axis: int | None = None
    transpose_responses: bool | None = None
    voxel_names: list[str] | None = None
    selections: dict[int, list[int]] = field(default_factory=dict)
    apertures: dict[str, Any] | None = None
    films: dict[str, Any] | None = None

    def keeping(self, columns: np.ndarray, width: int) -> Self:
        """Update the record after these `columns` of `width` voxels were chosen."""
        selections = {earlier: np.array(kept)[columns].tolist() for earlier, kept in self.selections.items()}
        selections.setdefault(width, columns.tolist())
        names = None if self.voxel_names is None else [self.voxel_names[column] for column in columns]
        return replace(self, voxel_names=names, selections=selections)

    def record(self) -> dict[str, Any]:
        """Convert the preparation to JSON values."""
        values = {name: np.asarray(value).tolist() for name, value in asdict(self).items() if name != "selections"}
        return values | {"selections": {str(width): kept for width, kept in self.selections.items()}}

    @classmethod
    def restore(cls, record: dict[str, Any]) -> Self:
        """Rebuild a preparation from a `record`, or from the data config of a run that has none.

        Other keys are ignored.
        """
        known = {entry.name for entry in fields(cls)}
        values = {name: value for name, value in record.items() if name in known and value is not None}
        values = {name: value for name, value in values.items() if name != "films" or isinstance(value, dict)}
        values.setdefault("zscore_runs", record.get("delays") is not None)
        values["selections"] = {int(width): kept for width, kept in values.get("selections", {}).items()}
        return cls(**values)
