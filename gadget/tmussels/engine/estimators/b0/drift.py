"""Track how far the centre frequency has moved since the frame that was calibrated on."""

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.lowres import solve_coil_images
from tmussels.engine.data import Array, every_nth
from tmussels.engine.estimators.significance import Candidate, accept
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.readout_phase import ReadoutPhase
from tmussels.parallel import lazy

N_TIME_BINS = 32  # along the readout
N_SECTORS = 16  # around the centre of k-space; the blocks of the significance test
ENOUGH_SAMPLES = 8000  # taken in whole readouts
TRIAL_CYCLES = np.linspace(-1, 1, 401)  # across the readout, around the last frame's drift
NEGLIGIBLE_CYCLES = 0.02  # across the readout


class FrequencyDrift:
    """The first virtual coil's image predicts later readouts, up to a phase exp(-2 pi i drift t).

    `data` are that coil's corrected readouts in the frame that was calibrated on.
    """

    def __init__(self, data: WeightedData, fields: ReadoutPhase | None, grid: Grid, coils: VirtualCoils) -> None:
        self._data = data
        self._fields = fields
        self._grid = grid
        self.coils = coils
        self.hertz = 0.0

    @lazy
    def _image(self) -> Array:
        encoding = Encoding(self._data.k, self._data.weights, self._grid, None, self._fields)
        return solve_coil_images(encoding, self._data.samples, 3)

    def track(self, data: WeightedData, fields: ReadoutPhase | None, seconds: Array) -> float:
        """The drift in hertz, from the same coil's corrected readouts in a later frame, read at `seconds` [sample]."""
        correlations = self._correlations(data, fields, seconds)
        duration = float(np.ptp(seconds))
        bin_times = seconds[0] + (np.arange(N_TIME_BINS) + 0.5) * np.ptp(seconds) / N_TIME_BINS
        spectra = correlations @ np.exp(2j * np.pi * np.outer(bin_times, TRIAL_CYCLES / duration))  # [sector, trial]
        spectrum = spectra.sum(0)
        best = int(np.abs(spectrum).argmax())
        unchanged = len(TRIAL_CYCLES) // 2
        agreement = (spectra * np.exp(-1j * np.angle(spectrum))).real
        gains = agreement[:, best] - agreement[:, unchanged]
        if accept(Candidate(gains, abs(TRIAL_CYCLES[best]), NEGLIGIBLE_CYCLES)):
            self.hertz += float(TRIAL_CYCLES[best]) / duration
        return self.hertz

    def _correlations(self, data: WeightedData, fields: ReadoutPhase | None, seconds: Array) -> Array:
        """The correlation [sector, time bin] of the samples with their prediction under the last frame's drift."""
        rows = every_nth(data.weights.size, ENOUGH_SAMPLES)
        encoding = Encoding(data.k, data.weights, self._grid, None, fields)
        predicted = encoding.sampled(self._image, rows)
        data = data.subset(rows)
        products = (data.samples * predicted.conj())[0] * data.weights
        products *= phasor(2 * np.pi * self.hertz * seconds)

        time_bins = np.arange(len(seconds)) * N_TIME_BINS // len(seconds)
        angles = np.arctan2(data.k[..., 1], data.k[..., 0])
        # Opposite sectors go together, so that the odd phase of a movement cancels.
        sectors = (angles * (N_SECTORS / np.pi) + N_SECTORS).astype(int) % N_SECTORS
        bins = (sectors * N_TIME_BINS + time_bins).ravel()
        real = np.bincount(bins, products.real.ravel(), N_SECTORS * N_TIME_BINS)
        imaginary = np.bincount(bins, products.imag.ravel(), N_SECTORS * N_TIME_BINS)
        sums = (real + 1j * imaginary).reshape(N_SECTORS, N_TIME_BINS)
        sums /= np.sqrt(np.abs(sums).sum(0)) + 1e-30  # or the centre, which shows no drift, would outweigh the rest
        return sums
