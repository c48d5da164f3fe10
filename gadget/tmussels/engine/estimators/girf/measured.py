"""What a measured GIRF (Vannesjo et al., Magn Reson Med 2013) does to a trajectory."""

import numpy as np

from tmussels.engine.data import Array, Girf
from tmussels.engine.estimators.girf.filters import PREPHASER_TIME, prephaser, starting_slope
from tmussels.engine.operators.grid import fast_length, lengths

RAMP_DOWN_TIME = 100.0  # microseconds, assumed after the last sample
MAX_RINGING_TIME = 1e6  # microseconds
MAX_ACAUSAL_TIME = 200.0  # microseconds. What a measured GIRF does longer than this before its cause is noise
BATCH_SAMPLES = 1 << 20  # filtered at once


def measured_shifts(k: Array, dwell: float, girf: Girf, directions: Array) -> Array:
    """Return true minus nominal k [readout, sample, axis]: the integral of the gradient filtered by (GIRF - 1).

    `dwell` is in microseconds. `directions` [axis, 3] gives k's axes in the magnet's.
    """
    n_prephaser = int(PREPHASER_TIME / dwell) + 1
    n_acausal = int(MAX_ACAUSAL_TIME / dwell) + 1
    n_before = n_acausal + 1 + n_prephaser
    n_after = int(RAMP_DOWN_TIME / dwell) + 2
    n_total = n_before + k.shape[1] + n_after
    n_fft = fast_length(2 * n_total)
    magnet_errors = np.fft.rfft(_impulse_errors(girf, dwell, n_total, n_fft))
    transfer = np.einsum("am,mf,bm->fab", directions, magnet_errors, directions).astype(np.complex64)
    shifts = np.empty(k.shape, np.float32)
    for rows in np.array_split(np.arange(len(k)), len(k) * n_fft // BATCH_SAMPLES + 1):
        batch = k[rows].astype(np.float32)
        before = prephaser(batch, _prephaser_duration(batch, n_prephaser), n_before)
        gradient = np.diff(np.concatenate([before, batch], 1), axis=1, prepend=0)
        ramp_down = gradient[:, -1:] * np.linspace(1, 0, n_after, dtype=np.float32)[:, None]
        spectra = np.fft.rfft(np.concatenate([gradient, ramp_down], 1), n_fft, axis=1).astype(np.complex64)
        errors = np.fft.irfft(spectra.swapaxes(0, 1) @ transfer, n_fft, axis=0)  # [sample, readout, axis]
        onset = (gradient != 0).any(2).argmax(1)
        noise_end = np.maximum(onset - n_acausal, 0)[None, :, None]
        noise = np.take_along_axis(np.cumsum(errors[:n_before], 0), noise_end, 0)
        shifts[rows] = (np.cumsum(errors[: n_before + k.shape[1]], 0)[n_before:] - noise).swapaxes(0, 1)
    return shifts


def _impulse_errors(girf: Girf, dwell: float, n_lags: int, n_fft: int) -> Array:
    """The impulse response [3, n_fft] less a perfect one, with the negative lags at the end.

    A resonance may ring far beyond the readout, and would wrap into the readout. So the GIRF is transformed over the
    whole time that its frequencies resolve, and then cut to `n_lags`.
    """
    resolved_time = min(2e6 / np.diff(girf.hertz).min(), MAX_RINGING_TIME)
    n_whole = fast_length(max(int(resolved_time / dwell), n_fft))
    hertz = np.fft.rfftfreq(n_whole, dwell * 1e-6)
    errors = np.fft.irfft(_resampled(girf, hertz) - 1, n_whole)
    return np.concatenate([errors[:, :n_lags], errors[:, n_lags - n_fft :]], 1)


def _prephaser_duration(k: Array, longest: int) -> Array:
    """The time [readout, 1, 1], in samples, that the gradient took to reach the first sample."""
    start = k[:, :1]
    slope = starting_slope(k)
    is_ramp_alone = (start * slope).sum(-1) >= 0.9 * lengths(start) * lengths(slope)  # the readout starts outwards
    ramp_time = np.clip(2 * lengths(start) / (lengths(slope) + 1e-9), 1, longest)
    return np.where(is_ramp_alone, ramp_time, longest)[..., None]


def _resampled(girf: Girf, hertz: Array) -> Array:
    """The GIRF [3, frequency]. A measurement turns to noise in its top quarter, which fades into a plain delay."""
    top = girf.hertz[-1]
    trust = np.clip(4 * (1 - hertz / top), 0, 1)
    last_trusted = np.searchsorted(girf.hertz, 0.75 * top)
    rows = []
    for response in girf.response:
        phase = np.unwrap(np.angle(response))
        magnitude = np.abs(response)
        delay = min(magnitude[last_trusted], 1) * np.exp(1j * phase[last_trusted] * hertz / girf.hertz[last_trusted])
        measured = np.interp(hertz, girf.hertz, magnitude) * np.exp(1j * np.interp(hertz, girf.hertz, phase))
        rows.append(trust * measured + (1 - trust) * delay)
    return np.array(rows)
