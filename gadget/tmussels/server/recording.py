"""`serve --save`: write a stream's bytes to disk as they arrive."""

import os
from contextlib import suppress
from pathlib import Path

# Other users may not read the file, because a raw stream holds patient details.
_FILE_MODE = 0o640


class Recording:
    """One stream's file. Nothing is buffered in this process, so a kill loses nothing.

    A disk error ends only the saving, and not the scan.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None
        self.failure = ""  # why the saving has stopped

    def write(self, chunk: bytes) -> None:
        unwritten = memoryview(chunk)
        try:
            while unwritten and not self.failure:
                if self._descriptor is None:
                    self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, _FILE_MODE)
                n_written = os.write(self._descriptor, unwritten)
                unwritten = unwritten[n_written:]
        except OSError as error:
            self.failure = error.strerror or str(error)

    def discard(self) -> None:
        with suppress(OSError):
            self._path.unlink()
