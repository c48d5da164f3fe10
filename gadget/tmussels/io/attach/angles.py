"""Attaches spokes that are given by their angles.

Along each spoke, the samples lie where they would if the scan had no trajectory at all.
"""

import logging
import math
from itertools import islice

import numpy as np

from tmussels.io.attach.lookahead import Lookahead
from tmussels.io.attach.matching import Match, Matcher, is_imaging, with_trajectory
from tmussels.io.raw.trajectories import SpokeAngles
from tmussels.mrd.header import Header
from tmussels.mrd.messages import Flag, Readout
from tmussels.stream.binning.held import HeldFrame, HeldReadout
from tmussels.stream.binning.raw_frame import gather
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.preprocess.damage import EmptyFrame
from tmussels.stream.trajectory.echo_position import EchoFinder
from tmussels.stream.trajectory.interpolated import AcquiredMatrix
from tmussels.stream.trajectory.units import sample_spacing

log = logging.getLogger(__name__)

_N_ECHO_SPOKES = 16  # So many spokes are used to find where the echo lies.
_MAX_LOOKAHEAD = 100 * _N_ECHO_SPOKES  # At most so many messages are searched for those spokes.


class AngleAttacher:
    """Builds each spoke from its angle, the header's sample spacing, and the echo's position in the data."""

    def __init__(self, header: Header, angles: SpokeAngles, items: Lookahead) -> None:
        self.xml = header.xml
        self.matcher = Matcher(header, items, np.zeros(len(angles), int))
        self._header = header
        self._radians = angles.radians
        self._items = items
        self._echo_finder = EchoFinder(header.is_siemens)
        self._matrix = AcquiredMatrix(header, OperatorLog())
        self._echo_shifts: dict[bool, int] = {}  # Samples from center_sample to the echo, by the flag REVERSE.

    def attach(self, match: Match) -> list[Readout]:
        head = match.readout.head
        n_samples = match.readout.data.shape[1]
        number = int(head["encoding_space_ref"])
        encoding = self._header.encoding_of(number)
        is_reversed = bool(int(head["flags"]) & Flag.REVERSE)
        if is_reversed not in self._echo_shifts:
            self._find_echo(match.readout)
        centre = int(head["center_sample"]) + self._echo_shifts.get(is_reversed, 0)
        discard_pre = int(head["discard_pre"])
        discard_post = int(head["discard_post"])
        longer_side = max(centre - discard_pre, n_samples - discard_post - 1 - centre, 1)
        spacing = sample_spacing(encoding, longer_side, discard_pre + discard_post) * self._matrix.known_share(number)
        radii = (np.arange(n_samples) - centre) * (-spacing if is_reversed else spacing)
        angle = self._radians[match.index]
        direction = (math.cos(angle), math.sin(angle) * encoding.aspect)
        k = np.outer(radii, direction).astype(np.float32)
        return [with_trajectory(head, match.readout.data, k)]

    def _find_echo(self, first: Readout) -> None:
        """Measure the echo's shift and the body's width on this spoke and the next ones. What is known stays."""
        coming = (item for item in islice(self._items.peek(), _MAX_LOOKAHEAD) if isinstance(item, Readout))
        imaging = (readout for readout in coming if is_imaging(int(readout.head["flags"])))
        n_spokes = min(_N_ECHO_SPOKES, len(self._radians))
        spokes = [first, *islice(imaging, n_spokes - 1)]
        held = [HeldReadout(Readout(spoke.head, spoke.data), n) for n, spoke in enumerate(spokes)]
        for spoke in held:
            spoke.partition = spoke.average = 0  # This keeps the spokes from being merged.
        try:
            raw = gather(HeldFrame(held, 0, 0), conjugate=False)
        except EmptyFrame:  # The cause is reported later, with the spokes' frame.
            return
        raw.warnings.clear()
        offsets = self._echo_finder.offsets(raw)
        self._matrix.spacing(raw, float(np.abs(offsets).max()), raw.spokes[0].length - offsets.shape[1])
        first_offsets = offsets[:, 0]
        shifts = np.where(raw.backwards, first_offsets, -first_offsets) - raw.centres
        measured = dict(zip(raw.backwards.tolist(), shifts.tolist(), strict=True))
        self._echo_shifts = measured | self._echo_shifts
        for warning in raw.warnings:
            log.warning("%s", warning)
