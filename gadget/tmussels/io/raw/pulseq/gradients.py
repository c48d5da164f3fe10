"""The gradients of each block, and their moments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.pulseq.tables import SeqFile, Table, distinct
from tmussels.mrd.messages import Array

_OVERSAMPLED = -1  # in place of a shape of times


@dataclass(frozen=True, eq=False)
class Waveform:
    """A gradient of unit amplitude, straight between its corners and zero outside them."""

    times: Array  # [corner], microseconds from the block's start
    values: Array  # [corner]

    @cached_property
    def areas(self) -> Array:
        """[corner], seconds."""
        return np.append(0, np.cumsum(np.diff(self.times) * (self.values[1:] + self.values[:-1]))) / 2e6

    def at(self, times: Array) -> Array:
        return np.interp(times, self.times, self.values, 0, 0)

    def moment(self, times: Array) -> Array:
        """The area up to each of the times [time], in seconds."""
        times = np.clip(times, self.times[0], self.times[-1])
        corner = np.searchsorted(self.times, times, "right") - 1
        return self.areas[corner] + (times - self.times[corner]) * (self.values[corner] + self.at(times)) / 2e6


class Gradients:
    """A block plays one of few waveforms on each of three channels, and may turn all three."""

    def __init__(self, file: SeqFile, blocks: Table, rotations: Array, rotation_of: Array) -> None:
        """`rotations` are [rotation, axis, channel], and `rotation_of` is [block]."""
        traps, shaped = file.table("TRAP"), file.table("GRADIENTS")
        trap_rows, trap_kinds = distinct(*(traps[name] for name in ("delay", "rise", "flat", "fall")))
        scale = np.where(shaped["amplitude"], shaped["amplitude"], np.inf)
        edges = np.column_stack([shaped["first"], shaped["last"]]) / scale[:, None]
        shaped_rows, shaped_kinds = distinct(shaped["shape"], shaped["times"], shaped["delay"], *edges.T)
        raster = file.raster("GradientRasterTime", 10)
        self.waveforms = [
            Waveform(np.zeros(2), np.zeros(2)),  # of ID 0
            *(_trapezoid(traps, row) for row in trap_rows),
            *(_shaped(file, shaped, row, edges[row], raster) for row in shaped_rows),
        ]
        if any((np.diff(waveform.times) < 0).any() for waveform in self.waveforms):
            raise InputError("the times of one of its gradients run backwards")
        events = Table("[GRADIENTS] or [TRAP]", {"id": np.r_[0, traps["id"], shaped["id"]]})
        rows = np.column_stack([events.rows(blocks[channel]) for channel in ("gx", "gy", "gz")])
        self.waveform_of = np.r_[0, 1 + trap_kinds, 1 + len(trap_rows) + shaped_kinds][rows]  # [block, channel]
        self._amplitudes = np.r_[0, traps["amplitude"], shaped["amplitude"]][rows]  # [block, channel], Hz/m
        self._rotations, self._rotation_of = rotations, rotation_of
        areas = np.array([waveform.areas[-1] for waveform in self.waveforms])[self.waveform_of] * self._amplitudes
        turned = np.flatnonzero(rotation_of)
        areas[turned] = np.einsum("nac,nc->na", rotations[rotation_of[turned]], areas[turned])
        self.moments = np.cumsum(areas, 0) - areas  # [block, axis], cycles per metre at each block's start

    @property
    def ends(self) -> Array:
        """[block], microseconds."""
        return np.array([waveform.times[-1] for waveform in self.waveforms])[self.waveform_of].max(1)

    def weights(self, blocks: Array) -> Array:
        """[block, axis, channel], in Hz/m: how much of each channel's waveform each axis plays."""
        return self._rotations[self._rotation_of[blocks]] * self._amplitudes[blocks, None]

    def at(self, blocks: Array, times: Array) -> tuple[Array, Array]:
        """The gradient in Hz/m and its moment in cycles per metre, both [block, axis], at a time in each block."""
        kinds, times = self.waveform_of[blocks].ravel(), np.repeat(times, 3)
        firsts, kind_of = distinct(kinds, times)
        pairs = [(self.waveforms[kinds[n]], times[n]) for n in firsts]
        found = np.array([(waveform.at(time), waveform.moment(time)) for waveform, time in pairs])
        played = self.weights(blocks) @ found[kind_of].reshape(-1, 3, 2)
        return played[..., 0], self.moments[blocks] + played[..., 1]


def _trapezoid(traps: Table, row: int) -> Waveform:
    return Waveform(np.cumsum([traps[name][row] for name in ("delay", "rise", "flat", "fall")]), np.array([0, 1, 1, 0]))


def _shaped(file: SeqFile, shaped: Table, row: int, edges: Array, raster: float) -> Waveform:
    values, timing = file.shape(shaped["shape"][row]), shaped["times"][row]
    if timing == _OVERSAMPLED:  # samples lie on the raster's centres and its inner edges
        times = np.arange(len(values) + 2) / 2
    elif timing:
        times = file.shape(timing)
        if len(times) != len(values):
            raise InputError(f"gradient {shaped['id'][row]:g} has {len(values)} samples and {len(times)} times")
    else:
        times = np.concatenate([[0], np.arange(len(values)) + 0.5, [len(values)]])
    if len(times) > len(values):
        if "first" not in shaped.columns:  # before format 1.5; right for any ramp
            edges = 1.5 * values[[0, -1]] - 0.5 * values.take([1, len(values) - 2], mode="clip")
        values = np.concatenate([edges[:1], values, edges[1:]])
    return Waveform(shaped["delay"][row] + raster * times, values)
