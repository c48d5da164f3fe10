"""What a gradient system may do to a trajectory: a bank of linear filters, each at the strength of a plausible error.

Each filter acts on the nominal gradient, and is mixed between the image's axes by a symmetric matrix, since a slice
may be tilted against the magnet. Its output is a shift in k or, for B0 eddy currents, a phase.

Files from `tmussels learn` hold evidence on these filters. To change them is to raise that file's version, and to
convert the evidence of the older one.
"""

from functools import cache

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.grid import fast_length

USUAL_DWELL = 2.5  # microseconds that a sample is taken for, if the readouts do not say
DELAY = 3.0  # microseconds
BANDWIDTH = (120.0, 1500.0)  # factors of the gradient's first two derivatives, in powers of microseconds
DECAYS = np.array([12.0, 30, 70, 160, 400, 1000])  # of eddy currents, microseconds
RESONANCES = np.geomspace(400, 4000, 21)  # of the coil's mechanics, Hz
DAMPING = 0.06
EDDIES, RINGING = 0.25 * np.minimum(1 / DECAYS, 0.03) ** 0.7, 0.001  # shares of the gradient
LEAD_IN = 500.0  # microseconds that a prephaser is taken to last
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
        self._lead = int(LEAD_IN / dwell) + 1
        time, turning = np.arange(self._lead + n_samples) * dwell, 2e-6 * np.pi * RESONANCES[:, None]
        decays = np.exp(-time / DECAYS[:, None])
        # Averaged over each sample's own interval, which matters when a decay is shorter than the dwell time.
        edges = np.exp(-np.maximum(np.append(time, time[-1] + dwell) - dwell / 2, 0) / DECAYS[:, None])
        eddies = -np.diff(edges) * (DECAYS / dwell * EDDIES)[:, None]
        ringing = RINGING * np.exp((1j - DAMPING) * turning * time)
        self.delay = DELAY / dwell  # samples in one unit of the first filter
        self._taylor = np.array([self.delay, BANDWIDTH[0] / dwell**2, BANDWIDTH[1] / dwell**3])
        self._responses = np.concatenate([eddies, ringing.real, ringing.imag])  # [filter, lag]
        # The true prephaser is not known, and the eddy currents of what it differs by are still decaying.
        self._leftovers = decays * np.minimum(0.1 / DECAYS, 0.001)[:, None]

    def mixed(self, k: Array, strengths: Array, anchored: bool = True) -> Array:
        """Outputs [sum, readout, sample] of filters with strengths [sum, axis, filter] on k [readout, sample, axis]."""
        rotations, paths = None, k
        if factored := _waveforms(k):
            each_on_each_axis = np.einsum("ab,ws->awsb", np.eye(k.shape[-1], dtype=np.float32), factored[1])
            rotations, paths = factored[0].reshape(len(k), -1), each_on_each_axis.reshape(-1, *k.shape[1:])
        sums = self._filtered(paths, strengths)
        if anchored and self.anchor is not None:
            sums -= sums[..., [self.anchor]]
        return sums if rotations is None else rotations @ sums

    def _filtered(self, k: Array, strengths: Array) -> Array:
        taylor, responses, leftovers = np.split(strengths, np.cumsum([N_TAYLOR, len(self._responses)]), -1)
        path = np.moveaxis(np.concatenate([lead_in(k, self._lead, self._lead), k], 1), -1, 0)
        derivative = np.gradient(path.astype(np.float32, order="C"), axis=-1)  # [axis, readout, sample]
        count = derivative.shape[-1]
        length = fast_length(2 * count)
        spectra = np.fft.rfft((responses @ self._responses[:, :count]).astype(np.float32), length)
        filtered = sum(spectra[:, axis, None] * part for axis, part in enumerate(np.fft.rfft(derivative, length)))
        sums = np.fft.irfft(filtered)[..., self._lead : count].astype(np.float32)
        # The corner where a guessed prephaser meets the readout is no part of the true gradient.
        derivative = np.gradient(path[..., self._lead :].astype(np.float32, order="C"), axis=-1)
        for order, factors in enumerate(np.moveaxis(taylor * self._taylor, -1, 0).astype(np.float32)):
            derivative = np.gradient(derivative, axis=-1) if order else derivative
            sums += np.tensordot(factors, derivative, 1)
        return sums + k[:, 0] @ (leftovers @ self._leftovers[:, : k.shape[1]]).astype(np.float32)

    def delayed(self, k: Array, delay: Array) -> Array:
        """k [readout, sample, axis] under strengths [to, from] of the first filter, which is linear only if short."""
        steps, ways = np.linalg.eigh(delay * self.delay)
        margin = int(np.abs(steps).max()) + 3
        # At the start a gradient either is at rest or goes on as it was; at the end it goes on.
        before = lead_in(k, self._lead, margin)
        after = k[:, -1:] + (k[:, -1:] - k[:, -2:-1]) * np.arange(1, margin + 1, dtype=np.float32)[:, None]
        along = np.tensordot(ways.T.astype(np.float32), np.concatenate([before, k, after], 1), (1, 2))
        moved = np.zeros((len(steps), *k.shape[:2]), np.float32)
        for own, path, step in zip(moved, along, steps, strict=True):
            taps = np.floor(step) + np.arange(-1, 3)
            for tap in taps:  # Lagrange's cubic
                weight = np.prod([(step - other) / (tap - other) for other in taps if other != tap])
                own += np.float32(weight) * path[:, margin + int(tap) :][:, : k.shape[1]]
        return np.tensordot(moved, ways.T.astype(np.float32), (0, 0))

    def outputs(self, k: Array, strengths: Array, anchored: bool = True) -> Array:
        """[sum, axis, readout, sample] of filters with strengths [sum, filter], on each axis of k alone."""
        apart = np.moveaxis(k, -1, 0).reshape(-1, k.shape[1], 1)
        return self.mixed(apart, strengths[:, None], anchored).reshape(len(strengths), k.shape[-1], *k.shape[:2])


