"""The points at which a frame must heed other frames that are reconstructed at the same time.

Between these points a frame runs freely. stream/schedule.py says what each point waits for.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tmussels.engine.checkpoint import Checkpoint


class Turn:
    """A frame's place among the frames of its scan. This base class is for a frame that has the engine to itself."""

    def may_be_undone(self, checkpoint: Callable[[], Checkpoint]) -> None:
        """The frame is about to change its series. `checkpoint` gives the state to go back to."""

    def before_tracking(self) -> None:
        """The frame is about to be tracked, which changes nothing but its own series."""

    def before_fit(self) -> None:
        """The frame is about to be calibrated on, which changes what the series of its slice share."""

    def catch_up(self) -> None:
        """Bring the scan's GIRF up to date with all earlier frames. What the frame adds later stays with its slice."""

    def add_to_scan_girf(self, add: Callable[[], None], checkpoint: Callable[[], Checkpoint]) -> None:
        """Call `add` on a GIRF that is up to date, and pass the result on. `add` may be undone and called again."""
        add()

    def hand_over(self, is_final: bool) -> None:
        """The frame needs its series no more until its image is made. Unless `is_final`, it may then prove stale."""

    def wait_for_earlier(self) -> None:
        """Return once the slice's earlier frames have their images."""

    def take_back(self) -> None:
        """Return once the slice is as this frame handed it over, and is this frame's alone."""


_ALONE = Turn()
_current: ContextVar[Turn] = ContextVar("turn", default=_ALONE)


def current_turn() -> Turn:
    """The turn of the frame that this thread works on."""
    return _current.get()


@contextmanager
def taking(turn: Turn) -> Iterator[None]:
    token = _current.set(turn)
    try:
        yield
    finally:
        _current.reset(token)
