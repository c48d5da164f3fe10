"""Partial Fourier reconstruction by projection onto convex sets (POCS; Haacke et al., J Magn Reson 1991)."""

import numpy as np

from tmussels.engine.algorithms.lowres import cosine_window
from tmussels.engine.data import Array
from tmussels.engine.estimators.significance import Candidate, accept
from tmussels.engine.operators.fourier import power

N_ITERATIONS = 8  # of making the image real and putting the acquired lines back
FEWEST_SYMMETRIC_LINES = 6  # on the short side of k-space; the image's phase comes from these lines
LEAST_PREDICTED = 0.25  # share of the held-out lines' energy. Under a rough phase, POCS predicts less and does harm


def restored(image: Array, lowest: float, highest: float) -> Array:
    """Fill in the missing lines of an image [y, x] that was acquired from ky = `lowest` to `highest`.

    ky is in cycles per the image's own height. POCS is first tried on held-out acquired lines, and its result is
    trusted only as far as it predicts those lines.
    """
    short_side, long_side = sorted((-lowest, highest))
    is_nearly_symmetric = short_side > 0.9 * min(long_side, len(image) / 2) - 1
    if short_side < FEWEST_SYMMETRIC_LINES or is_nearly_symmetric:
        return image
    towards_gap = 1 if highest < -lowest else -1
    ky = np.fft.fftfreq(len(image), 1 / len(image)) * towards_gap
    spectrum = np.fft.fft(image, axis=0)

    trial_edge = 0.7 * short_side
    held_out = (ky > trial_edge) & (ky <= short_side)
    predicted = _filled_beyond(spectrum, ky, trial_edge)[held_out].astype(complex)
    measured = spectrum[held_out].astype(complex)
    trust = np.clip(np.vdot(predicted, measured).real / (power(predicted).sum() + 1e-300), 0, 1)
    errors_without, errors_with = (power(measured - guess).sum(0) for guess in (0, trust * predicted))
    gains = errors_without - errors_with  # [x]; the columns of air, which can gain nothing, then count for little
    if not accept(Candidate(gains, gains.sum() / (errors_without.sum() + 1e-300), LEAST_PREDICTED)):
        return image

    spectrum += trust * (_filled_beyond(spectrum, ky, short_side + 0.5) - spectrum)
    return np.fft.ifft(spectrum, axis=0).astype(np.complex64)


def pocs(spectrum: Array, k: Array, edge: float, missing: Array) -> Array:
    """Fill in the lines of a spectrum [line, x] that the mask `missing` [line] marks.

    The lines at |k| up to `edge` give a smooth phase, where k is [line]. Each iteration imposes that phase on the
    image, and then puts the acquired lines back.
    """
    window = cosine_window(np.abs(k), edge + 1)[:, None]
    phase = np.exp(1j * np.angle(np.fft.ifft(spectrum * window, axis=0)))
    filled = spectrum
    for _ in range(N_ITERATIONS):
        real = (np.fft.ifft(filled, axis=0) * phase.conj()).real
        filled = np.where(missing[:, None], np.fft.fft(real * phase, axis=0), spectrum)
    return filled


def _filled_beyond(spectrum: Array, ky: Array, edge: float) -> Array:
    """Return the spectrum [line, x] with every line above ky = `edge` replaced by the prediction of POCS."""
    known = spectrum * (ky <= edge)[:, None]
    return pocs(known, ky, edge, missing=ky > edge)
