"""What turns a scan of one plane into a stack: partitions along kz."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tmussels.engine.data import Array, StackData
from tmussels.simulator.experiment import THERMAL, PlaneScan


@dataclass(frozen=True, kw_only=True)
class SlabScan(PlaneScan):
    """`slices` counts those that are kept, and `snr` is that of one slice when no partition is skipped."""

    slices: int = 8
    extra_slices: int = 0  # slice oversampling: encoded, holding signal, and to be cropped
    partial_fourier: float = 1.0  # share of the partitions acquired; the lowest kz are left out
    partitions_first: bool = False  # loop order: all partitions of one angle before the next angle
    twist: float = 0.0  # radians by which each partition is turned against the one before
    acceleration: int = 1  # only every so many partitions are acquired; the coils then vary along z
    calibration: int = 4  # central partitions that are acquired all the same

    @property
    def encoded(self) -> int:
        """Slices across the encoded slab."""
        return self.slices + self.extra_slices

    @property
    def kz(self) -> Array:
        """The acquired partitions [partition], in cycles per encoded slab."""
        kz = np.arange(self.encoded - round(self.partial_fourier * self.encoded), self.encoded) - self.encoded // 2
        return kz[(kz % self.acceleration == 0) | ((-self.calibration <= 2 * kz) & (2 * kz < self.calibration))]

    @property
    def twists(self) -> Array:
        """How far each acquired partition is turned, [partition], in radians."""
        return self.twist * (self.kz + self.encoded // 2)

    @property
    def noise_level(self) -> float:
        return super().noise_level * self.encoded**0.5

    def magnetisation(self, frame: int, slice: int) -> Array:
        return super().magnetisation(frame, slice) * np.float32(self._profile(np.array(slice - self.slices // 2)))

    def truth(self, frame: int = 0, slice: int = 0, wide: bool = False) -> Array:
        image = super().truth(frame, slice, wide)
        return image if self.acceleration == 1 else image * np.linalg.norm(self._seen(wide, slice), axis=0)

    def maps(self, wide: bool = False, slice: int = 0) -> Array:
        seen = self._seen(wide, slice)
        return seen if self.acceleration == 1 else seen / np.linalg.norm(seen, axis=0)

    def acquire(self, frame: int = 0, perfect: bool = False) -> StackData:
        """One whole volume. With a twist, its k is [partition, readout, sample, 2]."""
        k = np.array([self.k(frame, twist) for twist in self.twists]) if self.twist else self.k(frame)
        samples = np.empty((len(self.kz), self.coils, *k.shape[-3:-1]), np.complex64)
        for partition, spoke, readout in self.readouts(frame, perfect):
            samples[partition, :, spoke] = readout
        noise = self.noise_covariance if self.coupling else None
        return StackData(
            samples, k, noise, dwell=self.dwell, kz=self.kz, encoded=self.encoded, slices=self.slices, plane=self.kind
        )

    def readouts(self, frame: int = 0, perfect: bool = False) -> Iterator[tuple[int, int, Array]]:
        """(index into `kz`, spoke, samples [coil, sample]) in the order of acquisition.

        No volume is held in memory, unless the partitions are both twisted and first.
        """
        # Each slice is the body plus one of a few markers, so a few 2D transforms give every partition.
        z, twists = np.arange(self.encoded) - self.encoded // 2, self.twists
        stations = np.array([self.station(frame, position + self.slices // 2) for position in z.tolist()])
        used = np.unique(stations)
        parts = [self.subject.body, *(self.subject.marker(station) for station in used)]
        in_slice = np.column_stack([np.ones(self.encoded), stations[:, None] == used]) * self._profile(z)[:, None]
        encoding = np.exp(-2j * np.pi * np.outer(self.kz, z) / self.encoded)
        weights = ((encoding[:, None] * self._reach(z)) @ in_slice).astype(np.complex64)  # [partition, coil, part]

        @lru_cache(maxsize=1)
        def signals(twist: float) -> Array:
            return np.stack([self.record(part, frame, 0, perfect, twist) for part in parts], axis=2)

        def plane(partition: int, spokes: slice) -> Array:
            return (weights[partition][:, None, None] @ signals(twists[partition])[:, spokes])[:, :, 0]

        # A twisted partition needs transforms of its own, so it is made whole.
        whole = lru_cache(None if self.partitions_first else 1)(lambda partition: plane(partition, np.s_[:]))
        for first, second in np.ndindex(*(self.n_readouts, len(twists))[:: 1 if self.partitions_first else -1]):
            spoke, partition = (first, second) if self.partitions_first else (second, first)
            clean = whole(partition)[:, spoke] if self.twist else plane(partition, np.s_[spoke : spoke + 1])[:, 0]
            yield partition, spoke, clean + self.noise(clean.shape[-1:], THERMAL, frame, partition, spoke)

    def _profile(self, z: Array) -> Array:
        """Brightness across the slab; it is lopsided so that a reversed stack shows."""
        return 0.8 + 0.2 * np.cos(2 * np.pi * z / self.encoded - 0.8)

    def _reach(self, z: Array) -> Array:
        """Each coil's sensitivity along the slab, [coil, z]. The coils lie in three rings."""
        if self.acceleration == 1:
            return np.ones((self.coils, len(z)))
        ring = np.array([-0.4, 0.4, 0])[np.arange(self.coils) % 3, None]
        return 1.5 * np.exp(4j * ring * z / self.encoded) / (1 + ((z / self.encoded - ring) / 0.35) ** 2)

    def _seen(self, wide: bool, slice: int) -> Array:
        return super().maps(wide) * self._reach(np.array([slice - self.slices // 2]))[..., None].astype(np.complex64)
