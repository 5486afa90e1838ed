"""Write a file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from etereg.exceptions import EteError


def read_path(path: Any) -> Path:
    """The user's file name, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise EteError(f"path must be a file name, not {path!r}.")
    name = os.fsdecode(path)
    if "\0" in name:
        raise EteError(f"A file name cannot hold a null character, as {name!r} does.")
    try:
        return Path(name).expanduser()
    except RuntimeError:
        raise EteError(
            f"The home folder in {name!r} is unknown. Give the full path, or start with './' if "
            "the '~' is part of the name."
        ) from None


def write_whole(path: Path, what: str, write: Callable[[BinaryIO], Any]) -> None:
    """Write beside ``path`` and rename, so that a failure leaves an existing file as it was."""
    try:
        _replace(path.resolve(), write)
    except OSError as error:
        raise EteError(
            f"Cannot write {what} to {str(path)!r}: {error.strerror or error}. "
            "Give a file name in a folder that exists and can be written to."
        ) from error


def _replace(target: Path, write: Callable[[BinaryIO], Any]) -> None:
    if target.exists() and not target.is_file():
        raise OSError("it is a folder or a device, not a file")
    draft = target.with_name(f".etereg-{uuid.uuid4().hex}")
    try:
        with draft.open("xb") as file:
            if target.is_file():  # before any data, in case the old file was private
                shutil.copymode(target, draft)
            write(file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
