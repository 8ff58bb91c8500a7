"""Masks and ROI atlases: which places of a recording become voxels, and what they are called."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from brainenc.core.errors import InputError, first_few, flag, one_of, warn
from brainenc.core.files import PathLike
from brainenc.data.brain.files import is_brain_file
from brainenc.data.brain.recordings import Recording, Sources, each_source, same_space, sides_of
from brainenc.data.brain.region_names import RoiNames, name_rois
from brainenc.data.brain.surface_labels import read_surface_labels
from brainenc.data.geometry import Geometry
from brainenc.data.io.array_files import is_matlab, read_array, split_source
from brainenc.data.io.matrix_files import read_column, read_named_column
from brainenc.data.io.tables import NUMBER, as_number, is_table
from brainenc.data.names import column_order, warn_of_case_twins
from brainenc.data.splits import label_vector

ORDERS = {"C": "the last axis running fastest, as NumPy does", "F": "the first axis running fastest, as MATLAB does"}
FAILED_MASK = 0.8  # of the median mask's size


def read_vector(source: PathLike, count: int, names: Sequence[str] | None = None) -> np.ndarray:
    """Read labels or codes from an array or a table. A table must have `count` of them, since it may have a header.

    If one of its columns lists the `names` of the things to label, the rows are matched by those.
    """
    path, column = split_source(source)
    if not is_table(path):
        return read_array(source)
    cells = None if names is None else read_named_column(path, column, names)
    cells = read_column(path, column, count) if cells is None else cells
    if all(not cell or NUMBER.fullmatch(cell) for cell in cells):
        return np.array([as_number(cell or "nan") for cell in cells])
    return np.where(cells == "", np.array(None), cells) if (cells == "").any() else cells


def usual_order(source: PathLike) -> str:
    return "F" if is_matlab(source) else "C"


def flattening_order(key: str, given: str | None, source: PathLike, what: str) -> str:
    """Choose the order of flattening, C or F. A file does not say it, so a guess comes with a warning."""
    if given is not None:
        return one_of(key, given.upper() if isinstance(given, str) else given, ORDERS)
    order = usual_order(source)
    warn(f"{source}: {what} are taken to be flattened with {ORDERS[order]}; set {key} to C or F to be sure")
    return order


@dataclass(frozen=True)
class _Map:
    """A value for each place of `space`, or without one, for each column."""

    name: str
    values: np.ndarray
    space: Geometry | None = None
    code_names: Mapping[int, str] | None = None

    @classmethod
    def read(cls, sources: Sources, recording: Recording, kept: np.ndarray | None = None) -> Self:
        """Read a mask or an atlas.

        For an atlas, `kept` are the places inside the mask, or all; for a mask it is None.
        """
        listed = each_source(sources)
        paths = [split_source(source)[0] for source in listed]
        if all(path.suffix == ".label" for path in paths):
            if recording.space is not None and recording.space.kind != "surface":
                raise InputError(f"{paths[0]} lists vertices, but the responses are {recording.space}")
            codes, code_names = read_surface_labels(paths, recording.hemispheres, recording.widths, kept is None)
            surface = Geometry.whole("surface", recording.widths, hemispheres=recording.hemispheres)
            return cls(first_few(paths, 2), codes, recording.space or surface, code_names)
        if len(listed) == 1 and not is_brain_file(paths[0]):
            values = _one_for_each(listed[0], recording, kept)
            is_volume = values.ndim == 3 and sum(side > 1 for side in values.shape) > 1
            return cls(str(listed[0]), values, Geometry.whole("volume", values.shape) if is_volume else None)
        if len(listed) == len(recording.widths) == 2 and not any(map(is_brain_file, paths)):
            return cls(first_few(paths), _of_hemispheres(listed, recording.widths))

        maps = Recording.open(sources)
        if maps.shape[0] != 1:
            raise InputError(f"{maps.name} holds {maps.shape[0]} maps; a mask or an atlas is one (a hemisphere)")
        values = maps.read()[0]
        names = [file.code_names for file in maps.files]
        # Scaled integers miss a whole number by up to half their step, and 0 may then read as above 0.
        step = max(file.step for file in maps.files)
        values = np.where(np.abs(values - values.round()) < min(0.75 * step, 0.1), values.round(), values)
        if len(names) == 2 and maps.space and any(names[1].get(code, name) != name for code, name in names[0].items()):
            left, right = names if maps.files[0].space.hemispheres == ("lh",) else names[::-1]  # type: ignore[union-attr]
            offset = max(left)  # each hemisphere has its own use for a code
            right_codes = values[maps.space.shape[0] :]
            right_codes[right_codes > 0] += offset
            names = [left, {code + offset: name for code, name in right.items() if code > 0}]
        code_names = {code: name for of_file in names for code, name in of_file.items()}
        return cls(maps.name, values, maps.space, code_names)

    def on(self, space: Geometry, resample: bool, prefix: str) -> Self:
        """Bring the map to the places of `space`."""
        source = self.space
        values = self.values.ravel()
        if source is None or source.matches(space):
            return self
        remedy = "resample it to the responses' space"
        if source.kind == space.kind == "volume" and source.affine is not None and space.affine is not None:
            from nibabel import orientations

            turn = orientations.ornt_transform(*map(orientations.io_orientation, (source.affine, space.affine)))
            volume = orientations.apply_orientation(values.reshape(source.shape), turn)
            affine = source.affine @ orientations.inv_ornt_aff(turn, source.shape)
            if replace(source, shape=volume.shape, affine=affine).matches(space):
                return replace(self, values=volume.ravel(), space=space)
            if resample:
                return replace(
                    self, values=_nearest(values.reshape(source.shape), source.affine, space).ravel(), space=space
                )
            remedy = f"if both are in register, set {prefix}resample=true; if not, {remedy}"
        if source.kind == space.kind == "cifti" and (rows := _shared_grayordinates(source, space)) is not None:
            return replace(self, values=np.append(values, 0)[rows], space=space)
        problem = "they lie differently in space" if source.shape == space.shape else f"the responses {space}"
        raise InputError(f"{self.name} covers {source}, but {problem}; {remedy}")

    def inside(self) -> np.ndarray:
        if self.values.dtype.kind not in "biuf":
            raise InputError(f"{self.name} must hold numbers, which are above 0 inside; got type {self.values.dtype}")
        if not len(places := np.flatnonzero(self.values > 0)):
            raise InputError(f"{self.name} has no value above 0, so no voxel is left")
        return places

    def places_and_columns(
        self, recording: Recording, space: Geometry | None, voxel_order: str | None, prefix: str
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Find the places inside the mask, and the recording's columns for them; None if it holds only those."""
        places = columns = self.inside()
        width = recording.shape[1]
        size = self.values.size
        if recording.space is None and self.space is not None and width in (size, len(places)):
            if self.space.kind == "volume":
                order: Any = flattening_order(
                    f"{prefix}voxel_order", voxel_order, recording.files[0].path, "the voxels"
                )
                shape = self.space.shape
                columns = np.sort(np.ravel_multi_index(np.unravel_index(places, shape), shape, order=order))
                places = np.ravel_multi_index(np.unravel_index(columns, shape, order), shape)
            return places, columns if width == size else None
        if size != width or (space is not None and size != space.size):
            raise InputError(
                f"{self.name} has {size:,} values, {len(places):,} of them above 0, but {recording.name} has "
                f"{width:,} voxels"
            )
        return places, columns


