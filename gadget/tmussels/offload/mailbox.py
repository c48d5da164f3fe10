"""Passes objects between two processes through shared memory. Arrays keep their strides, so sums keep their order."""

import io
import mmap
import pickle
from collections.abc import Mapping
from typing import Any

import numpy as np

MAILBOX_BYTES = 64 << 20  # only the pages that are written take memory. Larger work has calls long enough for threads
_ALIGNMENT = 64  # bytes, a cache line
_HEADER = np.dtype([("arrays_end", np.int64), ("pickle_end", np.int64)])
_MEMORY = -1  # stands for the mailbox's memory in a pickle

Parts = dict[int, Any]  # all objects that a message is made of, by numbers that both processes agree on


class TooLargeError(Exception):
    """An object does not fit into a mailbox."""


class Mailbox:
    """Holds one message: a header, the arrays' values, and a pickle of the rest. Make the mailbox before the fork.

    A reply may name the `known` parts of the request. Those are not sent back, and so keep their identity.
    """

    def __init__(self) -> None:
        self._memory = np.frombuffer(mmap.mmap(-1, MAILBOX_BYTES), np.uint8)
        self._header = self._memory[: _HEADER.itemsize].view(_HEADER)

    def put(self, message: object, known: Parts | None = None) -> Parts:
        """Write a message, and return its parts."""
        stream = io.BytesIO()
        pickler = _Pickler(stream, self._memory, known or {})
        pickler.dump(message)
        pickled = np.frombuffer(stream.getvalue(), np.uint8)
        start = pickler.allocate(len(pickled))
        self._memory[start : start + len(pickled)] = pickled
        self._header[0] = start, start + len(pickled)
        return dict(pickler.memo.copy().values())

    def peek(self) -> tuple[Any, Parts]:
        """Return the message and its parts. The arrays lie in the mailbox, and last until the next message."""
        unpickler = _Unpickler(self._pickle(), {_MEMORY: self._memory})
        return unpickler.load(), unpickler.memo.copy()

    def take(self, known: Parts) -> Any:
        """Return a copy of the message."""
        arrays = self._memory[: self._header["arrays_end"][0]].copy()
        return _Unpickler(self._pickle(), known | {_MEMORY: arrays}).load()

    def _pickle(self) -> io.BytesIO:
        start, end = self._header[0]
        return io.BytesIO(self._memory[start:end].tobytes())


class _Pickler(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, memory: np.ndarray, known: Parts) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self._memory = memory
        self._numbers = {id(part): number for number, part in known.items()} | {id(memory): _MEMORY}
        self._end = _ALIGNMENT  # of the bytes in use, which begin with the header

    def allocate(self, n_bytes: int) -> int:
        """Return the offset of so many free bytes."""
        start = self._end
        self._end += n_bytes + -n_bytes % _ALIGNMENT
        if self._end > len(self._memory):
            raise TooLargeError
        return start

    def persistent_id(self, part: Any) -> int | None:
        return self._numbers.get(id(part))

    def reducer_override(self, part: Any) -> Any:
        """Copy an array into the memory, and pickle it as a view of that place."""
        if type(part) is not np.ndarray or part.dtype.hasobject or not part.size:
            return NotImplemented
        reaches = [(count - 1) * stride for count, stride in zip(part.shape, part.strides, strict=True)]
        start = self.allocate(sum(map(abs, reaches)) + part.itemsize)
        first_value = start - sum(reach for reach in reaches if reach < 0)
        view = (part.shape, part.dtype, self._memory, first_value, part.strides)
        np.ndarray(*view)[...] = part
        return np.ndarray, view


class _Unpickler(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, known: Mapping[int, Any]) -> None:
        super().__init__(stream)
        self._known = known

    def persistent_load(self, number: int) -> Any:
        return self._known[number]
