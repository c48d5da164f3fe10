"""The estimated trajectory, put back into a scan's readouts for people who keep their own reconstruction."""

import logging
import tempfile
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from tmussels.exceptions import InputError
from tmussels.frames.images.reconstruction import Reconstruction
from tmussels.mrd.messages import READOUT_HEAD, Readout

log = logging.getLogger(__name__)

T = TypeVar("T")


class Corrections:
    """Takes a scan's frames, and then corrects a second reading of that scan. Close it after use."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (a long scan's trajectory may not fit in memory)
        self._found: dict[int, tuple[int, tuple[int, ...], int]] = {}  # by readout: offset, shape, count of factors
        self._has_phase_maps = self._has_fields = False

    def add(self, frame: Reconstruction) -> None:
        """Where frames overlap, a readout keeps what the last of them found."""
        self._has_phase_maps |= frame.findings.has_phase_maps
        self._has_fields |= frame.findings.has_fields
        for number, traj, factor in frame.trajectories() if frame.trajectories else ():
            self._found[number] = (self._file.tell(), traj.shape, len(factor))
            self._file.write(traj.astype(np.float32).tobytes() + factor.astype(np.complex64).tobytes())

    def applied_to(self, messages: Iterable[T]) -> Iterator[T | Readout]:
        """The scan's messages, with each readout at its estimated place and rid of its phase error."""
        if not self._found:
            raise InputError("there is no trajectory to write: EPI lines have none estimated")
        if self._has_phase_maps:
            log.warning(
                "the raw copy has each readout's shift and phase, but a trajectory cannot hold "
                "the phase maps (eddy fields) that were also taken out of the images"
            )
        if self._has_fields:
            log.warning(
                "the raw copy cannot hold fields that vary across the image or from slice to slice of a stack, "
                "so their blur, which was taken out of the images, stays in it"
            )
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
        head = np.frombuffer(bytearray(readout.head.tobytes()), READOUT_HEAD)[0]
        head["trajectory_dimensions"] = shape[1]
        return Readout(head, readout.data * np.frombuffer(self._file.read(8 * count), np.complex64), traj)
