"""What a scan has to tell its operator, said once however many frames it concerns."""

import logging
from collections.abc import Sequence

log = logging.getLogger(__name__)

_MOST_LINES = 200  # of each level
_MOST_STANDING = 20


class OperatorLog:
    def __init__(self, door_warnings: Sequence[str] = ()) -> None:
        self._said: dict[int, set[str]] = {}
        self._door_warnings = door_warnings  # logged already; the door may add to them
        self._standing: dict[str, None] = {}

    @property
    def standing(self) -> list[str]:
        """The warnings about the whole scan so far, which every image carries."""
        return [*self._door_warnings[:_MOST_STANDING], *self._standing]

    def tell(self, text: str, level: int = logging.INFO) -> None:
        said = self._said.setdefault(level, set())
        if text not in said and len(said) < _MOST_LINES:
            said.add(text)
            log.log(level, "%s", text)

    def warn(self, text: str) -> None:
        """Of the whole scan."""
        if len(self._standing) < _MOST_STANDING:
            self._standing[text] = None
        self.warn_of_frame(text)

    def warn_of_frame(self, text: str) -> None:
        """Of one frame, so that no later image is marked by it."""
        self.tell(text, logging.WARNING)
