"""A small subset of a frame's readouts, which is enough to show a fault that all readouts share."""

from dataclasses import dataclass

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.binning.raw_frame import RawFrame

SUBSET_SIZE = 24  # readouts at most
MAX_TRANSIENT = 8  # samples at a readout's start that a transient may reach
_FLOAT32_RANGE = (1e-20, 1e30)  # squares outside this range are lost in single precision
_IN_PLANE = 0.1  # of the largest squared radius; a volume's spokes with less run along z
_N_RINGS = 5  # equal groups into which the samples are divided by their radius
_SIDE_LOBE = 0.05  # of the peak's power; a dimmer echo after the peak is a side lobe


def power(samples: Array) -> Array:
    """Return the power [readout, sample] of samples [coil, readout, sample], summed over coils without a copy."""
    parts = samples.view(np.float32)
    with np.errstate(all="ignore"):
        squares = np.einsum("crs,crs->rs", parts, parts)
    if not _FLOAT32_RANGE[0] < squares.max() < _FLOAT32_RANGE[1]:
        squares = np.einsum("crs,crs->rs", parts, parts, dtype=float)
    return squares[:, ::2] + squares[:, 1::2]


def odd_stride(count: int, most: int) -> slice:
    """Return a slice of odd step that takes at most `most` of `count` readouts, so that indexing gives a view."""
    return slice(None, None, -(-count // most) | 1)


def fast_median(values: Array) -> Array:
    """Return the upper median along the first axis, in a fraction of the time of `np.median`."""
    return np.sort(values, 0)[len(values) // 2]


@dataclass(frozen=True)
class ReadoutSubset:
    """Some readouts of the brightest partition, with their power and their distance from the centre of k-space."""

    samples: Array  # [coil, readout, sample], a view of some readouts of the brightest partition
    power: Array  # [readout, sample]
    envelope: Array  # [sample], the median power over the readouts
    radius: Array  # [sample], the least distance from the centre of k-space, in any unit

    @classmethod
    def of(cls, raw: RawFrame) -> "ReadoutSubset":
        spokes = odd_stride(len(raw.spokes), SUBSET_SIZE)
        samples = raw.samples[raw.central_partition, :, spokes]
        powers = power(samples)
        envelope = fast_median(powers)
        if raw.traj is not None:
            radius = _radius_from_trajectory(raw.traj[spokes])
        elif raw.holds_lines:  # Most EPI lines pass far from the centre, and show no echo.
            radius = np.abs(np.arange(len(envelope)) - (len(envelope) - 1) / 2)
        else:
            radius = _radius_from_echoes(raw, spokes, powers)
        return cls(samples, powers, envelope, radius)

    @property
    def rings(self) -> tuple[Array, Array]:
        """The sample indices of the two outermost rings of k-space, the inner ring first, clear of any transient."""
        order = MAX_TRANSIENT + np.argsort(self.radius[MAX_TRANSIENT:], kind="stable")
        count = len(order) // _N_RINGS
        return order[-2 * count : -count], order[-count:]


def _radius_from_trajectory(traj: Array) -> Array:
    """Return each sample's least in-plane radius [sample] in traj [readout, sample, axis], as a share of kmax."""
    squares = np.square(traj[..., :2], dtype=float)
    squared_radii = squares[..., 0] + squares[..., -1]
    in_plane = squared_radii[squared_radii.max(1) >= _IN_PLANE * squared_radii.max()]
    squared_kmax = np.maximum(in_plane.max(1, keepdims=True), np.finfo(float).tiny)
    return np.sqrt((in_plane / squared_kmax).min(0))


def _radius_from_echoes(raw: RawFrame, spokes: slice, powers: Array) -> Array:
    """Return each sample's distance [sample], in samples, from the nearer of the forward and the reversed echo."""
    is_reversed = np.array([readout.reversed for readout in raw.spokes[spokes]])
    header_centre = raw.spokes[0].centre - int(raw.starts[0])
    envelopes = [fast_median(powers[is_reversed == direction]) for direction in set(is_reversed)]
    echoes = [_find_echo(envelope, header_centre) for envelope in envelopes]
    return np.abs(np.arange(powers.shape[1])[:, None] - echoes).min(1)


def _find_echo(envelope: Array, header_centre: int) -> int:
    """Return the index of the brightest sample, unless that is a transient before an echo at the header's centre."""
    found = int(envelope.argmax())
    if found < MAX_TRANSIENT and 2 * MAX_TRANSIENT <= header_centre < len(envelope):
        later = MAX_TRANSIENT + int(envelope[MAX_TRANSIENT:].argmax())
        is_side_lobe = later == MAX_TRANSIENT or envelope[later] < _SIDE_LOBE * envelope[found]
        return later if abs(later - header_centre) < MAX_TRANSIENT and not is_side_lobe else found
    return found
