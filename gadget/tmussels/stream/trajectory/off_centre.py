"""Shift the samples of a curved trajectory to a field of view that was planned off the isocentre.

A scanner shifts straight readouts by its receiver's frequency, but may leave curved ones to the reconstruction.
MRD has no field that says which (https://github.com/ismrmrd/ismrmrd/pull/250).
"""

import numpy as np

from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.fourier import adjoint, phasor, power
from tmussels.engine.operators.grid import Grid, lengths, near_centre
from tmussels.mrd.header import Encoding
from tmussels.mrd.messages import Array
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.preprocess.slice_position import planned_shift

_MIN_SHIFT = 0.5  # pixels; a smaller shift is ignored
_LOWRES_KMAX = 8.0  # cycles per field of view, which show the body's outline
_LOWRES_PIXELS = 24  # across one field of view of that image
_BODY_THRESHOLD = 0.04  # of that image's peak power
_N_WINDOW_MOVES = 6  # of the window that follows the body
_MIN_DECISIVE_SHIFT = 0.08  # fields of view; a body may well lie this far off a centre that was planned on it
_CENTRED_RATIO = 0.7  # a shift has centred the body if less than this share of its distance remains
_ADVICE = "set offcentre=shifted or unshifted"


class OffCentreCorrection:
    """Applies the shift if the scanner has not. It decides once for a scan, so that all images agree."""

    def __init__(self, setting: str, notes: OperatorLog) -> None:
        self._notes = notes
        self._must_shift = None if setting == "auto" else setting == "unshifted"  # None until the data decide

    def apply(self, raw: RawFrame, k: Array, encoding: Encoding) -> Array | None:
        """Multiply the samples by exp(2 pi i k . shift) in place, if they need it.

        k is [[partition,] readout, sample, axis], in cycles per field of view.
        Returns the shift [axis] in fields of view, or None if the samples were left alone.
        """
        if self._must_shift is False:
            return None
        n_axes = k.shape[-1]
        shift, millimetres = planned_shift(raw.spokes[0].plane, encoding, n_axes)
        if np.abs(shift).max() < _MIN_SHIFT / encoding.recon.matrix[0]:
            return None
        k_by_partition = np.broadcast_to(k, (len(raw.samples), *raw.samples.shape[2:], n_axes))
        if self._must_shift is None and not raw.blank:
            central = raw.central_partition
            # The body may lie in the middle or at the shift. Elsewhere a window holds only a part of its aliases.
            starts = (np.zeros(n_axes), shift)
            windows = [_follow_body(raw.samples[central], k_by_partition[central], start) for start in starts]
            body, _ = max(windows, key=lambda window: window[1])
            self._must_shift = self._decide(body, shift, float(np.linalg.norm(millimetres)))
        if not self._must_shift:
            return None
        for samples, partition_k in zip(raw.samples, k_by_partition, strict=True):
            samples *= phasor(partition_k @ (2 * np.pi * shift))
        return shift

    def _decide(self, body: Array, shift: Array, millimetres: float) -> bool:
        """Whether to shift. Unshifted samples have the isocentre in their middle, and the planned centre at `shift`."""
        planned = f"the field of view lies {millimetres:.0f} mm off the isocentre"
        is_decisive = np.linalg.norm(shift) > _MIN_DECISIVE_SHIFT
        near = _CENTRED_RATIO * np.linalg.norm(body)
        if is_decisive and np.linalg.norm(body - shift) < near:
            self._notes.warn(
                f"{planned}, and the body was as far off its middle, so the samples were shifted; {_ADVICE}"
            )
            return True
        if is_decisive and np.linalg.norm(body + shift) < near:
            # Otherwise the field of view would have been planned away from the body.
            self._notes.tell(f"{planned}, and the body shows that the scanner has shifted the samples")
        else:
            # A body in the middle of a shifted image looks the same as one at the isocentre in an unshifted image.
            self._notes.warn(
                f"{planned}; unless the scanner has shifted the samples, the image is off by as much: {_ADVICE}"
            )
        return False


def _follow_body(samples: Array, k: Array, start: Array) -> tuple[Array, float]:
    """Return the middle of the body's outline [axis] in fields of view, and the energy of the image around it.

    Curved readouts alias beyond one field of view, so a window of that size follows the body from `start`.
    `samples` is [coil, readout, sample].
    """
    n_axes = k.shape[-1]
    columns = near_centre(k, _LOWRES_KMAX)
    weights = density_weights(k)[:, columns]
    k = k[:, columns]
    samples = samples[..., columns]
    is_central = lengths(k) < _LOWRES_KMAX
    peak = np.abs(samples).max(initial=0)
    if not is_central.any() or not peak:
        return np.zeros(n_axes), 0.0
    k = k[is_central]
    taper = np.cos(np.pi / 2 * lengths(k) / _LOWRES_KMAX) ** 2
    weights = weights[is_central] * taper * phasor(2 * np.pi * k @ start)
    grid = Grid((2 * _LOWRES_PIXELS,) * n_axes, (2.0,) * n_axes)
    coil_images = (adjoint(coil[is_central][None] / peak * weights, k, grid)[0] for coil in samples)
    image = sum(map(power, coil_images))

    positions = np.moveaxis(grid.positions(), 0, -1)
    centre = np.zeros(n_axes)
    for _ in range(_N_WINDOW_MOVES):
        windowed = image * (lengths(positions - centre) < 1 / 2)
        centre = positions[windowed >= _BODY_THRESHOLD * windowed.max()].mean(0)
    return start + centre, float(windowed.sum())
