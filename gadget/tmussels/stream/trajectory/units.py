"""Convert a stream's trajectory, or its sample numbers, to cycles per reconstructed field of view.

MRD does not fix a trajectory's unit. The setting `unit` names it, or gives the trajectory's value at the edge of
k-space. With "auto", the unit is inferred by comparing the trajectory's kmax and sample spacing with the header.
"""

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
_PER_PIXEL_EDGES = {"pixel": 0.5, "radians": math.pi, "edge": 1.0}  # the edge of k-space in each per-pixel unit
_MM_PER_METRE = 1000
_PHYSICAL_UNITS = ("metre", "millimetre", "wavenumber")
_COMMON_UNITS = ("pixel", "radians", "fov")
USUAL_SPACINGS = (1.0, 1 / 2, 1 / 3, 1 / 4, 1 / 8, 2 / 3, 4 / 5)  # cycles from sample to sample; the commonest first

# Relative tolerances, within which two values count as the same.
_HEADER_TOL = 1e-3  # two numbers in a header
_STEP_TOL = 0.005  # a trajectory's step and the header's
_TIGHT_TOL = 0.02  # a trajectory's kmax and the header's, where that is to prove a rare unit
_MEASURED_TOL = 0.06  # the same for a physical unit, if no other fits; a measured trajectory misses the edge
_LOOSE_TOL = 0.15  # the same for a common unit, since sequences stop short of the edge or pass it
_ELLIPSE_TOL = 0.01  # the ends of spokes and an ellipse
_ASPECT_TOL = 0.03  # the ratio of that ellipse's axes and the ratio of the header's sides

_PER_PIXEL_KMAX_RANGE = (0.15, 0.75)  # only cycles per pixel end in this range
_WARN_KMAX_RATIO = 1.5  # times the header's edge; the corners of its k-space are nearer
_REFUSE_KMAX_RATIO = 8  # times the header's edge
_MIN_SPACING_RATIO = 0.7  # of the spacing that the header asks for; a trajectory to twice the edge gives half
_MIN_MOVING_STEP = 0.01  # of the longest step; in shorter steps the gradients are off
_KMAX_QUANTILE = 0.75  # over the readouts, of which half may be short ones that only fill the centre
_N_PROBED_STRAIGHT = 8  # spokes or lines that are measured
_N_PROBED_CURVED = 256  # readouts of any other trajectory that are measured


@dataclass(frozen=True)
class _Extent:
    """The size of a trajectory, in its own unit."""

    step: float  # the median from sample to sample
    flat_top_step: float  # the longest step
    kmax: float  # the distance from the centre
    kmax_by_axis: Array  # [axis]
    pitch: float  # between the turns of curved readouts in a plane; otherwise 0

    @classmethod
    def of(cls, k: Array, n_curved_readouts: int = 0) -> "_Extent":
        """Measure k [readout, sample, axis]. The pitch needs the number of curved readouts in the whole frame."""
        steps = np.linalg.norm(np.diff(k, axis=1), axis=-1)
        moving_steps = steps[steps > _MIN_MOVING_STEP * steps.max()]
        sorted_kmax = np.sort(np.linalg.norm(k, axis=-1).max(1))
        kmax = float(sorted_kmax[int(_KMAX_QUANTILE * (len(k) - 1))])
        if not len(moving_steps) or not kmax > 0:
            raise InputError("the trajectory stands still")
        pitch = 0.0
        if n_curved_readouts and k.shape[-1] == 2:
            total_length = steps.sum(1).mean() * n_curved_readouts
            pitch = math.pi * kmax**2 / total_length
        return cls(float(np.median(moving_steps)), float(moving_steps.max()), kmax, np.abs(k).max((0, 1)), pitch)

    def possible_kmax(self, n_discarded: int) -> list[float]:
        """Return where the edge of k-space may lie: a readout may stop up to a sample short, or have lost its end."""
        return [self.kmax + n_steps * self.step for n_steps in (0, 1 / 2, 1, n_discarded / 2)]


def acquired_edge(encoding: Encoding) -> Array:
    """Return the (kx, ky) at which the acquired k-space ends, in cycles per reconstructed field of view."""
    encoded = encoding.encoded
    recon = encoding.recon
    pixel = [encoded.fov[axis] / encoded.matrix[axis] for axis in (0, 1)]
    recon_pixel = [recon.fov[axis] / recon.matrix[axis] for axis in (0, 1)]
    is_halved = math.isclose(2 * pixel[0], recon_pixel[0], rel_tol=_HEADER_TOL) and encoded.fov[0] == recon.fov[0]
    if is_halved and encoded.matrix[1] != encoded.matrix[0]:
        pixel[0] = recon_pixel[0]  # The oversampling is in the matrix, and was forgotten in the field of view.
    # A radial header's encoded y is often the number of spokes, so it is used only where the pixels are the image's.
    pixels_differ = any(abs(pixel[axis] - recon_pixel[axis]) > _HEADER_TOL * recon_pixel[axis] for axis in (0, 1))
    if pixels_differ and not encoding.is_epi:
        pixel[1] = pixel[0]
    return np.array(recon.fov[:2]) / pixel / 2


