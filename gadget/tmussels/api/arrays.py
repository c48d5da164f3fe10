"""The public functions on arrays, for one frame along any path in 2D or 3D, in sigpy's shapes and units.

`ksp` is [coil, readout, sample], with each readout's samples in the order in which they were acquired.
`coord` is the nominal trajectory [readout, sample, ([kz,] ky, kx)] in cycles per field of view, so within +-N/2.
`shape` is the image's ([nz,] ny, nx), of square pixels; left out, it is the square or cube that `coord` fills.
Keywords are the settings that bear on one frame: `method`, `segments`, `filter`, `penalty` and `fields`;
`dwell`, the microseconds from sample to sample, without which no field is corrected; and `fieldmap`, in hertz
[[z,] y, x] across the image at any size.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, ImageSize, KData
from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.operators.grid import lengths
from tmussels.engine.series import Series
from tmussels.exceptions import InputError
from tmussels.settings import Settings, quoted, read_setting
from tmussels.stream.trajectory.path_shape import are_parallel, kind_of

if TYPE_CHECKING:
    from sigpy.linop import Linop

FRAME_SETTINGS = ("method", "segments", "filter", "penalty", "fields")


@dataclass(frozen=True, eq=False)
class Estimate:
    """The errors of one frame. `ksp * factors[:, None] * sample_factors` at `coord` is the corrected scan."""

    delay: dict[str, float]  # "xx", "yy" and "xy", and in 3D "zz", "xz" and "yz", in readout samples
    coord: Array  # shaped like the argument: where the samples really lie
    factors: Array  # [spoke], complex64, which take off each spoke's phase
    applied: tuple[str, ...]  # the stages that found something: "align", "response", "lowrank", "tracr", "fieldmap"
    complete: bool  # False if phases or fields also vary across the image; `forward_model` holds those
    sample_factors: Array  # [readout, sample], complex64, which take off phases that vary along a readout
    fieldmap: Array | None = None  # [[z,] y, x], off-resonance in hertz, if any was found
    offset: float = 0.0  # hertz, the uniform part of that, which `sample_factors` take off


def reconstruct(ksp: Array, coord: Array, shape: tuple[int, ...] | None = None, **settings: Any) -> Array:
    """The corrected image [[z,] y, x], complex64, on the scale of `sigpy.nufft`."""
    frame, image_size = _frame(ksp, coord, shape, settings.pop("dwell", 0), settings.pop("fieldmap", None))
    with threadpool_limits(1, user_api="blas"):
        image = Series(frame.kind, image_size, _settings(settings)).reconstruct(frame).image
    return image * np.float32(np.sqrt(image.size))


def estimate_errors(ksp: Array, coord: Array, shape: tuple[int, ...] | None = None, **settings: Any) -> Estimate:
    """The trajectory's errors alone, for use in another reconstruction."""
    correction, imager = _learn(ksp, coord, shape, settings)
    found, written = correction.diagnostics, correction.written(imager.fov, imager.maps)
    both = np.broadcast_to(written.factors, written.k.shape[:2])
    # An alignment gives each spoke's factor at the centre of k-space.
    factors = (
        both[:, lengths(np.asarray(coord)[0]).argmin()].copy() if found.spokes else np.ones(len(both), np.complex64)
    )
    delay = dict(list(vars(found.delay).items())[: 3 if written.k.shape[-1] == 2 else 6])
    true_k = written.k[..., ::-1].astype(np.float32)
    is_complete = not (found.has_phase_maps or found.has_fields)
    estimate = Estimate(delay, true_k, factors, found.applied, is_complete, both / factors[:, None])
    if not (correction.fields and found.field_map):
        return estimate
    hertz = correction.fields.grid.resample(correction.fields.maps[0], imager.fov)
    return replace(estimate, fieldmap=hertz + np.float32(found.field_map.mean), offset=found.field_map.mean)


