"""One scan over one socket: readouts in, images or corrected readouts out, and a proper end whatever happens."""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain

from tmussels.exceptions import InputError
from tmussels.io.attach import UNIT, attach_trajectory
from tmussels.io.files.report_files import ReportFiles
from tmussels.io.opening import OpenedScan, open_scan
from tmussels.limits import OPENING_SECONDS
from tmussels.logs import ScanWarnings, announce, describe, forwarded, labelled
from tmussels.mrd.messages import Image, Message
from tmussels.mrd.protocol import CLOSE, Id, Text, error_message, log_message
from tmussels.mrd.wire import Item, Reader, TruncatedStreamError, UnclosedError, encode
from tmussels.server.lag import LagMonitor
from tmussels.server.peer import Peer
from tmussels.server.recording import Recording
from tmussels.server.report_page import DeferredPage
from tmussels.server.service import ServiceOptions
from tmussels.stream.images import for_dicom
from tmussels.stream.pipeline import Output, Reconstruction, reconstruct_into

log = logging.getLogger(__name__)

# The answer to each MRD query. The version is the release of the format that this server speaks.
_ANSWERS = {b"ismrmrd::version": b"1.14.0"}
# Seconds that a client's CLOSE waits for the HTML page, so that a script finds the page when the client ends.
_PAGE_SECONDS = 30.0
# Notes and warnings that one scan may log.
_MAX_LOG_LINES = 200


