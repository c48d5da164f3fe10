"""What a scan has to tell its operator, said once however many frames it concerns."""

import logging

log = logging.getLogger(__name__)

_MOST_LINES = 200


class OperatorLog:
    def __init__(self) -> None:
        self._said: set[str] = set()

    def tell(self, text: str, level: int = logging.INFO) -> None:
        if text not in self._said and len(self._said) < _MOST_LINES:
            self._said.add(text)
            log.log(level, "%s", text)

    def warn(self, text: str) -> None:
        self.tell(text, logging.WARNING)
