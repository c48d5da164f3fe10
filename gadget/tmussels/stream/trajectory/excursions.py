"""The ends of a readout that are no image data: filler, and gradient lobes during which the receiver stayed on.

Each function takes one readout's k [sample, axis], in any unit. Distances are shares of its reach.
"""

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.trajectory.path_shape import are_curved

_JUMP = 4  # times the step before it, which no gradient does from one sample to the next
_SOME_STEPS = 4  # before the jump
_STANDING = 0.02  # a shorter way is no lobe, and a shorter share of the longest step is rest
_AS_FAR = 0.995  # of the farthest point; a trajectory that reaches it again and again has done so by then
_LONGER = 1.1  # times the first pass along a line, for the second to be the readout proper
_CENTRAL = 0.3  # a trajectory that comes this near has reached the centre
_DIRECT = 3.0  # the longest way back: a ramp, and then through the centre to the other side
_MIRRORED = 0.2  # share by which a petal's two halves may differ, in length and in time
_STRAIGHT = 0.002  # off its line, for a lobe that plays one shape on all axes
_SHORTEST_LOBE = 0.15  # in distance from the centre
_CORNER, _CORNER_WITHIN = np.cos(np.radians(30)), 0.1  # a smooth curve does not turn so sharply into a straight line


def filler(k: Array) -> int:
    """The number of last samples whose k is zero or not finite, and which the trajectory jumps to."""
    with np.errstate(all="ignore"):
        if not len(real := np.flatnonzero(k.any(1) & np.isfinite(k).all(1))) or (end := real[-1] + 1) == len(k):
            return 0
        steps = np.linalg.norm(np.diff(k[max(end - 1 - _SOME_STEPS, 0) : end + 1].astype(float), axis=0), axis=1)
    return int(len(k) - end) if len(steps) > 1 and not steps[-1] <= _JUMP * steps[:-1].max() else 0


def lobes(k: Array) -> tuple[int, int]:
    """The numbers of first and last samples that lie on a prephaser, a rewinder or a spoiler. k is finite."""
    k = k.astype(float)
    if not (reach := np.linalg.norm(k, axis=1).max()):
        return 0, 0
    k /= reach
    if not are_curved(k[None]):
        return _beside_one_pass(k)
    after = _last_lobe(k)
    return _last_lobe(k[: len(k) - after][::-1]), after


def _beside_one_pass(k: Array) -> tuple[int, int]:
    """A straight readout that turns round only retraces its line."""
    offsets = k - k[0]
    farthest = offsets[np.linalg.norm(offsets, axis=1).argmax()]
    along = offsets @ farthest / (np.linalg.norm(farthest) or 1)
    turn = _first_peak(along)
    start, end = turn - _first_peak(along[turn] - along[turn::-1]), turn + _first_peak(along[turn] - along[turn:])
    first, last = (turn, end) if along[turn] - along[end] > _LONGER * (along[turn] - along[start]) else (start, turn)
    last = first + _first_stop(k[first : last + 1])
    before, after = (np.ptp(rest) > _STANDING for rest in (along[: first + 1], along[last:]))
    return first * int(before), (len(k) - 1 - last) * int(after)


def _first_stop(k: Array) -> int:
    """Where the readout's gradient has come to rest on the way out, before a spoiler of its own; or the last sample."""
    steps, radius = np.linalg.norm(np.diff(k, axis=0), axis=1), np.linalg.norm(k[:-1], axis=1)
    is_past_centre = np.minimum.accumulate(radius) < radius - _CENTRAL
    stops = np.flatnonzero((steps < _STANDING * steps.max(initial=0)) & is_past_centre)
    return int(stops[0]) if len(stops) else len(k) - 1


def _first_peak(values: Array) -> int:
    near = int(np.argmax(values >= _AS_FAR * values.max()))
    return near + int(np.argmax(np.diff(values[near:], append=-np.inf) <= 0))


def _last_lobe(k: Array) -> int:
    """Samples after the end of a curved readout proper, which has been to the centre."""
    radius = np.linalg.norm(k, axis=1)
    travelled = np.append(0, np.cumsum(np.linalg.norm(np.diff(k, axis=0), axis=1)))
    ends = [end for end in (_straight_lobe(k, radius, travelled), _way_back(radius, travelled)) if end]
    return next((len(k) - 1 - end for end in ends if radius[:end].min() < _CENTRAL * radius[: end + 1].max()), 0)


def _straight_lobe(k: Array, radius: Array, travelled: Array) -> int:
    """The corner from which the trajectory runs straight to its end, inwards or outwards; or 0."""
    inside = int(np.searchsorted(travelled, travelled[-1] - _SHORTEST_LOBE, "right")) - 1
    if inside < 1 or not (length := np.linalg.norm(way := k[-1] - k[inside])):
        return 0
    offsets, way = k - k[-1], way / length
    off_line = np.linalg.norm(offsets - np.outer(offsets @ way, way), axis=1) > _STRAIGHT
    corner = len(k) - int(off_line[::-1].argmax())
    if corner > inside or abs(radius[-1] - radius[corner]) < _SHORTEST_LOBE:
        return 0
    arrival = k[corner] - k[min(np.searchsorted(travelled, travelled[corner] - _CORNER_WITHIN), corner - 1)]
    return corner if arrival @ way < _CORNER * np.linalg.norm(arrival) else 0


def _way_back(radius: Array, travelled: Array) -> int:
    """The farthest point, if k leads straight back from there, and not as the second half of a petal; or 0."""
    turn = _first_peak(radius)
    out, back, left = travelled[turn], travelled[-1] - travelled[turn], len(radius) - 1 - turn
    is_petal = abs(out - back) < _MIRRORED * out and abs(turn - left) < _MIRRORED * turn
    return (
        turn if radius[turn:].min() < _CENTRAL * radius[turn] and back < _DIRECT * radius[turn] and not is_petal else 0
    )
