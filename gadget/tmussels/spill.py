"""Spilling to disk: temporary storage for data that a long scan could not keep in memory."""

import io
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

Value = TypeVar("Value")

# Bytes after which a SpillStore starts another file. Disk space comes back one whole file at a time.
FILE_BYTES = 256 << 20
# Bytes that Python needs for a value in memory, beside the value's arrays.
OBJECT_BYTES = 1024


class SpillFile:
    """An append-only temporary file. The file has no name, so it cannot outlive the process. Close it after use."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (see close)
        self.size = 0  # bytes appended so far

    def append(self, data: bytes | memoryview) -> int:
        """Write all of `data`, and return its offset. If the disk is full, raise OSError and leave `size` as it was."""
        offset = self.size
        view = memoryview(data)
        n_written = 0
        while n_written < len(view):
            n_written += os.pwrite(self._file.fileno(), view[n_written:], offset + n_written)
        self.size += n_written
        return offset

    def read(self, offset: int, length: int) -> bytes:
        return os.pread(self._file.fileno(), length, offset)

    def as_stream(self) -> io.BufferedReader:
        """Return the contents as a stream from the first byte. Closing the stream closes the file."""
        self._file.seek(0)
        return io.BufferedReader(self._file)

    def close(self) -> None:
        self._file.close()


def on_disk(array: np.ndarray) -> np.ndarray:
    """Return a copy in a temporary file, which goes when the copy does. With a full disk, return the array itself."""
    try:
        with tempfile.TemporaryFile() as file:
            array.tofile(file)
            return np.asarray(np.memmap(file, array.dtype, "r+", shape=array.shape))
    except OSError:
        return array


@dataclass(frozen=True, slots=True)
class _Location:
    """Where a spilled value lies. Offset and length are in bytes."""

    file: SpillFile
    offset: int
    length: int


class SpillStore(Generic[Value]):
    """Values under integer keys, in memory up to a budget and on disk beyond the budget. Close it after use.

    A value for which the disk has no room stays in memory. A file is deleted with its last value, so a long scan does
    not fill the disk.

    `memory_budget` is in bytes, and `size_of` gives the bytes of a value's arrays. `encode` and `decode` convert a
    value to and from the bytes on disk.
    """

    def __init__(
        self,
        memory_budget: int,
        size_of: Callable[[Value], int],
        encode: Callable[[Value], bytes],
        decode: Callable[[bytes], Value],
    ) -> None:
        self._memory_left = memory_budget
        self._size_of = size_of
        self._encode = encode
        self._decode = decode
        self._in_memory: dict[int, Value] = {}
        self._on_disk: dict[int, _Location] = {}
        self._values_per_file: dict[SpillFile, int] = {}  # the oldest file comes first

    def __contains__(self, key: int) -> bool:
        return key in self._in_memory or key in self._on_disk

    def __len__(self) -> int:
        return len(self._in_memory) + len(self._on_disk)

    def put(self, key: int, value: Value) -> None:
        """Store a value under a key that is not in use."""
        size = self._size_of(value) + OBJECT_BYTES
        if size > self._memory_left and self._try_to_spill(key, value):
            return
        self._in_memory[key] = value
        self._memory_left -= size

    def get(self, key: int) -> Value:
        if key in self._in_memory:
            return self._in_memory[key]
        location = self._on_disk[key]
        return self._decode(location.file.read(location.offset, location.length))

    def remove(self, key: int) -> None:
        if key in self._in_memory:
            value = self._in_memory.pop(key)
            self._memory_left += self._size_of(value) + OBJECT_BYTES
            return
        file = self._on_disk.pop(key).file
        self._values_per_file[file] -= 1
        if not self._values_per_file[file]:
            del self._values_per_file[file]
            file.close()

    def close(self) -> None:
        for file in self._values_per_file:
            file.close()

    def _try_to_spill(self, key: int, value: Value) -> bool:
        """Write a value to disk. Return False if the disk has no room."""
        encoded = self._encode(value)
        try:
            file = self._file_with_room()
            offset = file.append(encoded)
        except OSError:
            return False
        self._on_disk[key] = _Location(file, offset, len(encoded))
        self._values_per_file[file] += 1
        return True

    def _file_with_room(self) -> SpillFile:
        file = next(reversed(self._values_per_file), None)
        if file is None or file.size >= FILE_BYTES:
            file = SpillFile()
            self._values_per_file[file] = 0
        return file
