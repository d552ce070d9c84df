"""Write a file so that readers see the old one or the whole new one, never a part."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty temporary file that replaces `path` if the block ends without an error.

    The temporary file is hidden, lies beside `path` and has its suffix, since some writers
    choose their format by it. A symbolic link is written through.
    """
    destination = Path(path).resolve()
    temporary = _create_beside(path)
    try:
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if destination.exists():
            shutil.copymode(destination, temporary)
        os.replace(temporary, destination)
    finally:
        temporary.unlink(missing_ok=True)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now the `OSError` that writing `path` would raise after the work is done."""
    _create_beside(path).unlink()


def _create_beside(path: str | os.PathLike[str]) -> Path:
    destination = Path(path).resolve()
    if destination.exists() and not destination.is_file():
        raise OSError(f"cannot write {path}: it exists and is not a regular file")
    if not destination.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {destination.parent}")
    if destination.exists() and not os.access(destination, os.W_OK):
        raise PermissionError(f"cannot write {path}: the file is read-only")
    temporary = destination.with_name(f".partial-{secrets.token_hex(8)}{Path(path).suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None
    return temporary
