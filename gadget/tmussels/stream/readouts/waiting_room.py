"""Messages that wait for their turn. A volume's worth waits on disk, since the correction holds a copy already."""

import io
import os
import tempfile
from dataclasses import dataclass

from tmussels.limits import MIB
from tmussels.mrd.messages import Message
from tmussels.mrd.protocol import CLOSE
from tmussels.mrd.wire import Reader, encode

IN_MEMORY = 128 * MIB
_FILE_BYTES = 256 * MIB  # a file goes when its last message has, so a long scan does not fill the disk
_OVERHEAD = 1024  # bytes that Python needs for a message


@dataclass(eq=False)
class _File:
    handle: io.FileIO
    size: int = 0
    messages: int = 0


class WaitingRoom:
    """Keeps each message under a number until it is dropped. Close it after use."""

    def __init__(self) -> None:
        self._near: dict[int, Message] = {}
        self._far: dict[int, tuple[_File, int, int]] = {}  # with its offset and length there
        self._files: list[_File] = []
        self._size = 0

    def put(self, place: int, message: Message) -> None:
        if self._size + _size(message) <= IN_MEMORY or not self._store(place, encode(message)):
            self._near[place] = message
            self._size += _size(message)

    def get(self, place: int) -> Message:
        if place in self._near:
            return self._near[place]
        file, offset, length = self._far[place]
        (message,) = Reader(io.BytesIO(os.pread(file.handle.fileno(), length, offset) + CLOSE))
        assert isinstance(message, Message)
        return message

    def drop(self, place: int) -> None:
        if place in self._near:
            self._size -= _size(self._near.pop(place))
            return
        file = self._far.pop(place)[0]
        file.messages -= 1
        if not file.messages:
            self._files.remove(file)
            file.handle.close()

    def close(self) -> None:
        for file in self._files:
            file.handle.close()

    def _store(self, place: int, encoded: bytes) -> bool:
        """False if the disk has no room; the message then stays in memory."""
        try:
            if not self._files or self._files[-1].size >= _FILE_BYTES:
                self._files.append(_File(tempfile.TemporaryFile(buffering=0)))  # noqa: SIM115 (see drop and close)
            file = self._files[-1]
            if os.pwrite(file.handle.fileno(), encoded, file.size) < len(encoded):
                return False
        except OSError:
            return False
        self._far[place] = file, file.size, len(encoded)
        file.size += len(encoded)
        file.messages += 1
        return True


def _size(message: Message) -> int:
    return message.data.nbytes + getattr(getattr(message, "traj", None), "nbytes", 0) + _OVERHEAD
