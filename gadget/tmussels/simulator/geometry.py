"""Where a simulated scan lies in the patient."""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array

Vector = tuple[float, float, float]


@dataclass(frozen=True)
class Geometry:
    """In millimetres and MRD's patient axes: left, posterior, superior. The default is axial, at the isocentre."""

    fov: float = 256.0
    thickness: float = 5.0  # of one slice; there are no gaps
    position: Vector = (0.0, 0.0, 0.0)  # of the middle of all slices
    read_dir: Vector = (1.0, 0.0, 0.0)
    phase_dir: Vector = (0.0, 1.0, 0.0)

    @property
    def slice_dir(self) -> Array:
        return np.cross(self.read_dir, self.phase_dir)

    @property
    def directions(self) -> Array:
        """[(read, phase, slice), patient axis]."""
        return np.array([self.read_dir, self.phase_dir, self.slice_dir])

    def slice_position(self, slice: int, n_slices: int) -> Array:
        """The centre of one 2D slice."""
        return self.position + self.slice_dir * self.thickness * (slice - (n_slices - 1) / 2)


OBLIQUE = Geometry(position=(12.0, -30.0, 45.0), read_dir=(6 / 7, 2 / 7, 3 / 7), phase_dir=(-3 / 7, 6 / 7, 2 / 7))
