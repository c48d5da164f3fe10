"""How to bring a frame's corrected readouts from the stream's own conventions into those of the signal model."""

from dataclasses import dataclass

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.readers.frame import KSpaceFrame


@dataclass(frozen=True)
class TrueAxes:
    """The model has k in cycles per field of view, and a signal of exp(-2 pi i k . r)."""

    scale: Array  # [axis], cycles per field of view in one of the stream's units
    conjugated: bool  # the stream has the other Fourier sign
    kz: dict[int, float]  # of a stack, by the readout's number: the partitions from the centre

    @classmethod
    def of(cls, averages: list[KSpaceFrame]) -> "TrueAxes":
        kz: dict[int, float] = {}
        for frame in averages:
            kz_of_partition = dict(zip(frame.raw.partitions.tolist(), frame.slab.kz, strict=False))
            for readout, _ in frame.raw.members:
                if readout.partition in kz_of_partition:
                    kz |= {source.number: kz_of_partition[readout.partition] for source in readout.sources()}
        first = averages[0]
        assert first.scale is not None
        return cls(first.scale, first.raw.conjugated, kz)

    def k(self, number: int, traj: Array) -> Array:
        """Convert a readout's trajectory [sample, dimension] to k [sample, (kx, ky, kz)]."""
        n_axes = len(self.scale)
        k = np.full((len(traj), 3), self.kz.get(number, 0), np.float32)
        k[:, :n_axes] = traj[:, :n_axes] * self.scale
        return k
