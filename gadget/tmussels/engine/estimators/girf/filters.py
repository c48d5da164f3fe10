"""The GIRF's basis: a bank of linear filters, each scaled to the size of a plausible error.

Each filter acts on the nominal gradient. A symmetric matrix mixes the output between the image's axes, since a slice
may be tilted against the magnet. The output is a shift in k or, for B0 eddy currents, a phase.

Files from `tmussels learn` hold a likelihood on these filters. A change to the filters needs a new version of that
file, and a conversion from the older version.
"""

from functools import cache

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.grid import fast_length

DEFAULT_DWELL = 2.5  # microseconds, for readouts that state no dwell time
DELAY = 3.0  # microseconds in one unit of the first filter
BANDWIDTH = (120.0, 1500.0)  # factors of the gradient's first two derivatives, in powers of microseconds
N_TAYLOR = 3  # filters that are the gradient and its two derivatives
EDDY_TIMES = np.array([12.0, 30, 70, 160, 400, 1000])  # time constants, in microseconds
EDDY_AMPLITUDES = 0.25 * np.minimum(1 / EDDY_TIMES, 0.03) ** 0.7  # fractions of the gradient
RESONANCES = np.geomspace(400, 4000, 21)  # mechanical resonances of the gradient coil, in Hz
RESONANCE_DAMPING = 0.06  # decay rate over angular frequency
RESONANCE_AMPLITUDE = 0.001  # fraction of the gradient
PREPHASER_TIME = 500.0  # microseconds that a prephaser is assumed to last
MAX_WAVEFORMS = 4  # readouts that are rotations of at most this many waveforms are filtered together
WAVEFORM_TOLERANCE = 2e-3  # cycles by which a readout may differ from such a rotation
# [filter]: the physical cause that each filter stands for. A resonance has a cosine and a sine.
FAMILIES = np.repeat(
    ["delay", "bandwidth", "eddy", "resonance", "prephaser"],
    [1, N_TAYLOR - 1, len(EDDY_TIMES), 2 * len(RESONANCES), len(EDDY_TIMES)],
)


