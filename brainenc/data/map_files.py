"""Maps as NIfTI, GIFTI and CIFTI files, written a part at a time so that no file is ever held whole."""

import gzip
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.core.memory import chunks

STRUCTURES = {"lh": "CortexLeft", "rh": "CortexRight"}
LONGEST_NIFTI1_SIDE = 32767
CIFTI_EXTENSION = 32


def write_nifti(
    path: Path, volumes: Iterable[np.ndarray], shape: tuple[int, ...], affine: np.ndarray | None, code: int, title: str
) -> None:
    """Write float32 volumes (X, Y, Z) as one gzipped file. Its `shape` has a fourth side if there are several."""
    import nibabel

    header: Any = nibabel.Nifti2Header() if max(shape) > LONGEST_NIFTI1_SIDE else nibabel.Nifti1Header()
    header.set_data_shape(shape)
    header.set_qform(np.eye(4) if affine is None else affine, 0)  # sets the voxel size
    header.set_sform(np.eye(4) if affine is None else affine, code)
    header.set_xyzt_units("unknown" if affine is None else "mm")
    header["descrip"] = title.encode()[:79]
    with path.open("wb") as raw, gzip.GzipFile("", "wb", compresslevel=1, fileobj=raw, mtime=0) as file:
        _write_header(file, header)
        for volume in volumes:
            file.write(volume.tobytes(order="F"))


def write_gifti(path: Path, maps: Iterable[np.ndarray], n_maps: int, hemisphere: str, title: str) -> None:
    """Write float32 maps (n_vertices,) of one surface."""
    from nibabel import gifti

    meta = gifti.GiftiMetaData({"AnatomicalStructurePrimary": STRUCTURES[hemisphere]} if hemisphere else {})
    start, closing_tag, _ = gifti.GiftiImage(meta=meta).to_xml().rpartition(b"</GIFTI>")
    with path.open("wb") as file:
        file.write(start.replace(b'NumberOfDataArrays="0"', b'NumberOfDataArrays="%d"' % n_maps))
        for values in maps:
            file.write(gifti.GiftiDataArray(values, meta={"Name": title}).to_xml())
        file.write(closing_tag)


def write_cifti(path: Path, values: np.ndarray, places: np.ndarray, axis: Any, names: list[str]) -> None:
    """Write maps (n_maps, n_voxels) whose voxels lie at `places` on nibabel's `axis`. Other places get NaN."""
    import nibabel
    from nibabel import cifti2

    description = cifti2.Cifti2Header.from_axes((cifti2.ScalarAxis(names), axis))
    header: Any = nibabel.Nifti2Header()
    header.set_data_shape((1, 1, 1, 1, len(names), len(axis)))
    header.set_intent("ConnParcelScalr" if isinstance(axis, cifti2.ParcelsAxis) else "ConnDenseScalar")
    header.extensions.append(nibabel.nifti1.Nifti1Extension(CIFTI_EXTENSION, description.to_xml()))
    with path.open("wb") as file:
        _write_header(file, header)
        for part in chunks(len(axis), 12 * len(names)):  # the format keeps each place's maps together
            is_inside = (places >= part.start) & (places < part.stop)
            block = np.full((part.stop - part.start, len(names)), np.nan, np.float32)
            block[places[is_inside] - part.start] = values[:, is_inside].T
            file.write(block.tobytes())


def _write_header(file: Any, header: Any) -> None:
    """Write a NIfTI header for unscaled float32 values, up to where those begin."""
    header.set_data_dtype(np.float32)
    header.set_slope_inter(1, 0)
    header.write_to(file)
    file.write(bytes(header.get_data_offset() - file.tell()))
