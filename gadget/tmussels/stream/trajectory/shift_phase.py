"""Takes out the phase that a shift of the field of view leaves if it was counted from each readout's first sample.

The receiver shifts a spoke by a frequency, whose phase must be zero at the echo. If that phase starts with the ADC,
the spoke is left with the phase 2 pi k . shift, where k is its first sample's: tens of radians, by its direction.
"""

import math

import numpy as np

from tmussels.engine.operators.fourier import adjoint
from tmussels.engine.operators.grid import Grid, fast_length, lengths
from tmussels.mrd.messages import Array
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.preprocess.rf_spoiling import coherence, echo_peaks, echo_phasors, phases_scatter
from tmussels.stream.preprocess.subset import ReadoutSubset

_MIN_PHASE = 2.5  # radians at most on any spoke; a smaller phase is left to the fit of the eddy currents
_MIN_COHERENCE = 0.75  # once the fitted phase is removed
_CHANCE_MARGIN = 5  # readouts times squared coherence, beyond the logarithm of the number of trials
_FARTHEST_SHIFT = 1.0  # fields of view that are searched
_MOST_TRIALS = {2: 1024, 3: 96}  # shifts along each axis, by the number of axes
_TRIALS_PER_CYCLE = 4  # of the phase on the spoke that runs along the shift
_N_REFINEMENTS = 3
_MAX_FRUITLESS = 3  # searches in vain, after which no further frame is searched


class ShiftPhase:
    """Finds the shift once for each slice of a scan, so that all its frames keep one phase."""

    def __init__(self) -> None:
        self._shifts: dict[tuple[int, int], Array] = {}  # [axis] in fields of view, by encoding and slice
        self._n_fruitless = 0

    def remove(self, raw: RawFrame, k: Array, planned: Array) -> None:
        """Correct the samples in place if their echoes show such a phase.

        k is [[partition,] readout, sample, axis] in cycles per field of view. `planned` [axis] is the shift that the
        readouts' position gives, in fields of view. A sequence may shift without saying so.
        """
        first_k = np.broadcast_to(k[..., 0, :], (len(raw.samples), len(raw.spokes), k.shape[-1])).astype(float)
        central_k = first_k[raw.central_partition]
        slice_id = (raw.key.encoding, raw.key.slice)
        shift = self._shifts.get(slice_id)
        starts_at_centre = 2 * np.pi * lengths(central_k).max() * _FARTHEST_SHIFT < _MIN_PHASE
        if starts_at_centre or (shift is None and self._n_fruitless >= _MAX_FRUITLESS):
            return
        subset = ReadoutSubset.of(raw)
        if phases_scatter(raw, subset):
            phasors = echo_phasors(echo_peaks(raw.samples[raw.central_partition], subset))
            if shift is None or _coherence_after(phasors, central_k, shift) < _MIN_COHERENCE:
                found = _fit_shift(phasors, central_k, planned)
                self._n_fruitless += found is None
                shift = shift if found is None else found
        if shift is None:
            return
        self._shifts[slice_id] = shift
        raw.apply_phase(np.exp(-2j * np.pi * first_k @ shift))
        raw.warnings.append(
            "the readouts carry the phase of a shift of the field of view that was counted from their first sample, "
            "which was taken out"
        )


def _fit_shift(phasors: Array, first_k: Array, planned: Array) -> Array | None:
    """Return the shift [axis] that explains the echoes' phasors [readout], given their first k [readout, axis]."""
    kmax = float(lengths(first_k).max())
    n_axes = first_k.shape[1]
    n_trials = min(fast_length(math.ceil(2 * _FARTHEST_SHIFT * kmax * _TRIALS_PER_CYCLE)), _MOST_TRIALS[n_axes])
    # The planned shift comes first, and needs less proof. Its sign depends on the vendor's conventions.
    for middle, side in ((planned, 8), (-planned, 8), (np.zeros(n_axes), n_trials)):
        grid = Grid((side,) * n_axes, (side / kmax / _TRIALS_PER_CYCLE,) * n_axes)
        shift = _refined(phasors, first_k, _best_on_grid(phasors, first_k, middle, grid))
        found = _coherence_after(phasors, first_k, shift)
        may_be_chance = len(phasors) * found**2 < n_axes * math.log(side) + _CHANCE_MARGIN
        if found > _MIN_COHERENCE and not may_be_chance:
            return shift if 2 * np.pi * np.abs(first_k @ shift).max() > _MIN_PHASE else None
    return None


def _best_on_grid(phasors: Array, first_k: Array, middle: Array, grid: Grid) -> Array:
    """Try all shifts on a grid around `middle` [axis] at once: their coherence is a Fourier sum of the phasors."""
    residual = phasors * np.exp(-2j * np.pi * first_k @ middle)
    sums = adjoint(residual.conj().astype(np.complex64)[None], first_k.astype(np.float32), grid)[0]
    index = np.array(np.unravel_index(np.abs(sums).argmax(), grid.shape))
    return middle + ((index - np.array(grid.shape) // 2) * grid.pixel)[::-1]


def _refined(phasors: Array, first_k: Array, shift: Array) -> Array:
    """Refine a shift by least squares on the phases that it leaves, beside a phase that all readouts share."""
    design = 2 * np.pi * (first_k - first_k.mean(0))
    for _ in range(_N_REFINEMENTS):
        residual = phasors * np.exp(-2j * np.pi * first_k @ shift)
        angles = np.angle(residual * residual.sum().conj())
        shift = shift + np.linalg.lstsq(design, angles, rcond=None)[0]
    return shift


def _coherence_after(phasors: Array, first_k: Array, shift: Array) -> float:
    return coherence(phasors * np.exp(-2j * np.pi * first_k @ shift))
