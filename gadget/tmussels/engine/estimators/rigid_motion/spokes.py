"""The middle of a frame's readouts, in a plane or a volume. Only the score test also takes curved ones."""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.data import Array, KData, evenly_spaced
from tmussels.engine.operators.grid import lengths, near_centre

N_COILS = 4  # the strongest virtual coils are used
MOST_BEND = 0.1  # of the distance from the centre of k-space, plus two cycles, by which a spoke may leave its line
ORDER_BLOCKS = 8  # each such part of a frame must look in all directions
LEAST_SPREAD = 0.25  # of an even share of those directions, along the axis that they cover least


@dataclass(frozen=True)
class Spokes:
    """Some of a frame's readouts, in the order of time. Distances are in cycles per field of view."""

    samples: Array  # [coil, spoke, sample]
    k: Array  # [spoke, sample, axis], nominal
    directions: Array  # [spoke, axis], unit vectors of travel
    readouts: Array  # [spoke], the spokes' indices in the frame

    @classmethod
    def of(cls, kdata: KData, coils: VirtualCoils, kmax: float, most: int) -> "Spokes":
        """At most `most` readouts, spread over the frame, out to `kmax`."""
        readouts = evenly_spaced(kdata.n_readouts, most)
        near = near_centre(kdata.k, kmax)
        samples = coils(kdata.samples[..., near][:, readouts], N_COILS)
        k = kdata.k[:, near][readouts].astype(np.float32)
        return cls(samples, k, travel_directions(k), readouts)

    def __len__(self) -> int:
        return len(self.k)

    @property
    def n_axes(self) -> int:
        return self.k.shape[-1]

    @property
    def along(self) -> Array:
        """The distance [spoke, sample] from the centre of k-space in the direction of travel."""
        return (self.k @ self.directions[:, :, None])[..., 0]

    def subset(self, spokes: Array) -> "Spokes":
        return Spokes(self.samples[:, spokes], self.k[spokes], self.directions[spokes], self.readouts[spokes])

    def within(self, kmax: float) -> "Spokes":
        near = near_centre(self.k, kmax)
        return replace(self, samples=self.samples[..., near], k=self.k[:, near])

    def are_whole(self, kmax: float) -> bool:
        """Whether all spokes reach `kmax` on both sides of the centre."""
        along = self.along
        return bool(along[:, 0].max() <= -kmax and along[:, -1].min() >= kmax)

    def are_interleaved(self) -> bool:
        """Whether the directions keep changing, as golden angles do. In linear order, a pose mimics another body."""
        for directions in np.array_split(self.directions, ORDER_BLOCKS):
            spread = np.linalg.eigvalsh(directions.T @ directions / len(directions))
            if spread[0] * self.n_axes < LEAST_SPREAD:
                return False
        return True


def travel_directions(k: Array) -> Array:
    """Unit vectors [readout, axis] from the first to the last sample of k [readout, sample, axis]."""
    travel = (k[:, -1] - k[:, 0]).astype(np.float32)
    return travel / (lengths(travel)[:, None] + np.float32(1e-20))


def are_straight(k: Array) -> bool:
    """Whether readouts k [readout, sample, axis] run along lines through the centre of k-space."""
    some = k[evenly_spaced(len(k), 8)]
    directions = travel_directions(some)[:, None]
    along = (some * directions).sum(-1, keepdims=True)
    across = lengths(some - along * directions)
    return bool((across <= MOST_BEND * (np.abs(along[..., 0]) + 2)).all())
