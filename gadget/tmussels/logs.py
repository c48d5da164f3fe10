"""Formats log lines and errors as the one line that a user sees, and routes the package's log."""

import logging
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from tmussels.exceptions import InputError

MAX_LINE_LENGTH = 1000  # characters, after which a line is cut
MAX_WARNINGS = 1000  # different warnings that are kept of one scan


def one_line(text: str) -> str:
    """Escape and shorten text from a scan or a user, so that the text cannot start a line or steer a terminal."""
    line = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text[:MAX_LINE_LENGTH])
    return line if len(text) <= MAX_LINE_LENGTH else f"{line}..."


def describe(error: BaseException) -> str:
    """Describe an error in one line. An unexpected error also names the source line that raised it."""
    if isinstance(error, InputError):
        return one_line(str(error))
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, OSError) and error.strerror:
        return one_line(f"{error.filename}: {error.strerror}" if error.filename else error.strerror)
    last = traceback.extract_tb(error.__traceback__)[-1:]
    place = "".join(f" at {Path(frame.filename).name}:{frame.lineno}" for frame in last)
    cause = one_line(f"unexpected {type(error).__name__}{place}: {error}")
    return f"{cause}; this is a bug, and TMUSSELS_TRACEBACK=1 tmussels recon on the same scan shows where"


def announce(text: str, to_stderr: bool = False) -> None:
    """Write one dated line of a server's log, in one write so that scans do not mix. A lost log stops no scan."""
    stream = sys.stderr if to_stderr else sys.stdout
    timestamp = datetime.now().astimezone().isoformat(timespec="seconds")
    try:
        stream.write(f"{timestamp} {one_line(text)}\n")
        stream.flush()
    except (OSError, ValueError, AttributeError):  # full, closed, or never open
        return


class _Forwarder(logging.Handler):
    def __init__(self, receive: Callable[[int, str], None]) -> None:
        super().__init__(logging.INFO)
        self._receive = receive

    def emit(self, record: logging.LogRecord) -> None:
        self._receive(record.levelno, one_line(record.getMessage()))


class ScanWarnings(logging.Handler):
    """Keeps each warning once, within a `with` block. Use it inside `forwarded`, in a process that runs one scan."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.all: list[str] = []
        self.of_caller: list[str] = []  # the warnings from reading and writing, which the reconstruction does not know

    def __enter__(self) -> "ScanWarnings":
        logging.getLogger("tmussels").addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("tmussels").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if text not in self.all and len(self.all) < MAX_WARNINGS:
            self.all.append(text)
            if not record.name.startswith(("tmussels.stream", "tmussels.engine")):
                self.of_caller.append(text)


@contextmanager
def forwarded(receive: Callable[[int, str], None]) -> Iterator[None]:
    """Hand the package's notes and all warnings to `receive(level, line)`, and to nothing else."""
    logger = logging.getLogger("tmussels")
    old_level = logger.level
    old_propagate = logger.propagate
    old_handlers = logger.handlers
    logger.handlers = [_Forwarder(receive)]
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
            yield
    finally:
        logger.handlers = old_handlers
        logger.setLevel(old_level)
        logger.propagate = old_propagate


def labelled(level: int, line: str) -> str:
    label = "warning" if level >= logging.WARNING else "note"
    return f"{label}: {line}"
