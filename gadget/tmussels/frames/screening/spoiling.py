"""The phase of RF spoiling, where the receiver did not follow it.

It grows with the square of the pulse's number. Only that law is taken out, so the phases that gradients, motion
and an inversion give the readouts stay for the engine to judge.
"""

import math

import numpy as np

from tmussels.frames.assembly.raw_frame import RawFrame
from tmussels.frames.screening.probe import Probe, power
from tmussels.mrd.messages import Array

_FIRST, _MORE = 40, 320  # readouts in which the law is searched for, widely and then closely


def echoes(samples: Array, probe: Probe) -> Array:
    """[coil, readout]: the brightest sample near the centre of k-space in samples [coil, readout, sample]."""
    middle = int(probe.radius.argmin())
    near = samples[..., max(middle - 4, 0) : middle + 5]
    return near[:, np.arange(near.shape[1]), power(near).argmax(1)].astype(complex)


def phases_scatter(raw: RawFrame, probe: Probe) -> bool:
    """Whether there are echoes, and they have no phase in common."""
    if len(raw.spokes) < 12 or _coherence(_phasors(echoes(probe.samples, probe))) > 0.7:
        return False
    return bool(probe.envelope.max() > 10 * probe.envelope[probe.rings[1]].mean())


def spoiling_law(raw: RawFrame, probe: Probe, known: float | None) -> Array | None:
    """(a, b), in radians, of the phase a n^2 / 2 + b n. n counts readouts from the frame's first spoke.

    `known` is the a of an earlier frame.
    """
    phasors = _phasors(echoes(raw.samples[raw.central_partition], probe))
    n = np.array([readout.ordinal - raw.spokes[0].ordinal for readout in raw.spokes], float)
    increments = np.radians(np.arange(0, 360, 0.25)) if known is None else known + np.radians(np.arange(-4, 5) / 4)
    law, terms = _search(phasors[:_FIRST], n[:_FIRST], increments), np.stack([n**2 / 2, n], 1)
    if len(n) > _FIRST:  # more readouts tell the law from a smooth phase of their own
        law = _search(phasors[:_MORE], n[:_MORE], law[0] + np.radians(np.arange(-30, 31) / 20))
    for doublings in range(max(math.ceil(math.log2(len(n) / _MORE)), 0) + 1):
        law = _refined(law, phasors[: _MORE << doublings], terms[: _MORE << doublings])
    found = _coherence(phasors * np.exp(-1j * terms @ law))
    steady = np.abs(np.fft.fft(phasors, 4 * len(n))).max() / len(n)  # what a = 0 would explain
    by_chance = len(n) * found**2 < (14 if known is None else 8)  # of so many laws, one fits any few phases
    is_smooth = abs(np.sin(law[0])) < np.sin(np.radians(8))  # as an eddy phase is, in spokes that may alternate
    return law if found > max(0.5, 1.2 * steady) and not by_chance and not is_smooth else None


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
    size = 8 * len(n)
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
    for step in np.radians([1, 0.1]):
        increment = np.round(fitted[0] / step) * step
        slope = fitted[1] + (fitted[0] - increment) * (centred[:, 0] @ centred[:, 1]) / (centred[:, 1] @ centred[:, 1])
        rounded = np.array([increment, np.round(2 * slope / step) * step / 2])
        if np.std(centred @ (rounded - fitted)) < max(0.15, np.std(angles)):
            return rounded
    return fitted