class Session:
    """Serves one connection, with `run`. `name` and `origin` identify the scan and its sender in the log."""

    def __init__(
        self, peer: Peer, service: ServiceOptions, name: str, origin: str, recording: Recording | None
    ) -> None:
        self._peer = peer
        self._service = service
        self._name = name
        self._origin = origin
        self._recording = recording
        self._reader = Reader(peer.stream)
        self._is_scan = False  # a header has come; queries and health checks have none
        self._reports: ReportFiles | None = None
        self._page: DeferredPage | None = None
        self._lag = LagMonitor()
        self._warnings = ScanWarnings()
        self._unsent_warnings: deque[str] = deque()  # they come from any thread, and leave between messages
        self._n_images = 0
        self._n_uncorrected = 0
        self._n_log_lines = 0
        self._n_warnings = 0

    def run(self, opening: Sequence[Text] = ()) -> bool:
        """Serve the connection, and return whether the other side has closed its stream.

        `opening` holds the messages that have been read from the socket already.
        """
        started = time.monotonic()
        with forwarded(self._log_line), self._warnings:
            failure = self._serve_scan(opening)
            if self._recording and not self._is_scan:
                self._recording.discard()
            self._check_recording()
            self._write_report(self._reports, failure)
            if self._is_scan or failure:
                announce(self._summary(failure, time.monotonic() - started))
            self._write_page_and_close(failure)
        return self._reader.closed

    def _serve_scan(self, opening: Sequence[Text]) -> str:
        """Reconstruct the scan, if one comes. Return the cause of a failure, or "" if there was none."""
        try:
            scan = self._open_scan(opening)
            if scan:
                self._reconstruct(scan)
        except Exception as error:
            if isinstance(error, UnclosedError) and not self._is_scan:  # a connection with no scan may simply hang up
                return ""
            failure = describe(error)
            if isinstance(error, TruncatedStreamError):
                failure += "; check the sender and the network"
                if self._recording and not self._recording.failure:
                    failure += ", and run tmussels recon on the saved stream for its last frame"
            self._send_failure(failure)
            if isinstance(error, TruncatedStreamError):
                self._warnings.all.append(failure)
            return failure
        return ""

    def _open_scan(self, opening: Sequence[Text]) -> OpenedScan | None:
        service = self._service
        trajectory = service.files.trajectory
        items = attach_trajectory(self._incoming(opening), trajectory, hold_first_pass=service.worker)
        return open_scan(
            items,
            server=service.settings,
            command=None if trajectory is None else UNIT,
            in_chain=service.gadget,
            files_are_read=service.launched,
        )

    def _incoming(self, opening: Sequence[Text]) -> Iterator[Item]:
        """Yield all that the other side sends. Answer queries, and allow longer silences once a header has come."""
        self._peer.backlog.timeout = min(OPENING_SECONDS, self._service.timeout)
        for item in chain(opening, self._reader):
            if isinstance(item, Text) and item.id == Id.QUERY:
                answer = _ANSWERS.get(item.body, b"Unknown query")
                self._peer.send(Text(Id.RESPONSE, answer, item.correlation).encode())
            elif isinstance(item, Text) and item.id == Id.HEADER:
                self._is_scan = True
                self._peer.backlog.timeout = self._service.timeout
            yield item

    def _reconstruct(self, scan: OpenedScan) -> None:
        folder = self._service.report
        girf = self._service.files.girf
        messages = scan.messages
        report_paths = [folder / f"{self._name}.json"] if folder else []
        self._reports = ReportFiles(report_paths, scan.settings)
        if folder:
            self._page = DeferredPage(folder / f"{self._name}.html", scan, girf)
            messages = self._page.recording(messages)

        to_dicom_gadget = self._service.gadget and scan.settings.downstream == "dicom"
        send = partial(self._send_outputs, self._reports, to_dicom_gadget)
        reconstruct_into(
            send, scan.header, scan.settings, messages, girf=girf, caller_warnings=self._warnings.of_caller
        )

    def _send_outputs(self, reports: ReportFiles, to_dicom_gadget: bool, outputs: Iterator[Output]) -> None:
        for output in outputs:
            if isinstance(output, Reconstruction):
                self._send_frame(output, to_dicom_gadget)
                reports.add(output)
                if self._page:
                    self._page.add(output)
            else:
                self._send(output)
            self._check_recording()
            self._send_warnings()

    def _send_frame(self, frame: Reconstruction, to_dicom_gadget: bool) -> None:
        for image in frame.images:
            self._send(for_dicom.steered(image) if to_dicom_gadget else image)
        if frame.failed:
            self._n_uncorrected += 1
        head = frame.image.head
        self._lag.add(int(head["repetition"]), int(head["acquisition_time_stamp"]), time.monotonic())

    def _send(self, message: Message) -> None:
        self._peer.send(encode(message))
        if isinstance(message, Image):
            self._n_images += 1

    def _send_warnings(self) -> None:
        while self._unsent_warnings:
            self._peer.send(log_message("WARNING", self._unsent_warnings.popleft()))

    def _send_failure(self, cause: str) -> None:
        """Send an error. A scan that is being saved is taken in to its end, so that it can be replayed after a fix."""
        if self._service.gadget:  # Gadgetron stops sending at the error, and a client only at the close
            self._save_the_rest()
        with suppress(InputError):
            self._send_warnings()
            self._peer.send(error_message(cause, self._service.gadget))
        self._save_the_rest()

    def _save_the_rest(self) -> None:
        """Wait for the end of the stream. The peer saves the bytes as they arrive."""
        if self._recording and not self._recording.failure and self._is_scan:
            with suppress(InputError):
                for _ in self._reader:
                    pass

    def _check_recording(self) -> None:
        if self._recording and self._recording.failure and self._is_scan:
            log.warning("saving the raw stream has stopped (%s); the scan goes on", self._recording.failure)
            self._recording = None

    def _write_report(self, report: ReportFiles | DeferredPage | None, failure: str) -> None:
        """Write a report. A report that cannot be written gives a warning, and does not fail the scan."""
        if not report:
            return
        try:
            report.write(failure, self._warnings.all)
        except Exception as error:
            log.warning("%s", describe(error))

    def _write_page_and_close(self, failure: str) -> None:
        """Send CLOSE while the HTML page is being made, and return when the page is written."""
        page_writer = threading.Thread(target=self._write_report, args=(self._page, failure), name="page")
        page_writer.start()
        if not self._service.gadget:  # in a chain, later gadgets may hold images back until the close
            page_writer.join(_PAGE_SECONDS)
        with suppress(InputError):
            self._send_warnings()
            self._peer.send(CLOSE)
        if self._page:
            self._peer.end_sending()
        page_writer.join()

    def _log_line(self, level: int, line: str) -> None:
        """Put one of the scan's log lines into the server's log, and queue a warning for the client."""
        is_warning = level >= logging.WARNING
        self._n_log_lines += 1
        if is_warning:
            self._n_warnings += 1
        if self._n_log_lines > _MAX_LOG_LINES:
            return
        announce(f"scan {self._name}: {labelled(level, line)}", to_stderr=True)
        if is_warning and not self._service.gadget:  # Gadgetron takes any text for an error
            self._unsent_warnings.append(line)

    def _summary(self, failure: str, seconds: float) -> str:
        counts = (
            f"readouts={self._reader.readouts} images={self._n_images} uncorrected={self._n_uncorrected} "
            f"warnings={self._n_warnings} seconds={seconds:.2f}"
        )
        outcome = f"failed: {failure}" if failure else "ok"
        return f"scan {self._name} from {self._origin} {counts} {outcome}"
