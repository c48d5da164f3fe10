"""How far the centre frequency has moved since a frame that was learnt from."""

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.lowres import solve_coil_images
from tmussels.engine.data import Array, every_nth
from tmussels.engine.estimators.significance import is_significant
from tmussels.engine.operators.encoding import Encoding, WeightedData
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.readout_phase import ReadoutPhase
from tmussels.parallel import lazy

RUNS, SECTORS = 32, 16  # along the readout, and around the centre of k-space
SOME_SAMPLES = 8000  # are enough, in whole readouts
TRIALS = np.linspace(-1, 1, 401)  # cycles across the readout, around the last frame's drift
NEGLIGIBLE = 0.02  # cycles across the readout


class Drift:
    """The first virtual coil's image predicts later readouts, up to a phase that grows along them."""

    def __init__(self, readouts: WeightedData, fields: ReadoutPhase | None, grid: Grid, coils: VirtualCoils) -> None:
        self._readouts, self._fields, self._grid = readouts, fields, grid
        self.coils, self.hertz = coils, 0.0

    @lazy
    def _image(self) -> Array:
        encoding = Encoding(self._readouts.k, self._readouts.weights, self._grid, None, self._fields)
        return solve_coil_images(encoding, self._readouts.samples, 3)

    def follow(self, readouts: WeightedData, fields: ReadoutPhase | None, seconds: Array) -> float:
        """Hertz, from that coil's corrected readouts in a later frame, whose samples lie at seconds [sample]."""
        rows = every_nth(readouts.weights.size, SOME_SAMPLES)
        encoding, readouts = Encoding(readouts.k, readouts.weights, self._grid, None, fields), readouts.subset(rows)
        predicted = encoding.sampled(self._image, rows)
        products = (readouts.samples * predicted.conj())[0] * readouts.weights
        products *= phasor(2 * np.pi * self.hertz * seconds)
        runs = np.arange(len(seconds)) * RUNS // len(seconds)
        angles = np.arctan2(readouts.k[..., 1], readouts.k[..., 0])
        # Opposite sectors go together, so that the odd phase of a movement cancels.
        places = ((angles * (SECTORS / np.pi) + SECTORS).astype(int) % SECTORS * RUNS + runs).ravel()
        real, imaginary = (np.bincount(places, part.ravel(), SECTORS * RUNS) for part in (products.real, products.imag))
        sums = (real + 1j * imaginary).reshape(SECTORS, RUNS)
        sums /= np.sqrt(np.abs(sums).sum(0)) + 1e-30  # or the centre, which shows no drift, would outweigh the rest
        duration, times = float(np.ptp(seconds)), seconds[0] + (np.arange(RUNS) + 0.5) * np.ptp(seconds) / RUNS
        turned = sums @ np.exp(2j * np.pi * np.outer(times, TRIALS / duration))
        totals = turned.sum(0)
        best, agreement = int(np.abs(totals).argmax()), (turned * np.exp(-1j * np.angle(totals))).real
        if abs(TRIALS[best]) > NEGLIGIBLE and is_significant(agreement[:, best] - agreement[:, len(TRIALS) // 2]):
            self.hertz += float(TRIALS[best]) / duration
        return self.hertz
