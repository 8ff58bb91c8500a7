"""A zip file as a folder, read where it is."""

import io
import os
import zipfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO

from brainenc.core.errors import InputError
from brainenc.data.io.array_files import reading

LARGEST_MEMBER = 1 << 30  # bytes, unpacked
TOP = PurePosixPath()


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
        with reading(self.archive):
            return io.BytesIO(contents.file.read(member))


Location = Path | Zipped


def is_archive(path: Path) -> bool:
    """Whether it is named as a zip file. An npz file is one too, but holds arrays."""
    return path.suffix.lower() == ".zip" and path.is_file()


def as_folder(path: Location) -> Location:
    """A zip file as the folder that it holds. If all of it lies in one folder, that is the one."""
    if not isinstance(path, Path) or not is_archive(path):
        return path
    folder = Zipped(path)
    while len(inside := folder.iterdir()) == 1 and inside[0].is_dir():
        folder = inside[0]
    return folder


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
    """Without hidden files, and without what macOS adds. `version` changes with the file and with the process."""
    with reading(archive):
        file = zipfile.ZipFile(archive)
    contents = _Contents(file, {}, {TOP: {}})
    for member in file.infolist():
        path = PurePosixPath(member.filename.replace("\\", "/").lstrip("/"))
        if member.is_dir() or any(part.startswith((".", "__MACOSX")) for part in path.parts):
            continue
        if path in contents.members:
            raise InputError(f"{archive} holds {path} twice; pack it again")
        contents.members[path] = member
        for entry in (path, *path.parents[:-1]):
            contents.children.setdefault(entry.parent, {})[entry.name] = None
    return contents
