"""A zip file as a folder, read where it is."""

import copy
import io
import os
import posixpath
import zipfile
import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO

from brainenc.core.errors import InputError
from brainenc.data.io.damage import reading

LARGEST_MEMBER = 1 << 30  # bytes, unpacked
TOP = PurePosixPath()
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm")
DEFLATE64 = 9  # the method by which Windows packs large folders
IS_ENCRYPTED = 0x1  # flags of a member
IS_UTF8 = 0x800


@dataclass(frozen=True)
class Zipped:
    """A file or a folder within a zip file. It has what the readers of images use of a `Path`."""

    archive: Path
    inner: PurePosixPath = TOP

    def __str__(self) -> str:
        return str(self.archive / self.inner)

    def __truediv__(self, name: str | Path) -> "Zipped":
        return Zipped(self.archive, self.inner / name)

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def stem(self) -> str:
        return self.inner.stem

    @property
    def suffix(self) -> str:
        return self.inner.suffix

    @property
    def parent(self) -> "Zipped":
        return Zipped(self.archive, self.inner.parent)

    def is_file(self) -> bool:
        return self.inner in _contents(self.archive).members

    def is_dir(self) -> bool:
        return self.inner in _contents(self.archive).children

    def iterdir(self) -> list["Zipped"]:
        return [self / name for name in _contents(self.archive).children[self.inner]]

    def open(self, mode: str = "rb") -> IO[bytes]:
        contents = _contents(self.archive)
        member = contents.members[self.inner]
        if member.file_size > LARGEST_MEMBER:
            raise InputError(f"{self} would unpack to {member.file_size / 1e9:.3g} GB; shrink it")
        if member.flag_bits & IS_ENCRYPTED:
            raise InputError(f"{self.archive} needs a password; unpack it, and give the folder")
        with reading(self.archive):
            if member.compress_type == DEFLATE64:
                return io.BytesIO(_inflated64(contents.file, member))
            try:
                return io.BytesIO(contents.file.read(member))
            except NotImplementedError as error:
                raise InputError(f"{self.archive} has a rare compression; unpack it, and give the folder") from error


Location = Path | Zipped


def is_archive(path: Path) -> bool:
    """Tell whether a path names a zip file. An npz file is one too, but holds arrays."""
    return path.suffix.lower() == ".zip" and path.is_file()


def as_folder(path: Location) -> Location:
    """Open a zip file as a folder. If all its images lie in one subfolder, that is the one."""
    if not isinstance(path, Path) or not is_archive(path):
        return path
    folder = Zipped(path)
    while True:
        inside = [entry for entry in folder.iterdir() if entry.is_dir() or entry.suffix.lower() in IMAGE_SUFFIXES]
        if len(inside) != 1 or not inside[0].is_dir():
            return folder
        folder = inside[0]


@dataclass(frozen=True)
class _Contents:
    file: zipfile.ZipFile
    members: dict[PurePosixPath, zipfile.ZipInfo]
    children: dict[PurePosixPath, dict[str, None]]


def _contents(archive: Path) -> _Contents:
    status = archive.stat()
    return _listed(archive.absolute(), (status.st_mtime_ns, status.st_size, os.getpid()))


@lru_cache(maxsize=8)
def _listed(archive: Path, version: tuple[int, ...]) -> _Contents:
    """List an archive's files, except hidden ones and those of macOS.

    `version` changes with the file and the process.
    """
    with reading(archive):
        file = zipfile.ZipFile(archive)
    contents = _Contents(file, {}, {TOP: {}})
    named = [(_path_of(member), member) for member in file.infolist() if not member.is_dir()]
    named = [(path, member) for path, member in named if path.name[:1] not in "." and "__MACOSX" not in path.parts]
    # Folders that lie above everything are where the file was packed from, and may be hidden.
    n_above = len(PurePosixPath(posixpath.commonpath([path.parent for path, _ in named] or [TOP])).parts)
    for path, member in named:
        if any(part.startswith(".") for part in path.parts[n_above:]):
            continue
        if path in contents.members:
            raise InputError(f"{archive} holds {path} twice; pack it again")
        contents.members[path] = member
        for entry in (path, *path.parents[:-1]):
            contents.children.setdefault(entry.parent, {})[entry.name] = None
    return contents


def _path_of(member: zipfile.ZipInfo) -> PurePosixPath:
    """Read a member's name as `unzip` would. Many tools write UTF-8 without the flag for it."""
    name = member.filename
    if not member.flag_bits & IS_UTF8:
        with suppress(UnicodeError):
            name = name.encode("cp437").decode("utf-8")
    return PurePosixPath(name.replace("\\", "/").lstrip("/"))


def _inflated64(file: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Unpack a member in Deflate64, which Python's zipfile lacks."""
    import inflate64

    as_stored = copy.copy(member)
    as_stored.compress_type = zipfile.ZIP_STORED
    as_stored.file_size = member.compress_size
    del as_stored.CRC  # it is that of the unpacked bytes
    inflater = inflate64.Inflater()
    content = bytearray()
    with file.open(as_stored) as packed:
        while len(content) <= member.file_size and (part := packed.read(1 << 12)):
            content += inflater.inflate(part)
    if zlib.crc32(content) != member.CRC:
        raise zipfile.BadZipFile(f"the checksum of {member.filename} is wrong")
    return bytes(content)
