"""Half spokes in a plane that lack their first samples, as after a dead time, and so leave a hole in k-space."""

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.survey import Survey, survey
from tmussels.engine.data import KData
from tmussels.engine.kinds.path import Path
from tmussels.engine.operators.radial import RadialTrajectory


class Hollow(Path):
    def surveyed(self, frame: KData, coils: VirtualCoils) -> Survey:
        """The hole is filled only on a tight canvas. It gives a gridded image a halo, but leaves the edges in place."""
        chosen = (rays := RadialTrajectory.of(frame.k)).spread(64)
        return survey(coils(frame.samples[:, chosen]), rays.subset(chosen))
