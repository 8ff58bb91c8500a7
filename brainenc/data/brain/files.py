"""NIfTI, AFNI, FreeSurfer, GIFTI and CIFTI files, opened through nibabel and read only where they are needed."""

import gzip
import logging
import math
import re
import traceback
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError

import numpy as np

from brainenc.core.errors import InputError
from brainenc.core.memory import require_fits
from brainenc.data.geometry import Geometry
from brainenc.data.io.damage import reading
from brainenc.data.io.tables import read_text
from brainenc.data.map_files import CIFTI_EXTENSION, STRUCTURES

SUFFIXES = (".nii", ".nii.gz", ".mgh", ".mgz", ".gii", ".gii.gz", ".hdr", ".img", ".annot")
AFNI_SUFFIXES = (".head", ".brik", ".brik.gz")
AFNI_SECONDS = {77001: 1e-3, 77002: 1.0}  # by the code of the time axis's unit
LONGEST_STEP = 30  # seconds; a larger time step without a unit is in milliseconds
BACKGROUND = re.compile(
    r"(back_?ground|bg|unknown|unlabell?ed|undefined|unassigned|other|none|nothing|null|no_?(roi|label)|outside|\?*|0)",
    re.IGNORECASE,
)
SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
HEMISPHERE = re.compile(r"(?:^|[._-])(?:([lr])h|hemi-([lr])|(l)eft|(r)ight)(?=[._-])|\.([lr])\.", re.IGNORECASE)
LARGEST_COMPRESSION = 1040  # of deflate


@dataclass(frozen=True)
class Opened:
    """One file's numbers, still on disk if its format allows.

    Attributes:
        array: (X, Y, Z, n_samples) for a volume, and (n_samples, n_places) for anything else.
        space: None for a plain matrix, which may be transposed too.
        tr: seconds between samples, if the file says.
        code_names: an atlas's names for its codes.
        step: between the values that a file of scaled integers can hold; 0 for any other.
        side: "lh" or "rh" for a plain matrix that holds one hemisphere.
        start: seconds from the start of the run to the moment that the first sample stands for, if the header says.
        raw: the raw data set that it was made from, if the user has named it.
    """

    path: Path
    array: Any
    space: Geometry | None = None
    tr: float | None = None
    code_names: dict[int, str] = field(default_factory=dict)
    row_names: list[str] | None = None
    column_names: list[str] | None = None
    step: float = 0.0
    side: str = ""
    start: float = 0.0
    raw: Path | None = None


def is_brain_file(path: Path) -> bool:
    return path.name.lower().endswith(SUFFIXES + AFNI_SUFFIXES)


def hemisphere_of(path: Path) -> str:
    """Read the hemisphere from a name such as lh.x.mgh or x_hemi-L_y.gii: "lh", "rh" or ""."""
    sides = {"".join(letters).lower() + "h" for letters in HEMISPHERE.findall(path.name)}
    return sides.pop() if len(sides) == 1 else ""


def open_brain_file(path: Path) -> Opened:
    import nibabel  # slow to load

    with reading_brain_file(path):
        if ".gii" in path.name.lower():
            return _open_gifti(path)
        if path.suffix.lower() == ".annot":
            return _open_annotation(path)
        image = _loaded(path)
        _check_size(path, image)
        if isinstance(image, nibabel.Cifti2Image):
            return _open_cifti(path, image)
        shape = tuple(map(int, (*image.shape, 1, 1)[: max(3, len(image.shape))]))
        if sum(side > 1 for side in shape[3:]) > 1:
            raise InputError(f"{path} has shape {shape}; give three axes of space, and one of samples")
        is_mgh = isinstance(image, nibabel.MGHImage)
        if is_mgh and sum(side > 1 for side in shape[:3]) == 1:
            require_fits(4 * math.prod(shape), str(path))
            volumes = _Volumes(path, (*shape[:3], math.prod(shape[3:])))
            values = volumes[tuple(slice(0, side) for side in volumes.shape)].reshape(math.prod(shape[:3]), -1).T
            surface = Geometry.whole("surface", values.shape[1:], hemispheres=(hemisphere_of(path),))
            return Opened(path, values, surface, _header_tr(image))
        require_fits(16 * math.prod(shape[:3]), f"one volume of {path}")
        space = Geometry.whole("volume", shape[:3], affine=image.affine, code=_affine_code(image))
        volumes = _Volumes(path, (*shape[:3], math.prod(shape[3:])))
        return Opened(path, volumes, space, _header_tr(image), step=_integer_step(image), start=_header_start(image))


