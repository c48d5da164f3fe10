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
from tmussels.mrd.wire import Item, Reader, TruncatedStreamError, encode, header_message
from tmussels.server.peer import Peer
from tmussels.server.probe import connect

log = logging.getLogger(__name__)

# Seconds to wait for a server to accept the connection.
_CONNECT_SECONDS = 10.0
# The counters by which an image is matched with the last readout of its frame.
_FRAME_COUNTERS = ("slice", "contrast", "phase", "repetition", "set")
_FRAME_END_FLAGS = Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION
# The level at which a server's text is logged, by the text's label. Gadgetron's errors begin with a place and not with
# a label, so any text that has none of these labels is an error.
_LOG_LEVELS = {"DEBUG": logging.INFO, "INFO": logging.INFO, "WARNING": logging.WARNING, "WARN": logging.WARNING}
# The start of a server's text: an optional label, which is captured, and an optional "tmussels: ".
_TEXT_PREFIX = re.compile(rf"^(?:({'|'.join(_LOG_LEVELS)}|ERROR)\b[ :]*)?(?:tmussels: )?", re.IGNORECASE)


def play(
    host: str,
    port: int,
    xml: str,
    messages: Iterable[Item],
    config: str | Text = DEFAULT_CONFIG,
    settings: Mapping[str, object] | None = None,
    tr_ms: float = 0.0,
) -> Iterator[Image]:
    """Do as `exchange` does, but raise InputError if the server sends anything other than images."""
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
    """Send a scan, and yield each image as it arrives. A server with `output=readouts` gives readouts and waveforms.

    `config` names a chain on the server, or is the message that holds a chain. One readout leaves every `tr_ms`.
    `timed` is told each image and the seconds since its frame's last readout left, where flags mark that readout.
    Raises InputError, after the results that did come, if the server reports an error or sends no result.
    """
    if isinstance(config, str):
        config = Text(Id.CONFIG_NAME, config.encode())
    if settings:
        xml = with_settings(xml, settings)
    opening = config.encode() + header_message(xml).encode()
    peer = Peer(connect(host, port, _CONNECT_SECONDS), timeout)
    sender = _Sender(peer, opening, messages, tr_ms / 1000)
    sender.start()

    errors: list[str] = []
    n_results = 0
    try:
        for item in _without_stray_waveforms(_replies(peer, sender, errors)):
            if isinstance(item, Text):
                _handle_text(item, errors)
                continue
            n_results += 1
            if timed and isinstance(item, Image):
                timed(item, sender.seconds_since_end_of(item))
            yield item
    finally:
        sender.stop_requested.set()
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


def _replies(peer: Peer, sender: "_Sender", errors: list[str]) -> Iterator[Item]:
    """Yield all that the server sends. If the reply breaks off, add the cause to `errors`."""
    n_images = 0
    try:
        for item in Reader(peer.stream):
            if isinstance(item, Image):
                n_images += 1
            yield item
    except InputError as error:
        cause = "see its log" if isinstance(error, TruncatedStreamError) else error
        errors.append(
            f"the server's reply broke off with {sender.n_readouts} readouts sent and {n_images} images back; {cause}"
        )


def _without_stray_waveforms(replies: Iterable[Item]) -> Iterator[Item]:
    """Drop the waveforms that Gadgetron returns beside images, and keep those that come with readouts.

    The first image or readout shows which case applies, so earlier waveforms wait until then.
    """
    early_waveforms: list[Waveform] = []
    returns_readouts: bool | None = None
    for item in replies:
        if returns_readouts is None and isinstance(item, Image | Readout):
            returns_readouts = isinstance(item, Readout)
            if returns_readouts:
                yield from early_waveforms
        if returns_readouts or not isinstance(item, Waveform):
            yield item
        elif returns_readouts is None:
            early_waveforms.append(item)


def _handle_text(message: Text, errors: list[str]) -> None:
    """Log a server's note or warning, or add its error to `errors`."""
    if message.id not in (Id.TEXT, Id.ERROR):
        return
    one_line = " ".join(decode(message.body).split())
    _, label, text = _TEXT_PREFIX.split(one_line, maxsplit=1)
    level = _LOG_LEVELS.get((label or "").upper())
    if message.id == Id.TEXT and level:
        log.log(level, "%s", text)
    else:
        errors.append(f"the server reports: {text}")


class _Sender(threading.Thread):
    """The thread that sends a scan: the `opening` bytes, and then one readout every `tr_seconds`."""

    def __init__(self, peer: Peer, opening: bytes, messages: Iterable[Item], tr_seconds: float) -> None:
        super().__init__(name="send", daemon=True)
        self._peer = peer
        self._opening = opening
        self._messages = messages
        self._tr_seconds = tr_seconds
        self._frame_end_times: dict[tuple[int, ...], float] = {}  # by the frame's counters
        self.stop_requested = threading.Event()
        self.n_readouts = 0  # that have left
        self.finished = False  # every readout has left
        self.failure: Exception | None = None  # raised by the source of the messages

    def run(self) -> None:
        try:
            for message in self._paced_messages():
                self._peer.send(message)
            self._peer.send(CLOSE)
        except InputError:  # the receiving thread learns the cause
            return

    def seconds_since_end_of(self, image: Image) -> float | None:
        """Return the seconds since the last readout of the image's frame left, or None if no flag marked it."""
        sent_at = self._frame_end_times.get(_frame_counters(image.head))
        return None if sent_at is None else time.monotonic() - sent_at

    def _paced_messages(self) -> Iterator[bytes]:
        """Yield each encoded message when it is due."""
        yield self._opening
        start = None
        try:
            for message in self._messages:
                if not isinstance(message, Readout):
                    yield encode(message)
                    continue
                if start is None:
                    start = time.monotonic()
                due = start + self.n_readouts * self._tr_seconds
                if self.stop_requested.wait(max(due - time.monotonic(), 0)):
                    return
                if int(message.head["flags"]) & _FRAME_END_FLAGS:
                    self._frame_end_times[_frame_counters(message.head["idx"])] = time.monotonic()
                yield encode(message)
                self.n_readouts += 1
            self.finished = True
        except Exception as error:  # a cut file still gets the images of what was sent
            self.failure = error


def _frame_counters(record: np.void) -> tuple[int, ...]:
    return tuple(int(record[name]) for name in _FRAME_COUNTERS)
