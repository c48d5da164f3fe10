"""From the unit of a stream's trajectory, or from its samples, to cycles per reconstructed field of view."""

import math
from dataclasses import dataclass

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.header import Encoding
from tmussels.mrd.messages import Array
from tmussels.stream.operator_log import OperatorLog
from tmussels.subsets import scattered

_UNIT_NAMES = {
    "pixel": "cycles per pixel",
    "radians": "radians per pixel",
    "edge": "halves of a cycle per pixel",
    "fov": "cycles per field of view",
    "samples": "readout samples",
    "metre": "cycles per metre",
    "millimetre": "cycles per millimetre",
    "wavenumber": "radians per metre",
}
_PER_PIXEL = {"pixel": 0.5, "radians": math.pi, "edge": 1.0}
_MILLIMETRES = 1000  # in a metre
_COMMON_UNITS = ("pixel", "radians", "fov")
_USUAL_SPACINGS = (1.0, 1 / 2, 1 / 3, 1 / 4, 1 / 8, 2 / 3, 4 / 5)  # cycles from sample to sample; the commonest first

# Shares by which two lengths may differ and count as the same.
_TYPED = 1e-3  # numbers in a header
_COMPUTED = 0.005  # a trajectory's step and the header's
_CLOSE = 0.02  # a trajectory's end and the header's edge, where that is to prove a rare unit
_ROUGHLY = 0.15  # the same for a common unit, since sequences stop short of the edge or pass it
_ELLIPSE, _SAME_SIDES = 0.01, 0.03  # spokes' ends and an ellipse; its axes' ratio and that of the header's sides

_PER_PIXEL_REACH = (0.15, 0.75)  # no other unit ends in this range
_BEYOND = 1.5  # times the header's edge; the corners of its k-space are nearer
_ABSURD = 8  # times that edge
_TOO_DENSE = 0.7  # of the spacing that the header asks for; twice the edge gives half
_MOVING = 0.01  # of the longest step; in shorter ones the gradients are off
_USUAL_REACH = 0.75  # quantile over the readouts, of which half may be short ones that only fill the centre
_PROBED_SPOKES, _PROBED_PATHS = 8, 256


@dataclass(frozen=True)
class _Extent:
    """Of readouts, in their own unit."""

    step: float  # from sample to sample
    flat_top: float  # the longest step
    reach: float  # from the centre
    axes: Array  # [axis]: the reach along each
    pitch: float  # between the turns of curved ones in a plane; else 0

    @classmethod
    def of(cls, k: Array, readouts: int = 0) -> "_Extent":
        """k is [readout, sample, axis]: some of a frame's `readouts` if they are curved."""
        steps = np.linalg.norm(np.diff(k, axis=1), axis=-1)
        moving, reaches = steps[steps > _MOVING * steps.max()], np.sort(np.linalg.norm(k, axis=-1).max(1))
        if not len(moving) or not (reach := float(reaches[int(_USUAL_REACH * (len(k) - 1))])) > 0:
            raise InputError("the trajectory stands still")
        pitch = math.pi * reach**2 / (steps.sum(1).mean() * readouts) if readouts and k.shape[-1] == 2 else 0.0
        return cls(float(np.median(moving)), float(moving.max()), reach, np.abs(k).max((0, 1)), pitch)


def acquired_edge(encoding: Encoding) -> Array:
    """(kx, ky) at which the acquired k-space ends, in cycles per reconstructed field of view."""
    encoded, recon = encoding.encoded, encoding.recon
    pixel = [encoded.fov[axis] / encoded.matrix[axis] for axis in (0, 1)]
    wanted = [recon.fov[axis] / recon.matrix[axis] for axis in (0, 1)]
    doubled = math.isclose(2 * pixel[0], wanted[0], rel_tol=_TYPED) and encoded.fov[0] == recon.fov[0]
    if doubled and encoded.matrix[1] != encoded.matrix[0]:
        pixel[0] = wanted[0]  # the oversampling is in the matrix, and was forgotten in the field of view
    # A radial header's encoded y is often the count of spokes, so it counts only where it equals the image's.
    if not encoding.is_epi and any(abs(one - other) > _TYPED * other for one, other in zip(pixel, wanted, strict=True)):
        pixel[1] = pixel[0]
    return np.array(recon.fov[:2]) / pixel / 2


def spoke_scale(traj: Array, raw_length: int, encoding: Encoding, unit: str | float, notes: OperatorLog) -> Array:
    """(x, y) factors that turn spokes [spoke, sample, dimension] into cycles per reconstructed field of view."""
    edge = acquired_edge(encoding)
    stretch = _stretch(traj[:, -1, :2].astype(float) - traj[:, 0, :2], encoding, edge)
    plane = traj[scattered(len(traj), _PROBED_SPOKES), :, :2] / np.array([1, stretch])
    name, factor = _unit(_Extent.of(plane), raw_length - traj.shape[1], encoding, unit, notes)
    circular = stretch == 1 and name in _PER_PIXEL
    own_axis = circular or (stretch != 1 and not math.isclose(stretch, encoding.aspect, rel_tol=_SAME_SIDES))
    if name == "fov" and unit == "fov":
        return np.ones(2)
    return factor * np.array([1, (edge[1] / edge[0] if own_axis else encoding.aspect) / stretch])


