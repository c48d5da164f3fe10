"""The public functions on arrays, for one 2D radial frame, in sigpy's shapes and units.

`ksp` is [coil, spoke, sample], with each spoke's samples in the order in which they were acquired.
`coord` is the nominal trajectory [spoke, sample, (ky, kx)] in cycles per field of view, so within +-N/2.
`shape` is the image's (ny, nx), of square pixels; left out, it is the square that `coord` fills.
Keywords are the settings that bear on one frame: `method`, `segments`, `filter` and `penalty`.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from tmussels.engine.acquired import Array, Frame, Grid
from tmussels.engine.errors.correction import Correction
from tmussels.engine.imaging.imager import Imager
from tmussels.engine.operators.rays import Rays
from tmussels.engine.series import Series
from tmussels.engine.stopwatch import Stopwatch
from tmussels.exceptions import InputError
from tmussels.frames.operator_log import OperatorLog
from tmussels.frames.trajectory.path_shape import are_parallel, check_spokes
from tmussels.settings import Settings, read_setting

if TYPE_CHECKING:
    from sigpy.linop import Linop

FRAME_SETTINGS = ("method", "segments", "filter", "penalty")


@dataclass(frozen=True, eq=False)
class Estimate:
    """The errors of one frame. `ksp * factors[:, None]` at `coord` is the corrected scan."""

    delay: dict[str, float]  # "xx", "yy" and "xy", in readout samples
    coord: Array  # [spoke, sample, (ky, kx)], where the samples really lie
    factors: Array  # [spoke], complex64, which take off each spoke's phase and gain
    applied: tuple[str, ...]  # the stages that found something: "align", "lowrank", "tracr"
    complete: bool  # False if there are also phases that vary across the image; `forward_model` holds those


def reconstruct(ksp: Array, coord: Array, shape: tuple[int, int] | None = None, **settings: Any) -> Array:
    """The corrected image [y, x], complex64, on the scale of `sigpy.nufft`."""
    frame, grid = _frame(ksp, coord, shape)
    with threadpool_limits(1, user_api="blas"):
        image = Series(frame.kind, grid, _settings(settings)).reconstruct(frame).image
    return image * np.float32(np.sqrt(image.size))


def estimate_errors(ksp: Array, coord: Array, shape: tuple[int, int] | None = None, **settings: Any) -> Estimate:
    """The trajectory's errors alone, for use in another reconstruction."""
    correction, imager = _learn(ksp, coord, shape, settings)
    found, view = correction.findings, imager.view
    assert found.shifts is not None and found.phases is not None and found.gains is not None
    nominal = Rays.of(view.own_units(np.asarray(coord)[..., ::-1]))
    true_k = nominal.shifted(found.shifts) * np.array(view.extent[::-1], np.float32)
    factors = (np.exp(-1j * found.phases) / found.gains).astype(np.complex64)
    return Estimate(
        {term: getattr(found.delay, term) for term in ("xx", "yy", "xy")},
        true_k[..., ::-1].copy(),
        factors,
        found.applied,
        not found.has_phase_maps,
    )


def forward_model(ksp: Array, coord: Array, shape: tuple[int, int] | None = None, **settings: Any) -> "Linop":
    """A sigpy operator from an image to `ksp` as it was recorded: coil maps, true trajectory and all phases.

    Its `ishape` is `shape`, or larger and with the same pixels if the body reaches beyond that.
    """
    from tmussels.engine.operators.linop import Forward

    correction, imager = _learn(ksp, coord, shape, settings)
    canvas, coils = imager.canvas, imager.coils
    encoding = replace(correction, weights=np.full(correction.weights.shape, 1 / canvas.pixel.prod())).encoding(canvas)
    maps = np.tensordot(np.linalg.pinv(coils.matrix) / coils.scale, imager.maps.on(canvas), 1)
    return Forward(encoding, maps, 1 / (correction.factors * np.sqrt(np.prod(imager.view.shape))))


def _learn(ksp: Array, coord: Array, shape: tuple[int, int] | None, typed: dict[str, Any]) -> tuple[Correction, Imager]:
    frame, grid = _frame(ksp, coord, shape)
    with threadpool_limits(1, user_api="blas"):
        series = Series(frame.kind, grid, _settings(typed))
        return series.correction(frame, Stopwatch()), series.kind.imager


def _settings(typed: dict[str, Any]) -> Settings:
    values = {name: value for item in typed.items() for name, value in read_setting(*item).items()}
    if unused := [name for name in values if name not in FRAME_SETTINGS]:
        raise InputError(f"setting {unused[0]} has no meaning for arrays; they take {', '.join(FRAME_SETTINGS)}")
    return Settings(**values)


def _frame(ksp: Array, coord: Array, shape: tuple[int, int] | None) -> tuple[Frame, Grid]:
    ksp, coord = np.asarray(ksp), np.asarray(coord)
    if ksp.ndim != 3 or not ksp.size or coord.shape != (*ksp.shape[1:], 2) or np.iscomplexobj(coord):
        raise InputError(
            f"ksp must be [coil, spoke, sample] and coord real [spoke, sample, 2], not {ksp.shape} and {coord.shape}"
        )
    if not (np.isfinite(ksp).all() and np.isfinite(coord).all()):
        raise InputError("ksp or coord holds NaN or infinity; leave those spokes out")
    reach = float(np.linalg.norm(coord, axis=-1).max())
    if reach < 4:
        raise InputError(
            f"coord reaches only {reach:.3g}; it must be in cycles per field of view, up to half the matrix"
        )
    k = coord[..., ::-1].astype(np.float32)
    if are_parallel(k):
        raise InputError("the readouts are parallel, not radial")
    check_spokes(k, OperatorLog())
    sides = (2 * int(np.ceil(reach - 0.01)),) * 2 if shape is None else shape
    if np.shape(sides) != (2,) or not all(isinstance(side, int | np.integer) and side >= 8 for side in sides):
        raise InputError(f"shape must be (ny, nx), whole numbers of at least 8, not {shape}")
    ny, nx = map(int, sides)
    return Frame(ksp.astype(np.complex64), k), Grid((ny, nx), ny / nx)