def forward_model(ksp: Array, coord: Array, shape: tuple[int, ...] | None = None, **settings: Any) -> "Linop":
    """A sigpy operator from an image to `ksp` as it was recorded: coil maps, true trajectory, phases and fields.

    Its `ishape` is `shape`, or larger and with the same pixels if the body reaches beyond that.
    """
    from tmussels.engine.operators.linop import Forward

    correction, imager = _learn(ksp, coord, shape, settings)
    grid, coils = imager.grid, imager.coils
    encoding = replace(correction, weights=np.full(correction.weights.shape, 1 / grid.pixel.prod())).encoding(grid)
    maps = np.tensordot(np.linalg.pinv(coils.matrix) / coils.scale, imager.maps.on(grid), 1)
    return Forward(encoding, maps, 1 / (correction.factors * np.sqrt(np.prod(imager.fov.shape))))


def _learn(
    ksp: Array, coord: Array, shape: tuple[int, ...] | None, typed: dict[str, Any]
) -> tuple[Calibration, SenseModel]:
    frame, image_size = _frame(ksp, coord, shape, typed.pop("dwell", 0), typed.pop("fieldmap", None))
    with threadpool_limits(1, user_api="blas"):
        series = Series(frame.kind, image_size, _settings(typed))
        return series.correction(frame), series.kind.imager


def _settings(typed: dict[str, Any]) -> Settings:
    values = {name: value for item in typed.items() for name, value in read_setting(*item).items()}
    if unused := [name for name in values if name not in FRAME_SETTINGS]:
        raise InputError(f"setting {unused[0]} has no meaning for arrays; they take {', '.join(FRAME_SETTINGS)}")
    return Settings(**values)


def _frame(
    ksp: Array, coord: Array, shape: tuple[int, ...] | None, dwell: object, fieldmap: Array | None
) -> tuple[KData, ImageSize]:
    ksp, coord = np.asarray(ksp), np.asarray(coord)
    if (
        ksp.ndim != 3
        or not ksp.size
        or coord.shape not in [(*ksp.shape[1:], axes) for axes in (2, 3)]
        or np.iscomplexobj(coord)
    ):
        raise InputError(
            f"ksp must be [coil, spoke, sample] and coord real [spoke, sample, 2 or 3], "
            f"not {ksp.shape} and {coord.shape}"
        )
    if not (np.isfinite(ksp).all() and np.isfinite(coord).all()):
        raise InputError("ksp or coord holds NaN or infinity; leave those spokes out")
    reach = float(np.linalg.norm(coord, axis=-1).max())
    if reach < 4:
        raise InputError(
            f"coord reaches only {reach:.3g}; it must be in cycles per field of view, up to half the matrix"
        )
    k = coord[..., ::-1].astype(np.float32)
    if k.shape[1] < 8:
        raise InputError("a readout must have at least 8 samples")
    if are_parallel(k):
        raise InputError("the readouts are parallel, not radial")
    kind, n_axes = kind_of(k)[0], k.shape[-1]
    if n_axes == 3 and kind != "volume":
        raise InputError("coord's kz does not move along the readouts; give the slices of a stack one by one, in 2D")
    sides = (2 * int(np.ceil(reach - 0.01)),) * n_axes if shape is None else shape
    if np.shape(sides) != (n_axes,) or not all(isinstance(side, int | np.integer) and side >= 8 for side in sides):
        raise InputError(f"shape must be ({'nz, ' * (n_axes == 3)}ny, nx), whole numbers of at least 8, not {shape}")
    if not isinstance(dwell, Real) or not 0 <= float(dwell) < 1e4:
        raise InputError(f"dwell must be the microseconds from sample to sample, not {quoted(dwell)}")
    image_size = ImageSize(tuple(map(int, sides)), float(sides[-2] / sides[-1]), float(sides[0] / sides[-1]))
    if fieldmap is not None:
        fieldmap = GivenFieldMap.checked(np.asarray(fieldmap), "fieldmap").part(n_axes)
        if not dwell:
            raise InputError("fieldmap needs dwell, the microseconds from sample to sample")
    return KData(ksp.astype(np.complex64, copy=False), k, kind=kind, dwell=float(dwell), field_map=fieldmap), image_size
