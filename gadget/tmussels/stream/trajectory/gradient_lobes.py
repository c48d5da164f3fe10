"""Find the ends of a readout that are no image data: padding, and prephasers, rewinders or spoilers that were sampled.

The public functions take one readout's k [sample, axis], in any unit. Distances in the others are shares of kmax.
"""

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.trajectory.classify import are_curved

_JUMP_RATIO = 4  # times the steps before it; no gradient changes so much from one sample to the next
_N_STEPS_BEFORE_JUMP = 4  # which the jump is compared with
_NEGLIGIBLE = 0.02  # a shorter distance is no lobe, and at a smaller share of the longest step the gradient rests
_PEAK_SHARE = 0.995  # of the farthest point; a trajectory that gets there repeatedly has done so by then
_SECOND_PASS_RATIO = 1.1  # times the first pass along a line, for the second to be the readout proper
_CENTRE_RADIUS = 0.3  # a trajectory that comes this near has reached the centre
_MAX_REWINDER_LENGTH = 3.0  # a ramp, and then through the centre to the other side
_PETAL_TOLERANCE = 0.2  # share by which the two halves of a rosette's petal may differ, in length and in time
_STRAIGHT_TOLERANCE = 0.002  # distance from its line, for a lobe that plays one shape on all axes
_MIN_LOBE_LENGTH = 0.15  # as a change in distance from the centre
_CORNER_COSINE = np.cos(np.radians(30))  # a smooth curve does not turn so sharply into a straight line
_CORNER_LENGTH = 0.1  # the distance before the corner over which that turn is measured


def count_padding(k: Array) -> int:
    """Count the padding: the last samples whose k is zero or not finite, and which the trajectory jumps to."""
    with np.errstate(all="ignore"):
        valid = np.flatnonzero(k.any(1) & np.isfinite(k).all(1))
        if not len(valid) or valid[-1] == len(k) - 1:
            return 0
        end = valid[-1] + 1
        start = max(end - 1 - _N_STEPS_BEFORE_JUMP, 0)
        steps = _step_lengths(k[start : end + 1].astype(float))
    if len(steps) < 2 or steps[-1] <= _JUMP_RATIO * steps[:-1].max():  # A step of NaN counts as a jump.
        return 0
    return int(len(k) - end)


def count_lobe_samples(k: Array) -> tuple[int, int]:
    """Count the first and the last samples that lie on a prephaser, a rewinder or a spoiler. k must be finite."""
    k = k.astype(float)
    kmax = np.linalg.norm(k, axis=1).max()
    if not kmax:
        return 0, 0
    k /= kmax
    if not are_curved(k[None]):
        return _lobes_of_straight_readout(k)
    n_after = _last_lobe(k)
    n_before = _last_lobe(k[: len(k) - n_after][::-1])
    return n_before, n_after


def _lobes_of_straight_readout(k: Array) -> tuple[int, int]:
    """Count the samples before and after one pass. A straight readout that turns round only retraces its line."""
    offsets = k - k[0]
    farthest = offsets[np.linalg.norm(offsets, axis=1).argmax()]
    along = offsets @ farthest / (np.linalg.norm(farthest) or 1)
    turn = _first_peak(along)
    start = turn - _first_peak(along[turn] - along[turn::-1])
    end = turn + _first_peak(along[turn] - along[turn:])
    first_pass = along[turn] - along[start]
    second_pass = along[turn] - along[end]
    first, last = (turn, end) if second_pass > _SECOND_PASS_RATIO * first_pass else (start, turn)
    last = first + _first_stop(k[first : last + 1])
    n_before = first if np.ptp(along[: first + 1]) > _NEGLIGIBLE else 0
    n_after = len(k) - 1 - last if np.ptp(along[last:]) > _NEGLIGIBLE else 0
    return n_before, n_after


def _first_stop(k: Array) -> int:
    """Find where the gradient comes to rest on the way out, before a separate spoiler; or else the last sample."""
    steps = _step_lengths(k)
    radius = np.linalg.norm(k[:-1], axis=1)
    is_past_centre = np.minimum.accumulate(radius) < radius - _CENTRE_RADIUS
    is_at_rest = steps < _NEGLIGIBLE * steps.max(initial=0)
    stops = np.flatnonzero(is_at_rest & is_past_centre)
    return int(stops[0]) if len(stops) else len(k) - 1


def _first_peak(values: Array) -> int:
    """Find the first local maximum that is about as high as the highest."""
    near_peak = int(np.argmax(values >= _PEAK_SHARE * values.max()))
    stops_rising = np.diff(values[near_peak:], append=-np.inf) <= 0
    return near_peak + int(np.argmax(stops_rising))


def _last_lobe(k: Array) -> int:
    """Count the samples after the end of a curved readout proper, which must have been to the centre."""
    radius = np.linalg.norm(k, axis=1)
    arc_length = np.append(0, np.cumsum(_step_lengths(k)))
    for end in (_straight_lobe_start(k, radius, arc_length), _rewinder_start(radius, arc_length)):
        if end and radius[:end].min() < _CENTRE_RADIUS * radius[: end + 1].max():
            return len(k) - 1 - end
    return 0


def _straight_lobe_start(k: Array, radius: Array, arc_length: Array) -> int:
    """Find the corner from which the trajectory runs straight to its end, inwards or outwards; or return 0."""
    on_lobe = int(np.searchsorted(arc_length, arc_length[-1] - _MIN_LOBE_LENGTH, "right")) - 1
    if on_lobe < 1:
        return 0
    chord = k[-1] - k[on_lobe]
    chord_length = np.linalg.norm(chord)
    if not chord_length:
        return 0
    direction = chord / chord_length
    offsets = k - k[-1]
    across = offsets - np.outer(offsets @ direction, direction)
    is_off_line = np.linalg.norm(across, axis=1) > _STRAIGHT_TOLERANCE
    corner = len(k) - int(is_off_line[::-1].argmax())
    if corner > on_lobe or abs(radius[-1] - radius[corner]) < _MIN_LOBE_LENGTH:
        return 0
    before_corner = min(np.searchsorted(arc_length, arc_length[corner] - _CORNER_LENGTH), corner - 1)
    approach = k[corner] - k[before_corner]
    is_sharp = approach @ direction < _CORNER_COSINE * np.linalg.norm(approach)
    return corner if is_sharp else 0


def _rewinder_start(radius: Array, arc_length: Array) -> int:
    """Find the farthest point, if k leads directly back from there and not as half of a petal; or return 0."""
    turn = _first_peak(radius)
    length_out = arc_length[turn]
    length_back = arc_length[-1] - length_out
    n_samples_back = len(radius) - 1 - turn
    is_as_long = abs(length_out - length_back) < _PETAL_TOLERANCE * length_out
    is_as_slow = abs(turn - n_samples_back) < _PETAL_TOLERANCE * turn
    is_petal = is_as_long and is_as_slow
    reaches_centre = radius[turn:].min() < _CENTRE_RADIUS * radius[turn]
    is_direct = length_back < _MAX_REWINDER_LENGTH * radius[turn]
    return turn if reaches_centre and is_direct and not is_petal else 0


def _step_lengths(k: Array) -> Array:
    return np.linalg.norm(np.diff(k, axis=0), axis=1)