@dataclass(frozen=True)
class Voxels:
    """The `columns` of a recording to read, or None for all, with their geometry and ROIs if those are known."""

    columns: np.ndarray | None
    geometry: Geometry | None
    rois: np.ndarray | None
    recording: Recording

    @classmethod
    def choose(
        cls,
        recording: Recording,
        mask: Sources | None = None,
        rois: Sources | None = None,
        roi_names: RoiNames = None,
        voxel_order: str | None = None,
        prefix: str = "data.",
        resample: bool = False,
        atlas_masks: bool = True,
    ) -> Self:
        """Choose the voxels inside the mask; without one, those in a map of ROIs if `atlas_masks`; else all."""
        if roi_names is not None and rois is None:
            raise InputError(f"{prefix}roi_names needs {prefix}rois, the file with each voxel's code")
        width = recording.shape[1]
        space = recording.space
        marked = None if mask is None else _Map.read(mask, recording)
        if flag("resample", resample) and marked is not None and space is not None and space.affine is not None:
            marked = marked.on(space, resample, prefix)
        kept = np.arange(width) if marked is None else marked.inside()
        atlas = None if rois is None else _Map.read(rois, recording, kept)
        spaces = [space, *(found.space for found in (marked, atlas) if found is not None)]
        if known := [found for found in spaces if found is not None]:
            # An array of volumes has no affine, and takes that of its mask.
            space = next((found for found in known if found.affine is not None and found.matches(known[0])), known[0])
            marked = marked and marked.on(space, resample, prefix)
            atlas = atlas and atlas.on(space, resample, prefix)
        is_atlas_a_map = atlas and (atlas.space or (space and atlas.values.size == width))
        chooser = marked or (atlas if is_atlas_a_map and atlas_masks else None)
        places = columns = None
        if chooser is not None:
            places, columns = chooser.places_and_columns(recording, space, voxel_order, prefix)
        codes = None if atlas is None else atlas.values
        if atlas is not None and places is not None and chooser and atlas.values.size == chooser.values.size:
            codes = atlas.values.ravel()[places]
        if atlas is not None and codes is not None:
            codes = _named(codes, roi_names, atlas, prefix)
        return cls(columns, space if space is None or places is None else space.at(places), codes, recording)

    def within(self, masks: Sequence[PathLike]) -> Self:
        """Keep the voxels that also lie inside each of these masks."""
        if not masks or self.geometry is None or self.columns is None:
            return self
        kept = np.ones(len(self.columns), bool)
        for mask in masks:
            kept &= (
                _Map.read(mask, self.recording).on(self.geometry, False, "").values.ravel()[self.geometry.places] > 0
            )
            if not kept.any():
                raise InputError(f"{mask} shares no voxel with the other runs' masks; leave that run out, or give mask")
        rois = None if self.rois is None else self.rois[kept]
        return replace(
            self, columns=self.columns[kept], geometry=self.geometry.at(self.geometry.places[kept]), rois=rois
        )

    def read(self, recording: Recording) -> np.ndarray:
        """Read these voxels from the recording that they were chosen for, or from another of the same places."""
        order = column_order(recording.column_names, self.recording.column_names, f"the responses in {recording.name}")
        if order is not None:
            return recording.read(order if self.columns is None else order[self.columns])
        if not same_space(recording.space, self.recording.space) or (
            self.columns is not None and recording.shape[1] != self.recording.shape[1]
        ):
            raise InputError(f"{recording.name} and {self.recording.name} differ in their voxels, or in where they lie")
        return recording.read(self.columns)

    def described(self) -> dict[str, np.ndarray]:
        """Collect what the files say of each voxel beside its place."""
        recording = self.recording
        kept = slice(None) if self.columns is None else self.columns
        columns = {} if recording.column_names is None else {"name": np.array(recording.column_names)[kept]}
        if self.geometry is None and len(recording.widths) == 2:
            columns["hemisphere"] = np.repeat(recording.hemispheres, recording.widths)[kept]
        return columns

    def selection(self) -> dict[int, list[int]]:
        """Record a plain matrix's width and the columns that are read.

        A map's voxels are found by their places instead.
        """
        if self.columns is None or self.recording.space is not None:
            return {}
        return {self.recording.shape[1]: self.columns.tolist()}

    def without_background(self, values: np.ndarray, used: np.ndarray | None = None) -> tuple[Self, np.ndarray]:
        """Drop the voxels of whole volumes that hold only 0 or NaN in the `used` rows, and their values."""
        if self.columns is not None or self.recording.space is None or self.recording.space.kind != "volume":
            return self, values
        is_filled = (values != 0) & ~np.isnan(values)
        kept = np.flatnonzero((is_filled if used is None else is_filled[used]).any(0))
        if not len(kept):
            raise InputError(f"{self.recording.name} holds only zeros and NaN")
        return replace(self, columns=kept, geometry=(self.geometry or self.recording.space).at(kept)), values[:, kept]


