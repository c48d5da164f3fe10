"""Designs the nominal gradient waveforms, as k from the excitation on, in cycles per field of view and microseconds.

A waveform has one to three components, which each readout spreads over the image's axes by its own rotation.
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array

STEPS = 16  # raster steps in one dwell time


@dataclass(frozen=True, eq=False)
class GradientWaveform:
    """k on a fine raster, and when the receiver samples it."""

    k: Array  # [time, component], from 0
    raster: float  # microseconds between the points of k
    times: Array  # [sample], microseconds

    def sampled(self, values: Array, late: float = 0.0) -> Array:
        """Interpolate `values` [time, component], delayed by `late` microseconds, to [sample, component]."""
        clock = np.arange(len(values)) * self.raster
        return np.stack([np.interp(self.times - late, clock, column) for column in values.T], axis=-1)


@dataclass(frozen=True)
class WaveformDesigner:
    """Makes waveforms within the limits of a protocol."""

    kmax: float
    step: float  # how far k moves in one dwell time, at full gradient strength
    dwell: float
    ramp: float  # from zero to full strength
    dead_time: float = 0.0  # from the start of a centre-out gradient to the first sample

    def spoke(self, before: int) -> GradientWaveform:
        """A flat top after a prephaser, with `before` samples ahead of the centre."""
        count = before + round(self.kmax / self.step)
        settling = 2  # dwell times of flat top before and after the samples
        k = (np.arange(STEPS * (count + 2 * settling)) / STEPS - before - settling) * self.step
        return self._with_ramps(k[:, None], settling * self.dwell, count)

    def half_spoke(self) -> GradientWaveform:
        """From the centre outwards, sampled on the ramp."""
        strength = self.step / self.dwell
        time = np.arange(0, self.kmax / strength + self.ramp, self.dwell / STEPS)
        on_ramp = np.minimum(time, self.ramp)
        k = strength * (on_ramp**2 / (2 * self.ramp) + time - on_ramp)
        return self._centre_out(k[k < self.kmax, None])

    def spiral(self, arms: int, thinning: float, inwards: bool) -> GradientWaveform:
        """Design one of `arms` interleaves, whose turns lie 1 apart at the centre and `thinning` apart at the edge."""
        radius = self._radii()
        spacing = 1 + (thinning - 1) * radius / self.kmax
        angle = 2 * np.pi / arms * np.cumsum(np.diff(radius, prepend=0) / spacing)
        k = self._time_optimal(radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))
        if not inwards:
            return self._centre_out(k)
        count, spare = divmod(len(k) - 1, STEPS)
        return self._with_ramps(k[::-1], spare * self.dwell / STEPS, count + 1)

    def cone(self) -> GradientWaveform:
        """Design one turn of a spiral, with the radius as a third component. A readout's weights open the cone."""
        radius = self._radii()
        angle = 2 * np.pi * radius / self.kmax
        flat = self._time_optimal(radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))
        return self._centre_out(np.column_stack([flat, np.linalg.norm(flat, axis=1)]))

    def _radii(self) -> Array:
        return self.kmax * np.linspace(0, 1, 50_000) ** 1.5

    def _time_optimal(self, curve: Array) -> Array:
        """Follow a curve [point, component] from rest, nearly as fast as the gradient strength and slew rate allow.

        Returns k [time, component] on the raster.
        """
        strength = self.step / self.dwell
        slew = strength / self.ramp
        length = np.cumsum(np.linalg.norm(np.diff(curve, axis=0, prepend=curve[:1]), axis=1))
        curvature = np.linalg.norm(np.gradient(np.gradient(curve, length, axis=0), length, axis=0), axis=1)
        squared_limit = np.minimum(strength**2, 0.85 * slew / (curvature + 1e-12))
        squared_limit[0] = 0
        # Speeding up takes half the slew rate, and the bends the rest.
        speed = np.sqrt(np.minimum.accumulate(squared_limit - slew * length) + slew * length)
        time = np.append(0, np.cumsum(2 * np.diff(length) / (speed[1:] + speed[:-1])))
        clock = np.arange(0, time[-1], self.dwell / STEPS)
        return np.stack([np.interp(clock, time, column) for column in curve.T], axis=-1)

    def _centre_out(self, k: Array) -> GradientWaveform:
        n_samples = int((len(k) - 1) / STEPS - self.dead_time / self.dwell) + 1
        return self._with_ramps(k, self.dead_time, n_samples)

    def _with_ramps(self, k: Array, adc_start: float, n_samples: int) -> GradientWaveform:
        """Add the ramps and any prephaser to k [time, component]. Sampling begins `adc_start` after k begins."""
        raster = self.dwell / STEPS
        n_ramp = max(round(self.ramp / raster), 1)
        rising = (np.arange(n_ramp) + 0.5) / n_ramp
        # Gradients are in units of the change of k in one raster step.
        readout = np.diff(k, axis=0)
        ramp_down = np.outer(rising[::-1], readout[-1])
        lead_in = np.zeros((0, k.shape[1]))
        if k[0].any():
            ramp_up = np.outer(rising, readout[0])
            prephaser_area = k[0] - ramp_up.sum(0)
            n_flat = max(int(np.linalg.norm(prephaser_area) * STEPS / self.step) + 1 - n_ramp, 0)
            trapezoid = np.concatenate([rising, np.ones(n_flat), rising[::-1]])
            prephaser = np.outer(trapezoid / trapezoid.sum(), prephaser_area)
            lead_in = np.concatenate([prephaser, ramp_up])
        gradient = np.concatenate([0 * k[:1], lead_in, readout, ramp_down])
        times = len(lead_in) * raster + adc_start + self.dwell * np.arange(n_samples)
        return GradientWaveform(np.cumsum(gradient, axis=0), raster, times)
