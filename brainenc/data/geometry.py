"""Where in a volume, on surfaces or among CIFTI's grayordinates each column of responses lies."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from brainenc.core.arrays import to_numpy
from brainenc.core.errors import InputError
from brainenc.core.files import PathLike, atomic
from brainenc.data.map_files import write_cifti, write_gifti, write_nifti


@dataclass(frozen=True)
class Geometry:
    """A space, and the `places` (n_voxels,) in it that the columns stand for.

    Attributes:
        kind: "volume", "surface" or "cifti".
        shape: a volume's three sides, each surface's number of vertices, or the number of grayordinates.
        places: indices into the flattened volume (last axis fastest), or into the surfaces end to end.
        affine: (4, 4) from a volume's indices to millimetres; None if unknown.
        code: NIfTI's code for what the affine leads to; 0 if its orientation is unknown.
        hemispheres: "lh", "rh" or "" for each surface.
        xml: a CIFTI header whose second axis is the space.
        anatomy: what figures show the voxels on: an anatomical image, a mesh for each hemisphere, or "none".
    """

    kind: str
    shape: tuple[int, ...]
    places: np.ndarray
    affine: np.ndarray | None = None
    code: int = 0
    hemispheres: tuple[str, ...] = ()
    xml: str = ""
    anatomy: tuple[str, ...] = ()

    @classmethod
    def whole(cls, kind: str, shape: tuple[int, ...], **more: Any) -> Self:
        """Describe a space in which every place has a column.

        Args:
            kind, shape: as the attributes.
            **more: any further attributes.

        Returns:
            The geometry.
        """
        sides = tuple(map(int, shape))
        return cls(kind, sides, np.arange(math.prod(sides) if kind == "volume" else sum(sides)), **more)

    @property
    def size(self) -> int:
        """The number of places in the space."""
        return math.prod(self.shape) if self.kind == "volume" else sum(self.shape)

    def at(self, places: np.ndarray) -> Self:
        """Choose other places.

        Args:
            places: (n_voxels,) indices into the whole space.

        Returns:
            The same space with those places.
        """
        return replace(self, places=np.asarray(places, np.int64))

    def __str__(self) -> str:
        if self.kind == "volume":
            return f"a volume of {' x '.join(map(str, self.shape))}"
        if self.kind == "cifti":
            return f"{self.size:,} CIFTI grayordinates"
        sides = zip(self.shape, self.hemispheres, strict=True)
        return " and ".join(f"{count:,} {f'{name} vertices'.strip()}" for count, name in sides)

    def matches(self, other: "Geometry") -> bool:
        """Compare two spaces.

        Args:
            other: another geometry, whose places may differ.

        Returns:
            Whether both are of one space, as far as each says.
        """
        if (self.kind, self.shape) != (other.kind, other.shape):
            return False
        if self.kind == "cifti":
            return self.xml == other.xml or bool(self.cifti_axis() == other.cifti_axis())
        if self.affine is not None and other.affine is not None:
            return np.allclose(self.affine, other.affine, atol=1e-2)
        return all(a == b or "" in (a, b) for a, b in zip(self.hemispheres, other.hemispheres, strict=True))

    def columns(self) -> dict[str, np.ndarray]:
        """Returns each voxel's place, counted from 0, as named columns (n_voxels,)."""
        if self.kind == "volume":
            indices = np.unravel_index(self.places, self.shape)
            return dict(zip(("volume_i", "volume_j", "volume_k"), indices, strict=True))
        if self.kind == "cifti":
            return {"grayordinate": self.places}
        starts = np.cumsum([0, *self.shape])
        surface = starts.searchsorted(self.places, "right") - 1
        names = {"hemisphere": np.array(self.hemispheres)[surface]} if any(self.hemispheres) else {}
        return names | {"vertex": self.places - starts[surface]}

    def spread(self, values: Any) -> np.ndarray:
        """Put the voxels' values at their places.

        Args:
            values: (n_voxels,) or (n_maps, n_voxels).

        Returns:
            (size,) or (n_maps, size) in float32, with NaN at the other places.
        """
        by_voxel = self._checked(values)
        whole = np.full((*by_voxel.shape[:-1], self.size), np.nan, np.float32)
        whole[..., self.places] = by_voxel
        return whole

    def file_names(self, name: str) -> list[str]:
        """Name a map's files.

        Args:
            name: the map's name.

        Returns:
            The names that `write_map` gives them.
        """
        if self.kind == "surface":
            return [f"{side}.{name}.func.gii".lstrip(".") for side in self.hemispheres]
        parcels = "CIFTI_INDEX_TYPE_PARCELS" in self.xml
        return [f"{name}.nii.gz" if self.kind == "volume" else f"{name}.{'p' if parcels else 'd'}scalar.nii"]

    def write_map(self, folder: PathLike, name: str, values: Any, description: str = "") -> list[Path]:
        """Write a map as NIfTI, CIFTI, or a GIFTI file for each surface.

        Args:
            folder: where the files go.
            name: the map's name, which theirs are made from.
            values: (n_voxels,) or (n_maps, n_voxels).
            description: a few words for the header.

        Returns:
            The files written.
        """
        by_voxel = self._checked(values)
        maps = np.atleast_2d(by_voxel)
        title = f"{name} {description}".strip()
        paths = [Path(folder).expanduser() / file_name for file_name in self.file_names(name)]
        for side, path in enumerate(paths):
            with atomic(path) as temporary:
                if self.kind == "volume":
                    volumes = (self.spread(row).reshape(self.shape) for row in maps)
                    write_nifti(temporary, volumes, (*self.shape, *by_voxel.shape[:-1]), self.affine, self.code, title)
                elif self.kind == "surface":
                    vertices = slice(sum(self.shape[:side]), sum(self.shape[: side + 1]))
                    surfaces = (self.spread(row)[vertices] for row in maps)
                    write_gifti(temporary, surfaces, len(maps), self.hemispheres[side], title)
                else:
                    names = [title] if by_voxel.ndim == 1 else [f"{title} {row}" for row in range(len(maps))]
                    write_cifti(temporary, maps, self.places, self.cifti_axis(), names)
        return paths

    def cifti_axis(self) -> Any:
        """Returns nibabel's description of a CIFTI space's grayordinates or parcels."""
        from nibabel.cifti2.parse_cifti2 import Cifti2Parser

        parser = Cifti2Parser()
        parser.parse(string=self.xml.encode())
        return parser.header.get_axis(1)

    def arrays(self) -> dict[str, Any]:
        """Returns named arrays for an HDF5 group that `restore` reads."""
        plain = {name: getattr(self, name) for name in ("kind", "shape", "code", "hemispheres", "xml", "anatomy")}
        return {"description": np.array(json.dumps(plain)), "places": self.places, "affine": self.affine}

    @classmethod
    def restore(cls, group: Any) -> Self:
        """Read a stored geometry.

        Args:
            group: the HDF5 group that holds its `arrays`.

        Returns:
            The geometry.
        """
        plain = json.loads(group["description"][()])
        plain |= {name: tuple(plain.get(name, ())) for name in ("shape", "hemispheres", "anatomy")}
        return cls(**plain, places=group["places"][()], affine=group["affine"][()] if "affine" in group else None)

    def _checked(self, values: object) -> np.ndarray:
        by_voxel = to_numpy(values)
        if by_voxel.shape[-1:] != self.places.shape or by_voxel.ndim > 2:
            raise InputError(
                f"a map needs a value for each of the {len(self.places)} voxels; got shape {by_voxel.shape}"
            )
        return by_voxel