def _loaded(path: Path) -> Any:
    import nibabel

    try:
        return nibabel.load(path)
    except nibabel.spatialimages.HeaderDataError:
        if not nibabel.Cifti2Image.path_maybe_image(path)[0]:
            raise
    # The HCP's own CIFTI files give their voxels a size of 0, which some versions of nibabel refuse.
    with path.open("rb") as file:
        header: Any = nibabel.Nifti2Header.from_fileobj(file, check=False)
    axes = next((part.get_content() for part in header.extensions if part.get_code() == CIFTI_EXTENSION), None)
    if axes is None:
        raise ValueError("it has no CIFTI header")
    values = nibabel.arrayproxy.ArrayProxy(path, header).reshape(header.get_data_shape()[4:])
    return nibabel.Cifti2Image(values, axes, file_map=nibabel.Cifti2Image.filespec_to_file_map(path))


class _Volumes:
    """A file's (X, Y, Z, n_samples), scaled as its header says. Read in order, a gzipped one is unpacked once."""

    slowest_axis = 3

    def __init__(self, path: Path, shape: tuple[int, ...]) -> None:
        self._path = path
        self.shape = shape
        self.dtype = np.dtype(np.float32)
        self._proxy: Any = None

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        with reading_brain_file(self._path):
            if self._proxy is None:
                self._open()
            block = self._proxy[..., index[3]][index[:3]]
            if index[3].stop == self.shape[3]:
                with self._proxy.file_like as file:
                    self._proxy = None
                    while file.read(1 << 20):  # gzip tests its checksum only at the very end
                        pass
        return block

    def _open(self) -> None:
        import nibabel

        image: Any = nibabel.load(self._path, mmap=False)
        has_shape = tuple(image.shape) == self.shape  # AFNI's proxy, with a scale a volume, cannot reshape
        self._proxy = image.dataobj if has_shape else image.dataobj.reshape(self.shape)
        stored = Path(image.file_map["image"].filename)
        file = gzip.open(stored) if _is_gzipped(stored) else stored.open("rb")  # noqa: SIM115, it serves many reads
        weakref.finalize(self, file.close)
        self._proxy.file_like = file


def _is_gzipped(path: Path) -> bool:
    return path.suffix.lower() in (".gz", ".mgz")


@contextmanager
def reading_brain_file(path: Path) -> Iterator[None]:
    from nibabel import brikhead, cifti2, filebasedimages, imageglobals, spatialimages, wrapstruct
    from nibabel.freesurfer.mghformat import MGHError

    faults = (
        filebasedimages.ImageFileError,
        spatialimages.HeaderDataError,
        wrapstruct.WrapStructError,
        MGHError,
        cifti2.Cifti2HeaderError,
        brikhead.AFNIImageError,
        ExpatError,
        AttributeError,
        AssertionError,
    )
    logger: logging.Logger = imageglobals.logger
    was_disabled = logger.disabled
    logger.disabled = True  # it narrates the repairs of headers
    try:
        with reading(path, *faults), warnings.catch_warnings(action="ignore"):
            try:
                yield
            except Exception as error:
                traceback.clear_frames(error.__traceback__)  # closes what nibabel left open
                raise
    finally:
        logger.disabled = was_disabled


def _check_size(path: Path, image: Any) -> None:
    dtype = image.get_data_dtype()
    proxy = image.dataobj
    if dtype.kind not in "biuf":
        raise InputError(f"{path} must hold real numbers; got type {dtype}")
    stored = Path(image.file_map["image"].filename)
    room = stored.stat().st_size * (LARGEST_COMPRESSION if _is_gzipped(stored) else 1)
    if min(proxy.shape, default=0) < 1 or proxy.offset + math.prod(map(int, proxy.shape)) * dtype.itemsize > room:
        raise ValueError(f"it cannot hold the shape {tuple(map(int, proxy.shape))} that its header gives")


def _affine_code(image: Any) -> int:
    if not hasattr(image, "get_sform"):
        return 1  # the scanner's coordinates
    return int(image.header["sform_code"]) or int(image.header["qform_code"])


def _header_tr(image: Any) -> float | None:
    """Read the TR in seconds from a header, or None. Writers leave 0 or 1 without a unit where they do not know it."""
    header = image.header
    if len(image.shape) < 4 or image.shape[3] < 2:
        return None
    step = float(header.get_zooms()[3])
    if hasattr(header, "get_xyzt_units"):
        seconds = step * SECONDS.get(header.get_xyzt_units()[1], 0)
    elif hasattr(header, "info"):
        seconds = step * AFNI_SECONDS.get(header.info.get("TAXIS_NUMS", [0, 0, 0])[2], 0)
    else:
        seconds = step / 1000 if "tr" in header and step > LONGEST_STEP else 0  # MGH has milliseconds
    return round(seconds, 6) or None


