"""Lines that partial Fourier left out, from the image's smooth phase (POCS; Haacke et al., J Magn Reson 1991)."""

import numpy as np

from tmussels.engine.acquired import Array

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


def _filled(spectrum: Array, ky: Array, edge: float) -> Array:
    """A spectrum [ky, x] whose lines beyond `edge` are those of an image with the middle lines' phase."""
    window = np.cos(np.pi / 2 * np.minimum(np.abs(ky) / (edge + 1), 1))[:, None]
    turn = np.exp(1j * np.angle(np.fft.ifft(spectrum * window, axis=0)))
    missing = (ky > edge)[:, None]
    filled = spectrum * ~missing
    for _ in range(ROUNDS):
        real = (np.fft.ifft(filled, axis=0) * turn.conj()).real
        filled = np.where(missing, np.fft.fft(real * turn, axis=0), spectrum)
    return filled