def is_per_pixel(scale: Array, encoding: Encoding) -> bool:
    """Whether the factors [axis] of `spoke_scale` or `general_scale` rest on the header's matrix."""
    edge = acquired_edge(encoding)[0]
    return any(math.isclose(scale[0] * value, edge) for value in _PER_PIXEL_EDGES.values())


def spoke_scale(traj: Array, raw_length: int, encoding: Encoding, unit: str | float, notes: OperatorLog) -> Array:
    """Return the (x, y) factors that turn spokes [spoke, sample, dimension] into cycles per field of view.

    `raw_length` counts a readout's samples before any were discarded, and `unit` is the setting.
    """
    edge = acquired_edge(encoding)
    chords = traj[:, -1, :2].astype(float) - traj[:, 0, :2]
    stretch = _ky_stretch(chords, encoding, edge)
    probed = traj[scattered(len(traj), _N_PROBED_STRAIGHT), :, :2] / np.array([1, stretch])
    name, factor = _resolve_unit(_Extent.of(probed), raw_length - traj.shape[1], encoding, unit, notes)
    if name == unit == "fov":
        return np.ones(2)
    if stretch == 1:
        ky_has_own_edge = name in _PER_PIXEL_EDGES
    else:
        ky_has_own_edge = not math.isclose(stretch, encoding.aspect, rel_tol=_ASPECT_TOL)
    aspect = edge[1] / edge[0] if ky_has_own_edge else encoding.aspect
    return factor * np.array([1, aspect / stretch])


def general_scale(traj: Array, raw_length: int, encoding: Encoding, unit: str | float, notes: OperatorLog) -> Array:
    """Return factors [axis] as `spoke_scale` does, for any trajectory [readout, sample, axis] in two or three axes.

    The axes may share one physical unit, or count cycles of their own field of view, or each end at its own edge.
    """
    n_axes = traj.shape[-1]
    probed = traj[scattered(len(traj), _N_PROBED_CURVED)]
    extent = _Extent.of(probed.astype(float), len(traj))
    fov = np.array(encoding.recon.fov[:n_axes])
    slice_thickness = encoding.encoded.fov[2] / encoding.encoded.matrix[2]
    edges = np.array([*acquired_edge(encoding), fov[-1] / slice_thickness / 2][: len(fov)])
    physical = fov / fov[0]
    is_cube = len(fov) == 3 and encoding.recon.matrix[2] == 1  # by default, under a header of one slice
    # In a physical unit, oblong voxels give an ellipsoid. These factors make it a ball of the radius along x.
    to_ball = 1 if is_cube else physical * edges[0] / edges
    ball = _Extent.of(probed * to_ball)
    name, factor = _resolve_unit(extent, raw_length - traj.shape[1], encoding, unit, notes, ball)
    if is_cube:
        return factor * np.array([1, encoding.aspect, 1])
    equal = np.ones(len(fov))
    if name == unit == "fov":
        return equal

    # Each convention is the axes' scale relative to `factor`. The usual convention comes first.
    if name in _PER_PIXEL_EDGES:
        per_own_pixel = edges / edges[0]
        per_finest_pixel = physical * (edges / physical).max() / edges[0]
        per_largest_matrix = equal * edges.max() / edges[0]
        conventions = [per_own_pixel, per_finest_pixel, per_largest_matrix]
    elif name == "fov":
        conventions = [equal, physical] if len(fov) == 3 else [physical, equal]
    else:
        conventions = [physical]
    with np.errstate(divide="ignore"):
        errors = [np.abs(np.log(extent.kmax_by_axis * factor * scale / edges)).max() for scale in conventions]
    # Another convention is taken only if it brings every axis to its edge and the usual one does not.
    chosen = int(np.argmin(errors)) if min(errors) < _LOOSE_TOL < errors[0] else 0
    return factor * conventions[chosen]


