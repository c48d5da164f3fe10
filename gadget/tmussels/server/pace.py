"""Whether a series falls behind the scanner."""

import logging

log = logging.getLogger(__name__)

TICK = 2.5e-3  # seconds, of Siemens' time stamps. With a shorter tick a lag shows later, and never falsely
SETTLING = 10  # repetitions in which a series is still learning
BEHIND = 5.0  # seconds


class Pace:
    """Says once that the images come ever later. Time stamps that stand still show nothing."""

    def __init__(self) -> None:
        self._repetitions, self._last = 0, -1
        self._start: tuple[float, int] | None = None
        self._said = False

    def add(self, repetition: int, stamp: int, now: float) -> None:
        """An image with that time stamp has left at `now` seconds."""
        if repetition == self._last or self._said:
            return
        self._repetitions, self._last = self._repetitions + 1, repetition
        if self._repetitions < SETTLING:
            return
        began, first = self._start = self._start or (now, stamp)
        taken, acquired = now - began, (stamp - first) * TICK
        if acquired > 0 and taken - acquired > BEHIND:
            self._said = True
            log.info(
                "the series takes %.1f times its acquisition, so its images come ever later; none is lost. "
                "More cores, more spokes to a frame, a smaller matrix or learn=first would help",
                taken / acquired,
            )
