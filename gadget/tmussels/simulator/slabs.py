"""Turns a scan of one plane into a stack, by adding partitions along kz."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from tmussels.engine.data import Array, StackData
from tmussels.simulator.experiment import THERMAL, PlaneScan
from tmussels.simulator.image_body import ImageBody


@dataclass(frozen=True, kw_only=True)
class SlabScan(PlaneScan):
    """A stack. `slices` counts the slices that are kept, and `snr` is one slice's when no partition is skipped."""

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
        first_partition = self.encoded - round(self.partial_fourier * self.encoded)
        kz = np.arange(first_partition, self.encoded) - self.encoded // 2
        is_calibration = (-self.calibration <= 2 * kz) & (2 * kz < self.calibration)
        return kz[(kz % self.acceleration == 0) | is_calibration]

    @property
    def twists(self) -> Array:
        """How far each acquired partition is turned, [partition], in radians."""
        return self.twist * (self.kz + self.encoded // 2)

    @property
    def noise_level(self) -> float:
        return super().noise_level * self.encoded**0.5

    def magnetisation(self, frame: int, slice: int) -> Array:
        brightness = self._slab_profile(np.array(slice - self.slices // 2))
        return super().magnetisation(frame, slice) * np.float32(brightness)

    def truth(self, frame: int = 0, slice: int = 0, wide: bool = False) -> Array:
        image = super().truth(frame, slice, wide)
        if self.acceleration == 1:
            return image
        return image * np.linalg.norm(self._slice_maps(wide, slice), axis=0)

    def maps(self, wide: bool = False, slice: int = 0) -> Array:
        maps = self._slice_maps(wide, slice)
        if self.acceleration == 1:
            return maps
        return maps / np.linalg.norm(maps, axis=0)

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
        """Yield (index into `kz`, spoke, samples [coil, sample]) in the order of acquisition.

        No volume is held in memory, unless the partitions are both twisted and the inner loop.
        """
        twists = self.twists
        images, weights = self._partition_model(frame)

        @lru_cache(maxsize=1)
        def image_signals(twist: float) -> Array:
            """Return samples [coil, spoke, image, sample]."""
            return np.stack([self.record(image, frame, 0, perfect, twist) for image in images], axis=2)

        def encode(partition: int, spokes: slice) -> Array:
            """Return one partition's samples [coil, spoke, sample]."""
            signals = image_signals(twists[partition])[:, spokes]
            return (weights[partition][:, None, None] @ signals)[:, :, 0]

        @lru_cache(maxsize=None if self.partitions_first else 1)
        def whole_partition(partition: int) -> Array:
            return encode(partition, slice(None))

        for partition, spoke in self._loop_order():
            if self.twist:  # a twisted partition needs transforms of its own, so it is made whole
                samples = whole_partition(partition)[:, spoke]
            else:
                samples = encode(partition, slice(spoke, spoke + 1))[:, 0]
            yield partition, spoke, samples + self.noise(samples.shape[-1:], THERMAL, frame, partition, spoke)

    def _loop_order(self) -> Iterator[tuple[int, int]]:
        """Yield (index into `kz`, spoke)."""
        partitions = range(len(self.kz))
        spokes = range(self.n_readouts)
        if self.partitions_first:
            return ((partition, spoke) for spoke, partition in product(spokes, partitions))
        return product(partitions, spokes)

    def _partition_model(self, frame: int) -> tuple[list[Array], Array]:
        """Return a few images [y, x], and the weights [partition, coil, image] by which they sum to each partition.

        Each slice of a phantom is the body plus one of a few markers, so a few 2D transforms give every partition.
        """
        z = np.arange(self.encoded) - self.encoded // 2
        slices = z + self.slices // 2
        if isinstance(self.phantom, ImageBody):
            images = [self.magnetisation(frame, slice) for slice in range(self.slices)]
            is_in_slice = slices[:, None] == np.arange(self.slices)  # [z, image]
        else:
            stations = np.array([self.station(frame, slice) for slice in slices.tolist()])
            used_stations = np.unique(stations)
            images = [self.subject.body, *(self.subject.marker(station) for station in used_stations)]
            is_in_slice = np.column_stack([np.ones(self.encoded), stations[:, None] == used_stations])
        amplitudes = is_in_slice * self._slab_profile(z)[:, None]
        fourier = np.exp(-2j * np.pi * np.outer(self.kz, z) / self.encoded)  # [partition, z]
        weights = (fourier[:, None] * self._z_sensitivity(z)) @ amplitudes
        return images, weights.astype(np.complex64)

    def _slab_profile(self, z: Array) -> Array:
        """Brightness across the slab. A phantom's is lopsided, so that a reversed stack shows."""
        if isinstance(self.phantom, ImageBody):
            return np.ones(z.shape)
        return 0.8 + 0.2 * np.cos(2 * np.pi * z / self.encoded - 0.8)

    def _z_sensitivity(self, z: Array) -> Array:
        """Each coil's sensitivity along the slab, [coil, z]. The coils lie in three rings."""
        if self.acceleration == 1:
            return np.ones((self.coils, len(z)))
        ring = np.array([-0.4, 0.4, 0])[np.arange(self.coils) % 3, None]
        return 1.5 * np.exp(4j * ring * z / self.encoded) / (1 + ((z / self.encoded - ring) / 0.35) ** 2)

    def _slice_maps(self, wide: bool, slice: int) -> Array:
        """Return one slice's coil sensitivities [coil, y, x], which are not normalised."""
        along_z = self._z_sensitivity(np.array([slice - self.slices // 2]))
        return super().maps(wide) * along_z[..., None].astype(np.complex64)
