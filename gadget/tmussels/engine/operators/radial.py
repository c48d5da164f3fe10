"""The geometry of radial spokes: their directions, their sample spacing and the gaps between them."""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.dcf import radial_weights
from tmussels.exceptions import InputError
from tmussels.parallel import lazy


@dataclass(frozen=True)
class RadialTrajectory:
    """Straight spokes in a plane. All distances are in cycles per field of view."""

    k: Array  # [spoke, sample, (kx, ky)], nominal, cycles per field of view, float32
    angles: Array  # [spoke], direction of travel, radians
    along: Array  # [spoke, sample], k along the direction of travel
    steps: Array  # [spoke, sample], distance to the next sample; smaller on a gradient's ramp

    @classmethod
    def of(cls, k: Array) -> "RadialTrajectory":
        """Measure the spokes of k [spoke, sample, (kx, ky)]."""
        travel = (k[:, -1] - k[:, 0]).astype(float)
        if k.shape[1] < 8 or not np.hypot(*travel.T).all():
            raise InputError("a spoke must have at least 8 samples, and must move through k-space")
        angles = np.arctan2(travel[:, 1], travel[:, 0])
        k = k.astype(np.float32, copy=False)
        cos, sin = unit_vectors(angles).astype(np.float32).T[..., None]
        along = k[..., 0] * cos + k[..., 1] * sin
        steps = np.abs(np.gradient(along, axis=1))
        return cls(k, angles, along, steps)

    @lazy
    def spacing(self) -> float:
        """Distance between samples on the flat top: 0.5 for twofold oversampling."""
        return float(np.sort(self.steps[0])[self.steps.shape[1] * 3 // 4])

    @property
    def ends_far_out(self) -> Array:
        """Whether each spoke's last sample, not its first, lies farthest from the centre, [spoke]."""
        return self.along[:, -1] >= -self.along[:, 0]

    @property
    def centre_out(self) -> bool:
        """Whether the spokes start or end within two samples of the centre."""
        nearer_end = np.abs(self.along[:, [0, -1]]).min(1)
        return bool(nearer_end.mean() < 2 * self.spacing)

    @property
    def widest_gap(self) -> float:
        """The widest angle between neighbouring directions of travel, in radians."""
        _, width = self._find_widest_gap()
        return width

    @property
    def heading(self) -> Array:
        """The direction [(x, y)] opposite the middle of the widest gap."""
        start, width = self._find_widest_gap()
        return -unit_vectors(np.array(start + width / 2))

    def _find_widest_gap(self) -> tuple[float, float]:
        """Return the angle at which the widest gap starts, and the gap's width, in radians."""
        ascending = np.sort(self.angles)
        gaps = np.diff(ascending, append=ascending[0] + 2 * np.pi)
        return float(ascending[gaps.argmax()]), float(gaps.max())

    def subset(self, spokes: Array | slice) -> "RadialTrajectory":
        return RadialTrajectory(self.k[spokes], self.angles[spokes], self.along[spokes], self.steps[spokes])

    def near_centre(self, radius: float) -> slice:
        """Return the run of samples that holds every spoke's passage within `radius` of the centre."""
        distance = np.abs(self.along).min(0)
        near = np.flatnonzero(distance <= distance.min() + radius)
        return slice(near[0], near[-1] + 1)

    def cut(self, samples: slice) -> "RadialTrajectory":
        return RadialTrajectory(self.k[:, samples], self.angles, self.along[:, samples], self.steps[:, samples])

    def shifted(self, shifts: Array) -> Array:
        """Return k after shifts [spoke, (x, y)] in samples. A delay moves a sample less on a gradient's ramp."""
        moved = np.empty_like(self.k)
        for axis in (0, 1):
            moved[..., axis] = self.k[..., axis] + self.steps * shifts[:, axis, None].astype(np.float32)
        return moved

    def spread(self, most: int) -> Array:
        """Return the indices of at most `most` spokes that cover the angles evenly."""
        order = np.argsort(self.angles % (2 * np.pi), kind="stable")
        count = min(most, len(order))
        return order[np.round(np.linspace(0, len(order) - 1, count)).astype(int)]

    def areas(self, k: Array) -> Array:
        """Return the density weights [spoke, sample] for the true positions k [spoke, sample, (kx, ky)]."""
        return radial_weights(k, self.angles, self.along, self.steps, self.spacing)


def unit_vectors(angles: Array) -> Array:
    """Return the directions [..., (x, y)] of angles in radians."""
    return np.stack([np.cos(angles), np.sin(angles)], -1)
