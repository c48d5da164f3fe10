"""Readouts on the paths that an array gives."""

import logging
from collections.abc import Iterator

import numpy as np

from tmussels.doors.placing.ahead import Ahead
from tmussels.doors.placing.geometry import on_level, resized
from tmussels.doors.placing.loops import line_numbers
from tmussels.doors.placing.order import Order, Turn, with_path
from tmussels.doors.placing.trains import Pieces
from tmussels.formats.raw.given_paths import Paths
from tmussels.formats.raw.header_text import with_limits
from tmussels.formats.raw.outline import Outline
from tmussels.frames.trajectory.units import acquired_edge
from tmussels.mrd.header import Header, Limit, Space
from tmussels.mrd.messages import Readout

log = logging.getLogger(__name__)

_FAR_PAST_THE_EDGE = 1.5  # more than a square's corners, and less than an oversampled readout's double


class PathPlacer:
    def __init__(self, header: Header, paths: Paths, items: Ahead) -> None:
        self.xml, self.order = header.xml, Order(header, items, paths.lengths)
        self._pieces = Pieces(paths)
        outline = Outline.of(self._pieces)
        self._n_axes, self._levels = outline.low.shape[1], outline.levels if outline.is_stack else None
        (x, y, z), recon = outline.matrix(), header.encoding.recon
        if z > 1 and recon.matrix[2] == 1:
            self.xml = resized(self.xml, Space((x, y, z), (*recon.fov[:2], recon.fov[0] * z / x)))
        elif (reach := outline.reaches[0]) > _FAR_PAST_THE_EDGE * (edge := acquired_edge(header.encoding)[0]):
            log.warning(
                "the trajectory reaches %.4g cycles per field of view, where the header's k-space ends at %.4g; if it "
                "counts oversampled samples, as that of bart traj does, scale it by %.2g, and otherwise set matrix=%d",
                *(reach, edge, edge / reach, x),
            )
        self._lines = line_numbers(outline) if self._pieces.has_trains else None
        if self._lines is not None:
            self.xml = with_limits(self.xml, {"kspace_encoding_step_1": Limit(0, int(np.ptp(self._lines)))})

    def place(self, turn: Turn) -> Iterator[Readout]:
        for piece, head, data, path in self._pieces.cut(turn.readout, turn.path):
            if self._lines is not None:
                head["idx"]["kspace_encode_step_1"] = self._lines[piece]
            yield with_path(head, data, on_level(path, self._n_axes, self._levels, piece))
