"""The public functions on arrays, for one frame along any path in 2D or 3D, in sigpy's shapes and units.

`ksp` is [coil, readout, sample], with each readout's samples in the order in which they were acquired.
`coord` is the nominal trajectory [readout, sample, ([kz,] ky, kx)] in cycles per field of view, so within +-N/2.
`shape` is the image's ([nz,] ny, nx), of square pixels; left out, it is the square or cube that `coord` fills.
Keywords are the settings that bear on one frame: `method`, `segments`, `filter`, `penalty`, `fields`, `prior` and
`motion`; `dwell`, the microseconds from sample to sample, without which no field is corrected; and `fieldmap`, in
hertz [[z,] y, x] across the image at any size.
"""

from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from tmussels.engine.data import Array, ImageSize, KData
from tmussels.engine.estimators.b0.given import GivenFieldMap
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.operators.grid import lengths
from tmussels.engine.series import CalibratedFrame, Series
from tmussels.exceptions import InputError
from tmussels.settings import Settings, quoted, read_setting
from tmussels.stream.trajectory.classify import are_parallel, trajectory_type

if TYPE_CHECKING:
    from sigpy.linop import Linop

FRAME_SETTINGS = ("method", "segments", "filter", "penalty", "fields", "prior", "motion")
LEAST_KMAX = 4  # cycles; a trajectory that reaches less far is in another unit
FEWEST_SAMPLES = 8  # in a readout, and pixels along a side
LONGEST_DWELL = 1e4  # microseconds


@dataclass(frozen=True, eq=False)
class Estimate:
    """The errors of one frame. `ksp * factors[:, None] * sample_factors` at `coord` is the corrected scan."""

    delay: dict[str, float]  # "xx", "yy" and "xy", and in 3D "zz", "xz" and "yz", in readout samples
    coord: Array  # shaped like the argument: where the samples really lie
    factors: Array  # [spoke], complex64, which take off each spoke's phase
    applied: tuple[str, ...]  # the stages that found something: "align", "response", "lowrank", "tracr", "fieldmap"
    complete: bool  # False if there are also phase maps, fields or poses; `forward_model` holds those
    sample_factors: Array  # [readout, sample], complex64, which take off phases that vary along a readout
    fieldmap: Array | None = None  # [[z,] y, x], off-resonance in hertz, if any was found
    offset: float = 0.0  # hertz, the uniform part of that, which `sample_factors` take off


def reconstruct(ksp: Array, coord: Array, shape: tuple[int, ...] | None = None, **settings: Any) -> Array:
    """The corrected image [[z,] y, x], complex64, on the scale of `sigpy.nufft`."""
    kdata, size, chosen = _read_arguments(ksp, coord, shape, settings)
    with threadpool_limits(1, user_api="blas"):
        image = Series(kdata.kind, size, chosen).reconstruct(kdata).image
    return image * np.float32(np.sqrt(image.size))


def estimate_errors(ksp: Array, coord: Array, shape: tuple[int, ...] | None = None, **settings: Any) -> Estimate:
    """The trajectory's errors alone, for use in another reconstruction."""
    frame, model = _calibrate(ksp, coord, shape, settings)
    diagnostics = frame.diagnostics
    correction = frame.calibration.for_readouts(model.fov, model.maps)
    all_factors = np.broadcast_to(correction.factors, correction.k.shape[:2])
    if diagnostics.spokes:  # an alignment gives each spoke's factor at the centre of k-space
        spoke_factors = all_factors[:, lengths(np.asarray(coord)[0]).argmin()].copy()
    else:
        spoke_factors = np.ones(len(all_factors), np.complex64)
    n_delay_terms = 3 if correction.k.shape[-1] == 2 else 6
    estimate = Estimate(
        delay=dict(list(asdict(diagnostics.delay).items())[:n_delay_terms]),
        coord=correction.k[..., ::-1].astype(np.float32),
        factors=spoke_factors,
        applied=diagnostics.applied,
        complete=not (diagnostics.has_phase_maps or diagnostics.has_fields or frame.calibration.poses),
        sample_factors=all_factors / spoke_factors[:, None],
    )
    fields = frame.calibration.fields
    if not (fields and diagnostics.field_map):
        return estimate
    mean_hertz = diagnostics.field_map.mean
    hertz = fields.grid.resample(fields.maps[0], model.fov) + np.float32(mean_hertz)
    return replace(estimate, fieldmap=hertz, offset=mean_hertz)


