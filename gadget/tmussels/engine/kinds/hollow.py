"""Half spokes in a plane that lack their first samples, as after a dead time, and so leave a hole in k-space."""

from tmussels.engine.acquired import Frame
from tmussels.engine.imaging.survey import Survey, survey
from tmussels.engine.kinds.path import Path
from tmussels.engine.operators.coils import VirtualCoils
from tmussels.engine.operators.rays import Rays


class Hollow(Path):
    def surveyed(self, frame: Frame, coils: VirtualCoils) -> Survey:
        """The hole is filled only on a tight canvas. It gives a gridded image a halo, but leaves the edges in place."""
        chosen = (rays := Rays.of(frame.k)).spread(64)
        return survey(coils(frame.samples[:, chosen]), rays.subset(chosen))
