"""The phase of RF spoiling, where the receiver did not follow it.

It grows with the square of the pulse's number. Only that law is taken out, so the phases that gradients, motion
and an inversion give the readouts stay for the engine to judge.
"""

import math

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.preprocess.probe import Probe, power

_FIRST, _MORE = 40, 320  # readouts in which the law is searched for, widely and then closely
_FEWEST = 12  # readouts; any fewer phases fit some law
_NEAR = 4  # samples from the centre of k-space, within which a delay leaves the echo
_CLEAR_ECHO = 10  # times the power far out
_COHERENT = 0.7  # the mean of unit phasors, above which the phases agree as they are
_FITS, _BETTER = 0.5, 1.2  # that mean once a law is taken out; and how far it must beat a steady step
_CHANCE, _CHANCE_IF_KNOWN = 14, 8  # readouts times its square, which one of the laws that are tried reaches by luck
_SMOOTH = np.radians(8)  # an increment so near 0 or 180 degrees may be an eddy phase, in spokes that may alternate
_SLACK = 0.15  # radians of phase, which a round increment may cost

# Increments that are tried: with none known, around an earlier frame's, and around the first search's.
_ALL = np.radians(np.arange(0, 360, 0.25))
_AROUND_KNOWN = np.radians(np.arange(-4, 5) / 4)
_AROUND_FOUND = np.radians(np.arange(-30, 31) / 20)
_ROUND = np.radians([1, 0.1])  # steps in which sequences give theirs
_FINER = 8  # steady steps that are tried for each readout


def echoes(samples: Array, probe: Probe) -> Array:
    """[coil, readout]: the brightest sample near the centre of k-space in samples [coil, readout, sample]."""
    middle = int(probe.radius.argmin())
    near = samples[..., max(middle - _NEAR, 0) : middle + _NEAR + 1]
    return near[:, np.arange(near.shape[1]), power(near).argmax(1)].astype(complex)


def phases_scatter(raw: RawFrame, probe: Probe) -> bool:
    """Whether there are echoes, and they have no phase in common."""
    if len(raw.spokes) < _FEWEST or _coherence(_phasors(echoes(probe.samples, probe))) > _COHERENT:
        return False
    return bool(probe.envelope.max() > _CLEAR_ECHO * probe.envelope[probe.rings[1]].mean())


def spoiling_law(raw: RawFrame, probe: Probe, known: float | None) -> Array | None:
    """(a, b), in radians, of the phase a n^2 / 2 + b n. n counts readouts from the frame's first spoke.

    `known` is the a of an earlier frame.
    """
    phasors = _phasors(echoes(raw.samples[raw.central_partition], probe))
    n = np.array([readout.ordinal - raw.spokes[0].ordinal for readout in raw.spokes], float)
    increments = _ALL if known is None else known + _AROUND_KNOWN
    law, terms = _search(phasors[:_FIRST], n[:_FIRST], increments), np.stack([n**2 / 2, n], 1)
    if len(n) > _FIRST:  # more readouts tell the law from a smooth phase of their own
        law = _search(phasors[:_MORE], n[:_MORE], law[0] + _AROUND_FOUND)
    for doublings in range(max(math.ceil(math.log2(len(n) / _MORE)), 0) + 1):
        law = _refined(law, phasors[: _MORE << doublings], terms[: _MORE << doublings])
    found = _coherence(phasors * np.exp(-1j * terms @ law))
    steady = np.abs(np.fft.fft(phasors, _FINER // 2 * len(n))).max() / len(n)  # what a = 0 would explain
    by_chance = len(n) * found**2 < (_CHANCE if known is None else _CHANCE_IF_KNOWN)
    is_smooth = abs(np.sin(law[0])) < np.sin(_SMOOTH)
    return law if found > max(_FITS, _BETTER * steady) and not by_chance and not is_smooth else None


def _phasors(values: Array) -> Array:
    """[readout], of unit size: the phase of values [coil, readout] along the coils' common pattern."""
    common = values[:, np.abs(values).sum(0).argmax()]
    for _ in range(2):
        common = values @ (common.conj() @ values).conj()
        common /= np.abs(common).max() or 1
    return np.exp(1j * np.angle(common.conj() @ values))


def _coherence(phasors: Array) -> float:
    return float(abs(phasors.mean()))


def _search(phasors: Array, n: Array, increments: Array) -> Array:
    size = _FINER * len(n)
    tried = np.zeros((len(increments), size), complex)
    tried[:, n.astype(int) % size] = phasors * np.exp(-0.5j * np.outer(increments, n**2))
    best, step = np.unravel_index(np.abs(np.fft.fft(tried)).argmax(), tried.shape)
    return np.array([increments[best], 2 * np.pi * step / size])


def _refined(law: Array, phasors: Array, terms: Array) -> Array:
    """By least squares on terms [readout, 2]. Sequences use round numbers, so one that fits as well is exact."""
    left = phasors * np.exp(-1j * terms @ law)
    centred = terms - terms.mean(0)
    sizes = np.abs(centred).max(0)
    angles = np.angle(left * left.sum().conj())
    fitted = law + np.linalg.lstsq(centred / sizes, angles, rcond=None)[0] / sizes
    for step in _ROUND:
        increment = np.round(fitted[0] / step) * step
        slope = fitted[1] + (fitted[0] - increment) * (centred[:, 0] @ centred[:, 1]) / (centred[:, 1] @ centred[:, 1])
        rounded = np.array([increment, np.round(2 * slope / step) * step / 2])
        if np.std(centred @ (rounded - fitted)) < max(_SLACK, np.std(angles)):
            return rounded
    return fitted
