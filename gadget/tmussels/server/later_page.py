"""`serve --report`: the HTML page, which is made after the scan so that no image waits for it.

The page needs each frame's uncorrected twin, so the scan is kept on disk and reconstructed again at low priority.
"""

import fcntl
import io
import os
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from tmussels.engine.data import Girf
from tmussels.exceptions import InputError
from tmussels.io.files.report_files import ReportFiles
from tmussels.io.opening import Scan
from tmussels.limits import BACKLOG_ON_DISK
from tmussels.logs import describe, forwarded
from tmussels.mrd.messages import Message, Readout
from tmussels.mrd.protocol import CLOSE
from tmussels.mrd.wire import Reader, encode
from tmussels.stream.pipeline import Reconstruction, reconstruct_scan

LOWEST_PRIORITY = 19


class LaterPage:
    def __init__(self, path: Path, scan: Scan, girf: Girf | None) -> None:
        self._path, self._scan, self._girf = path, scan, girf
        self._file: io.FileIO | None = None
        self._size, self._trouble = 0, ""
        self._times: list[tuple[float, dict[str, float]]] = []  # of each image that was sent

    def keeping(self, messages: Iterable[Message]) -> Iterator[Message]:
        for message in messages:
            if isinstance(message, Readout):
                self._keep(encode(message))
            yield message
        self._keep(CLOSE)

    def add(self, frame: Reconstruction) -> None:
        self._times.append((frame.seconds, dict(frame.diagnostics.timings)))

    def write(self, failure: str, warnings: Iterable[str]) -> None:
        """Lowers the priority of this process for good. Pages wait for each other, which bounds their memory."""
        _give_way()
        report, shown, trouble = ReportFiles([self._path], self._scan.settings), 0, self._trouble
        with ExitStack() as stack, forwarded(lambda *_: None):  # all has been said once
            with suppress(OSError):  # not every file system has locks
                stack.callback(os.close, folder := os.open(self._path.parent, os.O_RDONLY))
                fcntl.flock(folder, fcntl.LOCK_EX)
            try:
                for (seconds, timings), frame in zip(self._times, self._frames(), strict=False):
                    report.add(replace(frame, seconds=seconds, diagnostics=replace(frame.diagnostics, timings=timings)))
                    shown += 1
            except Exception as error:
                trouble = trouble or describe(error)
            lacking = [f"this page shows {shown} of {len(self._times)} images: {trouble}"] * (shown < len(self._times))
            report.write(failure, [*warnings, *lacking])

    def _frames(self) -> Iterator[Reconstruction]:
        if self._file is None:
            raise InputError("the scan could not be kept")
        with io.BufferedReader(self._file) as file:
            file.seek(0)
            readouts = (item for item in Reader(file) if isinstance(item, Readout))
            outputs = reconstruct_scan(self._scan.header, self._scan.settings, readouts, compare=True, girf=self._girf)
            yield from (output for output in outputs if isinstance(output, Reconstruction))

    def _keep(self, message: bytes) -> None:
        self._size += len(message)
        if self._size > BACKLOG_ON_DISK:
            self._trouble = self._trouble or f"only {BACKLOG_ON_DISK >> 30} GiB of a scan are kept for it"
        rest = memoryview(message)
        try:
            while rest and not self._trouble:
                self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (see _frames)
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._trouble = f"the scan could not be kept for it ({describe(error)})"


def _give_way() -> None:
    """On Linux each thread has a priority of its own."""
    for thread in threading.enumerate():
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, (thread.native_id or 0) if sys.platform == "linux" else 0, LOWEST_PRIORITY)
