"""From a file, however it was packed and encoded, to text."""

import gzip
import io
import os
import posixpath
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from ..support.errors import ModelError
from ..support.files import decode, require_not_an_output
from .archive import main_model, member_name, members
from .links import spellings

MAX_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Source:
    """A model's text, and the folder in which the files that it names are looked for."""

    text: str
    folder: "Folder"


@dataclass(frozen=True)
class File:
    """A path on the disk, or the name of a member of an archive."""

    path: str
    archive: "Archive | None" = None

    def read(self) -> Source:
        with unpacking():
            if self.archive:
                data = self.archive.read(self.path)
            else:
                require_not_an_output(self.path)
                with open(self.path, "rb") as file:
                    if file.peek(2).startswith(b"PK"):  # Its other members may be results of any size.
                        return Archive(
                            self.path if file.seekable() else io.BytesIO(_read_bounded(file))
                        ).model()
                    data = _read_bounded(file)
            if data.startswith(b"\x1f\x8b"):
                with gzip.open(io.BytesIO(data)) as unpacked:
                    data = _read_bounded(unpacked)
        return Source(decode(data), Folder(os.path.dirname(self.path), self.archive))


@dataclass(frozen=True)
class Folder:
    """On the disk, or in an archive. No link leads out of an archive."""

    path: str = ""
    archive: "Archive | None" = None
    is_closed: bool = False
    """Whether it is an archive that was unpacked on the disk, which no link may leave either."""

    def find(self, link: str) -> File | None:
        for path in spellings(link):
            if self.archive:
                if (name := member_name(self.path, path)) in self.archive.members:
                    return File(name, self.archive)
            elif os.path.isfile(path := os.path.join(self.path, path)) and self._may_read(path):
                return File(os.path.realpath(path))
        return None

    def _may_read(self, path: str) -> bool:
        return not self.is_closed or Path(path).resolve().is_relative_to(Path(self.path).resolve())

    def missing(self, link: str) -> str:
        if self.archive or self.is_closed:
            return (
                f"is missing: '{link}' is not in the archive, and nothing outside it is read. "
                "Pack it with the model, and name it by its relative path."
            )
        return f"is missing. Put '{link}' beside the model, unpacked."


class Archive:
    """A zip file, of which no more is unpacked than a model may take."""

    def __init__(self, source: str | IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(source)
        self.members = members(self._zip)
        self._unpacked: dict[str, bytes] = {}
        self._size = 0

    def model(self) -> Source:
        name = main_model(self.beginnings(), lambda name: decode(self.read(name)))
        return Source(decode(self.read(name)), Folder(posixpath.dirname(name), self))

    def read(self, name: str) -> bytes:
        if name not in self._unpacked:
            with self._zip.open(self.members[name]) as member:
                self._unpacked[name] = _read_bounded(member)
            self._size += len(self._unpacked[name])
            require_modest_size(self._size)
        return self._unpacked[name]

    def beginnings(self) -> Iterator[tuple[str, str]]:
        for name, entry in self.members.items():
            with self._zip.open(entry) as member:
                yield name, decode(member.read(1 << 16))


def read_text(path: Path) -> str:
    return File(str(path)).read().text


def require_modest_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ModelError(
            f"The model is larger than the limit of {MAX_BYTES >> 20} MiB. Remove its notes and annotations."
        )


@contextmanager
def unpacking() -> Iterator[None]:
    try:
        yield
    except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ModelError(f"The archive cannot be unpacked ({error}). Get a fresh copy.") from None
    except OSError as error:
        raise ModelError(f"The file cannot be read: {error.strerror or error}.") from None


def _read_bounded(file: IO[bytes] | gzip.GzipFile) -> bytes:
    data = file.read(MAX_BYTES + 1)
    require_modest_size(len(data))
    return data