def forward_model(ksp: Array, coord: Array, shape: tuple[int, ...] | None = None, **settings: Any) -> "Linop":
    """A sigpy operator from an image to `ksp` as it was recorded: coil maps, true trajectory, phases and fields.

    Its `ishape` is `shape`, or larger and with the same pixels if the body reaches beyond that.
    The coil maps take in the object's smooth phase, so the image is nearly real. Samples that a shift has moved past
    the image's highest frequency are modelled as 0.
    """
    from tmussels.engine.operators.linop import Forward

    frame, model = _calibrate(ksp, coord, shape, settings)
    calibration = frame.calibration
    unit_weights = np.full(calibration.weights.shape, 1 / model.grid.pixel.prod())
    encoding = replace(calibration, weights=unit_weights).encoding(model.grid)
    to_channels = np.linalg.pinv(model.coils.matrix) / model.coils.scale
    channel_maps = np.tensordot(to_channels, model.maps.on(model.grid), 1)
    return Forward(encoding, channel_maps, 1 / (calibration.factors * np.sqrt(np.prod(model.fov.shape))))


def _calibrate(
    ksp: Array, coord: Array, shape: tuple[int, ...] | None, keywords: dict[str, Any]
) -> tuple[CalibratedFrame, SenseModel]:
    kdata, size, settings = _read_arguments(ksp, coord, shape, keywords)
    with threadpool_limits(1, user_api="blas"):
        series = Series(kdata.kind, size, settings)
        return series.calibrated(kdata), series.state.model


def _read_arguments(
    ksp: Array, coord: Array, shape: tuple[int, ...] | None, keywords: dict[str, Any]
) -> tuple[KData, ImageSize, Settings]:
    dwell = keywords.pop("dwell", 0)
    fieldmap = keywords.pop("fieldmap", None)
    ksp = np.asarray(ksp)
    coord = np.asarray(coord)
    _check_arrays(ksp, coord)
    k = coord[..., ::-1].astype(np.float32)
    kind = _trajectory_kind(k)
    size = _image_size(shape, coord)
    if not isinstance(dwell, Real) or not 0 <= float(dwell) < LONGEST_DWELL:
        raise InputError(f"dwell must be the microseconds from sample to sample, not {quoted(dwell)}")
    if fieldmap is not None:
        fieldmap = GivenFieldMap.checked(np.asarray(fieldmap), "fieldmap").part(k.shape[-1])
        if not dwell:
            raise InputError("fieldmap needs dwell, the microseconds from sample to sample")
    kdata = KData(ksp.astype(np.complex64, copy=False), k, kind=kind, dwell=float(dwell), field_map=fieldmap)
    return kdata, size, _settings(keywords)


def _check_arrays(ksp: Array, coord: Array) -> None:
    fitting_shapes = [(*ksp.shape[1:], n_axes) for n_axes in (2, 3)]
    if ksp.ndim != 3 or not ksp.size or coord.shape not in fitting_shapes or np.iscomplexobj(coord):
        raise InputError(
            f"ksp must be [coil, spoke, sample] and coord real [spoke, sample, 2 or 3], "
            f"not {ksp.shape} and {coord.shape}"
        )
    if not (np.isfinite(ksp).all() and np.isfinite(coord).all()):
        raise InputError("ksp or coord holds NaN or infinity; leave those spokes out")
    kmax = _kmax(coord)
    if kmax < LEAST_KMAX:
        raise InputError(
            f"coord reaches only {kmax:.3g}; it must be in cycles per field of view, up to half the matrix"
        )


def _kmax(coord: Array) -> float:
    return float(np.linalg.norm(coord, axis=-1).max())


def _trajectory_kind(k: Array) -> str:
    if k.shape[1] < FEWEST_SAMPLES:
        raise InputError(f"a readout must have at least {FEWEST_SAMPLES} samples")
    if are_parallel(k):
        raise InputError("the readouts are parallel, not radial")
    kind = trajectory_type(k)[0]
    if k.shape[-1] == 3 and kind != "volume":
        raise InputError("coord's kz does not move along the readouts; give the slices of a stack one by one, in 2D")
    return kind


def _image_size(shape: tuple[int, ...] | None, coord: Array) -> ImageSize:
    n_axes = coord.shape[-1]
    sides = (2 * int(np.ceil(_kmax(coord) - 0.01)),) * n_axes if shape is None else shape
    has_all_axes = np.shape(sides) == (n_axes,)
    if not has_all_axes or not all(isinstance(side, int | np.integer) and side >= FEWEST_SAMPLES for side in sides):
        names = "nz, ny, nx" if n_axes == 3 else "ny, nx"
        raise InputError(f"shape must be ({names}), whole numbers of at least {FEWEST_SAMPLES}, not {shape}")
    return ImageSize(tuple(map(int, sides)), float(sides[-2] / sides[-1]), float(sides[0] / sides[-1]))


def _settings(keywords: dict[str, Any]) -> Settings:
    values: dict[str, Any] = {}
    for name, value in keywords.items():
        values |= read_setting(name, value)
    unused = [name for name in values if name not in FRAME_SETTINGS]
    if unused:
        raise InputError(f"setting {unused[0]} has no meaning for arrays; they take {', '.join(FRAME_SETTINGS)}")
    return Settings(**values)
