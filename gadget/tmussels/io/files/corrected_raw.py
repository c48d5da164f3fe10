"""The estimated trajectory, put back into a scan's readouts for people who keep their own reconstruction."""

import logging
import tempfile
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.messages import Readout
from tmussels.stream.images.reconstruction import Reconstruction
from tmussels.stream.readouts.readouts import NO_TRAJECTORY, corrected, shortfalls

log = logging.getLogger(__name__)

T = TypeVar("T")


class Corrections:
    """Takes a scan's frames, and then corrects a second reading of that scan. Close it after use."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (a long scan's trajectory may not fit in memory)
        self._found: dict[int, tuple[int, tuple[int, ...], int]] = {}  # by readout: offset, shape, count of factors
        self._shortfalls: dict[str, None] = {}

    def add(self, frame: Reconstruction) -> None:
        """Where frames overlap, a readout keeps what the first of them found, as in `Relay`, which cannot wait."""
        self._shortfalls |= dict.fromkeys(shortfalls(frame.diagnostics))
        for number, traj, factor in frame.trajectories() if frame.trajectories else ():
            if number in self._found:
                continue
            self._found[number] = (self._file.tell(), traj.shape, len(factor))
            self._file.write(traj.astype(np.float32).tobytes() + factor.astype(np.complex64).tobytes())

    def applied_to(self, messages: Iterable[T]) -> Iterator[T | Readout]:
        """The scan's messages, with each readout at its estimated place and rid of its phase error."""
        if not self._found:
            raise InputError(f"there is no trajectory to write: {NO_TRAJECTORY}")
        for warning in self._shortfalls:
            log.warning("%s", warning)
        number = 0
        for message in messages:
            if isinstance(message, Readout):
                yield self._corrected(message, *self._found[number]) if number in self._found else message
                number += 1
            else:
                yield message

    def close(self) -> None:
        self._file.close()

    def _corrected(self, readout: Readout, offset: int, shape: tuple[int, ...], count: int) -> Readout:
        self._file.seek(offset)
        traj = np.frombuffer(self._file.read(4 * shape[0] * shape[1]), np.float32).reshape(shape)
        return corrected(readout, traj, np.frombuffer(self._file.read(8 * count), np.complex64))
