"""The geometry of radial spokes: directions, spacing, density weights."""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array
from tmussels.exceptions import InputError
from tmussels.parallel import lazy


@dataclass(frozen=True)
class RadialTrajectory:
    k: Array  # [spoke, sample, (kx, ky)], nominal, cycles per field of view, float32
    angles: Array  # [spoke], direction of travel, radians
    along: Array  # [spoke, sample], k along the direction of travel
    steps: Array  # [spoke, sample], distance to the next sample; smaller on a gradient's ramp

    @classmethod
    def of(cls, k: Array) -> "RadialTrajectory":
        travel = (k[:, -1] - k[:, 0]).astype(float)
        if k.shape[1] < 8 or not np.hypot(*travel.T).all():
            raise InputError("a spoke must have at least 8 samples, and must move through k-space")
        angles = np.arctan2(travel[:, 1], travel[:, 0])
        k = k.astype(np.float32, copy=False)
        cos, sin = unit_vectors(angles).astype(np.float32).T[..., None]
        along = k[..., 0] * cos + k[..., 1] * sin
        return cls(k, angles, along, np.abs(np.gradient(along, axis=1)))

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
        return bool(np.abs(self.along[:, [0, -1]]).min(1).mean() < 2 * self.spacing)

    @property
    def widest_gap(self) -> float:
        """Between directions of travel, in radians."""
        return self._widest()[1]

    @property
    def heading(self) -> Array:
        """The direction [(x, y)] opposite the middle of the widest gap."""
        start, width = self._widest()
        return -unit_vectors(np.array(start + width / 2))

    def _widest(self) -> tuple[float, float]:
        """Where that gap starts, and its width."""
        around = np.sort(self.angles)
        gaps = np.diff(around, append=around[0] + 2 * np.pi)
        return float(around[gaps.argmax()]), float(gaps.max())

    def subset(self, spokes: Array | slice) -> "RadialTrajectory":
        return RadialTrajectory(self.k[spokes], self.angles[spokes], self.along[spokes], self.steps[spokes])

    def near_centre(self, radius: float) -> slice:
        """The run of samples that holds every spoke's passage within `radius` of the centre."""
        distance = np.abs(self.along).min(0)
        near = np.flatnonzero(distance <= distance.min() + radius)
        return slice(near[0], near[-1] + 1)

    def cut(self, samples: slice) -> "RadialTrajectory":
        return RadialTrajectory(self.k[:, samples], self.angles, self.along[:, samples], self.steps[:, samples])

    def shifted(self, shifts: Array) -> Array:
        """k after shifts [spoke, (x, y)] in samples. A delay moves a sample less where the gradient is weaker."""
        moved = np.empty_like(self.k)
        for axis in (0, 1):
            moved[..., axis] = self.k[..., axis] + self.steps * shifts[:, axis, None].astype(np.float32)
        return moved

    def spread(self, most: int) -> Array:
        """Indices of at most `most` spokes that cover the angles evenly."""
        order = np.argsort(self.angles % (2 * np.pi), kind="stable")
        count = min(most, len(order))
        return order[np.round(np.linspace(0, len(order) - 1, count)).astype(int)]

    def areas(self, k: Array) -> Array:
        """The area [spoke, sample] that each sample at the true positions k stands for."""
        before, after = -self.along[:, 0], self.along[:, -1]
        longer = np.where(after >= before - 2 * self.spacing, self.angles, self.angles + np.pi)
        two_sided = _angular_shares(self.angles, np.pi).astype(np.float32)
        one_sided = _angular_shares(longer, 2 * np.pi).astype(np.float32)
        radius = np.sqrt(k[..., 0] ** 2 + k[..., 1] ** 2)
        shorter = np.minimum(before, after)[:, None]
        both = np.abs(self.along) <= np.where(shorter > 0.9 * np.maximum(before, after)[:, None], np.inf, shorter)
        arc = np.maximum(radius, self.steps / 4) * np.where(both, two_sided[:, None], one_sided[:, None])
        # Beyond the radius where spokes part by more than a cycle, more weight would only amplify streaks.
        return np.minimum(arc, 1.5) * self.steps


def unit_vectors(angles: Array) -> Array:
    return np.stack([np.cos(angles), np.sin(angles)], -1)


def _angular_shares(angles: Array, period: float) -> Array:
    """The angle that each spoke covers; spokes that repeat an angle share it."""
    nearly = 0.1 * period / len(angles)
    wrapped = (angles + nearly / 2) % period
    order = np.argsort(wrapped)
    group = np.cumsum(np.diff(wrapped[order], prepend=-np.inf) > nearly) - 1
    counts = np.bincount(group)
    centres = np.bincount(group, wrapped[order]) / counts
    gaps = np.diff(centres, append=centres[0] + period)
    shares = np.empty(len(angles))
    shares[order] = ((gaps + np.roll(gaps, 1)) / 2 / counts)[group]
    return shares
