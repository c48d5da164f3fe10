"""Notes and warnings for a scan's operator. Each is logged once, however many frames it concerns."""

import logging
import re
from collections.abc import Sequence

log = logging.getLogger(__name__)

# Different lines that one scan may log at each level.
_MAX_LINES = 200
# Warnings about the whole scan that an image carries: so many of the caller's, and so many of the stream's.
_MAX_SCAN_WARNINGS = 20


class OperatorLog:
    """The log of one scan. `caller_warnings` have been logged already, and the caller may add to that list."""

    def __init__(self, caller_warnings: Sequence[str] = ()) -> None:
        self._caller_warnings = caller_warnings
        self._scan_warnings: list[str] = []
        self._logged_by_level: dict[int, set[str]] = {}

    @property
    def standing(self) -> list[str]:
        """The warnings about the whole scan so far, which every image carries."""
        return [*self._caller_warnings[:_MAX_SCAN_WARNINGS], *self._scan_warnings]

    def tell(self, text: str, level: int = logging.INFO) -> None:
        """Log a line, unless the same line has been logged before, if only with another percentage."""
        logged = self._logged_by_level.setdefault(level, set())
        wording = re.sub(r"\d+%", "%", text)
        if wording not in logged and len(logged) < _MAX_LINES:
            logged.add(wording)
            log.log(level, "%s", text)

    def warn(self, text: str) -> None:
        """Log a warning about the whole scan. Every later image carries the warning."""
        if text not in self._scan_warnings and len(self._scan_warnings) < _MAX_SCAN_WARNINGS:
            self._scan_warnings.append(text)
        self.tell(text, logging.WARNING)

    def warn_of_frame(self, text: str) -> None:
        """Log a warning about one frame. Later images do not carry the warning."""
        self.tell(text, logging.WARNING)
