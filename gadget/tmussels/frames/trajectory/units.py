"""From the unit of a stream's trajectory, or from its samples, to cycles per reconstructed field of view."""

import math

import numpy as np

from tmussels.exceptions import InputError
from tmussels.frames.operator_log import OperatorLog
from tmussels.mrd.header import Encoding
from tmussels.mrd.messages import Array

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


def acquired_edge(encoding: Encoding) -> Array:
    """(kx, ky) at which the acquired k-space ends, in cycles per reconstructed field of view."""
    encoded, recon = encoding.encoded, encoding.recon
    pixel = [encoded.fov[axis] / encoded.matrix[axis] for axis in (0, 1)]
    wanted = [recon.fov[axis] / recon.matrix[axis] for axis in (0, 1)]
    doubled = math.isclose(2 * pixel[0], wanted[0], rel_tol=1e-3) and encoded.fov[0] == recon.fov[0]
    if doubled and encoded.matrix[1] != encoded.matrix[0]:
        pixel[0] = wanted[0]  # the oversampling is in the matrix, and was forgotten in the field of view
    # A radial header's encoded y is often the count of spokes, so it counts only where it equals the image's.
    if not encoding.is_epi and not np.allclose(pixel, wanted, rtol=1e-3):
        pixel[1] = pixel[0]
    return np.array(recon.fov[:2]) / pixel / 2


