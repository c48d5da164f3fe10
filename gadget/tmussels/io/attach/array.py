"""Attaches a trajectory that is given as an array of k."""

from tmussels.io.attach.geometry import with_image_size
from tmussels.io.attach.lookahead import Lookahead
from tmussels.io.attach.matching import Match, Matcher, pad_over_discards, with_trajectory
from tmussels.io.raw.extent import KSpaceExtent
from tmussels.io.raw.trajectories import ArrayTrajectory
from tmussels.mrd.header import Header, Space
from tmussels.mrd.messages import Readout


class ArrayAttacher:
    """Keeps the header's image size, unless the trajectory resolves z and the header describes a single slice."""

    def __init__(self, header: Header, trajectory: ArrayTrajectory, items: Lookahead) -> None:
        self.xml = header.xml
        self.matcher = Matcher(header, items, trajectory.lengths)
        self._k = trajectory.k
        self._extent = KSpaceExtent.of(trajectory)
        x, y, z = self._extent.matrix()
        recon = header.encoding.recon
        if z > 1 and recon.matrix[2] == 1:
            width, height, _ = recon.fov
            self.xml = with_image_size(self.xml, Space((x, y, z), (width, height, width * z / x)))

    def attach(self, match: Match) -> list[Readout]:
        k = pad_over_discards(self._k[match.index], match.readout)
        k = self._extent.tidy_kz(k, match.index)
        return [with_trajectory(match.readout.head, match.readout.data, k)]
