"""Finds the phase of RF spoiling in data whose receiver did not follow the transmit phase.

The phase of pulse n is a n² / 2 + b n, where a is the spoiling increment (Zur, Wood and Neuringer, MRM 21:251, 1991).
Only that phase is fitted, so the phases from gradients, motion and an inversion stay for the engine to estimate.
The coherence of a set of phases is the magnitude of the mean of their unit phasors, from 0 to 1.
"""

import math

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.preprocess.subset import ReadoutSubset, power

_N_COARSE = 40  # readouts in the coarse search
_N_FINE = 320  # readouts in the fine search
_MIN_READOUTS = 12  # any fewer phases fit some increment
_ECHO_MARGIN = 4  # samples from the centre of k-space, within which a delay leaves the echo
_CLEAR_ECHO = 10  # times the power far out in k-space
_COHERENT = 0.7  # coherence above which the phases agree as they are
_MIN_COHERENCE = 0.5  # once the fitted phase is removed
_MIN_GAIN = 1.2  # times the coherence that a linear phase alone reaches
_CHANCE = 14  # readouts times squared coherence, which one of the tried increments reaches by luck
_CHANCE_IF_KNOWN = 8  # the same, when only increments near a known one are tried
_EDDY_MARGIN = np.radians(8)  # an increment so near 0 or 180 degrees may be an eddy phase, in spokes that may alternate
_ROUNDING_TOLERANCE = 0.15  # radians of phase error that rounding the increment may cost
_SLOPES_PER_READOUT = 8  # values of b that are tried, for each readout in the search

# The increments that are tried, in radians.
_ALL_INCREMENTS = np.radians(np.arange(0, 360, 0.25))
_AROUND_KNOWN = np.radians(np.arange(-4, 5) / 4)  # around an earlier frame's increment
_AROUND_COARSE = np.radians(np.arange(-30, 31) / 20)  # around the coarse search's increment
_ROUND_STEPS = np.radians([1, 0.1])  # steps in which sequences give their increment


def echo_peaks(samples: Array, subset: ReadoutSubset) -> Array:
    """Return the brightest sample [coil, readout] near the centre of k-space in samples [coil, readout, sample]."""
    centre = int(subset.radius.argmin())
    near = samples[..., max(centre - _ECHO_MARGIN, 0) : centre + _ECHO_MARGIN + 1]
    return near[:, np.arange(near.shape[1]), power(near).argmax(1)].astype(complex)


def phases_scatter(raw: RawFrame, subset: ReadoutSubset) -> bool:
    """Return whether the readouts have clear echoes with no phase in common."""
    if len(raw.spokes) < _MIN_READOUTS:
        return False
    phasors = echo_phasors(echo_peaks(subset.samples, subset))
    if coherence(phasors) > _COHERENT:
        return False
    _, outer_ring = subset.rings
    return bool(subset.envelope.max() > _CLEAR_ECHO * subset.envelope[outer_ring].mean())


