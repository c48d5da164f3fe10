"""Phase maps in the later frames of a series, for the price of one transform for each term.

SENSE under such maps pays for every term in every step. Instead, what the maps add to the samples is worked out from
the image before and taken off, and plain SENSE follows. Only what has changed since that image is left uncorrected;
where that would show, the pass is repeated from the new image.
"""

import numpy as np

from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, every_nth
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.imaging.succession import Succession
from tmussels.engine.imaging.temporal import Past
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.results import DataFit

PASSES = 3
MOST_FAILURES = 2  # frames in a row, after which the passes are given up until the maps are learnt anew
STRONGEST = 0.5  # radians, root mean square; under larger phases the passes would converge too slowly
UNSEEN = 0.5  # of the residual: what a change may leave uncorrected, which shows far less in the image
LEAST_ERROR = 0.006  # of the image
FAINT = 0.02  # of the blurred object's peak
EXAMPLES = 24  # readouts that the terms are made from


class LaggedSuccession(Succession):
    """Unless frames are solved `in_time`, the image before serves the phase maps alone."""

    def __init__(self, in_time: bool) -> None:
        super().__init__()
        self._in_time, self._residual, self._failures = in_time, 0.0, 0

    def solve(
        self, imager: SenseModel, encoding: Encoding, channels: Array, factors: Array, effort: int
    ) -> tuple[Array, DataFit]:
        if self._last and self._last[0] is not imager:
            self._failures, found = 0, None
        else:
            found = self._lagged(imager, encoding, channels, factors, effort)
            self._failures = 0 if found or not self._last else self._failures + 1
        if found:
            self._last, image, fit = (imager, found[0]), imager.viewed(found[0]), found[1]
        else:
            self._last = self._last if self._in_time else None
            image, fit = super().solve(imager, encoding, channels, factors, effort)
        self._residual = fit.residual
        return image, fit

    def _lagged(
        self, imager: SenseModel, encoding: Encoding, channels: Array, factors: Array, effort: int
    ) -> tuple[Past, DataFit] | None:
        if encoding.term_maps is None or not self._last or self._failures >= MOST_FAILURES:
            return None
        small = imager.maps.grid.coarsened(0.5)
        importance, past = imager.maps.brightness(small), self._last[1]
        rigid, rest = _split(encoding, factors, small, importance)
        strength = power(rest).mean(0)
        if np.average(strength, weights=importance**2) > STRONGEST**2:
            return None
        terms = _terms(rest, small, importance, float(np.clip(0.15 * self._residual, LEAST_ERROR, 0.03)))
        plain, added = rigid.encoding(imager.grid), Encoding(rigid.k, rigid.weights, imager.grid, terms)
        body = 1 / (1 + (FAINT / (importance + 1e-6)) ** 4)  # the air holds only noise, and the strongest phases
        strength, body = small.resample(np.stack([strength * body**2, body]), imager.grid)
        samples, guess = imager.corrected(plain, channels, rigid.factors), past.image
        for _ in range(PASSES):
            still = samples - added.forward(imager.full_maps * (body * guess))
            solved, fit = imager.solve_after(past if self._in_time else None, plain, still, effort)
            missed = (strength * power(solved.image - guess)).sum()
            if missed <= max(UNSEEN * self._residual, LEAST_ERROR) ** 2 * power(solved.image).sum():
                return solved, fit
            guess = solved.image
        return None


def _split(encoding: Encoding, factors: Array, grid: Grid, importance: Array) -> tuple[Calibration, Array]:
    """The nearest correction with no phase maps, and the factors [readout, y, x] that it leaves, less 1."""
    seen = PhaseMaps(encoding.mixing, np.asarray(encoding.term_maps), encoding.grid).of_each_readout(grid)
    phases, shifts = seen.rigid_part(importance)
    rest = seen.maps * phasor(2 * np.pi * np.tensordot(shifts, grid.positions(), 1) - phases[:, None, None]) - 1
    k, weights = encoding.k + shifts[:, None].astype(np.float32), encoding.weights / float(encoding.grid.pixel.prod())
    return Calibration(k, weights, factors * phasor(-phases)[:, None]), rest


def _terms(factors: Array, grid: Grid, importance: Array, tolerance: float) -> PhaseMaps:
    """Factors [readout, y, x] in the fewest terms whose RMS error, weighted by importance [y, x], is in `tolerance`."""
    weighted = (factors * importance / np.linalg.norm(importance)).reshape(len(factors), -1)
    some = every_nth(len(factors), EXAMPLES)
    energies, vectors = np.linalg.eigh(weighted[some] @ weighted[some].conj().T)
    count = max(int(np.sum(np.cumsum(energies) > tolerance**2 * len(energies))), 1)
    mixtures = vectors[:, -count:].conj().T / np.sqrt(np.abs(energies[-count:, None]) + 1e-12)
    return PhaseMaps(weighted @ (mixtures @ weighted[some]).conj().T, np.tensordot(mixtures, factors[some], 1), grid)
