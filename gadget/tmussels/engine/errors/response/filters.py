"""What a gradient system may do to a path: a bank of linear filters, each at the strength of a plausible error.

Each filter acts on the nominal gradient, and is mixed between the image's axes by a symmetric matrix, since a slice
may be tilted against the magnet. Its output is a shift in k or, for B0 eddy currents, a phase.
"""

import math
from functools import cache

import numpy as np

from tmussels.engine.acquired import Array
from tmussels.engine.operators.canvas import fast_length

USUAL_DWELL = 2.5  # microseconds that a sample is taken for, if the readouts do not say
DELAY = 3.0  # microseconds
BANDWIDTH = (120.0, 1500.0)  # factors of the gradient's first two derivatives, in powers of microseconds
DECAYS = np.array([12.0, 30, 70, 160, 400, 1000])  # of eddy currents, microseconds
RESONANCES = np.geomspace(400, 4000, 21)  # of the coil's mechanics, Hz
DAMPING = 0.06
N_TAYLOR = 3  # the gradient and two derivatives
MOST_WAVEFORMS, ALIKE = 4, 2e-3  # that readouts are taken for turns of, and to within how many cycles
FAMILIES = np.repeat(  # [filter], each one's cause
    ["delay", "bandwidth", "eddy", "resonance", "prephaser"],
    [1, N_TAYLOR - 1, len(DECAYS), 2 * len(RESONANCES), len(DECAYS)],
)


class FilterBank:
    """For readouts of `n_samples`. A strength means the same for any of them. The first filter is a delay."""

    def __init__(self, n_samples: int, dwell: float, axes: Array, anchor: int | None = None) -> None:
        """`axes` [axis, 3] are the image's in the magnet's.

        The errors are counted from their value at the sample `anchor`, where they are known otherwise.
        """
        self.n_samples, self.axes, self.anchor = n_samples, axes, anchor
        self.dwell = dwell = dwell or USUAL_DWELL
        own, seen = mixes(len(axes)), axes @ mixes(3) @ axes.T
        self.projection = np.zeros((len(own) + len(axes), len(seen) + 3))  # [the image's row, the magnet's row]
        self.projection[: len(own), :-3] = np.einsum("mab,nab->mn", own, seen) / (own**2).sum((1, 2))[:, None]
        self.projection[len(own) :, -3:] = axes
        time, turning = np.arange(n_samples) * dwell, 2e-6 * np.pi * RESONANCES[:, None]
        decays = np.exp(-time / DECAYS[:, None])
        # Averaged over each sample's own interval, which matters when a decay is shorter than the dwell time.
        edges = np.exp(-np.maximum(np.append(time, time[-1] + dwell) - dwell / 2, 0) / DECAYS[:, None])
        eddies = -np.diff(edges) * (DECAYS / dwell)[:, None] * np.minimum(1 / DECAYS, 0.03)[:, None] ** 0.7 * 0.25
        ringing = 0.001 * np.exp((1j - DAMPING) * turning * time)
        self.delay = DELAY / dwell  # samples in one unit of the first filter
        self._taylor = np.array([self.delay, BANDWIDTH[0] / dwell**2, BANDWIDTH[1] / dwell**3])
        self._responses = np.concatenate([eddies, ringing.real, ringing.imag])  # [filter, lag]
        # A prephaser's eddy currents are still decaying when the readout starts.
        self._leftovers = decays * np.minimum(0.3 / DECAYS, 0.003)[:, None]

    def mixed(self, k: Array, strengths: Array, anchored: bool = True) -> Array:
        """Outputs [sum, readout, sample] of filters with strengths [sum, axis, filter] on k [readout, sample, axis]."""
        turns, paths = None, k
        if factored := _waveforms(k):
            each_on_each_axis = np.einsum("ab,ws->awsb", np.eye(k.shape[-1], dtype=np.float32), factored[1])
            turns, paths = factored[0].reshape(len(k), -1), each_on_each_axis.reshape(-1, *k.shape[1:])
        sums = self._filtered(paths, strengths)
        if anchored and self.anchor is not None:
            sums -= sums[..., [self.anchor]]
        return sums if turns is None else turns @ sums

    def _filtered(self, k: Array, strengths: Array) -> Array:
        taylor, responses, leftovers = np.split(strengths, np.cumsum([N_TAYLOR, len(self._responses)]), -1)
        derivative = np.gradient(
            np.moveaxis(k, -1, 0).astype(np.float32, order="C"), axis=-1
        )  # [axis, readout, sample]
        length = fast_length(2 * k.shape[1])
        spectra = np.fft.rfft((responses @ self._responses[:, : k.shape[1]]).astype(np.float32), length)
        filtered = sum(spectra[:, axis, None] * part for axis, part in enumerate(np.fft.rfft(derivative, length)))
        sums = np.fft.irfft(filtered)[..., : k.shape[1]].astype(np.float32)
        for order, factors in enumerate(np.moveaxis(taylor * self._taylor, -1, 0).astype(np.float32)):
            derivative = np.gradient(derivative, axis=-1) if order else derivative
            sums += np.tensordot(factors, derivative, 1)
        sums += k[:, 0] @ (leftovers @ self._leftovers[:, : k.shape[1]]).astype(np.float32)
        return sums

    def higher_terms(self, delay: Array) -> Array:
        """Strengths [to, from, filter] of the filters after the first, which a long delay [to, from] also needs."""
        powers = [np.linalg.matrix_power(delay * self.delay, n) / math.factorial(n) for n in range(2, N_TAYLOR + 1)]
        return np.stack(powers, -1) / self._taylor[1:]

    def outputs(self, k: Array, strengths: Array, anchored: bool = True) -> Array:
        """[sum, axis, readout, sample] of filters with strengths [sum, filter], on each axis of k alone."""
        apart = np.moveaxis(k, -1, 0).reshape(-1, k.shape[1], 1)
        return self.mixed(apart, strengths[:, None], anchored).reshape(len(strengths), k.shape[-1], *k.shape[:2])


def _waveforms(k: Array) -> tuple[Array, Array] | None:
    """k as weights [readout, axis, waveform] of waveforms [waveform, sample], if its readouts are turns of a few."""
    rows = k.swapaxes(1, 2).astype(np.float32, order="C").reshape(-1, k.shape[1])
    some = rows[np.linspace(0, len(rows) - 1, 2 * MOST_WAVEFORMS).astype(int)].astype(float)
    powers, sums = np.linalg.eigh(some @ some.T)
    used = powers > ALIKE**2
    if not 0 < used.sum() <= min(MOST_WAVEFORMS, len(k) / (2 * k.shape[-1])):
        return None
    waves = ((sums[:, used] / np.sqrt(powers[used])).T @ some).astype(np.float32)
    turns = rows @ waves.T
    rows -= turns @ waves
    return (turns.reshape(len(k), k.shape[-1], -1), waves) if max(rows.max(), -rows.min()) < ALIKE else None


@cache
def mixes(n_axes: int) -> Array:
    """A basis [mix, axis, axis] of the symmetric matrices. The first is the identity, and the others have no trace."""
    axes = np.eye(n_axes)
    stretches = [np.diag(row) for row in ([[1, -1]] if n_axes == 2 else [[1, -1, 0], np.array([1, 1, -2]) / 3**0.5])]
    shears = [np.outer(axes[i], axes[j]) + np.outer(axes[j], axes[i]) for i in range(n_axes) for j in range(i)]
    return np.array([axes, *stretches, *shears], np.float32)
