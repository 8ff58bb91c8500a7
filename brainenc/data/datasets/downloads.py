"""Public data files: found under BRAINENC_DATA, or downloaded once and checked."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

from brainenc.core.errors import InputError
from brainenc.core.files import PathLike


def data_folder(given: PathLike | None, name: str) -> Path:
    """Find the given folder, or the one of that name under BRAINENC_DATA."""
    return Path(given or Path(os.environ.get("BRAINENC_DATA", "")) / name).expanduser()


def existing(path: Path, remedy: str) -> Path:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder; {remedy}")
    return path


@dataclass(frozen=True)
class PublicFile:
    """`relative_path` is its place under the data folder. `sha256` is None where no checksum is published."""

    relative_path: str
    url: str
    sha256: str | None

    def fetch(self) -> Path:
        """Find or download the file: under BRAINENC_DATA if that is set, and otherwise in the user's cache folder."""
        import pooch  # slow to load

        folder = Path(os.environ.get("BRAINENC_DATA") or pooch.os_cache("brainenc")).expanduser()
        path = folder / self.relative_path
        if path.exists():
            if self.sha256 and pooch.file_hash(str(path)) != self.sha256:
                raise InputError(f"{path} does not match the published file's checksum; move it away to download anew")
            return path
        try:
            downloader = pooch.HTTPDownloader(progressbar=sys.stderr.isatty(), timeout=30)
            known = self.sha256 and f"sha256:{self.sha256}"
            pooch.retrieve(self.url, known, path.name, path.parent, downloader=downloader)
        except (OSError, ValueError) as error:
            wrong_content = "SHA256" in str(error)
            cause = "its checksum is wrong" if wrong_content else type(error).__name__
            raise InputError(
                f"could not download {self.url} ({cause}); put the file at {path}, or point BRAINENC_DATA at a "
                f"folder that holds {self.relative_path}"
            ) from error
        return path
