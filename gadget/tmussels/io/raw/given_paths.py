"""A trajectory that comes in a file of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from tmussels.mrd.messages import Array

_BATCH_SAMPLES = 1 << 16  # few enough to stay in the cache

Batch = tuple[Array, Array]  # readouts' numbers [readout], and their paths [readout, axis, sample]


@dataclass(frozen=True, eq=False)
class Angles:
    """Straight spokes, whose samples lie where the scan's header puts them."""

    radians: Array  # [readout], from the read direction towards the phase direction

    def __len__(self) -> int:
        return len(self.radians)


@dataclass(frozen=True, eq=False)
class Paths:
    """The place of each sample, in the order of acquisition."""

    k: Array  # [readout, sample, (kx, ky[, kz])], float32, cycles per field of view
    loops: dict[str, int] = field(default_factory=dict)  # the counters that it runs through, slowest first

    def __len__(self) -> int:
        return len(self.k)

    @property
    def lengths(self) -> Array:
        return np.full(len(self.k), self.k.shape[1])

    def batches(self) -> Iterator[Batch]:
        for numbers in _in_batches(np.arange(len(self.k)), self.k.shape[1]):
            yield numbers, np.ascontiguousarray(self.k[numbers].swapaxes(1, 2))


@dataclass(frozen=True, eq=False)
class FactoredPaths:
    """Paths as weighted sums of few courses, since a sequence plays the same waveforms again and again."""

    origins: Array  # [readout, axis]
    weights: Array  # [readout, axis, channel]
    course_of: Array  # [readout]
    courses: list[Array]  # [course][channel, sample]

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, readout: int) -> Array:
        """[sample, axis], float32."""
        path = self.courses[self.course_of[readout]].T @ self.weights[readout].T + self.origins[readout]
        return path.astype(np.float32)

    @property
    def lengths(self) -> Array:
        """[readout], in samples."""
        return np.array([course.shape[1] for course in self.courses])[self.course_of]

    def take(self, readouts: Array) -> "FactoredPaths":
        return FactoredPaths(self.origins[readouts], self.weights[readouts], self.course_of[readouts], self.courses)

    def scaled(self, factors: Array) -> "FactoredPaths":
        """By factors [axis]."""
        return replace(self, origins=self.origins * factors, weights=self.weights * factors[:, None])

    def batches(self) -> Iterator[Batch]:
        order = np.argsort(self.course_of, kind="stable")
        for alike in np.split(order, np.flatnonzero(np.diff(self.course_of[order])) + 1) if len(order) else ():
            course = self.courses[self.course_of[alike[0]]]
            for numbers in _in_batches(alike, course.shape[1]):
                k = self.weights[numbers] @ course
                k += self.origins[numbers, :, None]
                yield numbers, k.astype(np.float32)


ADC = np.dtype(
    [
        ("dwell", float),  # microseconds
        ("flags", int),  # MRD's, from the labels
        ("once", int),  # 1 or 2 if it is played only in the first or the last repetition of the sequence
        ("phase_shape", int),  # 0 for none
        ("shot", int),  # the number of its excitation; -1 before the first
        ("hertz", float),  # that excitation's offset
        ("gradient", float, 3),  # Hz/m, during that excitation
        ("is_half", bool),  # it was a half pulse
    ]
)


@dataclass(frozen=True, eq=False)
class Played:
    """Every ADC that a pulse sequence plays, imaging or not."""

    k: FactoredPaths  # (kx, ky, kz), cycles per metre
    adcs: Array  # [readout], ADC
    counters: dict[str, Array]  # [readout], by MRD's names: those that the sequence labels
    phase_shapes: dict[int, Array]  # [sample], radians
    fov: tuple[float, ...]  # (x, y, z), mm; 0 where the sequence does not say
    thickness: float  # of a slice, likewise
    holds_noise: bool = False  # the data have the ADCs labelled NOISE, and with no flag to say so

    def __len__(self) -> int:
        return len(self.adcs)

    def take(self, readouts: Array) -> "Played":
        counters = {name: values[readouts] for name, values in self.counters.items()}
        return replace(self, k=self.k.take(readouts), adcs=self.adcs[readouts], counters=counters)


Trajectory = Angles | Paths | Played


def _in_batches(numbers: Array, length: int) -> list[Array]:
    step = max(_BATCH_SAMPLES // length, 1)
    return [numbers[start : start + step] for start in range(0, len(numbers), step)]