def without_failed_masks(masks: list[Path], recording: Recording) -> list[Path]:
    """Drop and name the runs' brain masks that cover far less than the others. Every run would lose by them."""
    if len(masks) < 2:
        return masks
    sizes = np.array([np.count_nonzero(_Map.read(mask, recording).values > 0) for mask in masks])
    usual = np.percentile(sizes, 50, method="higher")
    has_failed = sizes < FAILED_MASK * usual
    for place in np.flatnonzero(has_failed):
        warn(f"the mask {masks[place]} covers {sizes[place] / usual:.0%} of what others do, and is not used; check it")
    return [mask for mask, failed in zip(masks, has_failed, strict=True) if not failed]


def _one_for_each(source: PathLike, recording: Recording, kept: np.ndarray | None) -> np.ndarray:
    """Read a vector for the `kept` places of the recording, or for all of them."""
    names = recording.column_names
    width = recording.shape[1]
    if kept is None:
        return read_vector(source, width, names)
    if names is not None and len(kept) < width and kept.max() < width:
        names = [names[place] for place in kept]
    return read_vector(source, len(kept), names)


def _of_hemispheres(sources: list[PathLike], widths: tuple[int, ...]) -> np.ndarray:
    sides = sides_of(sources)
    if not all(sides):
        raise InputError(f"{first_few(sources)} need lh and rh in their names, to tell the hemispheres apart")
    vectors = []
    for side, width in zip(("lh", "rh"), widths, strict=True):
        source = sources[sides.index(side)]
        vectors.append(label_vector(read_vector(source, width), width, str(source), f"vertices of {side}"))
    return np.concatenate(vectors)


