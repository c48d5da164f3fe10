"""Readouts on the paths that an array gives."""

from tmussels.io.attach.ahead import Ahead
from tmussels.io.attach.geometry import on_level, resized
from tmussels.io.attach.order import Order, Turn, over_discards, with_path
from tmussels.io.raw.given_paths import Paths
from tmussels.io.raw.outline import Outline
from tmussels.mrd.header import Header, Space
from tmussels.mrd.messages import Readout


class PathPlacer:
    def __init__(self, header: Header, paths: Paths, items: Ahead) -> None:
        self.xml, self.order, self._k = header.xml, Order(header, items, paths.lengths), paths.k
        outline = Outline.of(paths)
        self._n_axes, self._levels = outline.low.shape[1], outline.levels if outline.is_stack else None
        (x, y, z), recon = outline.matrix(), header.encoding.recon
        if z > 1 and recon.matrix[2] == 1:
            self.xml = resized(self.xml, Space((x, y, z), (*recon.fov[:2], recon.fov[0] * z / x)))

    def place(self, turn: Turn) -> list[Readout]:
        path = on_level(over_discards(self._k[turn.path], turn.readout), self._n_axes, self._levels, turn.path)
        return [with_path(turn.readout.head, turn.readout.data, path)]
