"""Read stacks of stars or spirals: find each partition's kz, and the slices that the stack gives."""

from dataclasses import dataclass, replace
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
from tmussels.stream.readers.frame import Slab
from tmussels.stream.trajectory.projections import coarse_projections
from tmussels.stream.trajectory.third_column import whole_steps

_MIN_FULLY_SAMPLED = 0.9  # of the span; a stack with so many partitions has lost the others, one with fewer skips them
_MIN_COMPLETE = 0.8  # of the first volume's partitions; a later volume with fewer was cut short
_MIN_CENTRE_ENERGY = 0.5  # of the largest energy; the body's phase along z can dim the central partition so far
_MAX_INTERPOLATION = 4  # slices for each encoded partition
_N_COMPARED_SPOKES = 128  # between two partitions
_SAME_ANGLE_CORRELATION = 0.4  # the least, for projections at one angle
_OTHER_ANGLE_SHARE = 0.5  # of that correlation, the most that projections at different angles keep


@dataclass(frozen=True)
class _StackLayout:
    """The partitions of a volume, in steps of kz."""

    centre: int  # the step at kz = 0
    span: int  # from the lowest step to the highest, counting both
    n_partitions: int  # that arrived


class StackReader:
    """Reads the stacks of one scan.

    Later volumes keep the first volume's centre and slices, so that a short last volume does not move them.
    """

    def __init__(self) -> None:
        self._first_layouts: dict[int, _StackLayout] = {}  # by encoding

    def read(self, raw: RawFrame, encoding: Encoding, frame: KData, radii: Array | None) -> tuple[StackData, Slab]:
        """Extend `frame`, which describes the plane, with all partitions of `raw`.

        `radii` [spoke, sample] is given where there is no trajectory to show that the partitions share angles.
        """
        steps = _kz_steps(raw)
        span = int(np.ptp(steps)) + 1
        if span > MAX_PARTITIONS:
            raise InputError(f"the readouts span {span} partitions, over the limit of {MAX_PARTITIONS}")
        self._check_complete(raw)
        if _MIN_FULLY_SAMPLED * span <= len(steps) < span:
            raw.warnings.append(
                f"{span - len(steps)} partitions are missing, so the slices bleed into each other; "
                "check the partitions' counter"
            )
        first = self._first_layouts.get(raw.key.encoding)
        if first is None:
            if radii is not None:
                _refuse_rotated_partitions(raw, radii)
            first = _StackLayout(_centre_step(raw, steps, encoding), span, len(steps))
            self._first_layouts[raw.key.encoding] = first
        n_encoded, slab = _stack_slab(encoding, max(span, first.span))
        if 2 * span < encoding.encoded.matrix[2]:
            raw.warnings.append(f"only {len(steps)} of the header's {encoding.encoded.matrix[2]} partitions arrived")

        kz = steps - first.centre
        slab = replace(slab, kz=tuple(kz.tolist()))
        samples = raw.samples
        k = frame.k
        if span > n_encoded:  # The slices are thicker than was encoded, so the outer partitions are dropped.
            is_used = (-(n_encoded // 2) <= kz) & (kz < n_encoded - n_encoded // 2)
            kz = kz[is_used]
            samples = samples[is_used]
            if raw.turned is not None:
                k = k[is_used]
        fields: dict[str, Any] = vars(frame) | {"samples": samples, "k": k, "kind": "stack"}
        return StackData(**fields, kz=kz, encoded=n_encoded, slices=slab.slices, plane=frame.kind), slab

    def check_single(self, raw: RawFrame, encoding: Encoding) -> None:
        """Accept a frame of one partition as a 2D slice, unless it is a volume that was cut short."""
        self._check_complete(raw)
        n_announced = encoding.recon.matrix[2]
        if n_announced > 1:
            raw.warnings.append(f"the header announces {n_announced} partitions but one arrived; it is taken as 2D")

    def _check_complete(self, raw: RawFrame) -> None:
        first = self._first_layouts.get(raw.key.encoding)
        if first and len(raw.partitions) < _MIN_COMPLETE * first.n_partitions:
            raise EmptyFrame(f"the volume has only {len(raw.partitions)} of its {first.n_partitions} partitions")


def volume_slab(encoding: Encoding, matrix: int | None) -> Slab:
    """Return the slices of a true 3D scan, given the setting `matrix`. Under a header of one slice, it is a cube."""
    n_x, _, n_slices = encoding.recon.matrix
    width, _, depth = encoding.recon.fov
    if n_slices == 1:
        return Slab(n_x, width / n_x)
    if matrix:
        n_slices = round(n_x * depth / width)
    return Slab(n_slices, depth / n_slices)


def _kz_steps(raw: RawFrame) -> Array:
    """Return kz [partition] in whole steps from any origin: by the trajectory if it gives kz, else by the counter."""
    levels = raw.levels
    if len(np.unique(levels)) < len(levels):
        return raw.partitions
    kz_per_step = np.diff(np.sort(levels)).min() / np.diff(raw.partitions).min()
    steps = whole_steps(levels, kz_per_step)
    if steps is None:
        raw.warnings.append("the trajectory's kz is not in even steps, so the partitions are placed by their counter")
        return raw.partitions
    return raw.partitions[0] + steps


def _centre_step(raw: RawFrame, steps: Array, encoding: Encoding) -> int:
    """Return the step at kz = 0. That is the header's, unless another partition is much brighter."""
    energies = raw.partition_energies
    stated = encoding.limit("kspace_encoding_step_2").centre
    middle = encoding.encoded.matrix[2] // 2
    for centre in (stated, middle):
        if energies[steps == centre].sum() > _MIN_CENTRE_ENERGY * energies.max():
            return centre
    return int(steps[energies.argmax()])


def _stack_slab(encoding: Encoding, span: int) -> tuple[int, Slab]:
    """Return the number of slices across the encoded slab, and the slices to keep."""
    n_encoded = encoding.encoded.matrix[2]
    n_recon = encoding.recon.matrix[2]
    encoded_depth = encoding.encoded.fov[2]
    recon_depth = encoding.recon.fov[2]
    if span > n_encoded:  # The header is wrong.
        n_slices = span if n_recon in (1, n_encoded) else min(n_recon, span)
        return span, Slab(n_slices, recon_depth / n_slices)
    if n_recon == 1:
        return n_encoded, Slab(n_encoded, encoded_depth / n_encoded)
    thickness = recon_depth / n_recon
    n_across = round(encoded_depth / thickness)
    if not n_recon <= n_across <= _MAX_INTERPOLATION * n_encoded:  # The two fields of view contradict each other.
        n_across = max(n_encoded, n_recon)
    return n_across, Slab(n_recon, thickness)


def _refuse_rotated_partitions(raw: RawFrame, radii: Array) -> None:
    """Raise InputError if the data show that the spokes' angles differ between the two brightest partitions.

    In neighbouring partitions, a spoke's projection is most like that of the spoke at its own angle.
    """
    n_spokes = min(len(radii), _N_COMPARED_SPOKES)

    def centred_projections(partition: int) -> Array:
        projections = coarse_projections(raw.samples[partition, :, :n_spokes], radii[:n_spokes]).reshape(n_spokes, -1)
        return projections - projections.mean(0)

    one, other = map(centred_projections, np.argsort(raw.partition_energies)[-2:])
    norm = float(np.linalg.norm(one) * np.linalg.norm(other)) or 1
    correlations = one @ other.T / norm  # [spoke, spoke]
    by_lag = [np.trace(np.roll(correlations, lag, 1)) for lag in range(n_spokes)]
    best = max(by_lag)
    if best > _SAME_ANGLE_CORRELATION and by_lag[0] < _OTHER_ANGLE_SHARE * best:
        raise InputError(TURNED)
