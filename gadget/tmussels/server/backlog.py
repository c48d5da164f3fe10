"""A queue of bytes between a socket and a reconstruction that may be slower than the scanner."""

import io
import threading
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

from tmussels.exceptions import InputError
from tmussels.limits import BACKLOG_IN_MEMORY, BACKLOG_ON_DISK
from tmussels.spill import SpillFile

# Small chunks are joined up to this many bytes, or their Python objects would outweigh them.
JOINED_CHUNK_BYTES = 1 << 14
# Bytes per temporary file. Disk space comes back one whole file at a time.
SEGMENT_BYTES = 64 << 20


@dataclass
class _Segment:
    """A part of the backlog that is on disk."""

    file: SpillFile
    n_read: int = 0  # bytes


class Backlog(io.RawIOBase):
    """One thread puts bytes in, and another thread reads the bytes out.

    The backlog is held in memory up to `in_memory` bytes, and on disk beyond that. Only when `on_disk` bytes are used
    up, or the disk is full, does `put` wait, so that TCP holds the sender back. Nothing is ever dropped.
    """

    def __init__(self, timeout: float, in_memory: int = BACKLOG_IN_MEMORY, on_disk: int = BACKLOG_ON_DISK) -> None:
        self.timeout = timeout  # seconds that a read waits after the last activity
        self._active_at = time.monotonic()
        self._memory_left = in_memory
        self._disk_left = on_disk
        self._parts: deque[bytearray | _Segment] = deque()  # the oldest part comes first
        self._changed = threading.Condition()
        self._ended = False

    def put(self, chunk: bytes) -> None:
        """Append bytes. Wait for the reader if neither memory nor disk has room."""
        with self._changed:
            while chunk and not self.closed:
                if len(chunk) <= self._memory_left or not self._parts:
                    self._keep_in_memory(chunk)
                    break
                if self._try_to_spill(chunk):
                    break
                self._changed.wait()
            self.note_activity()
            self._changed.notify_all()

    def end(self) -> None:
        """Tell the reader that no more bytes will come."""
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def note_activity(self) -> None:
        """Start the timeout again, because the other side has shown that it is alive."""
        self._active_at = time.monotonic()

    def seconds_to_timeout(self) -> float:
        """Return the seconds until the other side counts as silent."""
        return min(self._active_at + self.timeout - time.monotonic(), threading.TIMEOUT_MAX)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        """Wait for bytes, and move some into `buffer`. Return their count, which is 0 at the end of the stream."""
        with self._changed:
            while not self._parts and not self._ended:
                seconds_left = self.seconds_to_timeout()
                if seconds_left <= 0:
                    raise InputError(
                        f"timed out: the other side was silent for {self.timeout:g} s; "
                        "for a protocol with long pauses, raise --timeout of tmussels serve or scanner"
                    )
                self._changed.wait(seconds_left)
            if not self._parts:
                return 0
            chunk = self._take(len(buffer))
            self.note_activity()  # the sender may have been held back until now
            self._changed.notify_all()
        buffer[: len(chunk)] = chunk
        return len(chunk)

    def close(self) -> None:
        """Discard the backlog, and all that is put in later."""
        with self._changed:
            super().close()
            while self._parts:
                part = self._parts.pop()
                if isinstance(part, _Segment):
                    part.file.close()
            self._changed.notify_all()

    def _keep_in_memory(self, chunk: bytes) -> None:
        last = self._parts[-1] if self._parts else None
        if isinstance(last, bytearray) and len(last) + len(chunk) <= JOINED_CHUNK_BYTES:
            last.extend(chunk)
        else:
            self._parts.append(bytearray(chunk))
        self._memory_left -= len(chunk)

    def _try_to_spill(self, chunk: bytes) -> bool:
        """Append bytes on disk. Return False if the disk has no room."""
        if len(chunk) > self._disk_left:
            return False
        last = self._parts[-1]
        try:
            if isinstance(last, _Segment) and last.file.size < SEGMENT_BYTES:
                last.file.append(chunk)
            else:
                file = SpillFile()
                file.append(chunk)
                self._parts.append(_Segment(file))
        except OSError:
            return False
        self._disk_left -= len(chunk)
        return True

    def _take(self, max_bytes: int) -> bytes | bytearray:
        """Remove and return bytes from the oldest part."""
        part = self._parts[0]
        if isinstance(part, _Segment):
            return self._take_from_disk(part, max_bytes)
        chunk = part[:max_bytes]
        del part[:max_bytes]
        self._memory_left += len(chunk)
        if not part:
            self._parts.popleft()
        return chunk

    def _take_from_disk(self, segment: _Segment, max_bytes: int) -> bytes:
        n_unread = segment.file.size - segment.n_read
        chunk = segment.file.read(segment.n_read, min(max_bytes, n_unread))
        segment.n_read += len(chunk)
        self._disk_left += len(chunk)
        if segment.n_read == segment.file.size:
            segment.file.close()
            self._parts.popleft()
        return chunk