def path_scale(traj: Array, raw_length: int, encoding: Encoding, unit: str | float, notes: OperatorLog) -> Array:
    """The same for any trajectory [readout, sample, axis] in two or three axes.

    Its axes may share one physical unit, or count cycles of their own field of view, or each end at its own edge.
    """
    some, fov = traj[scattered(len(traj), _PROBED_PATHS)], np.array(encoding.recon.fov[: traj.shape[-1]])
    extent = _Extent.of(some.astype(float), len(traj))
    name, factor = _unit(extent, raw_length - traj.shape[1], encoding, unit, notes, by_axis=True)
    if len(fov) == 3 and encoding.recon.matrix[2] == 1:  # taken for a cube
        return factor * np.array([1, encoding.aspect, 1])
    if name == unit == "fov":
        return np.ones(len(fov))
    pixels = np.divide(encoding.encoded.fov, encoding.encoded.matrix)
    edges, physical = np.array([*acquired_edge(encoding), fov[-1] / pixels[2] / 2][: len(fov)]), fov / fov[0]
    if name in _PER_PIXEL:  # of each axis, of the finest, or of the largest matrix
        readings = [edges / edges[0], physical * (edges / physical).max() / edges[0], edges.max() / edges[0] + 0 * fov]
    elif name == "fov":
        readings = [np.ones(len(fov)), physical] if len(fov) == 3 else [physical, np.ones(len(fov))]
    else:
        readings = [physical]
    with np.errstate(divide="ignore"):
        misses = [np.abs(np.log(extent.axes * factor * reading / edges)).max() for reading in readings]
    # The first is the usual one. Another must bring every axis to its edge where that does not.
    return factor * readings[int(np.argmin(misses)) if min(misses) < _ROUGHLY < misses[0] else 0]


def line_scale(traj: Array, raw_length: int, encoding: Encoding, unit: str | float, notes: OperatorLog) -> Array:
    """The same for EPI lines [line, sample, dimension]."""
    extent = _Extent.of(traj[:_PROBED_SPOKES, :, :1].astype(float))
    name, factor = _unit(extent, raw_length - traj.shape[1], encoding, unit, notes)
    line = encoding.recon.fov[1] / encoding.encoded.fov[1]
    if name in _PER_PIXEL:
        return np.array([factor, line * encoding.encoded.matrix[1] / 2 / _PER_PIXEL[name]])
    if name == "samples" and 2 * np.abs(traj[..., 1:2]).max(initial=0) > (1 + _ROUGHLY) * encoding.encoded.matrix[1]:
        line = factor * encoding.aspect  # ky too is in readout samples, and not in lines
    along_y = {"fov": 1.0, "samples": line, "": factor * encoding.recon.matrix[1] / encoding.recon.matrix[0]}
    return np.array([factor, along_y.get(name, factor * encoding.aspect)])


def _stretch(travel: Array, encoding: Encoding, edge: Array) -> float:
    """ky's unit over kx's, where each axis was scaled to its own side of one of the header's matrices; else 1.

    `travel` [spoke, (x, y)] leads from the start of each spoke to its end.
    """
    squares = travel**2
    fit, _, rank, _ = np.linalg.lstsq(squares / squares.max(), np.ones(len(squares)), rcond=_ELLIPSE)
    if rank < 2 or fit.min() <= 0 or np.abs(squares / squares.max() @ fit - 1).max() > _ELLIPSE:
        return 1.0
    found = math.sqrt(fit[0] / fit[1])
    encoded, recon = encoding.encoded.matrix, encoding.recon.matrix
    sides = (encoding.aspect, edge[1] / edge[0], encoded[1] / encoded[0], recon[1] / recon[0])
    is_a_side = any(math.isclose(found, side, rel_tol=_SAME_SIDES) for side in sides)
    return found if abs(found - 1) > _COMPUTED and is_a_side else 1.0


