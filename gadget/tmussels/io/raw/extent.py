"""The part of k-space that a trajectory covers, and the matrix that follows. All k is in cycles per field of view."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.trajectories import Batch
from tmussels.mrd.messages import Array

_MIN_KMAX = 3.5  # This lies above pi, so that radians per pixel are refused too.
_MIN_KZ_SPAN = 0.25  # A kz that spans less resolves nothing across the slice.
_STACK_KZ_DRIFT = 0.05  # A stack's kz may move so far along a readout.
_STACK_KZ_ROUNDING = 0.1  # A stack's kz may miss its whole step by so much.
_ISOTROPIC_FRACTION = 0.8  # A trajectory that reaches this part of its radius along every axis fills a disc or a ball.
_CENTRE_FRACTION = 0.1  # A readout with an end within this part of the radius is centre-out or spiral-in.
_KMAX_ROUNDING = 0.05  # kmax may pass the matrix's edge by so much.
_MATRIX_MULTIPLE = 16  # Most matrix sizes are a multiple of this.
_UNIT_ADVICE = "it must be in cycles per field of view, which end at half the matrix size"


class BatchedTrajectory(Protocol):
    def __len__(self) -> int: ...

    def batches(self) -> Iterator[Batch]: ...


@dataclass(frozen=True, eq=False)
class KSpaceExtent:
    """A few points [readout, axis] that sum up each readout. Only a 3D trajectory has three axes; a stack has two."""

    low: Array  # The lower corner of the readout's bounding box.
    high: Array  # The upper corner.
    first: Array
    middle: Array
    last: Array
    nearest: Array  # The sample nearest to the centre of k-space.
    farthest: Array
    stack_kz: Array  # [readout]: the kz of a stack, rounded to its grid; zeros for any other trajectory
    is_stack: bool = False

    @classmethod
    def of(cls, trajectory: BatchedTrajectory, imaging: Array | slice = slice(None)) -> "KSpaceExtent":
        """Measure a trajectory. Only the `imaging` readouts decide between a slice, a stack and a volume."""
        extent = cls._measure(trajectory, 3)
        if not extent.is_volume:
            return extent
        low_kz = extent.low[imaging, 2]
        high_kz = extent.high[imaging, 2]
        if high_kz.max() - low_kz.min() < _MIN_KZ_SPAN:
            return cls._measure(trajectory, 2)
        steps = extent.low[:, 2] - low_kz[0]
        drift = (high_kz - low_kz).max()
        rounding = abs(steps - steps.round())[imaging].max()
        if drift > _STACK_KZ_DRIFT or rounding > _STACK_KZ_ROUNDING:
            return extent
        first_kz = round(2 * low_kz[0]) / 2  # Partitions lie on whole or on half steps.
        stack_kz = steps.round() + first_kz
        return replace(cls._measure(trajectory, 2), stack_kz=stack_kz, is_stack=bool(stack_kz.any()))

    @classmethod
    def _measure(cls, trajectory: BatchedTrajectory, n_axes: int) -> "KSpaceExtent":
        points = np.empty((7, len(trajectory), n_axes))
        for numbers, k in trajectory.batches():
            points = points[..., : k.shape[1]]
            k = k[:, :n_axes]
            rows = np.arange(len(k))
            squared_radii = np.einsum("nas,nas->ns", k, k)
            samples = (0, k.shape[2] // 2, -1, squared_radii.argmin(1), squared_radii.argmax(1))
            points[:, numbers] = [k.min(2), k.max(2), *(k[rows, :, sample] for sample in samples)]
        low, high, first, middle, last, nearest, farthest = points
        return cls(low, high, first, middle, last, nearest, farthest, np.zeros(len(trajectory)))

    def take(self, readouts: Array) -> "KSpaceExtent":
        arrays = {name: values[readouts] for name, values in vars(self).items() if name != "is_stack"}
        return replace(self, **arrays)

    @property
    def is_volume(self) -> bool:
        return self.low.shape[1] == 3

    def tidy_kz(self, k: Array, readout: int) -> Array:
        """Return a readout's k [sample, axis] with a stack's exact kz, or without a kz that encodes nothing."""
        if not self.is_stack:
            return k[:, : self.low.shape[1]]
        k = k.copy()
        k[:, 2] = self.stack_kz[readout]
        return k

    def matrix(self, advice: str = _UNIT_ADVICE) -> tuple[int, int, int]:
        """Return the pixels (x, y, z) that the trajectory resolves. `advice` ends the error if it resolves none."""
        kmax = np.maximum(-self.low, self.high).max(0)  # [axis]
        radius = float(np.linalg.norm(self.farthest, axis=1).max())
        if not _MIN_KMAX <= radius < math.inf:
            only = "only " if radius < _MIN_KMAX else ""
            raise InputError(f"the trajectory reaches {only}{radius:.3g}; {advice}")
        if kmax.min() > _ISOTROPIC_FRACTION * radius:  # Such readouts need not end on an axis.
            kmax[:] = radius
        sides = [max(2 * math.ceil(edge - _KMAX_ROUNDING), 2) for edge in kmax.tolist()]
        inner_end = np.linalg.norm([self.first[0], self.last[0]], axis=1).min()
        if inner_end < _CENTRE_FRACTION * radius:
            # A readout from the centre may stop a sample short of the edge, or pass the edge.
            sides = [_nearby_usual_size(side) for side in sides]
        elif sides[0] == sides[1] + 2 and sides[1] % _MATRIX_MULTIPLE == 0:
            # A line that is sampled on its ramps may pass the edge too.
            sides[0] = sides[1]
        if not self.is_volume:
            n_partitions = len(np.unique(self.stack_kz))
            sides.append(max(n_partitions, round(2 * abs(self.stack_kz).max())))
        return sides[0], sides[1], sides[2]


def _nearby_usual_size(side: int) -> int:
    for candidate in (side, side - 2, side + 2):
        if candidate and candidate % _MATRIX_MULTIPLE == 0:
            return candidate
    return side