def transfer_functions(hertz: Array) -> Array:
    """What each filter adds to the GIRF, [filter, frequency]. The prephaser's belong to a sequence, and add nothing."""
    s, poles = 2j * np.pi * 1e-6 * hertz, (1j - DAMPING) * 2e-6 * np.pi * RESONANCES[:, None]
    taylor = np.array([DELAY, *BANDWIDTH])[:, None] * s ** np.arange(1, N_TAYLOR + 1)[:, None]
    eddies = (EDDIES * DECAYS)[:, None] * s / (1 + DECAYS[:, None] * s)
    one, other = (RINGING * s / (s - pole) / 2 for pole in (poles, poles.conj()))
    return np.concatenate([taylor, eddies, one + other, (one - other) / 1j, np.zeros((len(DECAYS), len(s)))])


def diagonals() -> Array:
    """What each row of the magnet's strengths gives its own axes, [row, (x, y, z)]."""
    return np.pad(np.diagonal(mixes(3), axis1=1, axis2=2), [(0, 3), (0, 0)])


def lead_in(k: Array, span: Array | float, count: int) -> Array:
    """The trajectory [readout, count, axis] before k's first sample, which is not stored: a smooth way there from rest.

    It takes `span` samples, a number or [readout, 1, 1].
    """
    start, slope = k[:, :1], starting_slope(k)
    time = np.maximum(1 + np.arange(-count, 0)[:, None] / span, 0)
    return (start * time**2 * (3 - 2 * time) + slope * span * time**2 * (time - 1)).astype(np.float32)


def starting_slope(k: Array) -> Array:
    """[readout, 1, axis], per sample."""
    return 1.5 * (k[:, 1:2] - k[:, :1]) - 0.5 * (k[:, 2:3] - k[:, 1:2])


def _waveforms(k: Array) -> tuple[Array, Array] | None:
    """k as weights [readout, axis, waveform] of waveforms [waveform, sample], if its readouts are turns of a few."""
    rows = k.swapaxes(1, 2).astype(np.float32, order="C").reshape(-1, k.shape[1])
    some = rows[np.linspace(0, len(rows) - 1, 2 * MOST_WAVEFORMS).astype(int)].astype(float)
    powers, sums = np.linalg.eigh(some @ some.T)
    used = powers > ALIKE**2
    if not 0 < used.sum() <= min(MOST_WAVEFORMS, len(k) / (2 * k.shape[-1])):
        return None
    waves = ((sums[:, used] / np.sqrt(powers[used])).T @ some).astype(np.float32)
    rotations = rows @ waves.T
    rows -= rotations @ waves
    return (rotations.reshape(len(k), k.shape[-1], -1), waves) if max(rows.max(), -rows.min()) < ALIKE else None


@cache
def mixes(n_axes: int) -> Array:
    """A basis [mix, axis, axis] of the symmetric matrices. The first is the identity, and the others have no trace."""
    axes = np.eye(n_axes)
    stretches = [np.diag(row) for row in ([[1, -1]] if n_axes == 2 else [[1, -1, 0], np.array([1, 1, -2]) / 3**0.5])]
    shears = [np.outer(axes[i], axes[j]) + np.outer(axes[j], axes[i]) for i in range(n_axes) for j in range(i)]
    return np.array([axes, *stretches, *shears], np.float32)
