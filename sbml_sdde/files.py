"""Writing files whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import ModelError

PathLike = str | os.PathLike[str]


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or str(path) == "-" or "\0" in str(path):
        raise ModelError(f"{path!r} is not a file name. Give a path.")
    return Path(os.path.expanduser(path))


def require_writable(path: PathLike) -> Path:
    """The file that `path` leads to, checked early so that no long run is lost to a typo."""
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