class FilterBank:
    """The filters, sampled for readouts of `n_samples` at `dwell` microseconds. The first filter is a delay.

    A coefficient means the same in every bank. `axes` [axis, 3] gives the image's axes in the magnet's. If the errors
    are already known at one sample, `anchor` is that sample, and outputs are counted from their value there.
    In a field of view that was shifted by `off_centre` [axis], a shift in k also leaves a phase; see off_centre.py.
    """

    def __init__(
        self, n_samples: int, dwell: float, axes: Array, anchor: int | None = None, off_centre: Array | None = None
    ) -> None:
        dwell = dwell or DEFAULT_DWELL
        self.n_samples = n_samples
        self.dwell = dwell
        self.axes = axes
        self.anchor = anchor
        offset = np.zeros(len(axes)) if off_centre is None else off_centre
        self.phase_of_shift = (-2 * np.pi * offset).astype(np.float32)  # [axis], radians per cycle
        self.projection = _projection(axes)
        self.delay = DELAY / dwell  # samples in one unit of the first filter
        self._n_prephaser = int(PREPHASER_TIME / dwell) + 1
        self._taylor = np.array([self.delay, BANDWIDTH[0] / dwell**2, BANDWIDTH[1] / dwell**3])
        time = np.arange(self._n_prephaser + n_samples) * dwell
        self._impulse_responses = _impulse_responses(time, dwell)
        # The true prephaser is not known, and the eddy currents of its difference from ours are still decaying.
        decays = np.exp(-time / EDDY_TIMES[:, None])
        self._prephaser_tails = decays * np.minimum(0.1 / EDDY_TIMES, 0.001)[:, None]

    def outputs(self, k: Array, coefficients: Array, anchored: bool = True) -> Array:
        """Apply weighted sums of filters [sum, filter] to each axis of k [readout, sample, axis] alone.

        Returns [sum, axis, readout, sample], in k's unit.
        """
        single_axes = np.moveaxis(k, -1, 0).reshape(-1, k.shape[1], 1)
        outputs = self.mixed(single_axes, coefficients[:, None], anchored)
        return outputs.reshape(len(coefficients), k.shape[-1], *k.shape[:2])

    def mixed(self, k: Array, coefficients: Array, anchored: bool = True) -> Array:
        """Apply coefficients [sum, axis, filter] to k [readout, sample, axis], and add up over axes and filters.

        Returns [sum, readout, sample], in k's unit.
        """
        rotations = None
        paths = k
        factors = _common_waveforms(k)
        if factors:
            weights, waveforms = factors
            on_each_axis = np.einsum("ab,ws->awsb", np.eye(k.shape[-1], dtype=np.float32), waveforms)
            rotations = weights.reshape(len(k), -1)
            paths = on_each_axis.reshape(-1, *k.shape[1:])
        sums = self._filtered(paths, coefficients)
        if anchored and self.anchor is not None:
            sums -= sums[..., [self.anchor]]
        return sums if rotations is None else rotations @ sums

    def delayed(self, k: Array, delay: Array) -> Array:
        """Resample k [readout, sample, axis] under the first filter's coefficients [to axis, from axis].

        The linear filter would only hold for a short delay, so each principal axis is interpolated in time.
        """
        lags, principal_axes = np.linalg.eigh(delay * self.delay)
        rotation = principal_axes.T.astype(np.float32)
        margin = int(np.abs(lags).max()) + 3
        # At the start a gradient either is at rest or goes on as it was. At the end the gradient goes on.
        before = prephaser(k, self._n_prephaser, margin)
        after = k[:, -1:] + (k[:, -1:] - k[:, -2:-1]) * np.arange(1, margin + 1, dtype=np.float32)[:, None]
        paths = np.tensordot(rotation, np.concatenate([before, k, after], 1), (1, 2))
        delayed = np.zeros((len(lags), *k.shape[:2]), np.float32)
        for output, path, lag in zip(delayed, paths, lags, strict=True):
            taps = np.floor(lag) + np.arange(-1, 3)
            for tap in taps:  # cubic Lagrange interpolation
                weight = np.prod([(lag - other) / (tap - other) for other in taps if other != tap])
                first = margin + int(tap)
                output += np.float32(weight) * path[:, first : first + k.shape[1]]
        return np.tensordot(delayed, rotation, (0, 0))

    def _filtered(self, k: Array, coefficients: Array) -> Array:
        """As `mixed`, for every readout and with no anchor."""
        n_lead = self._n_prephaser
        taylor, convolved, tails = np.split(coefficients, np.cumsum([N_TAYLOR, len(self._impulse_responses)]), -1)
        path = np.moveaxis(np.concatenate([prephaser(k, n_lead, n_lead), k], 1), -1, 0)  # [axis, readout, sample]

        derivative = np.gradient(path.astype(np.float32, order="C"), axis=-1)
        n_total = derivative.shape[-1]
        n_fft = fast_length(2 * n_total)
        kernels = (convolved @ self._impulse_responses[:, :n_total]).astype(np.float32)
        spectra = np.fft.rfft(kernels, n_fft)
        filtered = sum(spectra[:, axis, None] * part for axis, part in enumerate(np.fft.rfft(derivative, n_fft)))
        sums = np.fft.irfft(filtered)[..., n_lead:n_total].astype(np.float32)

        # The corner where the assumed prephaser meets the readout is no part of the true gradient.
        derivative = path[..., n_lead:].astype(np.float32, order="C")
        for factors in np.moveaxis(taylor * self._taylor, -1, 0).astype(np.float32):
            derivative = np.gradient(derivative, axis=-1)
            sums += np.tensordot(factors, derivative, 1)

        tail = (tails @ self._prephaser_tails[:, : k.shape[1]]).astype(np.float32)
        return sums + k[:, 0] @ tail


def transfer_functions(hertz: Array) -> Array:
    """What each filter adds to the GIRF, [filter, frequency]. A prephaser belongs to a sequence, and adds nothing."""
    s = 2j * np.pi * 1e-6 * hertz  # the Laplace variable, per microsecond
    taylor = np.array([DELAY, *BANDWIDTH])[:, None] * s ** np.arange(1, N_TAYLOR + 1)[:, None]
    eddies = (EDDY_AMPLITUDES * EDDY_TIMES)[:, None] * s / (1 + EDDY_TIMES[:, None] * s)
    poles = (1j - RESONANCE_DAMPING) * 2e-6 * np.pi * RESONANCES[:, None]
    positive = RESONANCE_AMPLITUDE * s / (s - poles) / 2
    negative = RESONANCE_AMPLITUDE * s / (s - poles.conj()) / 2
    prephasers = np.zeros((len(EDDY_TIMES), len(s)))
    return np.concatenate([taylor, eddies, positive + negative, (positive - negative) / 1j, prephasers])