def line_scale(traj: Array, raw_length: int, encoding: Encoding, unit: str | float, notes: OperatorLog) -> Array:
    """Return (x, y) factors as `spoke_scale` does, for EPI lines [line, sample, dimension]."""
    extent = _Extent.of(traj[:_N_PROBED_STRAIGHT, :, :1].astype(float))
    name, x_factor = _resolve_unit(extent, raw_length - traj.shape[1], encoding, unit, notes)
    line_spacing = encoding.recon.fov[1] / encoding.encoded.fov[1]
    n_lines = encoding.encoded.matrix[1]
    y_factor = x_factor * encoding.aspect  # for axes that share one physical unit
    if name in _PER_PIXEL_EDGES:
        y_factor = line_spacing * n_lines / 2 / _PER_PIXEL_EDGES[name]
    elif name == "fov":
        y_factor = 1.0
    elif name == "samples":
        # A ky that spans more than the lines is in readout samples too.
        is_in_samples = 2 * np.abs(traj[..., 1:2]).max(initial=0) > (1 + _LOOSE_TOL) * n_lines
        if not is_in_samples:
            y_factor = line_spacing
    elif not name:
        y_factor = x_factor * encoding.recon.matrix[1] / encoding.recon.matrix[0]
    return np.array([x_factor, y_factor])


def _ky_stretch(chords: Array, encoding: Encoding, edge: Array) -> float:
    """Return ky's scale over kx's, where each axis was scaled to its own side of a matrix in the header; else 1.

    `chords` [spoke, (x, y)] lead from the start of each spoke to its end. Stretched chords lie on an ellipse.
    """
    squares = chords**2
    squares = squares / squares.max()
    ellipse, _, rank, _ = np.linalg.lstsq(squares, np.ones(len(squares)), rcond=_ELLIPSE_TOL)
    if rank < 2 or ellipse.min() <= 0 or np.abs(squares @ ellipse - 1).max() > _ELLIPSE_TOL:
        return 1.0
    stretch = math.sqrt(ellipse[0] / ellipse[1])
    encoded = encoding.encoded.matrix
    recon = encoding.recon.matrix
    aspects = (encoding.aspect, edge[1] / edge[0], encoded[1] / encoded[0], recon[1] / recon[0])
    matches_header = any(math.isclose(stretch, aspect, rel_tol=_ASPECT_TOL) for aspect in aspects)
    return stretch if abs(stretch - 1) > _STEP_TOL and matches_header else 1.0


def _resolve_unit(
    extent: _Extent,
    n_discarded: int,
    encoding: Encoding,
    unit: str | float,
    notes: OperatorLog,
    ball: _Extent | None = None,
) -> tuple[str, float]:
    """Return the name of the trajectory's unit, and its size in cycles per field of view along x.

    The name is "" if the setting is a number. If kmax may differ from axis to axis, `ball` measures the trajectory
    with that difference taken out, as it would be in a physical unit.
    """
    factors = _unit_factors(extent, n_discarded, encoding)
    if not isinstance(unit, str):
        name = ""
        factor = encoding.recon.matrix[0] / 2 / unit
    else:
        name = _infer_unit(factors, extent, n_discarded, encoding, notes, ball) if unit == "auto" else unit
        factor = factors[name]

    kmax = (ball if ball and name in _PHYSICAL_UNITS else extent).kmax * factor
    edge = acquired_edge(encoding)
    largest_edge = max(*edge, max(encoding.recon.matrix) / 2)
    finding = f"reaches {kmax:.4g} cycles per field of view, where the header's matrix ends at {edge[0]:.4g}"
    if not 1 <= kmax <= _REFUSE_KMAX_RATIO * largest_edge:
        raise InputError(f"with unit={unit} the trajectory {finding}; set another unit")
    if kmax > _WARN_KMAX_RATIO * largest_edge:
        notes.warn(f"the trajectory {finding}, so its outer samples are not used; check its scale, or set matrix")
    return name, factor


def _unit_factors(extent: _Extent, n_discarded: int, encoding: Encoding) -> dict[str, float]:
    """Return each unit's size in cycles per field of view along x. The order breaks ties between units."""
    edge = acquired_edge(encoding)[0]
    fov_metres = encoding.recon.fov[0] / _MM_PER_METRE
    factors = {name: edge / value for name, value in _PER_PIXEL_EDGES.items()}
    factors["fov"] = 1.0
    factors["samples"] = sample_spacing(encoding, extent.kmax / extent.step, n_discarded)
    factors["metre"] = fov_metres
    factors["millimetre"] = fov_metres * _MM_PER_METRE
    factors["wavenumber"] = fov_metres / 2 / math.pi
    return factors


