"""Write a file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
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
            "Name a new or writable file, in a folder that exists and can be written to."
        ) from error


def _replace(target: Path, write: Callable[[BinaryIO], Any]) -> None:
    exists = target.exists()
    if exists:
        _check_replaceable(target)
    draft = target.with_name(f".etereg-{uuid.uuid4().hex}")
    mode = 0o600 if exists else 0o666  # the old file may be private
    try:
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            can_stand_in = not exists or _copy_access(target, draft)
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if can_stand_in:
            draft.replace(target)
        else:  # only the old file itself keeps its group
            shutil.copyfile(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _check_replaceable(target: Path) -> None:
    """A rename asks only for the folder's permission, so the file's own is checked here."""
    if not target.is_file():
        raise OSError("it is a folder or a device, not a file")
    # The mode counts for root too, who has access to everything.
    if not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise OSError("the file is read-only")


def _copy_access(old: Path, new: Path) -> bool:
    """Give the new file the old one's owner, group and permissions; False if the group is refused.

    Under another group, the same mode would open the file to other people.
    """
    wanted = old.stat()
    if new.stat().st_gid != wanted.st_gid:
        try:
            shutil.chown(new, group=wanted.st_gid)
        except OSError:
            return False
    if new.stat().st_uid != wanted.st_uid:
        with suppress(OSError):  # only root may give a file away
            shutil.chown(new, user=wanted.st_uid)
    shutil.copystat(old, new)  # with any access control list
    return True