@cache
def symmetric_basis(n_axes: int) -> Array:
    """A basis [matrix, axis, axis] of the symmetric matrices: the identity, traceless stretches, then shears."""
    identity = np.eye(n_axes)
    traceless = [[1, -1]] if n_axes == 2 else [[1, -1, 0], np.array([1, 1, -2]) / 3**0.5]
    matrices = [identity, *(np.diag(diagonal) for diagonal in traceless)]
    for i in range(n_axes):
        for j in range(i):
            matrices.append(np.outer(identity[i], identity[j]) + np.outer(identity[j], identity[i]))
    return np.array(matrices, np.float32)


def diagonals() -> Array:
    """What each row of the magnet's coefficients does to each gradient on its own axis, [row, (x, y, z)]."""
    return np.pad(np.diagonal(symmetric_basis(3), axis1=1, axis2=2), [(0, 3), (0, 0)])


def prephaser(k: Array, duration: Array | float, n_samples: int) -> Array:
    """Assume the trajectory [readout, n_samples, axis] before k's first sample, which raw data do not store.

    A cubic leads from rest to k's first value and slope. `duration` is in samples, a number or [readout, 1, 1].
    """
    start = k[:, :1]
    slope = starting_slope(k)
    time = np.maximum(1 + np.arange(-n_samples, 0)[:, None] / duration, 0)
    return (start * time**2 * (3 - 2 * time) + slope * duration * time**2 * (time - 1)).astype(np.float32)


def starting_slope(k: Array) -> Array:
    """The change of k [readout, sample, axis] per sample, extrapolated to the first sample: [readout, 1, axis]."""
    return 1.5 * (k[:, 1:2] - k[:, :1]) - 0.5 * (k[:, 2:3] - k[:, 1:2])


def _projection(axes: Array) -> Array:
    """The matrix [image's row, magnet's row] that takes coefficients from the magnet's axes to the image's."""
    basis = symmetric_basis(len(axes))
    projected = axes @ symmetric_basis(3) @ axes.T
    projection = np.zeros((len(basis) + len(axes), len(projected) + 3))
    projection[: len(basis), :-3] = np.einsum("mab,nab->mn", basis, projected) / (basis**2).sum((1, 2))[:, None]
    projection[len(basis) :, -3:] = axes  # the B0 phases
    return projection


def _impulse_responses(time: Array, dwell: float) -> Array:
    """The responses [filter, lag] of eddy currents and resonances, at times [lag] in microseconds."""
    # Averaging over each sample's interval matters when a time constant is shorter than the dwell time.
    edges = np.maximum(np.append(time, time[-1] + dwell) - dwell / 2, 0)
    decays = np.exp(-edges / EDDY_TIMES[:, None])
    eddies = -np.diff(decays) * (EDDY_TIMES / dwell * EDDY_AMPLITUDES)[:, None]
    angular_frequencies = 2e-6 * np.pi * RESONANCES[:, None]
    ringing = RESONANCE_AMPLITUDE * np.exp((1j - RESONANCE_DAMPING) * angular_frequencies * time)
    return np.concatenate([eddies, ringing.real, ringing.imag])


def _common_waveforms(k: Array) -> tuple[Array, Array] | None:
    """Factor k into weights [readout, axis, waveform] and waveforms [waveform, sample], or None if a few do not do."""
    rows = k.swapaxes(1, 2).astype(np.float32, order="C").reshape(-1, k.shape[1])
    probes = rows[np.linspace(0, len(rows) - 1, 2 * MAX_WAVEFORMS).astype(int)].astype(float)
    powers, vectors = np.linalg.eigh(probes @ probes.T)
    used = powers > WAVEFORM_TOLERANCE**2
    if not 0 < used.sum() <= min(MAX_WAVEFORMS, len(k) / (2 * k.shape[-1])):
        return None
    waveforms = ((vectors[:, used] / np.sqrt(powers[used])).T @ probes).astype(np.float32)
    weights = rows @ waveforms.T
    rows -= weights @ waveforms
    if max(rows.max(), -rows.min()) < WAVEFORM_TOLERANCE:
        return weights.reshape(len(k), k.shape[-1], -1), waveforms
    return None