def _named(codes: np.ndarray, names: RoiNames, atlas: _Map, prefix: str) -> np.ndarray:
    """Name the regions' codes. In an atlas that is a map, codes of 0 or less need no name."""
    all_codes = atlas.values
    if atlas.space is not None:
        if (np.abs(codes - codes.round()) > 1e-3).any():
            raise InputError(f"{atlas.name} holds fractions; an atlas needs a whole-number code for each voxel")
        codes = np.where(codes > 0, codes.round(), np.nan)
        all_codes = np.where(all_codes > 0, all_codes.round(), np.nan)
    names = names if names is not None else atlas.code_names or None
    labels = codes if names is None else name_rois(codes, names, all_codes, prefix)
    warn_of_case_twins(labels.ravel().tolist(), "ROIs")
    return labels


def _nearest(volume: np.ndarray, affine: np.ndarray, space: Geometry) -> np.ndarray:
    """Sample a volume at the centre of each voxel of `space`, with 0 beyond its edges."""
    from scipy import ndimage  # slow to load

    to_indices = np.linalg.inv(affine) @ space.affine
    return ndimage.affine_transform(volume, to_indices, output_shape=space.shape, order=0, mode="grid-constant")


def _shared_grayordinates(source: Geometry, space: Geometry) -> np.ndarray | None:
    """Find the row in `source` of each place of `space`, or -1. An atlas often has the cortex alone."""
    axes = source.cifti_axis(), space.cifti_axis()
    if not all(hasattr(axis, "vertex") for axis in axes):
        return None
    if any(axes[1].nvertices.get(name, count) != count for name, count in axes[0].nvertices.items()):
        return None
    if all(axis.affine is not None for axis in axes) and not np.allclose(axes[0].affine, axes[1].affine, atol=1e-2):
        return None
    first, second = (zip(axis.name, axis.vertex.tolist(), *axis.voxel.T.tolist(), strict=True) for axis in axes)
    row = {key: place for place, key in enumerate(first)}
    return np.array([row.get(key, -1) for key in second])
