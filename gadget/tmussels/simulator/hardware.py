"""A gradient system as a linear filter on each axis of the magnet. Times are in microseconds.

Filtering commutes with integration, so the filters act on k itself.
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array, Girf
from tmussels.simulator.waveforms import Waveform


@dataclass(frozen=True)
class Axis:
    """One gradient coil and its amplifier."""

    delay: float = 0.0  # positive is late
    bandwidth: float = np.inf  # hertz, of a first-order low pass whose own lag is part of `delay`
    eddies: tuple[tuple[float, float], ...] = ()  # (share of a step that is missing at first, time constant)
    resonances: tuple[tuple[float, float, float], ...] = ()  # (gain at the peak, hertz, time constant)
    b0: tuple[tuple[float, float], ...] = ()  # (radians for a step of one cycle per field of view, time constant)

    @property
    def _rise(self) -> float:
        return 1e6 / (2 * np.pi * self.bandwidth)

    def play(self, waveform: Waveform) -> tuple[Array, Array]:
        """The k that this axis reaches and the phase that it leaves, both [sample, component]."""
        k, raster = waveform.k, waveform.raster
        if self._rise:
            k = k - _fading(k, raster, 1 / self._rise).real
        reached, phase = k.copy(), np.zeros_like(k)
        for share, decay in self.eddies:
            reached -= share * _fading(k, raster, 1 / decay).real
        for gain, hertz, decay in self.resonances:
            ringing = 2e-6 * np.pi * hertz
            reached -= 2 * gain / (decay * ringing) * _fading(k, raster, 1 / decay + 1j * ringing).imag
        for radians, decay in self.b0:
            phase += radians * _fading(k, raster, 1 / decay).real
        return waveform.sampled(reached, self.delay - self._rise), waveform.sampled(phase, self.delay - self._rise)

    def response(self, hertz: Array) -> Array:
        """The transfer function [frequency] of what `play` does to k."""
        s = 2e-6j * np.pi * hertz
        gain = 1 - sum(share * s / (s + 1 / decay) for share, decay in self.eddies)
        for peak, centre, decay in self.resonances:
            gain = gain + 2 * peak / decay * s / ((s + 1 / decay) ** 2 + (2e-6 * np.pi * centre) ** 2)
        return gain * np.exp(-s * (self.delay - self._rise)) / (1 + s * self._rise)


@dataclass(frozen=True)
class GradientSystem:
    """The magnet's axes. The patient lies head first and supine, so they are MRD's patient axes but for signs."""

    x: Axis = Axis()
    y: Axis = Axis()
    z: Axis = Axis()

    def play(self, waveform: Waveform, directions: Array) -> tuple[Array, Array]:
        """What becomes of a waveform on each image axis; `directions` is [image axis, magnet axis].

        Returns k [wanted axis, component, sample, reached axis] and the phase [wanted axis, component, sample].
        What leaves a slice's plane is lost.
        """
        k, phase = zip(*(axis.play(waveform) for axis in (self.x, self.y, self.z)), strict=True)
        return np.einsum("wm,msc,rm->wcsr", directions, k, directions), np.einsum("wm,msc->wcs", directions, phase)

    def girf(self, highest: float = 200e3, step: float = 10.0) -> Girf:
        """The response as a site would measure it, up to `highest` hertz. It lacks the B0 eddy currents."""
        hertz = np.arange(0, highest + step / 2, step)
        return Girf(hertz, np.array([axis.response(hertz) for axis in (self.x, self.y, self.z)]))


def random_system(seed: int, wear: float = 1.0) -> GradientSystem:
    """A plausible scanner, the same for the same seed. `wear` scales its eddy currents and resonances."""
    rng = np.random.default_rng(seed)
    common_delay = rng.uniform(-1, 3)

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def axis() -> Axis:
        return Axis(
            delay=common_delay + rng.uniform(-1.5, 1.5),
            bandwidth=between(30e3, 150e3),
            eddies=(
                (wear * rng.uniform(0, 0.025), between(15, 150)),
                (wear * rng.uniform(-0.005, 0.005), between(150, 2000)),
            ),
            resonances=tuple(
                (wear * rng.uniform(-0.03, 0.03), between(500, 4000), between(500, 4000)) for _ in range(2)
            ),
            b0=((wear * rng.uniform(-0.015, 0.015), between(25, 250)),),
        )

    return GradientSystem(axis(), axis(), axis())


def _fading(k: Array, raster: float, rate: complex) -> Array:
    """The sum of all earlier changes of k [time, component], each faded by exp(-rate age); k is linear in a step."""
    count, size = len(k), 1 << (2 * len(k)).bit_length()
    memory = np.exp(-rate * raster * np.arange(count)) * -np.expm1(-rate * raster) / (rate * raster)
    changes = np.diff(k, axis=0, prepend=k[:1])
    return np.fft.ifft(np.fft.fft(changes, size, axis=0) * np.fft.fft(memory, size)[:, None], axis=0)[:count]
