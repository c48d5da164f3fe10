"""A sudden shift among readouts of any shape in linear order. An image can fit such data well and still be wrong.

Near the centre of k-space, a still body's samples change smoothly from one readout to the next. So each step is
predicted from the steps on either side, and a shift of the body shows as a phase ramp in what is left.
"""

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.data import Array, KData, evenly_spaced
from tmussels.engine.estimators.rigid_motion.spokes import N_COILS
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import lengths, near_centre

FEWEST_READOUTS = 12  # below which no jump is sought
KMAX = 2.0  # cycles; further out, a large shift has no linear effect
MOST_GAP = 0.3  # cycles between the samples of neighbouring readouts
MOST_UNEVENNESS = 0.1  # of a step in k, by which it may differ from the steps beside it
OUTLIER = 30.0  # times the median energy of the jumps
RIGID_SHARE = 0.6  # of a jump's energy, that a shift must explain


def largest_shift(kdata: KData, coils: VirtualCoils) -> float:
    """The largest lasting shift from one readout to the next, in fields of view. It is 0 for any other order."""
    if kdata.n_readouts < FEWEST_READOUTS:
        return 0.0
    near = near_centre(kdata.k, KMAX)
    k = kdata.k[:, near]
    pairs = evenly_spaced(len(k) - 1, 16)
    is_near = np.median(lengths(k[pairs + 1] - k[pairs]), 0) < MOST_GAP
    radius = lengths(k[0]) * is_near
    if radius.max() < KMAX / 4:
        return 0.0
    k = k[:, is_near]
    samples = coils(kdata.samples[..., near][..., is_near], N_COILS).swapaxes(0, 1)  # [readout, coil, sample]

    # A recovery or a shot's phase changes the whole readout, so each jump's part along the signal is taken out.
    signals = (samples[1:-2] + samples[2:-1]) / 2
    jumps = _across(signals, _unpredicted_steps(samples))
    energies = power(jumps).sum((1, 2))
    k_steps = power(k[2:-1] - k[1:-2]).sum((1, 2))
    is_even = power(_unpredicted_steps(k)).sum((1, 2)) <= MOST_UNEVENNESS**2 * k_steps
    padded = np.pad(energies, 1)
    # One odd readout makes two equal jumps. A lasting change makes one, with a quarter of its energy on either side.
    is_single = energies > 2 * np.maximum(padded[:-2], padded[2:])
    suspects = np.flatnonzero(is_even & is_single & (energies > OUTLIER * np.median(energies)))
    return max((_shift(signals[n], jumps[n], (k[n + 1] + k[n + 2]) / 2) for n in suspects), default=0.0)


def _unpredicted_steps(values: Array) -> Array:
    """What each step [readout - 3, ...] of values [readout, ...] has beyond the mean of the steps beside it."""
    return -np.diff(values, 3, axis=0) / 2


def _across(signals: Array, changes: Array) -> Array:
    """The part of changes [..., coil, sample] that no complex factor on the signals gives."""
    overlaps = (signals.conj() * changes).sum((-2, -1), keepdims=True)
    return changes - signals * overlaps / (power(signals).sum((-2, -1), keepdims=True) + 1e-30)


def _shift(signal: Array, jump: Array, k: Array) -> float:
    """The least shift that explains a jump of the signal [coil, sample] at k [sample, axis], or 0 if none does."""
    ramps = _across(signal, -2j * np.pi * k.T[:, None] * signal).reshape(k.shape[1], -1)
    design = np.concatenate([ramps.real, ramps.imag], 1).T
    observed = np.concatenate([jump.real, jump.imag], None)
    shift = np.linalg.lstsq(design, observed, rcond=0.1)[0]
    is_explained = power(design @ shift).sum() > RIGID_SHARE * power(observed).sum()
    return float(np.linalg.norm(shift)) if is_explained else 0.0