def spoke_scale(traj: Array, raw_length: int, encoding: Encoding, unit: str | float, notes: OperatorLog) -> Array:
    """(x, y) factors that turn spokes [spoke, sample, dimension] into cycles per reconstructed field of view."""
    edge = acquired_edge(encoding)
    stretch = _stretch(traj[:, -1, :2].astype(float) - traj[:, 0, :2], encoding, edge)
    plane = traj[:: max(len(traj) // 8, 1), :, :2] / np.array([1, stretch])
    name, factor = _unit(plane, raw_length, encoding, unit, notes)
    circular = stretch == 1 and name in _PER_PIXEL
    own_axis = circular or (stretch != 1 and not math.isclose(stretch, encoding.aspect, rel_tol=0.03))
    if name == "fov" and unit == "fov":
        return np.ones(2)
    return factor * np.array([1, (edge[1] / edge[0] if own_axis else encoding.aspect) / stretch])


def path_scale(traj: Array, raw_length: int, encoding: Encoding, unit: str | float, notes: OperatorLog) -> Array:
    """The same for any path [readout, sample, axis] in two or three axes, whose axes share one unit or one edge."""
    some, fov = traj[:: max(len(traj) // 256, 1) | 1].astype(float), np.array(encoding.recon.fov[: traj.shape[-1]])
    name, factor = _unit(some, raw_length, encoding, unit, notes)
    if len(fov) == 3 and encoding.recon.matrix[2] == 1:  # taken for a cube
        return factor * np.array([1, encoding.aspect, 1])
    if name == "fov" and (unit == "fov" or traj.shape[-1] == 3):
        return np.ones(len(fov))
    pixels = np.divide(encoding.encoded.fov, encoding.encoded.matrix)
    edges = [*acquired_edge(encoding), fov[-1] / pixels[2] / 2][: len(fov)]
    return factor * (np.divide(edges, edges[0]) if name in _PER_PIXEL else fov / fov[0])


def line_scale(traj: Array, raw_length: int, encoding: Encoding, unit: str | float, notes: OperatorLog) -> Array:
    """The same for EPI lines [line, sample, dimension]."""
    name, factor = _unit(traj[:8, :, :1].astype(float), raw_length, encoding, unit, notes)
    line = encoding.recon.fov[1] / encoding.encoded.fov[1]
    if name in _PER_PIXEL:
        return np.array([factor, line * encoding.encoded.matrix[1] / 2 / _PER_PIXEL[name]])
    if name == "samples" and np.abs(traj[..., 1:2]).max(initial=0) > 0.55 * encoding.encoded.matrix[1]:
        line = factor * encoding.aspect  # ky too is in readout samples, and not in lines
    along_y = {"fov": 1.0, "samples": line, "": factor * encoding.recon.matrix[1] / encoding.recon.matrix[0]}
    return np.array([factor, along_y.get(name, factor * encoding.aspect)])


def _stretch(travel: Array, encoding: Encoding, edge: Array) -> float:
    """ky's unit over kx's, where each axis was scaled to its own side of one of the header's matrices; else 1.

    `travel` [spoke, (x, y)] leads from the start of each spoke to its end.
    """
    squares = travel**2
    fit, _, rank, _ = np.linalg.lstsq(squares / squares.max(), np.ones(len(squares)), rcond=1e-2)
    if rank < 2 or fit.min() <= 0 or np.abs(squares / squares.max() @ fit - 1).max() > 0.01:
        return 1.0
    found = math.sqrt(fit[0] / fit[1])
    encoded, recon = encoding.encoded.matrix, encoding.recon.matrix
    sides = (encoding.aspect, edge[1] / edge[0], encoded[1] / encoded[0], recon[1] / recon[0])
    return found if abs(found - 1) > 0.005 and any(math.isclose(found, side, rel_tol=0.03) for side in sides) else 1.0


def _unit(k: Array, raw_length: int, encoding: Encoding, unit: str | float, notes: OperatorLog) -> tuple[str, float]:
    """The name of the unit of k [readout, sample, dimension], and its size in cycles per field of view along x."""
    step = float(np.median(np.linalg.norm(np.diff(k, axis=1), axis=-1)))
    reach = float(np.median(np.linalg.norm(k, axis=-1).max(1)))
    if not step > 0 or not reach > 0:
        raise InputError("the trajectory stands still for most of each readout")
    edge, width = acquired_edge(encoding)[0], encoding.recon.fov[0]
    discarded = raw_length - k.shape[1]
    reaches = (reach, reach + step / 2, reach + step, reach + step * discarded / 2)
    spacing = sample_spacing(encoding, reach / step, discarded)
    factors = {name: edge / value for name, value in _PER_PIXEL.items()} | {
        "fov": 1.0,
        "samples": spacing,
        "metre": width / 1000,
        "millimetre": width,
        "wavenumber": width / 2000 / math.pi,
    }
    if not isinstance(unit, str):
        name, factor = "", encoding.recon.matrix[0] / 2 / unit
    elif unit != "auto":
        name, factor = unit, factors[unit]
    else:
        if not math.isclose(step, 1, rel_tol=0.01):
            del factors["samples"]
        name = _guess_unit(factors, reaches, step, encoding, notes)
        factor = factors[name]
        notes.tell(f"the trajectory reaches {reach:.4g} and is read as {_UNIT_NAMES[name]}")
    if not 1 <= reach * factor <= 8 * max(edge, encoding.recon.matrix[0] / 2):
        raise InputError(
            f"with unit={unit} the trajectory reaches {reach * factor:.4g} cycles per field of view, "
            f"where the header's matrix ends at {edge:.4g}; set another unit"
        )
    return name, factor


def _guess_unit(
    factors: dict[str, float], reaches: tuple[float, ...], step: float, encoding: Encoding, notes: OperatorLog
) -> str:
    """The unit in which the readouts end at the header's edge of k-space, or else have the header's spacing."""
    edge = acquired_edge(encoding)[0]
    misses = {
        name: round(min(abs(math.log(reach * factor / edge)) for reach in reaches), 3)
        for name, factor in factors.items()
    }
    name = min(misses, key=misses.__getitem__)
    if misses[name] < (0.15 if name in ("pixel", "radians", "fov") else 0.02):
        return name
    spacing = encoding.recon.fov[0] / encoding.encoded.fov[0]
    for name, factor in factors.items():
        if math.isclose(step * factor, spacing, rel_tol=0.005):
            return name
    if math.isclose(step, 0.5, rel_tol=0.005):
        return "fov"
    if 0.15 < reaches[0] < 0.75:
        notes.warn(f"the trajectory reaches {reaches[0]:.3g}, not 0.5; if it is not in cycles per pixel, set unit")
        return "pixel"
    raise InputError(
        f"the trajectory reaches {reaches[0]:.4g}, which fits no usual unit for this header; "
        "set unit to its value at the edge of k-space"
    )


def sample_spacing(encoding: Encoding, half: float, discarded: int) -> float:
    """Cycles per reconstructed field of view from sample to sample, for readouts with no trajectory.

    `half` counts the samples from the centre to the far end, and `discarded` those that were cut off. The readout
    may be oversampled by more than the header admits, or have lost its oversampling on the way.
    """
    edge = acquired_edge(encoding)[0]
    stated = encoding.recon.fov[0] / encoding.encoded.fov[0]
    usual = (stated, 1.0, 1 / 2, 1 / 3, 1 / 4, 1 / 8, 2 / 3, 4 / 5)
    for tolerance, spacings in ((0.01, usual), (0.15, usual[:3])):
        for spacing in spacings:
            reaches = (half * spacing, (half + discarded / 2) * spacing)
            if any(abs(reach - edge) <= max(tolerance * edge, spacing) for reach in reaches):
                return spacing
    return min(edge / half, 1.0)
