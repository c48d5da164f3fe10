"""`recon --corrected-raw`: a copy of the scan with corrected readouts, for people who keep their own reconstruction."""

import logging
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tmussels.exceptions import InputError
from tmussels.mrd.messages import Readout
from tmussels.stream.images.reconstruction import Reconstruction
from tmussels.stream.readouts.corrections import NO_TRAJECTORY, CorrectionStore, omission_warnings

log = logging.getLogger(__name__)

T = TypeVar("T")


class Corrections:
    """Takes a scan's frames, and then corrects a second reading of that scan. Close it after use."""

    def __init__(self) -> None:
        self._store = CorrectionStore(memory_budget=0)  # a long scan's trajectory may not fit in memory
        self._warnings: list[str] = []

    def add(self, frame: Reconstruction) -> None:
        for warning in omission_warnings(frame.diagnostics):
            if warning not in self._warnings:
                self._warnings.append(warning)
        self._store.add(frame)

    def applied_to(self, messages: Iterable[T]) -> Iterator[T | Readout]:
        """Yield the scan's messages, with each readout corrected. This uses up the corrections."""
        if not self._store:
            raise InputError(f"there is no trajectory to write: {NO_TRAJECTORY}")
        for warning in self._warnings:
            log.warning("%s", warning)
        number = 0
        for message in messages:
            if isinstance(message, Readout):
                yield self._store.apply(number, message)
                number += 1
            else:
                yield message

    def close(self) -> None:
        self._store.close()
