"""A few of a frame's readouts, which are enough to show a fault that all of them share."""

from dataclasses import dataclass

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.binning.raw_frame import RawFrame

FEW = 24  # readouts
SETTLING = 8  # samples at a readout's start that a transient may reach
_SINGLE = (1e-20, 1e30)  # squares outside this range are lost in single precision
_IN_PLANE = 0.1  # of the largest squared radius; a volume's spokes with less run along z
_RINGS = 5  # into which the samples are parted by their radius
_SIDE_LOBE = 0.05  # of the peak's power; a dimmer echo after it is its side lobe


def power(samples: Array) -> Array:
    """[readout, sample]: the sum of squares over samples [coil, readout, sample], without a copy of them."""
    parts = samples.view(np.float32)
    with np.errstate(all="ignore"):
        squares = np.einsum("crs,crs->rs", parts, parts)
    if not _SINGLE[0] < squares.max() < _SINGLE[1]:
        squares = np.einsum("crs,crs->rs", parts, parts, dtype=float)
    return squares[:, ::2] + squares[:, 1::2]


def spread(count: int, most: int) -> slice:
    """As `thinned`, but never more than `most`."""
    return slice(None, None, -(-count // most) | 1)


def typical(values: Array) -> Array:
    """The median along the first axis, in a fraction of NumPy's time."""
    return np.sort(values, 0)[len(values) // 2]


@dataclass(frozen=True)
class Probe:
    samples: Array  # [coil, readout, sample], a view of some readouts of the brightest partition
    power: Array  # [readout, sample]
    envelope: Array  # [sample], the typical power
    radius: Array  # [sample], the least distance from the centre of k-space, in any unit

    @classmethod
    def of(cls, raw: RawFrame) -> "Probe":
        chosen = spread(len(raw.spokes), FEW)
        samples = raw.samples[raw.central_partition, :, chosen]
        powers = power(samples)
        envelope = typical(powers)
        if raw.traj is not None:
            squares = np.square(raw.traj[chosen, :, :2], dtype=float)
            squares = squares[..., 0] + squares[..., -1]
            squares = squares[squares.max(1) >= _IN_PLANE * squares.max()]
            radius = np.sqrt((squares / np.maximum(squares.max(1, keepdims=True), np.finfo(float).tiny)).min(0))
        elif raw.holds_lines:  # most lines pass the centre far off, and show no echo
            radius = np.abs(np.arange(len(envelope)) - (len(envelope) - 1) / 2)
        else:
            backwards = np.array([readout.reversed for readout in raw.spokes[chosen]])
            stated = raw.spokes[0].centre - int(raw.starts[0])
            echoes = [_echo(typical(powers[backwards == way]), stated) for way in set(backwards)]
            radius = np.abs(np.arange(len(envelope))[:, None] - echoes).min(1)
        return cls(samples, powers, envelope, radius)

    @property
    def rings(self) -> tuple[Array, Array]:
        """The indices of the samples far out in k-space: the inner half of them, and the outer."""
        order = SETTLING + np.argsort(self.radius[SETTLING:], kind="stable")
        count = len(order) // _RINGS
        return order[-2 * count : -count], order[-count:]


def _echo(envelope: Array, stated: int) -> int:
    """The brightest sample, unless that is a transient before an echo at the header's centre."""
    found = int(envelope.argmax())
    if found < SETTLING and 2 * SETTLING <= stated < len(envelope):
        later = SETTLING + int(envelope[SETTLING:].argmax())
        is_side_lobe = later == SETTLING or envelope[later] < _SIDE_LOBE * envelope[found]
        return later if abs(later - stated) < SETTLING and not is_side_lobe else found
    return found
