"""Drops surface-coil scans, but keeps imaging readouts that carry the same flag.

Siemens' converter also gives that flag to imaging readouts that ask for raw data correction.
"""

from collections.abc import Iterator

import numpy as np

from tmussels.limits import buffer_limit
from tmussels.mrd.header import Header
from tmussels.mrd.messages import Flag
from tmussels.stream.binning.held import FEWEST_SPOKES, HeldReadout
from tmussels.stream.operator_log import OperatorLog

_MAX_CENTRAL_LINES = 8  # readouts; this few Cartesian lines may all lie near the centre
_MIN_PEAK_RATIO = 0.5  # the dimmest peak over the brightest; all spokes pass the centre of k-space, and few lines do


class CoilScanFilter:
    """Holds flagged readouts back until it is clear whether they belong to the images or to a coil scan."""

    def __init__(self, header: Header, notes: OperatorLog) -> None:
        self._header = header
        self._log = notes
        self._run: list[HeldReadout] = []  # consecutive flagged readouts that wait for a decision
        self._latest: HeldReadout | None = None  # the latest imaging readout
        self._imaging_layout: tuple[int, int, bool] | None = (
            None  # the layout of flagged readouts that proved to be imaging
        )

    def add(self, readout: HeldReadout) -> Iterator[HeldReadout]:
        """Take a readout in, and yield the readouts that are now known to be imaging readouts, in their order."""
        if readout.flags & Flag.SURFACE_COIL_SCAN and _layout(readout) != self._imaging_layout:
            if self._run and (
                _layout(readout) != _layout(self._run[0]) or len(self._run) * readout.size > buffer_limit()
            ):
                self._run = []
            self._run.append(readout)
            if self._latest is None and self._is_first_frame():
                yield from self._end_run(is_imaging=True)
            return
        if self._run:
            yield from self._end_run(self._fits_among([readout, self._latest or readout]))
        self._latest = readout
        yield readout

    def flush(self) -> list[HeldReadout]:
        if not self._run:
            return []
        return self._end_run(is_imaging=self._latest is None or self._fits_among([self._latest]))

    def _end_run(self, is_imaging: bool) -> list[HeldReadout]:
        run = self._run
        self._run = []
        if not is_imaging:
            return []
        self._imaging_layout = _layout(run[0])
        self._latest = run[-1]
        self._log.warn("imaging readouts are flagged as a surface-coil scan; they were used all the same")
        return run

    def _fits_among(self, neighbours: list[HeldReadout]) -> bool:
        """Return whether the run has the layout of its unflagged neighbours, and no counters come twice."""
        counters = {_counters(readout) for readout in self._run}
        layout = _layout(self._run[0])
        fits = all(_layout(other) == layout and _counters(other) not in counters for other in neighbours)
        return fits and len(counters) == len(self._run)

    def _is_first_frame(self) -> bool:
        """Return whether the run is as long as the header's frame, and is not plainly Cartesian as a coil scan is."""
        run = self._run
        lines = self._header.encoding_of(run[0].key.encoding).limit("kspace_encoding_step_1").count
        if len(run) != max(lines, FEWEST_SPOKES):
            return False
        if run[0].traj is not None or any(readout.reversed for readout in run):
            return True
        peaks = np.array([np.abs(readout.data).max(initial=0) for readout in run])
        return bool(len(run) > _MAX_CENTRAL_LINES and peaks.min() > _MIN_PEAK_RATIO * peaks.max())


def _layout(readout: HeldReadout) -> tuple[int, int, bool]:
    return readout.channels, readout.length, readout.traj is None


def _counters(readout: HeldReadout) -> tuple[int, ...]:
    return (*readout.key, readout.line, readout.partition, readout.average, readout.repetition)
