"""What a sequence asks of the gradients, from the excitation on. k is in cycles per field of view, time in us.

A waveform has one to three components, which each readout spreads over the image's axes in its own way.
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array

STEPS = 16  # of the raster in one dwell time


@dataclass(frozen=True, eq=False)
class Waveform:
    """k on a fine raster, and when the receiver samples it."""

    k: Array  # [time, component], from 0
    raster: float
    times: Array  # [sample]

    def sampled(self, values: Array, late: float = 0.0) -> Array:
        """`values` [time, component] at the samples, [sample, component], if they came `late`."""
        clock = np.arange(len(values)) * self.raster
        return np.stack([np.interp(self.times - late, clock, column) for column in values.T], axis=-1)


@dataclass(frozen=True)
class Designer:
    """Makes waveforms within the limits of a protocol."""

    edge: float  # the largest |k|
    step: float  # of k in one dwell time, at full strength
    dwell: float
    ramp: float  # from zero to full strength
    dead_time: float = 0.0  # from the start of a centre-out gradient to the first sample

    def spoke(self, before: int) -> Waveform:
        """A flat top after a prephaser, with `before` samples ahead of the centre."""
        count, settling = before + round(self.edge / self.step), 2
        k = (np.arange(STEPS * (count + 2 * settling)) / STEPS - before - settling) * self.step
        return self._played(k[:, None], settling * self.dwell, count)

    def half_spoke(self) -> Waveform:
        """From the centre outwards, sampled on the ramp."""
        strength = self.step / self.dwell
        time = np.arange(0, self.edge / strength + self.ramp, self.dwell / STEPS)
        on_ramp = np.minimum(time, self.ramp)
        k = strength * (on_ramp**2 / (2 * self.ramp) + time - on_ramp)
        return self._outwards(k[k < self.edge, None])

    def spiral(self, arms: int, thinning: float, inwards: bool) -> Waveform:
        """One of `arms`, whose turns together lie 1 apart at the centre and `thinning` apart at the edge."""
        radius = self._radii()
        angle = 2 * np.pi / arms * np.cumsum(np.diff(radius, prepend=0) / (1 + (thinning - 1) * radius / self.edge))
        k = self._travelled(radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))
        if not inwards:
            return self._outwards(k)
        count, spare = divmod(len(k) - 1, STEPS)
        return self._played(k[::-1], spare * self.dwell / STEPS, count + 1)

    def cone(self) -> Waveform:
        """One turn of a spiral, and its radius as a third component. Their weights open the cone."""
        radius = self._radii()
        angle = 2 * np.pi * radius / self.edge
        flat = self._travelled(radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))
        return self._outwards(np.column_stack([flat, np.linalg.norm(flat, axis=1)]))

    def _radii(self) -> Array:
        return self.edge * np.linspace(0, 1, 50_000) ** 1.5

    def _travelled(self, curve: Array) -> Array:
        """A curve [point, component] on the raster, from rest and nearly as fast as strength and slew rate allow."""
        strength = self.step / self.dwell
        slew = strength / self.ramp
        length = np.cumsum(np.linalg.norm(np.diff(curve, axis=0, prepend=curve[:1]), axis=1))
        bend = np.linalg.norm(np.gradient(np.gradient(curve, length, axis=0), length, axis=0), axis=1)
        squared_limit = np.minimum(strength**2, 0.85 * slew / (bend + 1e-12))
        squared_limit[0] = 0
        # Speeding up takes half the slew rate, and the bends the rest.
        speed = np.sqrt(np.minimum.accumulate(squared_limit - slew * length) + slew * length)
        time = np.append(0, np.cumsum(2 * np.diff(length) / (speed[1:] + speed[:-1])))
        clock = np.arange(0, time[-1], self.dwell / STEPS)
        return np.stack([np.interp(clock, time, column) for column in curve.T], axis=-1)

    def _outwards(self, k: Array) -> Waveform:
        return self._played(k, self.dead_time, int((len(k) - 1) / STEPS - self.dead_time / self.dwell) + 1)

    def _played(self, k: Array, opening: float, count: int) -> Waveform:
        """k [time, component] with its ramps and its prephaser; the receiver opens `opening` after its start."""
        raster = self.dwell / STEPS
        n_ramp = max(round(self.ramp / raster), 1)
        rising = (np.arange(n_ramp) + 0.5) / n_ramp
        moves = np.diff(k, axis=0)
        lead = np.zeros((0, k.shape[1]))
        if k[0].any():
            lead = np.outer(rising, moves[0])
            area = k[0] - lead.sum(0)
            flat_top = np.ones(max(int(np.linalg.norm(area) * STEPS / self.step) + 1 - n_ramp, 0))
            lobe = np.concatenate([rising, flat_top, rising[::-1]])
            lead = np.concatenate([np.outer(lobe / lobe.sum(), area), lead])
        whole = np.cumsum(np.concatenate([0 * k[:1], lead, moves, np.outer(rising[::-1], moves[-1])]), axis=0)
        return Waveform(whole, raster, len(lead) * raster + opening + self.dwell * np.arange(count))
