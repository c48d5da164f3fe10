"""Log lines, and errors as the one line that a user sees."""

import logging
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from tmussels.exceptions import InputError

LONGEST_LINE = 1000
MOST_WARNINGS = 1000  # kept of one scan


def one_line(text: str) -> str:
    """Text from a scan or a user can neither start a line of its own nor steer a terminal."""
    line = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text[:LONGEST_LINE])
    return line if len(text) <= LONGEST_LINE else f"{line}..."


def describe(error: BaseException) -> str:
    if isinstance(error, InputError):
        return one_line(str(error))
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, OSError) and error.strerror:
        return one_line(f"{error.filename}: {error.strerror}" if error.filename else error.strerror)
    last = traceback.extract_tb(error.__traceback__)[-1:]
    place = "".join(f" at {Path(frame.filename).name}:{frame.lineno}" for frame in last)
    return one_line(f"unexpected {type(error).__name__}{place}: {error}")


def announce(text: str, to_stderr: bool = False) -> None:
    """One dated line of a server's log, in one write so that scans do not mix. A lost log stops no scan."""
    stream = sys.stderr if to_stderr else sys.stdout
    try:
        stream.write(f"{datetime.now().astimezone().isoformat(timespec='seconds')} {one_line(text)}\n")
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
    """Within `with`, keeps each warning once. It needs `forwarded` around it, and a process with one scan."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.all: list[str] = []
        self.of_door: list[str] = []  # those that the reconstruction does not know of

    def __enter__(self) -> "ScanWarnings":
        logging.getLogger("tmussels").addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("tmussels").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) not in self.all and len(self.all) < MOST_WARNINGS:
            self.all.append(text)
            if not record.name.startswith(("tmussels.stream", "tmussels.engine")):
                self.of_door.append(text)


@contextmanager
def forwarded(receive: Callable[[int, str], None]) -> Iterator[None]:
    """Hand the package's notes and all warnings to `receive(level, line)`, and to nothing else."""
    logger, handler = logging.getLogger("tmussels"), _Forwarder(receive)
    level, propagate, others = logger.level, logger.propagate, logger.handlers
    logger.handlers = [handler]
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
            yield
    finally:
        logger.handlers = others
        logger.setLevel(level)
        logger.propagate = propagate


def labelled(level: int, line: str) -> str:
    return f"{'warning' if level >= logging.WARNING else 'note'}: {line}"
