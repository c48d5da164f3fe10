"""Where the partitions of a stack lie along kz, and which slices they give."""

from typing import Any

import numpy as np

from tmussels.engine.data import KData, StackData
from tmussels.exceptions import InputError
from tmussels.limits import MAX_PARTITIONS
from tmussels.mrd.header import Encoding
from tmussels.mrd.messages import Array
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.binning.sorting import TURNED
from tmussels.stream.preprocess.damage import EmptyFrame
from tmussels.stream.readers.placement import Slab
from tmussels.stream.trajectory.projections import profiles
from tmussels.stream.trajectory.third_column import whole_steps

_LOST = 0.9  # of the span; a stack with so many partitions has lost the others, and one with fewer skips them
_STUMP = 0.8  # of the first volume's partitions; a later one with fewer was cut short
_NEARLY_BRIGHTEST = 0.5  # of the largest energy; the body's phase along z can dim the centre so far
_MOST_INTERPOLATION = 4  # slices for each encoded partition
_COMPARED = 128  # spokes
_ALIKE, _UNLIKE = 0.4, 0.5  # correlation of projections at one angle; and the share of it that other angles keep


class StackReader:
    """Later volumes keep the first one's centre and slices, so that a short last one does not move them."""

    def __init__(self) -> None:
        self._first: dict[int, tuple[int, int, int]] = {}  # by encoding: centre, span and count of the partitions

    def read(self, raw: RawFrame, encoding: Encoding, frame: KData, radii: Array | None) -> tuple[StackData, Slab]:
        """`radii` [spoke, sample] is given where there is no trajectory to show that the partitions share angles."""
        steps = _steps(raw)
        span = int(np.ptp(steps)) + 1
        if span > MAX_PARTITIONS:
            raise InputError(f"the readouts span {span} partitions, over the limit of {MAX_PARTITIONS}")
        self._check_complete(raw)
        if _LOST * span <= len(steps) < span:
            raw.warnings.append(f"{span - len(steps)} partitions are missing, so the slices bleed into each other")
        if raw.key.encoding not in self._first:
            if radii is not None:
                _refuse_turned(raw, radii)
            self._first[raw.key.encoding] = (_centre(raw, steps, encoding), span, len(steps))
        centre, first_span, _ = self._first[raw.key.encoding]
        encoded, slab = _slab(encoding, max(span, first_span))
        if 2 * span < encoding.encoded.matrix[2]:
            raw.warnings.append(f"only {len(steps)} of the header's {encoding.encoded.matrix[2]} partitions arrived")
        kz, samples, k = steps - centre, raw.samples, frame.k
        if span > encoded:  # thicker slices than were encoded
            inside = (-(encoded // 2) <= kz) & (kz < encoded - encoded // 2)
            kz, samples, k = kz[inside], samples[inside], k if raw.turned is None else k[inside]
        shared: dict[str, Any] = vars(frame) | {"samples": samples, "k": k, "kind": "stack"}
        return StackData(**shared, kz=kz, encoded=encoded, slices=slab.slices, plane=frame.kind), slab

    def check_single(self, raw: RawFrame, encoding: Encoding) -> None:
        """A frame of one partition is a 2D slice, unless it is the stump of a volume."""
        self._check_complete(raw)
        if (announced := encoding.recon.matrix[2]) > 1:
            raw.warnings.append(f"the header announces {announced} partitions but one arrived; it is taken as 2D")

    def _check_complete(self, raw: RawFrame) -> None:
        expected = self._first.get(raw.key.encoding, (0, 0, 0))[2]
        if len(raw.partitions) < _STUMP * expected:
            raise EmptyFrame(f"the volume has only {len(raw.partitions)} of its {expected} partitions")


def volume_slab(encoding: Encoding, matrix: int | None) -> Slab:
    """The slices of a true 3D scan. Under a header of one slice, it is a cube."""
    (width, _, slices), (side, _, depth) = encoding.recon.matrix, encoding.recon.fov
    if slices == 1:
        return Slab(width, side / width)
    slices = round(width * depth / side) if matrix else slices
    return Slab(slices, depth / slices)


def _steps(raw: RawFrame) -> Array:
    """[partition]: kz in whole steps from any origin; by the trajectory if it gives kz, else by the counter."""
    levels = raw.levels
    if len(np.unique(levels)) < len(levels):
        return raw.partitions
    steps = whole_steps(levels, np.diff(np.sort(levels)).min() / np.diff(raw.partitions).min())
    if steps is None:
        raw.warnings.append("the trajectory's kz is not in even steps, so the partitions are placed by their counter")
    return raw.partitions if steps is None else raw.partitions[0] + steps


def _centre(raw: RawFrame, steps: Array, encoding: Encoding) -> int:
    """The step at kz = 0: the header's, unless another partition is much brighter."""
    energies = raw.partition_energies
    stated = (encoding.limit("kspace_encoding_step_2").centre, encoding.encoded.matrix[2] // 2)
    bright = (centre for centre in stated if energies[steps == centre].sum() > _NEARLY_BRIGHTEST * energies.max())
    return next(bright, int(steps[energies.argmax()]))


def _slab(encoding: Encoding, span: int) -> tuple[int, Slab]:
    """The slices across the encoded slab, and those to keep."""
    encoded, recon = encoding.encoded, encoding.recon
    if span > encoded.matrix[2]:  # the header is wrong
        slices = min(recon.matrix[2], span) if recon.matrix[2] not in (1, encoded.matrix[2]) else span
        return span, Slab(slices, recon.fov[2] / slices)
    if recon.matrix[2] == 1:
        return encoded.matrix[2], Slab(encoded.matrix[2], encoded.fov[2] / encoded.matrix[2])
    thickness = recon.fov[2] / recon.matrix[2]
    across = round(encoded.fov[2] / thickness)
    if (
        not recon.matrix[2] <= across <= _MOST_INTERPOLATION * encoded.matrix[2]
    ):  # the two fields of view contradict each other
        across = max(encoded.matrix[2], recon.matrix[2])
    return across, Slab(recon.matrix[2], thickness)


def _refuse_turned(raw: RawFrame, radii: Array) -> None:
    """In neighbouring partitions, a spoke's projection is most like that of the spoke at its own angle."""
    count = min(len(radii), _COMPARED)
    pair = np.argsort(raw.partition_energies)[-2:]
    one, other = (profiles(raw.samples[index, :, :count], radii[:count]).reshape(count, -1) for index in pair)
    one, other = (part - part.mean(0) for part in (one, other))
    likeness = one @ other.T / (float(np.linalg.norm(one) * np.linalg.norm(other)) or 1)
    by_lag = [np.trace(np.roll(likeness, lag, 1)) for lag in range(count)]
    if max(by_lag) > _ALIKE and by_lag[0] < _UNLIKE * max(by_lag):
        raise InputError(TURNED)
