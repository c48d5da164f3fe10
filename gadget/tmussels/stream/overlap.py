"""Writes a scan's outputs on a second thread, so that the first can read on while images are being made.

The caller's own thread reads. A read may block for ever, and only that thread can be interrupted by the user.
"""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

from tmussels.cores import allowed_cores
from tmussels.mrd.messages import Message
from tmussels.stream.images.reconstruction import Output
from tmussels.stream.schedule import Cancelled, Schedule

Item_co = TypeVar("Item_co", covariant=True)

FRAMES_PER_CORE = 3  # that are read ahead, if the memory allows
# Reading holds the GIL, which a thread in NumPy needs for a moment after every call. Python's own 5 ms would idle it.
_SWITCH_SECONDS = 1e-4
_INTERRUPTED_SECONDS = 5.0  # that an interrupted scan waits for its writer, which a full pipe may hold for ever


@dataclass(frozen=True)
class Batch(Generic[Item_co]):
    """Outputs that are on their way. Iterating over them waits for each."""

    outputs: Iterable[Item_co]
    n_bytes: float = 0  # that are held until the outputs are written. If infinite, nothing is read until then.
    n_frames: int = 0


class Overlap:
    """Hands batches from the reading thread to `write`, in their order."""

    def __init__(self, write: Callable[[Iterator[Output]], None], schedule: Schedule) -> None:
        self._write = write
        self._schedule = schedule
        self._changed = threading.Condition()
        self._batches: deque[Batch[Output]] = deque()  # the first is being written
        self._n_bytes = 0.0
        self._n_frames = 0
        self._has_all = False
        self._reading_error: Exception | None = None
        self._writing_error: BaseException | None = None

    def while_wanted(self, messages: Iterable[Message]) -> Iterator[Message]:
        """Yield the messages until the writer stops."""
        for message in messages:
            if self._schedule.is_cancelled:
                raise Cancelled
            yield message

    def run(self, batches: Iterable[Batch[Output]]) -> None:
        """Return once `write` has, or raise what it raised. An error in `batches` reaches `write` in its place."""
        sys.setswitchinterval(_SWITCH_SECONDS)
        writer = threading.Thread(target=self._run_writer, name="write", daemon=True)
        writer.start()
        try:
            self._read(batches)
            writer.join()
        except BaseException:
            self._stop()
            writer.join(_INTERRUPTED_SECONDS)
            raise
        if self._writing_error:
            raise self._writing_error

    def _read(self, batches: Iterable[Batch[Output]]) -> None:
        try:
            for batch in batches:
                self._put(batch)
        except Cancelled:
            pass  # the writer has stopped, or is about to, and knows why
        except Exception as error:
            self._reading_error = error
        with self._changed:
            self._has_all = True
            self._changed.notify_all()

    def _put(self, batch: Batch[Output]) -> None:
        with self._changed:
            self._batches.append(batch)
            self._n_bytes += batch.n_bytes
            self._n_frames += batch.n_frames
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._schedule.is_cancelled or self._has_room())
        if self._schedule.is_cancelled:
            raise Cancelled

    def _has_room(self) -> bool:
        return self._n_bytes <= self._schedule.most_bytes and self._n_frames < FRAMES_PER_CORE * allowed_cores()

    def _run_writer(self) -> None:
        try:
            self._write(self._outputs())
        except BaseException as error:
            self._writing_error = error
        self._stop()

    def _outputs(self) -> Iterator[Output]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._batches or self._has_all or self._schedule.is_cancelled)
            self._schedule.raise_if_cancelled()
            if not self._batches:
                break
            yield from self._batches[0].outputs
            with self._changed:
                written = self._batches.popleft()
                self._n_frames -= written.n_frames
                self._n_bytes = self._n_bytes - written.n_bytes if self._batches else 0
                self._changed.notify_all()
        if self._reading_error:
            raise self._reading_error

    def _stop(self) -> None:
        self._schedule.cancel()
        with self._changed:
            self._changed.notify_all()
