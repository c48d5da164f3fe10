"""What the file commands share at a terminal: notes, progress, and keeping the images of a broken scan."""

import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Generic, TextIO, TypeVar

from tmussels.exceptions import InputError
from tmussels.logs import describe, forwarded, labelled, one_line

T = TypeVar("T")

STAGES = {
    "coils": "compressing the coils",
    "align": "aligning the spokes",
    "response": "fitting the gradients' response",
    "track": "following the errors",
    "fields": "looking for off-resonance",
    "maps": "estimating the coil maps",
    "sense": "solving for the image",
}
LOGGED_READOUTS = 10_000  # between lines of progress in a log


class Console:
    """Notes are held until the first image, so that input that gives none gets just one line: the error."""

    def __init__(self, stdout_is_taken: bool) -> None:
        self._results = sys.stderr if stdout_is_taken else sys.stdout
        self._held: list[str] | None = []
        self.has_bar = sys.stderr is not None and sys.stderr.isatty()
        self._bar: Any = None
        self._stages: set[str] = set()  # told since the last readout
        self._lock, self._started = threading.Lock(), time.monotonic()

    def note(self, level: int, line: str) -> None:
        if self._held is None:
            self._print(labelled(level, line), sys.stderr)
        else:
            self._held.append(labelled(level, line))

    def release_notes(self) -> None:
        held, self._held = self._held or [], None
        for line in held:
            self._print(line, sys.stderr)

    def result(self, line: str) -> None:
        self._print(one_line(line), self._results)

    def progress(self, readouts: Iterable[T], total: int | None, lengthy: bool) -> Iterator[T]:
        """The same readouts. Taking them moves a bar at a terminal or, in a `lengthy` scan, writes lines to a log."""
        if self.has_bar:
            from tqdm import tqdm

            self._bar = tqdm(total=total, unit=" readouts", leave=False, dynamic_ncols=True, miniters=1)
        for count, readout in enumerate(readouts, 1):
            self._stages.clear()
            if self._bar is not None:
                self._bar.set_postfix_str("", refresh=False)
                self._bar.update()
            elif lengthy and count % LOGGED_READOUTS == 0:
                self._tell(f"{count:,}{f' of {total:,}' if total and total >= count else ''} readouts taken in")
            yield readout

    def stage(self, name: str) -> None:
        """Show that a stage of the reconstruction has begun. Any thread may call it."""
        with self._lock:
            if self._bar is not None:
                self._bar.set_postfix_str(STAGES.get(name, name))
            elif name not in self._stages:  # each slice of a stack goes through the same ones
                self._stages.add(name)
                self._tell(STAGES.get(name, name))

    def _tell(self, progress: str) -> None:
        self._print(f"after {time.monotonic() - self._started:.0f} s: {progress}", sys.stderr)

    def end_progress(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def _print(self, line: str, stream: TextIO) -> None:
        with suppress(OSError):  # whoever read these lines has left, which must not cost the images
            if self._bar is None:
                print(line, file=stream, flush=True)
            else:
                self._bar.write(line, stream)


@contextmanager
def open_console(stdout_is_taken: bool) -> Iterator[Console]:
    """Within it SIGTERM acts as Ctrl-C does, so that no draft of an output is left behind."""
    console = Console(stdout_is_taken)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with forwarded(console.note):
            yield console
    finally:
        console.end_progress()
        signal.signal(signal.SIGTERM, previous)


class Salvage(Generic[T]):
    """Iterates until its source fails. If something came before that, the failure waits in `failure`."""

    def __init__(self, source: Iterable[T]) -> None:
        self._source = source
        self._count = 0
        self._error: Exception | None = None

    @property
    def failure(self) -> str:
        return "" if self._error is None else describe(self._error)

    def __iter__(self) -> Iterator[T]:
        try:
            for item in self._source:
                self._count += 1
                yield item
        except Exception as error:
            if not self._count:
                raise
            self._error = error

    def conclude(self, console: Console, n_images: int, output: str | None) -> None:
        """Say what was written, and raise the failure if there was one."""
        console.end_progress()
        images, where = f"{n_images} image{'s' * (n_images != 1)}", "standard output" if output == "-" else output
        written = f"made {images}" if output is None else f"wrote {images} to {where}"
        if self.failure:
            raise InputError(f"{self.failure}; {written}, from the part before that") from self._error
        console.result(written)
