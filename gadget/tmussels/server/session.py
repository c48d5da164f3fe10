"""One scan over one socket: readouts in, images or corrected readouts out, and a fitting end whatever happens."""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain

from tmussels.exceptions import InputError
from tmussels.io.attach import UNIT, placed
from tmussels.io.files.report_files import ReportFiles
from tmussels.io.opening import Scan, open_scan
from tmussels.limits import OPENING_SECONDS
from tmussels.logs import ScanWarnings, announce, describe, forwarded, labelled
from tmussels.mrd.messages import Image
from tmussels.mrd.protocol import CLOSE, Id, Text, error_message, log_message
from tmussels.mrd.wire import CutError, Item, Reader, UnclosedError, encode
from tmussels.server.later_page import LaterPage
from tmussels.server.pace import Pace
from tmussels.server.peer import Peer
from tmussels.server.recording import Recording
from tmussels.server.service import Service
from tmussels.stream.pipeline import Reconstruction, reconstruct_scan

log = logging.getLogger(__name__)

ANSWERS = {b"ismrmrd::version": b"1.14.0"}  # the release of the format that is spoken
PAGE_SECONDS = 30.0  # that a client's close waits for the page, so that a script finds it there
MOST_NOTES = 200  # notes and warnings that one scan may log


class Session:
    """Serves one connection, with `run`."""

    def __init__(self, peer: Peer, service: Service, name: str, origin: str, recording: Recording | None) -> None:
        self._peer, self._service, self._name, self._origin, self._recording = peer, service, name, origin, recording
        self._reader = Reader(peer.stream)
        self._is_scan = False  # a header has come; queries and health checks have none
        self._reports: ReportFiles | None = None
        self._page: LaterPage | None = None
        self._logged = ScanWarnings()
        self._images = self._uncorrected = self._notes = self._warnings = 0
        self._unsent: deque[str] = deque()  # warnings come from any thread, but only one may send

    def run(self, opening: Sequence[Text] = ()) -> bool:
        """`opening` is what has been read already. Returns whether the other side has closed its stream."""
        started, failure = time.monotonic(), ""
        with forwarded(self._note), self._logged:
            try:
                if scan := self._open(opening):
                    self._reconstruct(scan)
            except Exception as error:
                if self._is_scan or not isinstance(error, UnclosedError):
                    failure = describe(error)
                    self._fail(failure)
                    self._logged.all += [failure] * isinstance(error, CutError)
            if self._recording and not self._is_scan:
                self._recording.discard()
            self._check_recording()
            self._write(self._reports, failure)
            if self._is_scan or failure:
                announce(self._summary(failure, time.monotonic() - started))
            page = threading.Thread(target=self._write, args=(self._page, failure), name="page")
            page.start()
            page.join(0 if self._service.gadget else PAGE_SECONDS)  # later gadgets may hold images until the close
            with suppress(InputError):
                self._send_warnings()
                self._peer.send(CLOSE)
            if self._page:
                self._peer.end_sending()
            page.join()
        return self._reader.closed

    def _open(self, opening: Sequence[Text]) -> Scan | None:
        service, trajectory = self._service, self._service.files.trajectory
        return open_scan(
            placed(self._items(opening), trajectory, cautious=service.worker),
            server=service.settings,
            command=None if trajectory is None else UNIT,
            in_chain=service.gadget,
            files_are_read=service.launched,
        )

    def _items(self, opening: Sequence[Text]) -> Iterator[Item]:
        self._peer.spool.timeout = min(OPENING_SECONDS, self._service.timeout)
        for item in chain(opening, self._reader):
            if isinstance(item, Text):
                if item.id == Id.QUERY:
                    answer = ANSWERS.get(item.body, b"Unknown query")
                    self._peer.send(Text(Id.RESPONSE, answer, item.correlation).encode())
                elif item.id == Id.HEADER:
                    self._is_scan, self._peer.spool.timeout = True, self._service.timeout
            yield item

    def _reconstruct(self, scan: Scan) -> None:
        folder, girf, messages = self._service.report, self._service.files.girf, scan.messages
        self._reports = reports = ReportFiles([folder / f"{self._name}.json"] if folder else [], scan.settings)
        if folder:
            self._page = LaterPage(folder / f"{self._name}.html", scan, girf)
            messages = self._page.keeping(messages)
        pace = Pace()
        for output in reconstruct_scan(
            scan.header, scan.settings, messages, girf=girf, door_warnings=self._logged.of_door
        ):
            for message in output.images if isinstance(output, Reconstruction) else [output]:
                self._peer.send(encode(message))
                self._images += isinstance(message, Image)
            if isinstance(output, Reconstruction):
                self._uncorrected += output.failed
                head = output.image.head
                pace.add(int(head["repetition"]), int(head["acquisition_time_stamp"]), time.monotonic())
                reports.add(output)
                if self._page:
                    self._page.add(output)
            self._check_recording()
            self._send_warnings()

    def _fail(self, cause: str) -> None:
        """A scan that is being saved is taken in to its end, so that it can be replayed once the cause is cured."""
        if self._service.gadget:  # Gadgetron stops sending at the error, and a client only at the close
            self._save_the_rest()
        with suppress(InputError):
            self._send_warnings()
            self._peer.send(error_message(cause, self._service.gadget))
        self._save_the_rest()

    def _save_the_rest(self) -> None:
        if self._recording and not self._recording.trouble and self._is_scan:
            with suppress(InputError):
                deque(self._reader, maxlen=0)

    def _write(self, report: ReportFiles | LaterPage | None, failure: str) -> None:
        try:
            if report:
                report.write(failure, self._logged.all)
        except Exception as error:
            log.warning("%s", describe(error))

    def _note(self, level: int, line: str) -> None:
        self._notes += 1
        self._warnings += level >= logging.WARNING
        if self._notes <= MOST_NOTES:
            announce(f"scan {self._name}: {labelled(level, line)}", to_stderr=True)
            if level >= logging.WARNING and not self._service.gadget:  # Gadgetron takes any text for an error
                self._unsent.append(line)

    def _check_recording(self) -> None:
        if self._recording and self._recording.trouble and self._is_scan:
            log.warning("saving the raw stream has stopped (%s); the scan goes on", self._recording.trouble)
            self._recording = None

    def _send_warnings(self) -> None:
        while self._unsent:
            self._peer.send(log_message("WARNING", self._unsent.popleft()))

    def _summary(self, failure: str, seconds: float) -> str:
        counts = (
            f"readouts={self._reader.readouts} images={self._images} uncorrected={self._uncorrected} "
            f"warnings={self._warnings} seconds={seconds:.2f}"
        )
        outcome = f"failed: {failure}" if failure else "ok"
        return f"scan {self._name} from {self._origin} {counts} {outcome}"
