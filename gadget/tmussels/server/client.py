"""Play a scan to an MRD server or to Gadgetron, at a scanner's pace, and receive its images."""

import logging
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.configuration import with_settings
from tmussels.limits import SILENT_SECONDS
from tmussels.mrd.markup import decode
from tmussels.mrd.messages import Flag, Image, Message, Readout, Waveform
from tmussels.mrd.protocol import CLOSE, DEFAULT_CONFIG, Id, Text
from tmussels.mrd.wire import CutError, Item, Reader, encode, header_message
from tmussels.server.peer import Peer
from tmussels.server.probe import connect

log = logging.getLogger(__name__)

CONNECT_SECONDS = 10.0
COUNTERS = ("slice", "contrast", "phase", "repetition", "set")
FRAME_ENDS = Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION
# Gadgetron's errors begin with a place, not a level, so any text that has no milder level is an error.
LEVELS = {"DEBUG": logging.INFO, "INFO": logging.INFO, "WARNING": logging.WARNING, "WARN": logging.WARNING}
LABELS = re.compile(rf"^(?:({'|'.join(LEVELS)}|ERROR)\b[ :]*)?(?:tmussels: )?", re.IGNORECASE)


def play(
    host: str,
    port: int,
    xml: str,
    messages: Iterable[Item],
    config: str | Text = DEFAULT_CONFIG,
    settings: Mapping[str, object] | None = None,
    tr_ms: float = 0.0,
) -> Iterator[Image]:
    """`exchange`, for a caller that needs images."""
    for message in exchange(host, port, xml, messages, config, settings, tr_ms):
        if not isinstance(message, Image):
            raise InputError("the server sends readouts, and images are needed here; leave out output=readouts")
        yield message


def exchange(
    host: str,
    port: int,
    xml: str,
    messages: Iterable[Item],
    config: str | Text = DEFAULT_CONFIG,
    settings: Mapping[str, object] | None = None,
    tr_ms: float = 0.0,
    timed: Callable[[Image, float | None], None] | None = None,
    timeout: float = SILENT_SECONDS,
) -> Iterator[Message]:
    """Yield each image as it arrives or, from a server that sends readouts, those and their waveforms.

    `config` names a chain on the server, or is the message that holds one.
    `timed` is told each image and the seconds since its frame's last readout left, where flags mark that readout.
    Raises InputError, after the images that did come, if the server reports an error or sends neither.
    """
    config = Text(Id.CONFIG_NAME, config.encode()) if isinstance(config, str) else config
    header = header_message(with_settings(xml, settings) if settings else xml)
    peer = Peer(connect(host, port, CONNECT_SECONDS), timeout)
    sender = _Sender(peer, config.encode() + header.encode(), messages, tr_ms / 1000)
    sender.start()
    errors: list[str] = []
    n_results = 0
    try:
        for item in _results(_replies(peer, sender, errors)):
            if not isinstance(item, Text):
                n_results += 1
                if timed and isinstance(item, Image):
                    timed(item, sender.seconds_since_end_of(item))
                yield item
            elif item.id in (Id.TEXT, Id.ERROR):
                _, label, text = LABELS.split(" ".join(decode(item.body).split()), maxsplit=1)
                if item.id == Id.TEXT and (level := LEVELS.get((label or "").upper())):
                    log.log(level, "%s", text)
                else:
                    errors.append(f"the server reports: {text}")
    finally:
        sender.stopped.set()
        peer.close()
        sender.join()
    if sender.failure:
        raise sender.failure
    if errors:
        raise InputError(errors[0])
    if not n_results:
        raise InputError("the server sent no image and no message; see its log")
    if not sender.finished:
        raise InputError("the server closed the stream before the end of the scan; see its log")


def _results(replies: Iterable[Item]) -> Iterator[Item]:
    """Without the waveforms that Gadgetron returns beside images."""
    early: list[Waveform] = []
    first: Image | Readout | None = None
    for item in replies:
        if first is None and isinstance(item, Image | Readout):
            first = item
            yield from early if isinstance(first, Readout) else ()
        if not isinstance(item, Waveform) or isinstance(first, Readout):
            yield item
        elif first is None:
            early.append(item)


def _replies(peer: Peer, sender: "_Sender", errors: list[str]) -> Iterator[Item]:
    images = 0
    try:
        for item in Reader(peer.stream):
            images += isinstance(item, Image)
            yield item
    except InputError as error:
        cause = "see its log" if isinstance(error, CutError) else error
        errors.append(
            f"the server's reply broke off with {sender.readouts} readouts sent and {images} images back; {cause}"
        )


class _Sender(threading.Thread):
    def __init__(self, peer: Peer, opening: bytes, messages: Iterable[Item], tr: float) -> None:
        super().__init__(name="send", daemon=True)
        self._peer, self._opening, self._messages, self._tr = peer, opening, messages, tr
        self._frame_ends: dict[tuple[int, ...], float] = {}
        self.stopped = threading.Event()
        self.readouts = 0  # that have left
        self.finished = False  # every readout has left
        self.failure: Exception | None = None  # of the source of the messages

    def run(self) -> None:
        try:
            for message in self._paced():
                self._peer.send(message)
            self._peer.send(CLOSE)
        except InputError:  # the receiving side learns why
            return

    def _paced(self) -> Iterator[bytes]:
        yield self._opening
        start = None
        try:
            for message in self._messages:
                if isinstance(message, Readout):
                    start = start or time.monotonic()
                    if self.stopped.wait(max(start + self.readouts * self._tr - time.monotonic(), 0)):
                        return
                    if int(message.head["flags"]) & FRAME_ENDS:
                        self._frame_ends[_counters(message.head["idx"])] = time.monotonic()
                yield encode(message)
                self.readouts += isinstance(message, Readout)
            self.finished = True
        except Exception as error:  # a cut file still gets the images of what was sent
            self.failure = error

    def seconds_since_end_of(self, image: Image) -> float | None:
        sent = self._frame_ends.get(_counters(image.head))
        return None if sent is None else time.monotonic() - sent


def _counters(record: np.void) -> tuple[int, ...]:
    return tuple(int(record[name]) for name in COUNTERS)
