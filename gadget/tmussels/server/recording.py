"""`serve --save`: a stream's bytes on disk, as they arrive."""

import os
from contextlib import suppress
from pathlib import Path

PRIVATE = 0o640  # a raw stream holds patient details


class Recording:
    """Nothing is buffered in this process, so a kill loses nothing. Trouble with the disk ends only the saving."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: int | None = None
        self.trouble = ""  # why the saving has stopped

    def write(self, chunk: bytes) -> None:
        rest = memoryview(chunk)
        try:
            while rest and not self.trouble:
                if self._file is None:
                    self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, PRIVATE)
                rest = rest[os.write(self._file, rest) :]
        except OSError as error:
            self.trouble = error.strerror or str(error)

    def discard(self) -> None:
        with suppress(OSError):
            self._path.unlink()
