"""Lines that partial Fourier left out, from the image's smooth phase (POCS; Haacke et al., J Magn Reson 1991)."""

import numpy as np

from tmussels.engine.algorithms.lowres import cosine_window
from tmussels.engine.data import Array

ROUNDS = 8
FEWEST_MIRRORED = 6  # lines on the short side


def restored(image: Array, lowest: float, highest: float) -> Array:
    """An image [y, x] that was acquired from ky = `lowest` to `highest`, in cycles per its own height.

    The rule is first tried on acquired lines, and is trusted only as far as it predicts those.
    """
    short, long = sorted((-lowest, highest))
    if short < FEWEST_MIRRORED or short > 0.9 * min(long, len(image) / 2) - 1:
        return image
    ky = np.fft.fftfreq(len(image), 1 / len(image)) * (1 if highest < -lowest else -1)  # rises towards the gap
    spectrum, inner = np.fft.fft(image, axis=0), 0.7 * short
    tried = (ky > inner) & (ky <= short)
    guess, known = _filled(spectrum, ky, inner)[tried].astype(complex), spectrum[tried].astype(complex)
    agreement, own, wanted = np.vdot(guess, known).real, np.vdot(guess, guess).real, np.vdot(known, known).real
    if agreement <= 0.5 * np.sqrt(own * wanted):
        return image
    spectrum += min(agreement / own, 1) * (_filled(spectrum, ky, short + 0.5) - spectrum)
    return np.fft.ifft(spectrum, axis=0).astype(np.complex64)


def pocs(spectrum: Array, k: Array, edge: float, missing: Array) -> Array:
    """A spectrum [line, x] whose `missing` [line] fit an image with the phase of the lines `k` up to `edge`."""
    window = cosine_window(np.abs(k), edge + 1)[:, None]
    phase = np.exp(1j * np.angle(np.fft.ifft(spectrum * window, axis=0)))
    filled = spectrum
    for _ in range(ROUNDS):
        real = (np.fft.ifft(filled, axis=0) * phase.conj()).real
        filled = np.where(missing[:, None], np.fft.fft(real * phase, axis=0), spectrum)
    return filled


def _filled(spectrum: Array, ky: Array, edge: float) -> Array:
    return pocs(spectrum * (ky <= edge)[:, None], ky, edge, ky > edge)
