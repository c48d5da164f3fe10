"""`serve --report`: the HTML page, which is made after the scan so that no image waits for the page.

The page needs each frame's uncorrected image, so the scan is kept on disk and reconstructed again at low priority.
"""

import fcntl
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from tmussels.engine.data import Girf
from tmussels.exceptions import InputError
from tmussels.io.files.report_files import ReportFiles
from tmussels.io.opening import OpenedScan
from tmussels.limits import BACKLOG_ON_DISK
from tmussels.logs import describe, forwarded
from tmussels.mrd.messages import Message, Readout
from tmussels.mrd.protocol import CLOSE
from tmussels.mrd.wire import Reader, encode
from tmussels.spill import SpillFile
from tmussels.stream.pipeline import Reconstruction, reconstruct_scan

# A page gets a tenth of a core that a scan wants too. At the highest value, 19, a busy machine holds a page back for
# minutes, and with it a server that is stopping.
NICE_VALUE = 10


class DeferredPage:
    """The page of one scan. Pass the scan through `recording`, `add` each frame that is sent, and then `write`."""

    def __init__(self, path: Path, scan: OpenedScan, girf: Girf | None) -> None:
        self._path = path
        self._scan = scan
        self._girf = girf
        self._file: SpillFile | None = None
        self._failure = ""  # why the rest of the scan was not kept
        # For each image that was sent, its seconds in all and by stage. The page shows these, not the second run's.
        self._timings: list[tuple[float, dict[str, float]]] = []

    def recording(self, messages: Iterable[Message]) -> Iterator[Message]:
        """Yield the messages, and keep the readouts on disk."""
        for message in messages:
            if isinstance(message, Readout):
                self._keep(encode(message))
            yield message
        self._keep(CLOSE)

    def add(self, frame: Reconstruction) -> None:
        self._timings.append((frame.seconds, dict(frame.diagnostics.timings)))

    def write(self, failure: str, warnings: Iterable[str]) -> None:
        """Reconstruct the scan again and write the page. This lowers the priority of the process for good.

        The pages of one folder wait for each other, which bounds their memory.
        """
        _lower_priority()
        report = ReportFiles([self._path], self._scan.settings)
        with _locked(self._path.parent), forwarded(lambda *_: None):  # the first run has logged everything
            own_warnings = self._add_frames(report)
            report.write(failure, [*warnings, *own_warnings])

    def _add_frames(self, report: ReportFiles) -> list[str]:
        """Add the frames to the report. Return a warning if some are missing."""
        n_shown = 0
        cause = self._failure
        try:
            for (seconds, timings), frame in zip(self._timings, self._reconstruct_again(), strict=False):
                diagnostics = replace(frame.diagnostics, timings=timings)
                report.add(replace(frame, seconds=seconds, diagnostics=diagnostics))
                n_shown += 1
        except Exception as error:
            cause = cause or describe(error)
        if n_shown < len(self._timings):
            return [f"this page shows {n_shown} of {len(self._timings)} images: {cause}"]
        return []

    def _reconstruct_again(self) -> Iterator[Reconstruction]:
        if self._file is None:
            raise InputError("the scan could not be kept")
        with self._file.as_stream() as stream:
            readouts = (item for item in Reader(stream) if isinstance(item, Readout))
            outputs = reconstruct_scan(self._scan.header, self._scan.settings, readouts, compare=True, girf=self._girf)
            for output in outputs:
                if isinstance(output, Reconstruction):
                    yield output

    def _keep(self, message: bytes) -> None:
        if self._failure:
            return
        try:
            if self._file is None:
                self._file = SpillFile()
            if self._file.size + len(message) > BACKLOG_ON_DISK:
                self._failure = f"only {BACKLOG_ON_DISK >> 30} GiB of a scan are kept for it"
            else:
                self._file.append(message)
        except OSError as error:
            self._failure = f"the scan could not be kept for it ({describe(error)})"


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold an exclusive lock on a folder, if its file system has locks."""
    with ExitStack() as stack:
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _lower_priority() -> None:
    """Give the whole process a low priority. On Linux each thread has a priority of its own."""
    for thread in threading.enumerate():
        target = (thread.native_id or 0) if sys.platform == "linux" else 0  # 0 is the caller
        with suppress(OSError):
            if os.getpriority(os.PRIO_PROCESS, target) < NICE_VALUE:
                os.setpriority(os.PRIO_PROCESS, target, NICE_VALUE)
