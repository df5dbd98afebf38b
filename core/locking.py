"""Keeping other programs out of a file that is being written, on every system."""

import os
import time
from typing import IO, Any

from .errors import InputError

_RETRY_S = 0.02


def lock_exclusively(file: IO[Any], patience_s: float = 0.0) -> bool:
    """Lock an open file until it is closed. Return False if another holds it for longer than `patience_s`.

    HDF5 sees this lock. On a disk that has none, as some network disks, the file counts as locked.
    """
    import portalocker

    deadline_s = time.monotonic() + patience_s
    while True:
        try:
            portalocker.lock(file, portalocker.LOCK_EX | portalocker.LOCK_NB)
        except portalocker.AlreadyLocked:
            if time.monotonic() >= deadline_s:
                return False
            time.sleep(_RETRY_S)
            continue
        except portalocker.LockException:
            pass
        return True


def check_unlocked(path: str | os.PathLike[str]) -> None:
    """Raise `InputError` if a lock forbids reading: on Windows such a file opens, and then refuses."""
    with open(path, "rb") as file:
        try:
            file.read(1)
        except PermissionError:
            raise still_being_written(path) from None


def still_being_written(path: str | os.PathLike[str]) -> InputError:
    return InputError(f"{os.fspath(path)} is still being written: wait, or record with --split")