def _header_start(image: Any) -> float:
    """Read the time of the first volume in seconds, which AFNI's slice-time correction sets."""
    header = image.header
    if hasattr(header, "get_xyzt_units"):
        return float(header["toffset"]) * SECONDS.get(header.get_xyzt_units()[1], 0)
    if hasattr(header, "info"):
        return header.info.get("TAXIS_FLOATS", [0])[0] * AFNI_SECONDS.get(header.info.get("TAXIS_NUMS", [0] * 3)[2], 0)
    return 0.0


def _gifti_tr(image: Any) -> float | None:
    """Read the TR in seconds from GIFTI's TimeStep, which has no unit.

    AFNI writes seconds, and FreeSurfer milliseconds.
    """
    text = image.darrays[0].meta.get("TimeStep") or image.meta.get("TimeStep") or ""
    step = float(text) if re.fullmatch(r"\s*\d+\.?\d*\s*", text) else 0
    return (step / 1000 if step > LONGEST_STEP else step) or None


def _integer_step(image: Any) -> float:
    if image.get_data_dtype().kind == "f":
        return 0.0
    scales = getattr(image.dataobj, "scaling", None)  # AFNI's
    return abs(float(getattr(image.dataobj, "slope", 1) if scales is None else scales[0]))


def _open_annotation(path: Path) -> Opened:
    from nibabel import freesurfer

    require_fits(8 * abs(int(np.fromfile(path, ">i4", 1)[0])), str(path))
    try:
        entries, _, labels = freesurfer.read_annot(path)
    except Exception as error:  # nibabel raises the bare class
        raise ValueError(error) from error
    names = [label.decode("utf-8", "replace") for label in labels]
    first = 0 if BACKGROUND.fullmatch(names[0]) else 1  # code 0 is no region
    codes = np.where(entries < 0, 0, entries + first).astype(np.float32)
    surface = Geometry.whole("surface", codes.shape, hemispheres=(hemisphere_of(path),))
    return Opened(path, codes[None], surface, code_names=dict(enumerate(names, first)))


def _open_gifti(path: Path) -> Opened:
    from nibabel import gifti, nifti1

    text = read_text(path)
    tags = re.findall(r"<DataArray\b[^>]*>", text)
    sizes = [math.prod(map(int, re.findall(r"\bDim\d=[\"'](\d+)", tag))) for tag in tags]
    require_fits(8 * sum(sizes), str(path))
    image = gifti.GiftiImage.from_bytes(text.encode())
    meshes = [nifti1.intent_codes.code[name] for name in ("pointset", "triangle")]
    if not image.darrays or any(array.intent in meshes for array in image.darrays):
        raise InputError(f"{path} holds a mesh or nothing; give a file of values, such as a .func.gii")
    values = np.concatenate([array.data.reshape(len(array.data), -1).T for array in image.darrays])
    structure = image.meta.get("AnatomicalStructurePrimary") or image.darrays[0].meta.get("AnatomicalStructurePrimary")
    side = next((side for side, name in STRUCTURES.items() if name == structure), hemisphere_of(path))
    names = {int(entry.key): entry.label for entry in image.labeltable.labels if getattr(entry, "label", None)}
    surface = Geometry.whole("surface", values.shape[1:], hemispheres=(side,))
    return Opened(path, values, surface, _gifti_tr(image) if len(values) > 1 else None, names)


def _open_cifti(path: Path, image: Any) -> Opened:
    from nibabel import cifti2

    axes = [image.header.get_axis(axis) for axis in range(image.ndim)]
    spatial = [isinstance(axis, cifti2.BrainModelAxis | cifti2.ParcelsAxis) for axis in axes]
    if sorted(spatial) != [False, True]:
        raise InputError(f"{path} must have one axis of grayordinates or parcels, and one of samples")
    samples, places = axes if spatial[1] else axes[::-1]
    require_fits(4 * math.prod(image.shape), str(path))
    values = np.asarray(image.dataobj)
    xml = cifti2.Cifti2Header.from_axes((cifti2.ScalarAxis([""]), places)).to_xml().decode()
    is_timed = isinstance(samples, cifti2.SeriesAxis) and samples.unit == "SECOND"
    labels = samples.label[0] if isinstance(samples, cifti2.LabelAxis) else {}
    return Opened(
        path,
        values if spatial[1] else values.T,
        Geometry.whole("cifti", (len(places),), xml=xml),
        float(samples.step) if is_timed else None,
        {int(code): name for code, (name, _) in labels.items()},
        step=_integer_step(image),
        start=float(samples.start) if is_timed else 0.0,
    )
