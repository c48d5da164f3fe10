"""Readouts that are flagged as a surface-coil scan.

Siemens' converter also gives that flag to imaging readouts that ask for raw data correction.
"""

from collections.abc import Iterator

import numpy as np

from tmussels.limits import buffer_limit
from tmussels.mrd.header import Header
from tmussels.mrd.messages import Flag
from tmussels.stream.binning.buffers import FEWEST_SPOKES
from tmussels.stream.binning.held import HeldReadout
from tmussels.stream.operator_log import OperatorLog

_TELLING = 8  # readouts; so few Cartesian lines may all lie near the centre
_EVEN = 0.5  # the dimmest peak over the brightest; all spokes pass the centre of k-space, and few lines do


class CoilScanFilter:
    """Flagged readouts wait until it shows whether they are a part of the images or a scan of their own."""

    def __init__(self, header: Header, notes: OperatorLog) -> None:
        self._header, self._notes = header, notes
        self._run: list[HeldReadout] = []
        self._latest: HeldReadout | None = None  # that passed
        self._accepted: tuple[int, int, bool] | None = None  # the form of flagged imaging readouts

    def add(self, readout: HeldReadout) -> Iterator[HeldReadout]:
        """The imaging readouts that are cleared, in their order."""
        if readout.flags & Flag.SURFACE_COIL_SCAN and _form(readout) != self._accepted:
            if self._run and (_form(readout) != _form(self._run[0]) or len(self._run) * readout.size > buffer_limit()):
                self._run = []
            self._run.append(readout)
            if self._latest is None and self._is_first_frame():
                yield from self._end_run(True)
            return
        if self._run:
            yield from self._end_run(self._fits_among([readout, self._latest or readout]))
        self._latest = readout
        yield readout

    def flush(self) -> list[HeldReadout]:
        return self._end_run(self._latest is None or self._fits_among([self._latest])) if self._run else []

    def _end_run(self, is_imaging: bool) -> list[HeldReadout]:
        run, self._run = self._run, []
        if not is_imaging:
            return []
        self._accepted, self._latest = _form(run[0]), run[-1]
        self._notes.warn("imaging readouts are flagged as a surface-coil scan; they were used all the same")
        return run

    def _fits_among(self, others: list[HeldReadout]) -> bool:
        """It is like its unflagged neighbours, and repeats neither them nor itself."""
        places = {_place(readout) for readout in self._run}
        alike = all(_form(other) == _form(self._run[0]) and _place(other) not in places for other in others)
        return alike and len(places) == len(self._run)

    def _is_first_frame(self) -> bool:
        """It is as long as the header's frame, and not plainly Cartesian as a coil scan is."""
        run = self._run
        lines = self._header.encoding_of(run[0].key.encoding).limit("kspace_encoding_step_1").count
        if len(run) != max(lines, FEWEST_SPOKES):
            return False
        if run[0].traj is not None or any(readout.reversed for readout in run):
            return True
        peaks = np.array([np.abs(readout.data).max(initial=0) for readout in run])
        return bool(len(run) > _TELLING and peaks.min() > _EVEN * peaks.max())


def _form(readout: HeldReadout) -> tuple[int, int, bool]:
    return readout.channels, readout.length, readout.traj is None


def _place(readout: HeldReadout) -> tuple[int, ...]:
    return (*readout.key, readout.line, readout.partition, readout.average, readout.repetition)
