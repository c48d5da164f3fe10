"""A queue of bytes between a socket and a reconstruction that may be slower than the scanner."""

import io
import os
import tempfile
import threading
import time
from collections import deque
from typing import Any

from tmussels.exceptions import InputError
from tmussels.limits import BACKLOG_IN_MEMORY, BACKLOG_ON_DISK

PAGE = 1 << 14
SEGMENT = 64 << 20  # bytes per temporary file; disk space comes back a file at a time


class _Segment:
    """Part of the backlog, in a file that has no name and so cannot outlive the process."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self.start = self.end = 0

    def append(self, chunk: memoryview) -> int:
        count = os.pwrite(self.file.fileno(), chunk, self.end)
        self.end += count
        return count

    def take(self, count: int) -> bytes:
        chunk = os.pread(self.file.fileno(), min(count, self.end - self.start), self.start)
        self.start += len(chunk)
        return chunk


class Spool(io.RawIOBase):
    """One thread puts bytes in, another reads them out.

    The backlog is held in memory up to a bound and on disk beyond it. Only when the disk's share is used
    up, or the disk is full, does `put` wait, so that TCP holds the sender back. Nothing is ever dropped.
    """

    def __init__(self, timeout: float, in_memory: int = BACKLOG_IN_MEMORY, on_disk: int = BACKLOG_ON_DISK) -> None:
        self.timeout = timeout  # seconds that a read waits after the last sign of life
        self.active_at = time.monotonic()  # the last sign of life; the owner may note its own here
        self._memory_left, self._disk_left = in_memory, on_disk
        self._parts: deque[bytearray | _Segment] = deque()
        self._changed = threading.Condition()
        self._ended = False

    def put(self, chunk: bytes) -> None:
        rest = memoryview(chunk)
        with self._changed:
            while rest and not self.closed:
                if len(rest) <= self._memory_left or not self._parts:
                    self._hold(rest)
                    break
                if not (count := self._spill(rest)):
                    self._changed.wait()
                rest = rest[count:]
            self.active_at = time.monotonic()
            self._changed.notify_all()

    def end(self) -> None:
        """No more bytes will come."""
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def patience(self) -> float:
        """Seconds until the other side counts as silent."""
        return min(self.active_at + self.timeout - time.monotonic(), threading.TIMEOUT_MAX)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with self._changed:
            while not (self._parts or self._ended):
                if (patience := self.patience()) <= 0:
                    raise InputError(f"timed out: the other side was silent for {self.timeout:g} s")
                self._changed.wait(patience)
            if not self._parts:
                return 0
            chunk = self._take(len(buffer))
            self.active_at = time.monotonic()  # the sender may have been held back until now
            self._changed.notify_all()
        buffer[: len(chunk)] = chunk
        return len(chunk)

    def close(self) -> None:
        """Let go of the backlog, and of all that is put in later."""
        with self._changed:
            super().close()
            while self._parts:
                if isinstance(part := self._parts.pop(), _Segment):
                    part.file.close()
            self._changed.notify_all()

    def _hold(self, chunk: memoryview) -> None:
        """Small chunks are joined, or their objects would outweigh them."""
        if self._parts and isinstance(last := self._parts[-1], bytearray) and len(last) + len(chunk) <= PAGE:
            last += chunk
        else:
            self._parts.append(bytearray(chunk))
        self._memory_left -= len(chunk)

    def _spill(self, chunk: memoryview) -> int:
        """Write as much as the disk takes, and return that count."""
        if len(chunk) > self._disk_left:
            return 0
        last = self._parts[-1]
        try:
            segment = last if isinstance(last, _Segment) and last.end < SEGMENT else _Segment()
            count = segment.append(chunk)
        except OSError:
            return 0
        if segment is not last:
            self._parts.append(segment)
        self._disk_left -= count
        return count

    def _take(self, count: int) -> bytes | bytearray:
        part = self._parts[0]
        if isinstance(part, _Segment):
            chunk = part.take(count)
            self._disk_left += len(chunk)
            if part.start == part.end:
                part.file.close()
                self._parts.popleft()
            return chunk
        taken = part[:count]
        del part[:count]
        if not part:
            self._parts.popleft()
        self._memory_left += len(taken)
        return taken
