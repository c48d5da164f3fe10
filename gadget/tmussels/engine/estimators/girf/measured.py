"""What a measured GIRF (Vannesjo et al., Magn Reson Med 2013) does to a trajectory."""

import numpy as np

from tmussels.engine.data import Array, Girf
from tmussels.engine.estimators.girf.filters import LEAD_IN, lead_in, starting_slope
from tmussels.engine.operators.grid import fast_length, lengths

LEAD_OUT = 100.0  # microseconds of the ramp down
LONGEST_RINGING = 1e6  # microseconds
EARLIEST = 200.0  # microseconds before its cause from which a measured GIRF counts
BATCH_SAMPLES = 1 << 20


def measured_shifts(k: Array, dwell: float, girf: Girf, directions: Array) -> Array:
    """True minus nominal k [readout, sample, axis]. `directions` [axis, 3] gives k's axes in the magnet's."""
    longest, quiet = int(LEAD_IN / dwell) + 1, int(EARLIEST / dwell) + 2
    before, after = quiet + longest, int(LEAD_OUT / dwell) + 2
    span = before + k.shape[1] + after
    length = fast_length(2 * span)
    errors = np.fft.rfft(_impulse_errors(girf, dwell, span, length))
    mixed = np.einsum("am,mf,bm->fab", directions, errors, directions).astype(np.complex64)
    shifts = np.empty(k.shape, np.float32)
    for rows in np.array_split(np.arange(len(k)), len(k) * length // BATCH_SAMPLES + 1):
        part = k[rows].astype(np.float32)
        gradient = np.diff(np.concatenate([lead_in(part, _span(part, longest), before), part], 1), axis=1, prepend=0)
        fading = gradient[:, -1:] * np.linspace(1, 0, after, dtype=np.float32)[:, None]
        spectra = np.fft.rfft(np.concatenate([gradient, fading], 1), length, axis=1).astype(np.complex64)
        wrong = np.fft.irfft(spectra.swapaxes(0, 1) @ mixed, length, axis=0)
        # What a measured GIRF does long before its cause is noise.
        begin = np.maximum((gradient != 0).any(2).argmax(1) - int(EARLIEST / dwell) - 1, 0)[:, None]
        shifts[rows] = (
            np.cumsum(wrong[: before + k.shape[1]], 0)[before:]
            - np.take_along_axis(np.cumsum(wrong[:before], 0), begin[None], 0)
        ).swapaxes(0, 1)
    return shifts


def _impulse_errors(girf: Girf, dwell: float, span: int, length: int) -> Array:
    """The impulse response [3, length] less a perfect one, with its negative lags at the end.

    A resonance may ring far beyond the readout, and would wrap into it. So the GIRF is taken to time over all
    that its frequencies resolve, and only the lags within a `span` of samples are kept.
    """
    resolved = min(2e6 / np.diff(girf.hertz).min(), LONGEST_RINGING)
    whole = fast_length(max(int(resolved / dwell), length))
    errors = np.fft.irfft(_extended(girf, np.fft.rfftfreq(whole, dwell * 1e-6)) - 1, whole)
    return np.concatenate([errors[:, :span], errors[:, span - length :]], 1)


def _span(k: Array, longest: int) -> Array:
    """The samples [readout, 1, 1] that it took to reach the first one."""
    start, slope = k[:, :1], starting_slope(k)
    outwards = (start * slope).sum(-1) >= 0.9 * lengths(start) * lengths(slope)  # a ramp alone has led there
    return np.where(outwards, np.clip(2 * lengths(start) / (lengths(slope) + 1e-9), 1, longest), longest)[..., None]


def _extended(girf: Girf, hertz: Array) -> Array:
    """The GIRF [3, frequency]. Measurements turn to noise towards their end, so there it becomes a plain delay."""
    top = girf.hertz[-1]
    trust = np.clip(4 * (1 - hertz / top), 0, 1)
    last, rows = np.searchsorted(girf.hertz, 0.75 * top), []
    for values in girf.response:
        angles, sizes = np.unwrap(np.angle(values)), np.abs(values)
        plain = min(sizes[last], 1) * np.exp(1j * angles[last] * hertz / girf.hertz[last])
        given = np.interp(hertz, girf.hertz, sizes) * np.exp(1j * np.interp(hertz, girf.hertz, angles))
        rows.append(trust * given + (1 - trust) * plain)
    return np.array(rows)
