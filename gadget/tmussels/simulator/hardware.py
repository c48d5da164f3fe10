"""A gradient system as a linear filter on each axis of the magnet. Times are in microseconds.

Filtering commutes with integration, so the filters act on k itself.
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array, Girf
from tmussels.simulator.waveforms import GradientWaveform


@dataclass(frozen=True)
class Axis:
    """One gradient coil and its amplifier."""

    delay: float = 0.0  # positive is late
    bandwidth: float = np.inf  # hertz, of a first-order low pass whose own lag is part of `delay`
    eddies: tuple[tuple[float, float], ...] = ()  # (share of a step that is missing at first, time constant)
    resonances: tuple[tuple[float, float, float], ...] = ()  # (gain at the peak, hertz, time constant)
    b0: tuple[tuple[float, float], ...] = ()  # (radians for a step of one cycle per field of view, time constant)

    @property
    def _rise_time(self) -> float:
        """The time constant of the low pass, in microseconds."""
        return 1e6 / (2 * np.pi * self.bandwidth)

    def play(self, waveform: GradientWaveform) -> tuple[Array, Array]:
        """Return the k that this axis really plays, and its B0 phase in radians. Both are [sample, component]."""
        k = waveform.k
        raster = waveform.raster
        if self._rise_time:
            k = k - _decaying_response(k, raster, 1 / self._rise_time).real

        played = k.copy()
        for share, decay in self.eddies:
            played -= share * _decaying_response(k, raster, 1 / decay).real
        for gain, hertz, decay in self.resonances:
            omega = 2e-6 * np.pi * hertz  # radians per microsecond
            played -= 2 * gain / (decay * omega) * _decaying_response(k, raster, 1 / decay + 1j * omega).imag

        phase = np.zeros_like(k)
        for radians, decay in self.b0:
            phase += radians * _decaying_response(k, raster, 1 / decay).real

        pure_delay = self.delay - self._rise_time
        return waveform.sampled(played, pure_delay), waveform.sampled(phase, pure_delay)

    def response(self, hertz: Array) -> Array:
        """Return the transfer function [frequency] of what `play` does to k."""
        s = 2e-6j * np.pi * hertz  # the Laplace variable, per microsecond
        gain = 1 - sum(share * s / (s + 1 / decay) for share, decay in self.eddies)
        for peak, centre, decay in self.resonances:
            omega = 2e-6 * np.pi * centre
            gain = gain + 2 * peak / decay * s / ((s + 1 / decay) ** 2 + omega**2)
        pure_delay = self.delay - self._rise_time
        return gain * np.exp(-s * pure_delay) / (1 + s * self._rise_time)


@dataclass(frozen=True)
class GradientSystem:
    """The three gradient axes. The patient lies head first and supine, so these are MRD's patient axes up to sign."""

    x: Axis = Axis()
    y: Axis = Axis()
    z: Axis = Axis()

    def play(self, waveform: GradientWaveform, directions: Array) -> tuple[Array, Array]:
        """Play a waveform along each image axis. `directions` is [image axis, magnet axis].

        Returns k [requested axis, component, sample, played axis] and the phase [requested axis, component, sample].
        Any part of k that leaves a slice's plane is dropped.
        """
        k, phase = zip(*(axis.play(waveform) for axis in (self.x, self.y, self.z)), strict=True)
        k_in_image_axes = np.einsum("wm,msc,rm->wcsr", directions, k, directions)
        phase_in_image_axes = np.einsum("wm,msc->wcs", directions, phase)
        return k_in_image_axes, phase_in_image_axes

    def girf(self, highest: float = 200e3, step: float = 10.0) -> Girf:
        """The response as a site would measure it, up to `highest` hertz. It lacks the B0 eddy currents."""
        hertz = np.arange(0, highest + step / 2, step)
        return Girf(hertz, np.array([axis.response(hertz) for axis in (self.x, self.y, self.z)]))


def random_system(seed: int, wear: float = 1.0) -> GradientSystem:
    """A plausible scanner, the same for the same seed. `wear` scales its eddy currents and resonances."""
    rng = np.random.default_rng(seed)
    common_delay = rng.uniform(-1, 3)

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def axis() -> Axis:
        return Axis(
            delay=common_delay + rng.uniform(-1.5, 1.5),
            bandwidth=log_uniform(30e3, 150e3),
            eddies=(
                (wear * rng.uniform(0, 0.025), log_uniform(15, 150)),
                (wear * rng.uniform(-0.005, 0.005), log_uniform(150, 2000)),
            ),
            resonances=tuple(
                (wear * rng.uniform(-0.03, 0.03), log_uniform(500, 4000), log_uniform(500, 4000)) for _ in range(2)
            ),
            b0=((wear * rng.uniform(-0.015, 0.015), log_uniform(25, 250)),),
        )

    return GradientSystem(axis(), axis(), axis())


def _decaying_response(k: Array, raster: float, rate: complex) -> Array:
    """Convolve the changes of k [time, component] with exp(-rate t), taking k as linear within each raster step.

    `raster` is in microseconds and `rate` per microsecond. The result is complex, with the shape of k.
    """
    n_times = len(k)
    fft_size = 1 << (2 * n_times).bit_length()
    kernel = np.exp(-rate * raster * np.arange(n_times)) * -np.expm1(-rate * raster) / (rate * raster)
    changes = np.diff(k, axis=0, prepend=k[:1])
    spectrum = np.fft.fft(changes, fft_size, axis=0) * np.fft.fft(kernel, fft_size)[:, None]
    return np.fft.ifft(spectrum, axis=0)[:n_times]