def fit_spoiling_phase(raw: RawFrame, subset: ReadoutSubset, known_increment: float | None) -> Array | None:
    """Return (a, b) in radians, or None if RF spoiling does not explain the phases. n is 0 at the first spoke.

    `known_increment` is the a of an earlier frame, which narrows the search.
    """
    phasors = echo_phasors(echo_peaks(raw.samples[raw.central_partition], subset))
    n = _spoke_numbers(raw)
    terms = np.stack([n**2 / 2, n], 1)
    increments = _ALL_INCREMENTS if known_increment is None else known_increment + _AROUND_KNOWN
    coefficients = _search(phasors[:_N_COARSE], n[:_N_COARSE], increments)
    if len(n) > _N_COARSE:  # More readouts tell the spoiling phase from a smooth phase of their own.
        coefficients = _search(phasors[:_N_FINE], n[:_N_FINE], coefficients[0] + _AROUND_COARSE)
    n_doublings = max(math.ceil(math.log2(len(n) / _N_FINE)), 0)
    for doubling in range(n_doublings + 1):
        n_used = _N_FINE * 2**doubling
        coefficients = _refine(coefficients, phasors[:n_used], terms[:n_used])

    fitted_coherence = coherence(phasors * np.exp(-1j * terms @ coefficients))
    linear_coherence = np.abs(np.fft.fft(phasors, _SLOPES_PER_READOUT // 2 * len(n))).max() / len(n)  # with a = 0
    fits = fitted_coherence > max(_MIN_COHERENCE, _MIN_GAIN * linear_coherence)
    may_be_chance = len(n) * fitted_coherence**2 < (_CHANCE if known_increment is None else _CHANCE_IF_KNOWN)
    may_be_eddy_phase = abs(np.sin(coefficients[0])) < np.sin(_EDDY_MARGIN)
    return coefficients if fits and not may_be_chance and not may_be_eddy_phase else None


def pulse_numbers(raw: RawFrame) -> Array | None:
    """Return each readout's n [partition, spoke], or None unless the partitions were acquired one after the other."""
    n = _spoke_numbers(raw)
    if len(raw.partitions) == 1:
        return n[None]
    serials = np.full((len(raw.partitions), len(n)), np.nan)
    row_of = {counter: row for row, counter in enumerate(raw.partitions.tolist())}
    for readout, spoke in reversed(raw.members):
        if readout.partition in row_of:
            serials[row_of[readout.partition], spoke] = readout.serial
    pulses = serials - serials[raw.central_partition, 0]
    return pulses if np.isfinite(pulses).all() and (pulses[raw.central_partition] == n).all() else None


def _spoke_numbers(raw: RawFrame) -> Array:
    return np.array([readout.ordinal - raw.spokes[0].ordinal for readout in raw.spokes], float)


def echo_phasors(echoes: Array) -> Array:
    """Return unit phasors [readout] of echoes [coil, readout], with the coils combined by two power iterations."""
    coil_weights = echoes[:, np.abs(echoes).sum(0).argmax()]
    for _ in range(2):
        coil_weights = echoes @ (coil_weights.conj() @ echoes).conj()
        coil_weights /= np.abs(coil_weights).max() or 1
    return np.exp(1j * np.angle(coil_weights.conj() @ echoes))


def coherence(phasors: Array) -> float:
    return float(abs(phasors.mean()))


def _search(phasors: Array, n: Array, increments: Array) -> Array:
    """Return the most coherent (a, b). For each a in `increments`, one FFT tries all values of b."""
    n_slopes = _SLOPES_PER_READOUT * len(n)
    demodulated = np.zeros((len(increments), n_slopes), complex)
    demodulated[:, n.astype(int) % n_slopes] = phasors * np.exp(-0.5j * np.outer(increments, n**2))
    spectra = np.abs(np.fft.fft(demodulated))
    best_increment, best_slope = np.unravel_index(spectra.argmax(), spectra.shape)
    return np.array([increments[best_increment], 2 * np.pi * best_slope / n_slopes])


def _refine(coefficients: Array, phasors: Array, terms: Array) -> Array:
    """Refine (a, b) by least squares on terms [readout, (n² / 2, n)].

    Sequences use round increments, so a round increment that fits as well is taken as exact.
    """
    residual = phasors * np.exp(-1j * terms @ coefficients)
    angles = np.angle(residual * residual.sum().conj())
    centred = terms - terms.mean(0)
    scales = np.abs(centred).max(0)
    fitted = coefficients + np.linalg.lstsq(centred / scales, angles, rcond=None)[0] / scales
    quadratic, linear = centred.T
    for step in _ROUND_STEPS:
        increment = np.round(fitted[0] / step) * step
        slope = fitted[1] + (fitted[0] - increment) * (quadratic @ linear) / (linear @ linear)
        rounded = np.array([increment, np.round(2 * slope / step) * step / 2])
        if np.std(centred @ (rounded - fitted)) < max(_ROUNDING_TOLERANCE, np.std(angles)):
            return rounded
    return fitted
