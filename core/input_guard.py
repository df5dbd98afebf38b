"""Keeping every output off every input, under any name or link.

The readers (`read_text`, `open_recording`) note what they read and `check_output` consults the notes,
so a new flag is covered by using them.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from .errors import InputError

_File = str | os.PathLike[str] | int
"""A path, or an open file's descriptor."""


@dataclass
class _Guard:
    named: list[str]
    inputs: dict[tuple[int, int] | None, _File] = field(default_factory=dict)


# Not a context variable, since the recorder and the display write from threads of their own.
_guards: list[_Guard] = []


@contextmanager
def guarding_inputs(named: Iterable[str] = ()) -> Iterator[None]:
    """Refuse, inside this block, to write over a file that was read in it or that is `named` twice.

    `named` are the words of a command line. They protect an input before it has been opened.
    """
    _guards.append(_Guard(list(named)))
    try:
        yield
    finally:
        _guards.pop()


def note_inputs(*files: _File) -> None:
    for guard in _guards:
        for file in files:
            if identity := _identity(file):
                guard.inputs[identity] = file if isinstance(file, int) else os.path.abspath(file)


def allow_update(path: _File) -> None:
    """Allow a file that was just read to be written again, by a command whose job is to add to it."""
    for guard in _guards:
        guard.inputs.pop(_identity(path), None)


def is_input(path: _File) -> bool:
    identity = _identity(path)
    # Looked up again, since a deleted input's inode may have gone to a new file.
    return any(identity in g.inputs and _identity(g.inputs[identity]) == identity for g in _guards)


def refuse_input(path: str | os.PathLike[str]) -> None:
    """Raise `InputError` if writing `path` would replace an input, or another output."""
    if is_input(path):
        raise InputError(f"{path} is a file being read: choose another name for the output")
    place = _place(path)
    if any(sum(_place(word) == place for word in guard.named) > 1 for guard in _guards):
        raise InputError(
            f"{path} is also named as a file being read or written: choose another name for the output"
        )


def _identity(file: _File) -> tuple[int, int] | None:
    try:
        status = os.stat(file)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _place(path: str | os.PathLike[str]) -> tuple[int, int] | str:
    return _identity(path) or os.path.normcase(os.path.realpath(path))
