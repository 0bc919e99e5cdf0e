"""Reading text in any encoding, and writing files whole or not at all."""

import codecs
import os
import pickle
import re
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import combinations
from pathlib import Path

from .errors import ModelError

PathLike = str | os.PathLike[str]
_OUTPUTS = ContextVar[Sequence[str]]("outputs", default=())
"""The paths that the running command is going to write."""

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode(data: bytes) -> str:
    """Decodes text of an unknown encoding.

    The bytes are trusted over an XML declaration, which editors leave as it was when they re-encode a file.
    """
    encodings = [encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark)][:1]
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


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or str(path) == "-" or "\0" in str(path):
        raise ModelError(f"{path!r} is not a file name. Give a path.")
    return Path(os.path.expanduser(path))


@contextmanager
def writing_to(outputs: Sequence[str], *, editing: str | None = None) -> Iterator[None]:
    """Declares the files that a command will write, so that reading one of them within the block is an error.

    The file that the command is `editing` may be both read and written.
    """
    for first, second in combinations(outputs, 2):
        if _are_one_file(first, second):
            raise ModelError(f"The outputs '{first}' and '{second}' are one file. Give each its own name.")
    token = _OUTPUTS.set([one for one in outputs if not (editing and _are_one_file(one, editing))])
    try:
        yield
    finally:
        _OUTPUTS.reset(token)


def require_not_an_output(path: PathLike) -> None:
    """Refuses to read a file that the running command would overwrite. Call this before reading any user's file."""
    for output in _OUTPUTS.get():
        if _are_one_file(output, path):
            raise ModelError(
                f"Writing '{output}' would replace the data or the model in '{path}', which this command reads. "
                "Choose another name."
            )


def _are_one_file(first: PathLike, second: PathLike) -> bool:
    one, other = (os.path.realpath(as_path(path)) for path in (first, second))
    with suppress(OSError):
        return os.path.samefile(one, other)
    return os.path.normcase(one) == os.path.normcase(other)


def require_writable(path: PathLike) -> Path:
    """Returns the file that `path` leads to, or raises `ModelError`. An early call loses no long run to a typo."""
    target = Path(os.path.realpath(as_path(path)))
    try:
        target.stat()
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:
        raise ModelError(f"Cannot write '{path}': {error.strerror}. Choose another name.") from None
    if target.is_dir():
        raise ModelError(f"Cannot write '{path}': it is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise ModelError(f"Cannot write '{path}': its folder does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise ModelError(f"Cannot write '{path}': it is not a regular file. Choose another name.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise ModelError(f"Cannot write '{path}': permission denied. Choose another place.")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once the block has ended without an error."""
    target = require_writable(path)
    scratch = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise ModelError(f"Cannot write '{path}': {error.strerror or error}.") from error
    finally:
        scratch.unlink(missing_ok=True)


def can_be_pickled(thing: object) -> bool:
    try:
        pickle.dumps(thing)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def require_report_path(path: PathLike) -> None:
    if as_path(path).suffix.lower() not in (".html", ".htm", ".csv"):
        raise ModelError(f"Cannot write '{path}': end the name in .html (the report) or .csv (its table).")
    require_writable(path)