def _unit(
    extent: _Extent, discarded: int, encoding: Encoding, unit: str | float, notes: OperatorLog, by_axis: bool = False
) -> tuple[str, float]:
    """The name of the readouts' unit, and its size in cycles per field of view along x.

    `by_axis`: they may reach farther along one axis than along another.
    """
    step, reach = extent.step, extent.reach
    edge, metres = acquired_edge(encoding)[0], encoding.recon.fov[0] / _MILLIMETRES
    factors = {name: edge / value for name, value in _PER_PIXEL.items()} | {
        "fov": 1.0,
        "samples": sample_spacing(encoding, reach / step, discarded),
        "metre": metres,
        "millimetre": metres * _MILLIMETRES,
        "wavenumber": metres / 2 / math.pi,
    }
    if not isinstance(unit, str):
        name, factor = "", encoding.recon.matrix[0] / 2 / unit
    elif unit != "auto":
        name, factor = unit, factors[unit]
    else:
        if not math.isclose(step, 1, rel_tol=_CLOSE / 2):
            del factors["samples"]
        reaches = [reach, reach + step / 2, reach + step, reach + step * discarded / 2]
        by_axes = [extent.axes[0], extent.axes.max()] if by_axis and extent.axes[0] else []
        name = _at_edge(factors, reaches, edge) or _at_edge(factors, by_axes, edge)
        name = name or _by_spacing(factors, extent, encoding, notes)
        factor = factors[name]
        notes.tell(f"the trajectory reaches {reach:.4g} and is read as {_UNIT_NAMES[name]}")
        if name == "edge" and _is_too_dense(extent, factor, encoding):
            notes.warn(
                f"the trajectory reaches {reach:.3g}, which is taken for the edge of k-space; "
                "if it is in cycles per pixel and ends at twice the header's edge, set unit=pixel"
            )
    ends = f"reaches {reach * factor:.4g} cycles per field of view, where the header's matrix ends at {edge:.4g}"
    farthest = max(*acquired_edge(encoding), max(encoding.recon.matrix) / 2)
    if not 1 <= reach * factor <= _ABSURD * farthest:
        raise InputError(f"with unit={unit} the trajectory {ends}; set another unit")
    if reach * factor > _BEYOND * farthest:
        notes.warn(f"the trajectory {ends}, so its outer samples are not used; check its scale, or set matrix")
    return name, factor


def _at_edge(factors: dict[str, float], reaches: list[float], edge: float) -> str:
    """The unit, if any, in which one of the reaches is the header's edge of k-space. Of equals, the first."""
    misses = {
        name: min((abs(math.log(reach * factor / edge)) for reach in reaches), default=math.inf)
        for name, factor in factors.items()
    }
    name = next(name for name, miss in misses.items() if miss <= min(misses.values()) + _TYPED)
    return name if misses[name] < (_ROUGHLY if name in _COMMON_UNITS else _CLOSE) else ""


def _by_spacing(factors: dict[str, float], extent: _Extent, encoding: Encoding, notes: OperatorLog) -> str:
    """The unit in which the samples have the header's spacing, or the usual twofold oversampling."""
    spacing = encoding.recon.fov[0] / encoding.encoded.fov[0]
    for name, factor in factors.items():
        if math.isclose(extent.step * factor, spacing, rel_tol=_COMPUTED):
            return name
    oversampled = [
        name
        for name in _COMMON_UNITS
        if any(math.isclose(2 * step * factors[name], 1, rel_tol=_COMPUTED) for step in (extent.step, extent.flat_top))
    ]
    if "fov" in oversampled or math.isclose(extent.pitch, 1, rel_tol=_ROUGHLY):
        return "fov"
    if "pixel" in oversampled or _PER_PIXEL_REACH[0] < extent.reach < _PER_PIXEL_REACH[1]:
        notes.warn(f"the trajectory reaches {extent.reach:.3g}, not 0.5; if it is not in cycles per pixel, set unit")
        return "pixel"
    raise InputError(
        f"the trajectory reaches {extent.reach:.4g}, which fits no usual unit for this header; "
        "set unit to its value at the edge of k-space"
    )


def _is_too_dense(extent: _Extent, factor: float, encoding: Encoding) -> bool:
    """Whether a unit gives turns or samples far closer together than the field of view needs."""
    if extent.pitch:
        return extent.pitch * factor < _TOO_DENSE
    return extent.step * factor < _TOO_DENSE * min(encoding.recon.fov[0] / encoding.encoded.fov[0], 1 / 2)


def sample_spacing(encoding: Encoding, half: float, discarded: int) -> float:
    """Cycles per reconstructed field of view from sample to sample, for readouts with no trajectory.

    `half` counts the samples from the centre to the far end, and `discarded` those that were cut off. The readout
    may be oversampled by more than the header admits, or have lost its oversampling on the way.
    """
    edge = acquired_edge(encoding)[0]
    stated = encoding.recon.fov[0] / encoding.encoded.fov[0]
    for tolerance, spacings in ((_CLOSE / 2, (stated, *_USUAL_SPACINGS)), (_ROUGHLY, (stated, *_USUAL_SPACINGS[:2]))):
        for spacing in spacings:
            reaches = (half * spacing, (half + discarded / 2) * spacing)
            if any(abs(reach - edge) <= max(tolerance * edge, spacing) for reach in reaches):
                return spacing
    return min(edge / half, 1.0)