def _infer_unit(
    factors: dict[str, float],
    extent: _Extent,
    n_discarded: int,
    encoding: Encoding,
    notes: OperatorLog,
    ball: _Extent | None,
) -> str:
    """Name the unit from the trajectory's kmax, or else from its spacing, and tell the operator."""
    kmax = extent.kmax
    step = extent.step
    edge = acquired_edge(encoding)[0]
    if not math.isclose(step, 1, rel_tol=_TIGHT_TOL / 2):
        factors = {name: factor for name, factor in factors.items() if name != "samples"}
    name = _unit_by_kmax(factors, extent.possible_kmax(n_discarded), edge)
    if not name and ball and extent.kmax_by_axis[0]:
        name = _unit_by_kmax(factors, [extent.kmax_by_axis[0], extent.kmax_by_axis.max()], edge)
    physical = {name: factors[name] for name in _PHYSICAL_UNITS}
    physical_kmax = (ball or extent).possible_kmax(n_discarded)
    if ball:
        physical_kmax += [extent.kmax_by_axis[0] + n_steps * step for n_steps in (1 / 2, 1)]  # of a cylinder
    name = name or _unit_by_kmax(physical, physical_kmax, edge) or _unit_by_spacing(factors, extent, encoding, notes)
    if not name:
        name = _unit_by_kmax(physical, physical_kmax, edge, _MEASURED_TOL)
        if not name:
            raise InputError(
                f"the trajectory reaches {kmax:.4g}, which fits no usual unit for this header; "
                "set unit to its value at the edge of k-space"
            )
        notes.warn(
            f"the trajectory ends only near the header's edge in {_UNIT_NAMES[name]}; if that is wrong, set unit"
        )
    notes.tell(f"the trajectory reaches {kmax:.4g} and is read as {_UNIT_NAMES[name]}")
    if name == "edge" and _is_too_dense(extent, factors[name], encoding):
        notes.warn(
            f"the trajectory reaches {kmax:.3g}, which is taken for the edge of k-space; "
            "if it is in cycles per pixel and ends at twice the header's edge, set unit=pixel"
        )
    return name


def _unit_by_kmax(
    factors: dict[str, float], possible_kmax: list[float], edge: float, rare_tol: float = _TIGHT_TOL
) -> str:
    """Name the first unit in which one of `possible_kmax` is the header's edge of k-space, or return ""."""
    errors = {}
    for name, factor in factors.items():
        errors[name] = min(abs(math.log(kmax * factor / edge)) for kmax in possible_kmax)
    smallest = min(errors.values())
    best = next(name for name, error in errors.items() if error <= smallest + _HEADER_TOL)
    tolerance = _LOOSE_TOL if best in _COMMON_UNITS else rare_tol
    return best if errors[best] < tolerance else ""


def _unit_by_spacing(factors: dict[str, float], extent: _Extent, encoding: Encoding, notes: OperatorLog) -> str:
    """Name the unit in which the samples have the header's spacing, or the usual twofold oversampling; or ""."""
    for name, factor in factors.items():
        if math.isclose(extent.step * factor, stated_spacing(encoding), rel_tol=_STEP_TOL):
            return name

    def is_oversampled_twofold(name: str) -> bool:
        steps = (extent.step, extent.flat_top_step)
        return any(math.isclose(2 * step * factors[name], 1, rel_tol=_STEP_TOL) for step in steps)

    if is_oversampled_twofold("fov") or math.isclose(extent.pitch, 1, rel_tol=_LOOSE_TOL):
        return "fov"
    if is_oversampled_twofold("pixel") or _PER_PIXEL_KMAX_RANGE[0] < extent.kmax < _PER_PIXEL_KMAX_RANGE[1]:
        notes.warn(f"the trajectory reaches {extent.kmax:.3g}, not 0.5; if it is not in cycles per pixel, set unit")
        return "pixel"
    return ""


def _is_too_dense(extent: _Extent, factor: float, encoding: Encoding) -> bool:
    """Whether a unit puts turns or samples far closer together than the field of view needs."""
    if extent.pitch:
        return extent.pitch * factor < _MIN_SPACING_RATIO
    return extent.step * factor < _MIN_SPACING_RATIO * min(stated_spacing(encoding), 1 / 2)


def stated_spacing(encoding: Encoding) -> float:
    """Return the cycles per field of view from sample to sample, according to the header."""
    return encoding.recon.fov[0] / encoding.encoded.fov[0]


def sample_spacing(encoding: Encoding, half: float, discarded: int) -> float:
    """Return the cycles per reconstructed field of view from sample to sample, for readouts with no trajectory.

    `half` counts the samples from the centre to the far end, and `discarded` those that were cut off. The readout
    may be oversampled by more than the header states, or have lost its oversampling on the way.
    """
    edge = acquired_edge(encoding)[0]
    stated = stated_spacing(encoding)
    # Any usual spacing may fit closely. Only the commonest are accepted on a rough fit.
    searches = [(_TIGHT_TOL / 2, USUAL_SPACINGS), (_LOOSE_TOL, USUAL_SPACINGS[:2])]
    for tolerance, usual in searches:
        for spacing in (stated, *usual):
            possible_kmax = (half * spacing, (half + discarded / 2) * spacing)
            if any(abs(kmax - edge) <= max(tolerance * edge, spacing) for kmax in possible_kmax):
                return spacing
    return min(edge / half, 1.0)
