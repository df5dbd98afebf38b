"""A file object for h5py that keeps a growing HDF5 file valid after every single write.

HDF5 flushes in an order of its own, so a process that dies during a flush can leave an index that
points at nothing, and a full disk leaves the library unable to close the file. Here writes to new
space go straight out, since nothing refers to them yet. Writes over what a reader can already see
are held back until `commit`, which makes them in an order whose every prefix is a valid file.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...core.locking import lock_exclusively

_READER_S = 2.0
_INDEX_NODE = b"TREE"
_LARGEST_METADATA = 2**16  # Anything larger is samples, which lie beyond the end that a reader knows.


class OrderedFile:
    """A new file, for a writer that only appends to datasets in HDF5's earliest format.

    HDF5 never sees a failure: the first is kept, nothing more is written, and `commit` raises it.
    """

    def __init__(self, path: Path) -> None:
        self._file = open(path, "x+b", buffering=0)  # noqa: SIM115 - lives as long as this object
        self._position = self._size = self._visible = 0
        self._held: dict[int, bytes] = {}
        self._failure: OSError | None = None
        self._abandoned = False

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def read(self, size: int) -> bytes:
        start = self._position
        self._file.seek(start)
        data = bytearray(self._file.read(size).ljust(size, b"\0"))
        for offset, held in self._held.items():
            low, high = max(offset, start), min(offset + len(held), start + size)
            if low < high:
                data[low - start : high - start] = held[low - offset : high - offset]
        self._position += size
        return bytes(data)

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        unseen = self._position >= self._visible or len(view) > _LARGEST_METADATA
        if unseen and not self._abandoned:
            try:
                self._put(self._position, view)
            except OSError as error:
                self._failure, self._abandoned = error, True
        if not unseen or self._abandoned:
            self._held[self._position] = bytes(view)
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def truncate(self, size: int) -> int:
        self._size = max(self._size, size)
        return self._size

    def flush(self) -> None:
        """Do nothing: `commit` decides when held writes are made."""

    def commit(self, last: Sequence[int]) -> None:
        """Make the held writes, after HDF5 has flushed. Those at the offsets `last` go last, in order.

        The superblock, which holds the file's length, goes first, then the samples. Index nodes go
        from the root down, so that a node that splits gives up its entries only when its parent
        already leads to their new home.
        """

        def turn(offset: int) -> tuple[int, int]:
            if offset in last:
                return 2, last.index(offset)
            data = self._held[offset]
            return (1, -data[5]) if data.startswith(_INDEX_NODE) and len(data) > 5 else (0, offset)

        if self._failure is not None:
            raise self._failure
        if self._size > self._visible:
            self._file.truncate(self._size)
        for offset in sorted(self._held, key=turn):
            self._put(offset, memoryview(self._held[offset]))
        self._held.clear()
        self._visible = self._size

    def abandon(self) -> None:
        """Leave the file as it is on disk, whatever HDF5 writes from now on."""
        self._abandoned = True

    def move(self, path: Path) -> None:
        """Give the file its final name, and lock it as HDF5 would.

        A reader that had cached part of the index would miss the entries that later move. On Windows,
        a reader's own lock would also make our writes fail.
        """
        self._file.close()  # Windows cannot rename an open file.
        os.replace(self._file.name, path)
        self._file = open(path, "r+b", buffering=0)  # noqa: SIM115
        lock_exclusively(self._file, _READER_S)  # A reader may have come since the renaming.

    def close(self) -> None:
        self._file.close()

    def _put(self, offset: int, data: memoryview) -> None:
        self._file.seek(offset)
        while data:
            data = data[self._file.write(data) :]
