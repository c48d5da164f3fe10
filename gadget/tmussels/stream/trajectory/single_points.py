"""The centre of k-space from readouts of one point each, where half spokes start after a dead time (PETRA).

The engine takes readouts that travel, so the spokes are led on to the centre. Their new samples are those of a
coarse image of each coil, fitted by least squares to the points and the spokes' first samples.
"""

import math

import numpy as np

from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.fourier import adjoint, forward, power
from tmussels.engine.operators.grid import Grid, fast_length, lengths
from tmussels.mrd.messages import Array
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.preprocess.damage import WILD, left_out
from tmussels.stream.trajectory.path_shape import are_curved, central_hole

_COVERED = 0.5  # of the points that a grid of one cycle has in the hole; fewer leave the coarse image open
_RIM = 3.0  # cycles of the spokes that are fitted too
_SIDE = 1.1  # fields of view. A grid of one cycle cannot tell what lies further out from what lies inside
_SPOKES_PER_CYCLE = 3  # on the rim, which is all that the fit needs of them
_STEPS = 20  # of conjugate gradients
_UNIT_BALL = {2: math.pi, 3: 4 / 3 * math.pi}


def with_points(raw: RawFrame, k: Array, scale: Array) -> Array | None:
    """Lengthen the frame's samples and return their k, or else warn that its points were left out.

    k is [[partition,] spoke, sample, axis] in cycles per field of view, of which the stream's unit is `scale` [axis].
    """
    places = np.concatenate([point.path(len(scale)) for point in raw.points]) * scale
    values = np.concatenate([point.data[raw.live, point.first : point.first + point.kept] for point in raw.points], 1)
    with np.errstate(all="ignore"):
        is_sane = np.abs(values).max(0) / WILD <= np.abs(raw.samples[..., 0]).max()
        usable = is_sane & (lengths(places) < np.abs(k).max())
    if not (count := _missing_samples(k, places[usable]) if len(raw.partitions) == 1 else 0):
        raw.warnings.append(left_out(len(raw.points), "which each stay at one point and fill no gap in the spokes"))
        return None
    if not usable.all():
        raw.warnings.append(f"{np.sum(~usable)} single points were left out, which are absurd in value or place")
    inwards = k[:, :1] - np.arange(count, 0, -1, dtype=np.float32)[:, None] * (k[:, 1:2] - k[:, :1])
    values = values[:, usable].conj() if raw.conjugated else values[:, usable]
    raw.samples = np.concatenate(
        [_predicted(raw.samples[0], k, values, places[usable], inwards)[None], raw.samples], -1
    )
    raw.starts = raw.starts - count
    return np.concatenate([inwards, k], 1)


def _missing_samples(k: Array, places: Array) -> int:
    """Of each spoke, from the centre to its start; 0 unless the points [point, axis] cover that hole."""
    hole, n_axes = central_hole(k), k.shape[-1]
    start, step = (float(np.median(lengths(part))) for part in (k[:, 0], k[:, 1] - k[:, 0]))
    inside = len(np.unique(places[lengths(places) < start].round(), axis=0))
    is_covered = inside >= _COVERED * _UNIT_BALL[n_axes] * hole**n_axes
    is_centre_out = step > 0 and start < hole + step and not are_curved(k[:1])
    return round(start / step) if is_covered and is_centre_out else 0


def _predicted(samples: Array, k: Array, values: Array, places: Array, wanted: Array) -> Array:
    """Samples at `wanted`, from the spokes' samples [coil, spoke, sample] and the points' values [coil, point]."""
    n_axes, reach = k.shape[-1], central_hole(k) + _RIM
    enough = n_axes * _UNIT_BALL[n_axes] * (_SPOKES_PER_CYCLE * reach) ** (n_axes - 1)
    spokes = np.random.default_rng(0).permutation(len(k))[: math.ceil(enough)]
    rim = slice(max(int(np.sum(lengths(k[0]) < reach)), 2))
    near = lengths(places) < reach
    known = np.concatenate([k[spokes, rim].reshape(-1, n_axes), places[near]])
    data = np.concatenate([samples[:, spokes, rim].reshape(len(samples), -1), values[:, near]], 1)
    weights = np.concatenate([density_weights(k[spokes, rim]).ravel(), np.ones(near.sum(), np.float32)])
    canvas = Grid((fast_length(math.ceil(2 * _SIDE * (np.abs(known).max() + 1))),) * n_axes, (_SIDE,) * n_axes)
    unit = np.abs(data).max() or 1  # so that no square overflows
    residual = adjoint(data / unit * weights, known, canvas)
    image, direction, size = np.zeros_like(residual), residual.copy(), power(residual).sum()
    for _ in range(_STEPS if size else 0):
        change = adjoint(forward(direction, known, canvas) * weights, known, canvas)
        step = size / np.vdot(direction, change).real
        image, residual = image + step * direction, residual - step * change
        size, earlier = power(residual).sum(), size
        direction = residual + size / earlier * direction
    with np.errstate(over="ignore"):
        return np.nan_to_num(forward(image, wanted, canvas) * unit)
