"""The three forms of a trajectory that comes in a file: spoke angles, an array of k, or a Pulseq sequence."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from tmussels.mrd.messages import Array

_BATCH_SAMPLES = 1 << 16  # So few samples stay in the processor's cache.

Batch = tuple[Array, Array]  # The readouts' numbers [readout], and their k [readout, axis, sample].


@dataclass(frozen=True, eq=False)
class SpokeAngles:
    """Straight spokes, whose samples lie where the scan's header puts them."""

    radians: Array  # [readout], from the read direction towards the phase direction

    def __len__(self) -> int:
        return len(self.radians)


@dataclass(frozen=True, eq=False)
class ArrayTrajectory:
    """The k-space position of each sample, in the order of acquisition."""

    k: Array  # [readout, sample, (kx, ky[, kz])], float32, cycles per field of view
    loops: dict[str, int] = field(default_factory=dict)  # The size of each counter that k runs through, slowest first.

    def __len__(self) -> int:
        return len(self.k)

    @property
    def lengths(self) -> Array:
        """The number of samples [readout]."""
        return np.full(len(self.k), self.k.shape[1])

    def batches(self) -> Iterator[Batch]:
        for numbers in _in_batches(np.arange(len(self.k)), self.k.shape[1]):
            yield numbers, np.ascontiguousarray(self.k[numbers].swapaxes(1, 2))


@dataclass(frozen=True, eq=False)
class FactoredTrajectory:
    """A trajectory as weighted sums of a few shapes, since a sequence plays the same waveforms again and again.

    k[readout] = origins[readout] + weights[readout] @ shapes[shape_index[readout]]
    """

    origins: Array  # [readout, axis]: k at the start of the readout's block
    weights: Array  # [readout, axis, channel]: gradient amplitudes
    shape_index: Array  # [readout]
    shapes: list[Array]  # [shape][channel, sample]: the moments of gradients of unit amplitude

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, readout: int) -> Array:
        """Return one readout's k [sample, axis] as float32."""
        shape = self.shapes[self.shape_index[readout]]
        k = shape.T @ self.weights[readout].T + self.origins[readout]
        return k.astype(np.float32)

    @property
    def lengths(self) -> Array:
        """The number of samples [readout]."""
        return np.array([shape.shape[1] for shape in self.shapes])[self.shape_index]

    def take(self, readouts: Array) -> "FactoredTrajectory":
        return FactoredTrajectory(
            self.origins[readouts], self.weights[readouts], self.shape_index[readouts], self.shapes
        )

    def scaled(self, factors: Array) -> "FactoredTrajectory":
        """Return the trajectory multiplied by `factors` [axis]."""
        return replace(self, origins=self.origins * factors, weights=self.weights * factors[:, None])

    def batches(self) -> Iterator[Batch]:
        """Yield every readout once, in batches that share a shape."""
        if not len(self):
            return
        order = np.argsort(self.shape_index, kind="stable")
        boundaries = np.flatnonzero(np.diff(self.shape_index[order])) + 1
        for group in np.split(order, boundaries):
            shape = self.shapes[self.shape_index[group[0]]]
            for numbers in _in_batches(group, shape.shape[1]):
                k = self.weights[numbers] @ shape
                k += self.origins[numbers, :, None]
                yield numbers, k.astype(np.float32)


# What a sequence says of each ADC event, apart from its k.
ADC_INFO = np.dtype(
    [
        ("dwell", float),  # microseconds
        ("flags", int),  # MRD's flags, from the labels
        ("once", int),  # 1 or 2 if the ADC is played only in the first or the last pass through the sequence
        ("phase_shape", int),  # The ID of the receiver's phase shape, or 0 for none.
        ("shot", int),  # The number of the ADC's excitation, or -1 before the first excitation.
        ("hertz", float),  # The frequency offset of that excitation.
        ("ppm", float),  # A further offset, in parts per million of the Larmor frequency.
        ("excited", float),  # microseconds from the sequence's start to the centre of that excitation
        ("first_sample", float),  # microseconds from there to the ADC's first sample
        ("gradient", float, 3),  # Hz/m, during that excitation
        ("is_half", bool),  # Whether that excitation was a half pulse.
    ]
)


@dataclass(frozen=True, eq=False)
class SequenceTrajectory:
    """Every ADC that a pulse sequence plays, imaging or not."""

    k: FactoredTrajectory  # (kx, ky, kz), cycles per metre
    adcs: Array  # [readout], ADC_INFO
    counters: dict[str, Array]  # [readout]: the counters that the sequence labels, by MRD's names
    phase_shapes: dict[int, Array]  # [sample], radians, by ID
    fov: tuple[float, ...]  # (x, y, z), mm; 0 where the sequence does not say
    thickness: float  # A slice's thickness in mm, or 0 if the sequence does not say.
    holds_noise: bool = False  # Whether the data hold the ADCs labelled NOISE, with no flag to say so.

    def __len__(self) -> int:
        return len(self.adcs)

    def take(self, readouts: Array) -> "SequenceTrajectory":
        counters = {name: values[readouts] for name, values in self.counters.items()}
        return replace(self, k=self.k.take(readouts), adcs=self.adcs[readouts], counters=counters)


Trajectory = SpokeAngles | ArrayTrajectory | SequenceTrajectory


def _in_batches(numbers: Array, n_samples: int) -> list[Array]:
    step = max(_BATCH_SAMPLES // n_samples, 1)
    return [numbers[start : start + step] for start in range(0, len(numbers), step)]
