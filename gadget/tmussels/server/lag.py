"""Notice when the reconstruction of a series falls behind the scanner."""

import logging

log = logging.getLogger(__name__)

# Seconds in one tick of Siemens' time stamps. With a shorter tick a lag shows later, and never falsely.
_TICK_SECONDS = 2.5e-3
# The repetition at which the clock starts. Before it a series is still calibrating, and is slower than it will be.
_FIRST_TIMED_REPETITION = 10
# Seconds by which the images must have fallen behind before the operator is told.
_MAX_LAG_SECONDS = 5.0


class LagMonitor:
    """Logs once that the images come ever later. Time stamps that stand still show nothing."""

    def __init__(self) -> None:
        self._n_repetitions = 0
        self._last_repetition = -1
        self._start: tuple[float, int] | None = None  # the time and time stamp of the first timed image
        self._has_logged = False

    def add(self, repetition: int, time_stamp: int, now: float) -> None:
        """Note that an image, acquired at `time_stamp` ticks, has left at `now` seconds."""
        if repetition == self._last_repetition or self._has_logged:
            return
        self._n_repetitions += 1
        self._last_repetition = repetition
        if self._n_repetitions < _FIRST_TIMED_REPETITION:
            return
        if self._start is None:
            self._start = (now, time_stamp)
        start_time, start_stamp = self._start
        reconstruction_seconds = now - start_time
        acquisition_seconds = (time_stamp - start_stamp) * _TICK_SECONDS
        if acquisition_seconds > 0 and reconstruction_seconds - acquisition_seconds > _MAX_LAG_SECONDS:
            self._has_logged = True
            log.info(
                "the series takes %.1f times its acquisition, so its images come ever later; none is lost. "
                "More cores, more spokes to a frame, a smaller matrix or learn=first would help",
                reconstruction_seconds / acquisition_seconds,
            )
