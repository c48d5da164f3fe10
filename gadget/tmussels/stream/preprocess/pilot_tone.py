"""Removes a tone beside the body, such as a pilot tone (Speier et al., ESMRMB 2015) or a transmitter's carrier.

A tone is a narrow line in the spectrum of every readout. It stays on one side as the readouts turn, which no part of
the body does, and it is as strong far out in k-space as at the echo. Frequencies are in cycles per sample.
"""

import numpy as np

from tmussels.engine.operators.fourier import phasor
from tmussels.mrd.messages import Array
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.preprocess.subset import ReadoutSubset, power

_LOWEST_FREQUENCY = 0.2  # under twofold oversampling, the field of view ends at 0.25
_NEIGHBOURS = np.arange(3, 7)  # bins from a line, which lie outside the main lobe of a Hann window
_MIN_CONTRAST = 30  # a line's power over its neighbours', on the side where they are stronger
_MIN_SHARE = 0.8  # of the readouts, which must show the line; a point in the corner of the image gives fewer
_N_SCREENED = 3  # readouts, of which one must show a line for the others to be searched
_MIN_OUTER_POWER = 0.5  # a tone's power far out in k-space, over its power in the whole readout
_MIN_STRENGTH = 0.1  # of all power far out in k-space; a weaker tone leaves no mark in the image
_MARGIN = 2  # bins beyond the frequencies that were seen, within which other readouts are searched
_N_NEWTON_STEPS = 3
_BATCH = 256  # readouts that are repaired at once


def find_tone(subset: ReadoutSubset) -> tuple[float, float] | None:
    """Return the lowest and the highest frequency of a tone, or None.

    A receiver that shifts the field of view changes its frequency from spoke to spoke, and the tone moves with it.
    """
    if not _clear_lines(_normalised(subset.samples[:, :_N_SCREENED])).any():
        return None
    samples = _normalised(subset.samples)
    lines = _clear_lines(samples)
    is_on_usual_side = lines * np.sign(np.median(lines)) > 0
    if is_on_usual_side.mean() < _MIN_SHARE:
        return None

    samples = samples[:, is_on_usual_side]
    frequencies = _refined(samples, lines[is_on_usual_side])
    demodulated = samples * _waves(frequencies, samples.shape[-1]).conj()
    outer = demodulated[..., np.concatenate(subset.rings)]
    tone_power = np.sum(np.abs(_amplitudes(demodulated)) ** 2)
    outer_tone_power = np.sum(np.abs(outer.mean(-1)) ** 2)
    outer_power = np.sum(np.mean(np.abs(outer) ** 2, -1))
    if outer_tone_power < max(_MIN_OUTER_POWER * tone_power, _MIN_STRENGTH * outer_power):
        return None
    return float(frequencies.min()), float(frequencies.max())


def remove_tone(raw: RawFrame, low: float, high: float) -> None:
    """Subtract in place from each readout and coil the strongest sine between these two frequencies."""
    n_samples = raw.samples.shape[-1]
    bins = np.fft.fftfreq(n_samples)
    from_middle = (bins - (low + high) / 2 + 0.5) % 1 - 0.5
    searched = np.flatnonzero(np.abs(from_middle) <= (high - low) / 2 + _MARGIN / n_samples)
    for partition in raw.samples:
        for start in range(0, partition.shape[1], _BATCH):
            samples = partition[:, start : start + _BATCH]
            scaled = _normalised(samples)
            strongest = searched[_spectra(scaled)[:, searched].argmax(1)]
            waves = _waves(_refined(scaled, bins[strongest]), n_samples)
            samples -= _amplitudes(samples * waves.conj())[..., None] * waves


def _normalised(samples: Array) -> Array:
    """Scale complex64 samples to a peak of about 1, so that no square overflows."""
    parts = samples.view(np.float32)
    return (parts / (np.abs(parts).max() or np.float32(1))).view(np.complex64)


def _window(n_samples: int) -> Array:
    """Return a Hann window [sample] that sums to 1. It keeps the body's far stronger signal from leaking."""
    window = np.hanning(n_samples + 2)[1:-1].astype(np.float32)
    return window / window.sum()


def _spectra(samples: Array) -> Array:
    """Return the power [readout, bin] of samples [coil, readout, sample], in the FFT's order."""
    spectra = np.fft.fft(samples * _window(samples.shape[-1]))
    return power(np.ascontiguousarray(spectra, np.complex64))


def _clear_lines(samples: Array) -> Array:
    """Return the frequency [readout] of the strongest narrow line beside the body, or 0 where there is none."""
    spectra = _spectra(samples)
    bins = np.fft.fftfreq(spectra.shape[1])
    indices = np.arange(len(bins))[:, None]
    below, above = (spectra[:, (indices + side * _NEIGHBOURS) % len(bins)].mean(-1) for side in (-1, 1))
    is_line = (spectra > _MIN_CONTRAST * np.maximum(below, above)) & (np.abs(bins) >= _LOWEST_FREQUENCY)
    return bins[(spectra * is_line).argmax(1)]


def _waves(frequencies: Array, n_samples: int) -> Array:
    """Return unit sines [readout, sample] of these frequencies [readout]."""
    turns = np.outer(frequencies, np.arange(n_samples)) % 1
    return phasor(2 * np.pi * turns)


def _amplitudes(demodulated: Array) -> Array:
    """Return the constant [coil, readout] in samples [coil, readout, sample]."""
    return demodulated @ _window(demodulated.shape[-1])


def _refined(samples: Array, frequencies: Array) -> Array:
    """Climb by Newton's method from the nearest bin to each readout's peak [readout] of the log spectrum."""
    n_samples = samples.shape[-1]
    time = (np.arange(n_samples, dtype=np.float32) - n_samples / 2) / n_samples
    moments = _window(n_samples)[:, None] * time[:, None] ** np.arange(3)
    for _ in range(_N_NEWTON_STEPS):
        demodulated = samples * _waves(frequencies, n_samples).conj()
        zeroth, first, second = np.moveaxis(demodulated @ moments, -1, 0)
        height = np.maximum(np.sum(np.abs(zeroth) ** 2, 0), np.finfo(float).tiny)
        slope = np.sum((first * zeroth.conj()).imag, 0) / height
        curvature = np.sum((second * zeroth.conj()).real - np.abs(first) ** 2, 0) / height + 2 * slope**2
        step = np.divide(slope, 2 * np.pi * curvature, out=np.zeros(len(slope)), where=curvature > 0)
        frequencies = frequencies + np.clip(step, -0.5, 0.5) / n_samples
    return frequencies
