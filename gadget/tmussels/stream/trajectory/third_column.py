"""What a trajectory's third column is: nothing, a stack's kz, a volume's kz or a density weight.

Its unit is not known yet, so it is measured against the trajectory's reach in the plane.
"""

from bisect import bisect_left, insort
from enum import Enum

import numpy as np

from tmussels.mrd.header import Encoding, Header
from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import COUNTER_RANGE, FEWEST_SAMPLES, HeldReadout

TELLING_READOUTS = 8  # show whether a scan is true 3D
_MEASURED = 64  # first readouts, that give the reach
_STILL = 0.25  # of the step between partitions: a kz that moves by less encodes nothing
_FLATTEST_BALL = 0.1  # kz's reach over the plane's, where the header gives no partitions to measure it by
_ROUNDING = 1e-4  # of the reach; what single precision and a sum of gradients leave
_NEGATIVE = 0.05  # of the column's largest value; a weight is never further below zero
_TILTED = 0.05  # of the reach in the plane, by which the spokes of a hemisphere differ at the least
_OPPOSED = -0.7  # correlation of that reach with the column's


class Third(Enum):
    """The values say it to the operator."""

    ABSENT = ""
    BROKEN = "not finite, and is ignored"
    LEVEL = "constant along each spoke, and is read as kz"
    WEIGHT = "read as a density weight, and is ignored"
    KZ = "read as kz"

    @property
    def axes(self) -> int:
        """Of k-space, that the readouts travel along."""
        return 3 if self is Third.KZ else 2


class Levels:
    """Gives each readout whose kz stands still its `level`, the same for all whose kz differ by too little to count."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._known: list[float] = []  # rising
        self._reach = self._wobble = 0.0  # the most so far: in the plane, and of a kz that stands still
        self._measured = 0
        self._shares: dict[int, tuple[float, float]] = {}

    def mark(self, readout: HeldReadout) -> None:
        if readout.marks is None or readout.marks.shape[1] < 3 or readout.kept < FEWEST_SAMPLES:
            return
        if self._measured < _MEASURED and 0 < (reach := float(np.abs(readout.marks[:, :2]).max())) < np.inf:
            self._reach, self._measured = max(self._reach, reach), self._measured + 1
        kz = readout.marks[:, 2].tolist()
        if (shares := self._shares.get(space := readout.key.encoding)) is None:
            shares = self._shares[space] = _negligible(self._header.encoding_of(space))
        if (wobble := max(kz) - min(kz)) <= shares[0] * self._reach:
            self._wobble = max(self._wobble, wobble)
        elif not max(kz[1:-1]) - min(kz[1:-1]) <= _ROUNDING * shares[1] * self._reach:
            return  # it moves, and not only in a lobe before or after the readout proper
        if abs(level := kz[len(kz) // 2]) < np.inf:
            readout.is_flat, readout.level = True, self._nearest(level, max(shares[1] * self._reach, 2 * self._wobble))

    def _nearest(self, level: float, tolerance: float) -> float:
        place = bisect_left(self._known, level)
        for known in self._known[max(place - 1, 0) : place + 1]:
            if abs(known - level) <= tolerance:
                return known
        if 2 * abs(level) <= tolerance:  # as in a ball's flat spokes, whose others have no level
            level = 0.0
        insort(self._known, level)
        return level


def _negligible(encoding: Encoding) -> tuple[float, float]:
    """Shares of the reach in the plane: by which kz may move along a readout, and differ between two readouts.

    The step between partitions is the least of what it is in cycles per field of view, per pixel and per metre.
    """
    (width, height, slices), (side, _, depth) = encoding.recon.matrix, encoding.recon.fov
    step = 2 / max(width, height)
    if slices == 1:
        return min(_STILL * step * max(side / depth, 1), _FLATTEST_BALL), _STILL * step
    step = min(step, step * side / max(depth, encoding.encoded.fov[2]), 2 / max(slices, encoding.encoded.matrix[2]))
    return _STILL * step, _STILL * step


def third_of(readouts: list[HeldReadout]) -> Third:
    """Of readouts that `Levels` has marked. Some dozens of a frame are enough."""
    wide = [one for one in readouts if one.marks is not None and one.marks.shape[1] > 2 and one.kept >= FEWEST_SAMPLES]
    if not wide:
        return Third.ABSENT
    # A ball's spokes near its equator are flat too, and spectra are; a navigator along z is not.
    moving = [one for one in wide if one.marks is not None and (one.marks != one.marks[0]).any()]
    if 2 * sum(one.is_flat for one in moving) >= len(moving):
        return Third.LEVEL
    return third_column(np.array([one.marks for one in moving]))


def third_column(traj: Array) -> Third:
    """Of readouts [readout, sample, dimension], by the column's shape alone."""
    if traj.shape[-1] < 3:
        return Third.ABSENT
    finite = np.isfinite(traj[..., :3]).all((1, 2))
    if 2 * finite.sum() <= len(traj):
        return Third.BROKEN
    column, radius = traj[finite, :, 2].astype(float), np.linalg.norm(traj[finite, :, :2].astype(float), axis=-1)
    heights, reaches = np.abs(column).max(1), radius.max(1)
    if np.ptp(column, axis=1).max() <= _ROUNDING * max(heights.max(), reaches.max()):
        return Third.LEVEL
    if column.min() < -_NEGATIVE * heights.max():
        return Third.KZ
    # Spokes out from the centre into one hemisphere have a kz that grows with |k|, as a weight does,
    # but what they gain in kz they lose in the plane.
    varies = np.ptp(reaches) > _TILTED * reaches.max() and np.ptp(heights) > 0
    return Third.KZ if varies and np.corrcoef(reaches, heights)[0, 1] < _OPPOSED else Third.WEIGHT


def whole_steps(levels: Array, step: float) -> Array | None:
    """Distinct kz levels [partition] in steps from the lowest, or None if they lie between such steps."""
    order = np.argsort(levels)
    gaps = np.diff(levels[order]) / step
    if gaps.sum() >= COUNTER_RANGE or np.abs(gaps - gaps.round()).max() > _STILL:
        return None
    steps = np.zeros(len(levels), int)
    steps[order[1:]] = np.cumsum(gaps.round())
    return steps
