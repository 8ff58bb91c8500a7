"""Where in a volume, on surfaces or among CIFTI's grayordinates each column of responses lies."""

import gzip
import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from brainenc.core.arrays import to_numpy
from brainenc.core.errors import InputError
from brainenc.core.files import PathLike, atomic

STRUCTURES = {"lh": "CortexLeft", "rh": "CortexRight"}
LONGEST_NIFTI1_SIDE = 32767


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
    """

    kind: str
    shape: tuple[int, ...]
    places: np.ndarray
    affine: np.ndarray | None = None
    code: int = 0
    hemispheres: tuple[str, ...] = ()
    xml: str = ""

    @classmethod
    def whole(cls, kind: str, shape: tuple[int, ...], **more: Any) -> Self:
        """With a column for every place."""
        sides = tuple(map(int, shape))
        return cls(kind, sides, np.arange(math.prod(sides) if kind == "volume" else sum(sides)), **more)

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.kind == "volume" else sum(self.shape)

    def at(self, places: np.ndarray) -> Self:
        return replace(self, places=np.asarray(places, np.int64))

    def __str__(self) -> str:
        if self.kind == "volume":
            return f"a volume of {' x '.join(map(str, self.shape))}"
        if self.kind == "cifti":
            return f"{self.size:,} CIFTI grayordinates"
        sides = zip(self.shape, self.hemispheres, strict=True)
        return " and ".join(f"{count:,} {f'{name} vertices'.strip()}" for count, name in sides)

    def matches(self, other: "Geometry") -> bool:
        """Whether both are of one space, as far as each says."""
        if (self.kind, self.shape) != (other.kind, other.shape):
            return False
        if self.kind == "cifti":
            return self.xml == other.xml or bool(self.cifti_axis() == other.cifti_axis())
        if self.affine is not None and other.affine is not None:
            return np.allclose(self.affine, other.affine, atol=1e-2)
        return all(a == b or "" in (a, b) for a, b in zip(self.hemispheres, other.hemispheres, strict=True))

    def columns(self) -> dict[str, np.ndarray]:
        """Each voxel's place, counted from 0, for the table of voxels."""
        if self.kind == "volume":
            return dict(
                zip(("volume_i", "volume_j", "volume_k"), np.unravel_index(self.places, self.shape), strict=True)
            )
        if self.kind == "cifti":
            return {"grayordinate": self.places}
        starts = np.cumsum([0, *self.shape])
        surface = starts.searchsorted(self.places, "right") - 1
        names = {"hemisphere": np.array(self.hemispheres)[surface]} if any(self.hemispheres) else {}
        return names | {"vertex": self.places - starts[surface]}

    def spread(self, values: Any) -> np.ndarray:
        """Values (..., n_voxels) as float32 (..., size), with NaN at the other places."""
        own = to_numpy(values)
        if own.shape[-1:] != self.places.shape or own.ndim > 2:
            raise InputError(f"a map needs a value for each of the {len(self.places)} voxels; got shape {own.shape}")
        whole = np.full((*own.shape[:-1], self.size), np.nan, np.float32)
        whole[..., self.places] = own
        return whole

    def file_names(self, name: str) -> list[str]:
        if self.kind == "surface":
            return [f"{side}.{name}.func.gii".lstrip(".") for side in self.hemispheres]
        parcels = "CIFTI_INDEX_TYPE_PARCELS" in self.xml
        return [f"{name}.nii.gz" if self.kind == "volume" else f"{name}.{'p' if parcels else 'd'}scalar.nii"]

    def write_map(self, folder: PathLike, name: str, values: Any, description: str = "") -> list[Path]:
        """Write values (n_voxels,) or (n_maps, n_voxels) as NIfTI, CIFTI, or a GIFTI file a surface."""
        whole = self.spread(values)
        build = {"volume": self._nifti, "surface": self._gifti, "cifti": self._cifti}[self.kind]
        paths = [Path(folder).expanduser() / own for own in self.file_names(name)]
        for path, image in zip(paths, build(whole, f"{name} {description}".strip()), strict=True):
            with atomic(path) as temporary:
                temporary.write_bytes(_packed(image.to_bytes()) if path.suffix == ".gz" else image.to_bytes())
        return paths

    def cifti_axis(self) -> Any:
        from nibabel.cifti2.parse_cifti2 import Cifti2Parser

        parser = Cifti2Parser()
        parser.parse(string=self.xml.encode())
        return parser.header.get_axis(1)

    def arrays(self) -> dict[str, Any]:
        """For an HDF5 group that `restore` reads."""
        plain = {name: getattr(self, name) for name in ("kind", "shape", "code", "hemispheres", "xml")}
        return {"description": np.array(json.dumps(plain)), "places": self.places, "affine": self.affine}

    @classmethod
    def restore(cls, group: Any) -> Self:
        plain = json.loads(group["description"][()])
        plain |= {name: tuple(plain[name]) for name in ("shape", "hemispheres")}
        return cls(**plain, places=group["places"][()], affine=group["affine"][()] if "affine" in group else None)

    def _nifti(self, whole: np.ndarray, title: str) -> list[Any]:
        import nibabel

        volumes = whole.T.reshape(*self.shape, *whole.shape[:-1])
        affine = np.eye(4) if self.affine is None else self.affine
        image = (nibabel.Nifti2Image if max(volumes.shape) > LONGEST_NIFTI1_SIDE else nibabel.Nifti1Image)(
            volumes, None
        )
        image.set_qform(affine, 0)  # sets the voxel size
        image.set_sform(affine, self.code)
        image.header.set_xyzt_units("unknown" if self.affine is None else "mm")
        image.header["descrip"] = title.encode()[:79]
        return [image]

    def _gifti(self, whole: np.ndarray, title: str) -> list[Any]:
        from nibabel import gifti

        images = []
        for side, part in zip(self.hemispheres, np.split(whole, np.cumsum(self.shape)[:-1], -1), strict=True):
            arrays = [gifti.GiftiDataArray(row, meta={"Name": title}) for row in np.atleast_2d(part)]
            meta = gifti.GiftiMetaData({"AnatomicalStructurePrimary": STRUCTURES[side]} if side else {})
            images.append(gifti.GiftiImage(darrays=arrays, meta=meta))
        return images

    def _cifti(self, whole: np.ndarray, title: str) -> list[Any]:
        from nibabel import cifti2

        names = [title] if whole.ndim == 1 else [f"{title} {row}" for row in range(len(whole))]
        axis = self.cifti_axis()
        image = cifti2.Cifti2Image(np.atleast_2d(whole), (cifti2.ScalarAxis(names), axis))
        image.nifti_header.set_intent("ConnParcelScalr" if isinstance(axis, cifti2.ParcelsAxis) else "ConnDenseScalar")
        return [image]


def _packed(content: bytes) -> bytes:
    return gzip.compress(content, compresslevel=1, mtime=0)
