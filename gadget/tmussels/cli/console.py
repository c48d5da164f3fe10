"""What the commands share at a terminal: notes, progress, and the closing line of a complete or a broken scan."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, Generic, TextIO, TypeVar

from tmussels.exceptions import InputError
from tmussels.interrupts import interrupted_by_signals
from tmussels.logs import describe, forwarded, labelled, one_line

if TYPE_CHECKING:
    from tmussels.io.files.outputs import Sink
    from tmussels.mrd.messages import Message

T = TypeVar("T")

# What the user is told during each stage that the engine times.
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
    """Prints a command's notes, progress and results.

    Notes are held back until the first image, so that an input that gives no image gets just one line: the error.
    Results go to standard error if standard output carries an MRD stream (`stdout_is_taken`).
    """

    def __init__(self, stdout_is_taken: bool) -> None:
        self.has_bar = sys.stderr is not None and sys.stderr.isatty()
        self._result_stream = sys.stderr if stdout_is_taken else sys.stdout
        self._held_notes: list[str] | None = []  # None once the notes are released
        self._bar: Any = None
        self._logged_stages: set[str] = set()  # since the last readout
        self._lock = threading.RLock()
        self._started = time.monotonic()

    def note(self, level: int, line: str) -> None:
        with self._lock:
            if self._held_notes is None:
                self._print(labelled(level, line), sys.stderr)
            else:
                self._held_notes.append(labelled(level, line))

    def release_notes(self) -> None:
        """Print the notes that were held back, and from now on print each note at once."""
        with self._lock:
            notes = self._held_notes or []
            self._held_notes = None
            for line in notes:
                self._print(line, sys.stderr)

    def result(self, line: str) -> None:
        self._print(one_line(line), self._result_stream)

    def progress(self, readouts: Iterable[T], total: int | None, lengthy: bool) -> Iterator[T]:
        """Yield the readouts, and show progress: as a bar at a terminal, or as log lines if the scan is `lengthy`."""
        if self.has_bar:
            from tqdm import tqdm

            self._bar = tqdm(total=total, unit=" readouts", leave=False, dynamic_ncols=True, miniters=1)
        for count, readout in enumerate(readouts, 1):
            self._logged_stages.clear()
            if self._bar is not None:
                self._bar.set_postfix_str("", refresh=False)
                self._bar.update()
            elif lengthy and count % LOGGED_READOUTS == 0:
                of_total = f" of {total:,}" if total and total >= count else ""
                self._log_progress(f"{count:,}{of_total} readouts taken in")
            yield readout

    def stage(self, name: str) -> None:
        """Show that a stage of the reconstruction has begun. Any thread may call this method."""
        description = STAGES.get(name, name)
        with self._lock:
            if self._bar is not None:
                self._bar.set_postfix_str(description)
            elif name not in self._logged_stages:  # each slice of a stack goes through the same stages
                self._logged_stages.add(name)
                self._log_progress(description)

    def end_progress(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def _log_progress(self, text: str) -> None:
        seconds = time.monotonic() - self._started
        self._print(f"after {seconds:.0f} s: {text}", sys.stderr)

    def _print(self, line: str, stream: TextIO) -> None:
        with suppress(OSError):  # a reader that has closed the stream must not cost the images
            if self._bar is None:
                print(line, file=stream, flush=True)
            else:
                self._bar.write(line, stream)


@contextmanager
def open_console(stdout_is_taken: bool) -> Iterator[Console]:
    """Yield a console that receives the log. Every stop signal acts as Ctrl-C, so no draft is left behind."""
    console = Console(stdout_is_taken)
    try:
        with interrupted_by_signals(), forwarded(console.note):
            yield console
    finally:
        console.end_progress()


class UntilFailure(Generic[T]):
    """Iterates until the source fails, so that the images of a broken scan can still be written.

    A failure before the first item is raised at once. A later failure is kept in `error`.
    """

    def __init__(self, source: Iterable[T] = ()) -> None:
        self._source = source
        self._has_yielded = False
        self.error: Exception | None = None

    def of(self, source: Iterable[T]) -> Iterator[T]:
        """Iterate over a source that was not yet known when this object was made."""
        self._source = source
        return iter(self)

    @property
    def failure(self) -> str:
        """The error as one line, or "" if there was no error."""
        return "" if self.error is None else describe(self.error)

    def __iter__(self) -> Iterator[T]:
        try:
            for item in self._source:
                self._has_yielded = True
                yield item
        except Exception as error:
            if not self._has_yielded:
                raise
            self.error = error


class CountingSink:
    """Passes messages on to a sink, and counts the images and readouts for the command's closing line."""

    def __init__(self, sink: "Sink") -> None:
        self._sink = sink
        self._n_images = 0
        self._n_readouts = 0

    def add(self, message: "Message") -> None:
        from tmussels.mrd.messages import Image, Readout  # loads NumPy, which --help must not wait for

        self._sink.add(message)
        if isinstance(message, Image):
            self._n_images += 1
        elif isinstance(message, Readout):
            self._n_readouts += 1

    def conclude(self, source: UntilFailure[Any], console: Console, output: str | None) -> None:
        """Say what was written to `output`. If the source failed, raise InputError with that text and the cause."""
        console.end_progress()
        written = self._describe(output)
        if not source.failure:
            console.result(written)
        elif self._n_readouts:
            raise InputError(f"{source.failure}; {written}")
        else:
            raise InputError(f"{source.failure}; {written}, from the part before that") from source.error

    def _describe(self, output: str | None) -> str:
        target = "standard output" if output == "-" else output
        if self._n_readouts:
            readouts = f"{self._n_readouts} readouts"
            return f"wrote {readouts} to {target}" if output else f"took in {readouts}"
        images = "1 image" if self._n_images == 1 else f"{self._n_images} images"
        return f"made {images}" if output is None else f"wrote {images} to {target}"
