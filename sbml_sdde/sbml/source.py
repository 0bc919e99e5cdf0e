"""From a file, however it was packed and encoded, to text."""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO

from ..errors import ModelError, listing

MAX_BYTES = 64 * 2**20

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SBML_ROOT = re.compile(r"\A(?:\s|<\?.*?\?>|<!--.*?-->)*+<(?:\w+:)?sbml\s", re.DOTALL)


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = _read_bounded(file)
        if data.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(data)) as unpacked:
                data = _read_bounded(unpacked)  # type: ignore[arg-type]
        elif data.startswith(b"PK"):
            return _model_in_archive(zipfile.ZipFile(io.BytesIO(data)))
    except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ModelError(f"The archive cannot be unpacked ({error}). Get a fresh copy.") from None
    except OSError as error:
        raise ModelError(f"The file cannot be read: {error.strerror}.") from None
    return decode(data)


def require_modest_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ModelError(
            f"The model is larger than the limit of {MAX_BYTES >> 20} MiB. Remove its notes and annotations."
        )


def decode(data: bytes) -> str:
    """Trusts the bytes over the XML declaration, which editors leave as it was when they re-encode."""
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and 0 in data[:2]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", data)
    encodings.append("utf-8-sig")
    if declared and not declared[1].lower().startswith(b"utf"):
        encodings.append(declared[1].decode())
    for encoding in [*encodings, "cp1252"]:
        try:
            return data.decode(encoding)
        except (UnicodeError, LookupError):
            continue
    # Ids and numbers are ASCII, so a wrong guess can only garble names and notes.
    return data.decode("latin-1")


def _read_bounded(file: IO[bytes]) -> bytes:
    data = file.read(MAX_BYTES + 1)
    require_modest_size(len(data))
    return data


def _model_in_archive(archive: zipfile.ZipFile) -> str:
    models = []
    for name in archive.namelist():
        with archive.open(name) as member:
            if _SBML_ROOT.match(decode(member.read(1 << 16))):
                models.append(name)
    if len(models) > 1 and "manifest.xml" in archive.namelist():
        with archive.open("manifest.xml") as manifest:
            entries = re.findall(r"<(?:\w+:)?content\b[^>]*>", decode(_read_bounded(manifest)))
        masters = [entry for entry in entries if re.search(r"""master\s*=\s*["'](true|1)""", entry)]
        models = [
            name for name in models if re.search(rf"""["'](\.?/)?{re.escape(name)}["']""", "".join(masters))
        ] or models
    if not models:
        raise ModelError(f"The archive holds no SBML model, only {listing(archive.namelist()) or 'nothing'}.")
    if len(models) > 1:
        raise ModelError(f"The archive holds several models: {listing(models)}. Unpack the one you want.")
    with archive.open(models[0]) as member:
        return decode(_read_bounded(member))
