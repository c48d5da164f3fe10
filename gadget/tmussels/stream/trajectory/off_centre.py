"""The shift of a curved trajectory's samples to a field of view that was planned off the isocentre.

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
from tmussels.stream.preprocess.slice_position import FARTHEST_SHIFT, vectors

_UNSEEN = 0.5  # pixels; a smaller shift is not asked about
_REACH = 8.0  # cycles per field of view, which show the body's outline
_PIXELS = 24  # across that picture
_BODY = 0.04  # of its peak power
_MOVES = 6  # of the window that follows the body
_TELLING = 0.08  # fields of view; a body may well lie this far off the middle of a view that was planned on it
_NEARER = 0.7  # times as far from the middle, for a shift to have centred the body
_SETTING = "set offcentre=shifted or unshifted"


class OffCentre:
    """Decides once for a scan, so that its images agree."""

    def __init__(self, setting: str, notes: OperatorLog) -> None:
        self._notes = notes
        self._is_wanted = None if setting == "auto" else setting == "unshifted"

    def shift(self, raw: RawFrame, k: Array, encoding: Encoding) -> Array | None:
        """Shift the samples at k [[partition,] readout, sample, axis] if they need it, and return by how much.

        That is [axis], in fields of view.
        """
        if self._is_wanted is False:
            return None
        n_axes, (side, height, depth) = k.shape[-1], encoding.recon.fov
        position, *directions = vectors(raw.spokes[0].plane)[0]
        with np.errstate(all="ignore"):
            millimetres = np.array(directions[:n_axes]) @ position
        shift = millimetres / (side, height, depth if encoding.recon.matrix[2] > 1 else side)[:n_axes]
        if not _UNSEEN / encoding.recon.matrix[0] <= np.abs(shift).max() < FARTHEST_SHIFT:
            return None
        each = np.broadcast_to(k, (len(raw.samples), *raw.samples.shape[2:], n_axes))
        if self._is_wanted is None and not raw.blank:
            central = raw.central_partition
            body = _centre_of_body(raw.samples[central], each[central], shift / 2)
            self._is_wanted = self._judged(body, shift, float(np.linalg.norm(millimetres)))
        if not self._is_wanted:
            return None
        for samples, own in zip(raw.samples, each, strict=True):
            samples *= phasor(own @ (2 * np.pi * shift))
        return shift

    def _judged(self, body: Array, shift: Array, millimetres: float) -> bool:
        """Whether to shift. Unshifted samples have the isocentre in their middle, and the planned centre at `shift`."""
        planned = f"the field of view lies {millimetres:.0f} mm off the isocentre"
        as_it_is, moved, mirrored = (float(np.linalg.norm(body - times * shift)) for times in (0, 1, -1))
        is_telling = np.linalg.norm(shift) > _TELLING
        if is_telling and moved < _NEARER * as_it_is:
            self._notes.warn(
                f"{planned}, and the body was as far off its middle, so the samples were shifted; {_SETTING}"
            )
            return True
        if is_telling and mirrored < _NEARER * as_it_is:  # else the view was planned away from the body
            self._notes.tell(f"{planned}, and the body shows that the scanner has shifted the samples")
        else:  # a body in the middle of a shifted view looks the same as one at the isocentre in an unshifted view
            self._notes.warn(
                f"{planned}; unless the scanner has shifted the samples, the image is off by as much: {_SETTING}"
            )
        return False


def _centre_of_body(samples: Array, k: Array, start: Array) -> Array:
    """[axis], in fields of view: the middle of the body's outline, from samples [coil, readout, sample].

    Curved readouts alias beyond one field of view, so a window of that size follows the body from `start`.
    """
    columns, n_axes = near_centre(k, _REACH), k.shape[-1]
    weights, k = density_weights(k)[:, columns], k[:, columns]
    near, samples = lengths(k) < _REACH, samples[..., columns]
    if not near.any() or not (unit := np.abs(samples).max()):
        return np.zeros(n_axes)
    k, canvas = k[near], Grid((2 * _PIXELS,) * n_axes, (2.0,) * n_axes)
    weights = weights[near] * np.cos(np.pi / 2 * lengths(k) / _REACH) ** 2 * phasor(2 * np.pi * k @ start)
    picture = sum(power(adjoint(coil[near][None] / unit * weights, k, canvas)[0]) for coil in samples)
    places, centre = np.moveaxis(canvas.positions(), 0, -1), np.zeros(n_axes)
    for _ in range(_MOVES):
        seen = picture * (lengths(places - centre) < 1 / 2)
        centre = places[seen >= _BODY * seen.max()].mean(0)
    return start + centre
