"""Reads the gradients of each block, and integrates them to moments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.pulseq.tables import SeqFile, Table, unique_rows
from tmussels.mrd.messages import Array

_OVERSAMPLED = -1  # This value stands in place of the ID of a shape of times.
_TRAPEZOID_TIMES = ("delay", "rise", "flat", "fall")


@dataclass(frozen=True, eq=False)
class Waveform:
    """A gradient of unit amplitude, straight between its corners and zero outside them."""

    times: Array  # [corner], microseconds from the block's start
    values: Array  # [corner]

    @cached_property
    def areas(self) -> Array:
        """The area [corner] up to each corner, in seconds."""
        doubled_segments = np.diff(self.times) * (self.values[1:] + self.values[:-1])
        return np.append(0, np.cumsum(doubled_segments)) / 2e6

    def at(self, times: Array) -> Array:
        return np.interp(times, self.times, self.values, left=0, right=0)

    def moment(self, times: Array) -> Array:
        """Return the area in seconds up to each of the `times` [time], which are in microseconds."""
        times = np.clip(times, self.times[0], self.times[-1])
        corner = np.searchsorted(self.times, times, "right") - 1
        since_corner = (times - self.times[corner]) * (self.values[corner] + self.at(times)) / 2e6
        return self.areas[corner] + since_corner


class Gradients:
    """All gradients of a sequence. A block plays one of a few waveforms on each channel, and may rotate all three."""

    def __init__(self, file: SeqFile, blocks: Table, rotations: Array, rotation_index: Array) -> None:
        """`rotations` is [rotation, axis, channel], and `rotation_index` is [block]."""
        trapezoids = file.table("TRAP")
        arbitrary = file.table("GRADIENTS")
        # Events are listed in this order: ID 0 for no gradient, the trapezoids, and the arbitrary gradients.
        waveforms, event_waveforms = _distinct_waveforms(file, trapezoids, arbitrary)
        event_amplitudes = np.r_[0, trapezoids["amplitude"], arbitrary["amplitude"]]
        events = Table("[GRADIENTS] or [TRAP]", {"id": np.r_[0, trapezoids["id"], arbitrary["id"]]})
        rows = np.column_stack([events.rows(blocks[channel]) for channel in ("gx", "gy", "gz")])

        self.waveforms = waveforms
        self.waveform_index = event_waveforms[rows]  # [block, channel]
        self._amplitudes = event_amplitudes[rows]  # [block, channel], Hz/m
        self._rotations = rotations
        self._rotation_index = rotation_index
        self.moments = self._moments_at_block_starts()  # [block, axis], cycles per metre

    @property
    def ends(self) -> Array:
        """The time [block] at which each block's last gradient ends, in microseconds."""
        waveform_ends = np.array([waveform.times[-1] for waveform in self.waveforms])
        return waveform_ends[self.waveform_index].max(1)

    def weights(self, blocks: Array) -> Array:
        """Return the amplitude [block, axis, channel] in Hz/m with which each axis plays each channel's waveform."""
        return self._rotations[self._rotation_index[blocks]] * self._amplitudes[blocks, None]

    def at(self, blocks: Array, times: Array) -> tuple[Array, Array]:
        """Return the gradient in Hz/m and its moment in cycles per metre, both [block, axis], at `times` [block]."""
        indices = self.waveform_index[blocks].ravel()
        times = np.repeat(times, 3)
        first_rows, groups = unique_rows(indices, times)
        evaluated = []
        for row in first_rows:
            waveform = self.waveforms[indices[row]]
            evaluated.append((waveform.at(times[row]), waveform.moment(times[row])))
        per_channel = np.array(evaluated)[groups].reshape(-1, 3, 2)  # [block, channel, (gradient, moment)]
        per_axis = self.weights(blocks) @ per_channel
        return per_axis[..., 0], self.moments[blocks] + per_axis[..., 1]

    def _moments_at_block_starts(self) -> Array:
        unit_areas = np.array([waveform.areas[-1] for waveform in self.waveforms])
        areas = unit_areas[self.waveform_index] * self._amplitudes
        rotated = np.flatnonzero(self._rotation_index)
        rotations = self._rotations[self._rotation_index[rotated]]
        areas[rotated] = np.einsum("nac,nc->na", rotations, areas[rotated])
        return np.cumsum(areas, 0) - areas


def _distinct_waveforms(file: SeqFile, trapezoids: Table, arbitrary: Table) -> tuple[list[Waveform], Array]:
    """Return the waveforms that differ in more than amplitude, and each event's index [event] among them."""
    trapezoid_rows, trapezoid_groups = unique_rows(*(trapezoids[name] for name in _TRAPEZOID_TIMES))
    amplitudes = np.where(arbitrary["amplitude"], arbitrary["amplitude"], np.inf)
    edges = np.column_stack([arbitrary["first"], arbitrary["last"]]) / amplitudes[:, None]
    arbitrary_rows, arbitrary_groups = unique_rows(arbitrary["shape"], arbitrary["times"], arbitrary["delay"], *edges.T)
    raster = file.raster("GradientRasterTime", 10)
    waveforms = [Waveform(np.zeros(2), np.zeros(2))]
    waveforms += [_trapezoid(trapezoids, row) for row in trapezoid_rows]
    waveforms += [_arbitrary_waveform(file, arbitrary, row, edges[row], raster) for row in arbitrary_rows]
    if any((np.diff(waveform.times) < 0).any() for waveform in waveforms):
        raise InputError("the times of one of its gradients run backwards")
    return waveforms, np.r_[0, 1 + trapezoid_groups, 1 + len(trapezoid_rows) + arbitrary_groups]


def _trapezoid(table: Table, row: int) -> Waveform:
    corners = np.cumsum([table[name][row] for name in _TRAPEZOID_TIMES])
    return Waveform(corners, np.array([0, 1, 1, 0]))


def _arbitrary_waveform(file: SeqFile, table: Table, row: int, edges: Array, raster: float) -> Waveform:
    """`edges` holds the values at the waveform's start and end, relative to its amplitude."""
    values = file.shape(table["shape"][row])
    time_shape = table["times"][row]
    if time_shape == _OVERSAMPLED:  # The samples lie on the raster's centres and on its inner edges.
        times = np.arange(len(values) + 2) / 2
    elif time_shape:
        times = file.shape(time_shape)
        if len(times) != len(values):
            raise InputError(f"gradient {table['id'][row]:g} has {len(values)} samples and {len(times)} times")
    else:  # The samples lie on the raster's centres.
        times = np.concatenate([[0], np.arange(len(values)) + 0.5, [len(values)]])
    if len(times) > len(values):
        if "first" not in table.columns:  # Formats before 1.5 store no edges. Extrapolation is exact for any ramp.
            edges = 1.5 * values[[0, -1]] - 0.5 * values.take([1, len(values) - 2], mode="clip")
        values = np.concatenate([edges[:1], values, edges[1:]])
    return Waveform(table["delay"][row] + raster * times, values)
