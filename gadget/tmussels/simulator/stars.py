"""Simulated radial scans, as arrays: 2D slices and stacks of stars."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tmussels.engine.acquired import Array, Frame, Stack
from tmussels.exceptions import InputError
from tmussels.simulator.experiment import JITTER, THERMAL, Scan
from tmussels.simulator.gradients import Errors, record

GOLDEN_RATIO = (1 + np.sqrt(5)) / 2
UNIFORM_SPANS = {"uniform180": np.pi, "uniform360": 2 * np.pi}


def check_ordering(ordering: str) -> None:
    if not re.fullmatch(r"uniform180|uniform360|golden|tiny[1-9]\d?", ordering):
        raise InputError(f"unknown ordering {ordering!r}: use uniform180, uniform360, golden or tiny1, tiny2...")


def ordered_angles(ordering: str, count: int, frame: int) -> Array:
    """The angles [spoke] of one frame, in radians. Golden angles run on from frame to frame."""
    if ordering in UNIFORM_SPANS:
        return np.arange(count) * UNIFORM_SPANS[ordering] / count
    order = 1 if ordering == "golden" else int(ordering.removeprefix("tiny"))
    return (frame * count + np.arange(count)) * np.pi / (GOLDEN_RATIO + order - 1) % (2 * np.pi)


@dataclass(frozen=True, kw_only=True)
class SpokeScan(Scan):
    """The trajectory that 2D radial scans and stacks of stars share."""

    spokes: int = 101  # in each frame
    ordering: str = "golden"  # uniform180, uniform360, golden, or tiny1, tiny2...
    echo: float = 1.0  # share of the spoke's first half that is acquired; 0 is centre-out

    def __post_init__(self) -> None:
        check_ordering(self.ordering)

    @property
    def n_readouts(self) -> int:
        return self.spokes

    def angles(self, frame: int = 0) -> Array:
        """Each spoke's direction of travel [spoke], in radians."""
        return ordered_angles(self.ordering, self.spokes, frame)

    @property
    def centre_sample(self) -> int:
        return round(self.echo * self._half)

    @property
    def _half(self) -> int:
        return round(self.matrix * self.oversampling / 2)

    def k(self, frame: int = 0) -> Array:
        """The nominal trajectory [spoke, sample, (x, y)], in cycles per field of view."""
        radii, angles = np.arange(-self.centre_sample, self._half) / self.oversampling, self.angles(frame)
        return radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)[:, None]

    def shifts(self, frame: int = 0) -> Array:
        """True minus nominal position [spoke, (x, y)], in samples."""
        return self.errors.shifts(self.angles(frame), self.progress(frame), self.random(JITTER, frame))

    def true_k(self, frame: int = 0) -> Array:
        """Where the samples really lie, [spoke, sample, (x, y)]."""
        return self.k(frame) + self.shifts(frame)[:, None] / self.oversampling

    def _record(self, image: Array, frame: int, slice: int, perfect: bool) -> Array:
        k, errors = (self.k(frame), Errors()) if perfect else (self.true_k(frame), self.errors)
        angles, shots, runs = self.angles(frame), self.shot_of(self.spokes), []
        for shot in np.unique(shots).tolist():
            seen = self.in_shot(image, frame, slice, None if perfect else shot)
            runs.append(record(self.subject, seen, k[shots == shot], angles[shots == shot], errors))
        return np.concatenate(runs, axis=1)


@dataclass(frozen=True, kw_only=True)
class RadialScan(SpokeScan):
    """A 2D radial scan of one or more slices and frames."""

    name: ClassVar[str] = "a radial scan"

    def acquire(self, frame: int = 0, slice: int = 0, perfect: bool = False) -> Frame:
        """One frame of one slice. With `perfect`, the gradients have no error and the noise is the same."""
        samples = self._record(self.magnetisation(frame, slice), frame, slice, perfect)
        samples += self.noise(samples.shape[1:], THERMAL, frame, slice)
        return Frame(samples, self.k(frame), self.noise_covariance if self.coupling else None)


@dataclass(frozen=True, kw_only=True)
class StackScan(SpokeScan):
    """A stack of stars. `slices` counts those that are kept, and `snr` is that of one slice."""

    slices: int = 8
    extra_slices: int = 0  # slice oversampling: encoded, holding signal, and to be cropped
    partial_fourier: float = 1.0  # share of the partitions acquired; the lowest kz are left out
    partitions_first: bool = False  # loop order: all partitions of one angle before the next angle

    name: ClassVar[str] = "a stack of stars"

    @property
    def encoded(self) -> int:
        """Slices across the encoded slab."""
        return self.slices + self.extra_slices

    @property
    def kz(self) -> Array:
        """The acquired partitions [partition], in cycles per encoded slab."""
        return np.arange(self.encoded - round(self.partial_fourier * self.encoded), self.encoded) - self.encoded // 2

    @property
    def noise_level(self) -> float:
        return super().noise_level * self.encoded**0.5

    def magnetisation(self, frame: int, slice: int) -> Array:
        return super().magnetisation(frame, slice) * np.float32(self._profile(np.array(slice - self.slices // 2)))

    def acquire(self, frame: int = 0, perfect: bool = False) -> Stack:
        """One whole volume."""
        samples = np.empty((len(self.kz), self.coils, *self.k().shape[:2]), np.complex64)
        for partition, spoke, readout in self.readouts(frame, perfect):
            samples[partition, :, spoke] = readout
        noise = self.noise_covariance if self.coupling else None
        return Stack(samples, self.k(frame), noise, kz=self.kz, encoded=self.encoded, slices=self.slices)

    def readouts(self, frame: int = 0, perfect: bool = False) -> Iterator[tuple[int, int, Array]]:
        """(index into `kz`, spoke, samples [coil, sample]) in the order of acquisition, with no volume in memory."""
        # Each slice is the body plus one of a few markers, so a few 2D transforms give every partition.
        z = np.arange(self.encoded) - self.encoded // 2
        stations = np.array([self.station(frame, position + self.slices // 2) for position in z.tolist()])
        used = np.unique(stations)
        parts = [self.subject.body, *(self.subject.marker(station) for station in used)]
        in_slice = np.column_stack([np.ones(self.encoded), stations[:, None] == used]) * self._profile(z)[:, None]
        weights = (np.exp(-2j * np.pi * np.outer(self.kz, z) / self.encoded) @ in_slice).astype(np.complex64)
        signals = np.stack([self._record(part, frame, 0, perfect).swapaxes(0, 1) for part in parts], axis=1)
        for first, second in np.ndindex(*(self.spokes, len(self.kz))[:: 1 if self.partitions_first else -1]):
            spoke, partition = (first, second) if self.partitions_first else (second, first)
            noise = self.noise(signals.shape[-1:], THERMAL, frame, partition, spoke)
            yield partition, spoke, np.tensordot(weights[partition], signals[spoke], 1) + noise

    def _profile(self, z: Array) -> Array:
        """Brightness across the slab; it is lopsided so that a reversed stack shows."""
        return 0.8 + 0.2 * np.cos(2 * np.pi * z / self.encoded - 0.8)
