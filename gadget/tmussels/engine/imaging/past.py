"""Undersampled frames start from the image before them, so that still tissue gathers readouts.

Each pixel is held to its past by how little it has changed lately, as in a Kalman filter with a diagonal covariance.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from tmussels.engine.acquired import Array
from tmussels.engine.imaging.sense import CoilSketch, Equations, Operator, Solver
from tmussels.engine.operators.fourier import images, power, spectra

STEPS, MORE_STEPS = 2, 5  # the latter once the past has been contradicted
RINGS = 8
AGREEING = 0.75  # a ring of the last image's spectrum is kept whole if the new readouts show this much of it
USELESS = 0.45  # if they show less of the outer rings, the frame stands alone
BLUR = 2.0  # pixels
MEMORY = 0.6  # of the changes, from one frame to the next
PULL = 0.03  # towards the past, in the twentieth of the pixels that change most; beside a data term of about 1
STILLEST = 10  # times that pull
FORGOTTEN = 0.1  # times the regulariser, in each frame, so that what no readout sees cannot pile up


@dataclass(frozen=True)
class Past:
    image: Array  # [*shape], on the canvas and in the phase of the coil maps
    changes: Array | float = 0.0  # [*shape], their recent mean power

    def advanced(
        self, equations: Equations, regulariser: Operator, inverse: Array, sketch: CoilSketch
    ) -> tuple["Past", float] | None:
        """The next image and its residual, or None if this one is no help.

        `inverse` [*shape] is roughly that of the data term and the regulariser.
        """
        start = self.image - FORGOTTEN * regulariser(self.image)
        seen, steps = equations.normal(start), STEPS
        shares = _confirmed(start, seen, equations.target)
        if shares[RINGS // 2 :].mean() < USELESS:
            return None
        if shares.min() < AGREEING:
            start = _filtered(start, np.interp(_rings(start.shape), np.arange(RINGS) + 0.5, shares))
            seen, steps = equations.normal(start), MORE_STEPS
        slope = equations.target - seen
        news = _blurred(power(slope))
        expected = self.changes + news
        usual = float(np.quantile(expected[::3, ::3], 0.95))
        if news.max() > np.max(self.changes):  # something has begun, as when a bolus arrives
            usual, steps = max(usual, 0.3 * float(news.max())), MORE_STEPS
        freedom = np.clip(expected / (usual + 1e-30), 1 / STILLEST, 1)
        pull, scaling = PULL / freedom, freedom * inverse
        solver = Solver(
            lambda change: pull * change + regulariser(change), lambda left: scaling * left, steps, 0, sketch
        )
        image, residual = equations.solve(solver, start, slope)
        return Past(image, MEMORY * self.changes + (1 - MEMORY) * _blurred(power(image - start))), residual


def _confirmed(image: Array, seen: Array, target: Array) -> Array:
    """The share [ring] of the image's spectrum that new readouts show. A movement lowers it for fine detail."""
    spectrum, predicted, measured = spectra(np.stack([image, seen, target]), image.shape)
    rings, spectrum = _ring_numbers(image.shape), spectrum.conj()
    shown, whole = (np.bincount(rings, (spectrum * of).real.ravel(), RINGS) for of in (measured, predicted))
    return np.divide(shown, whole, out=np.zeros(RINGS), where=whole > 0).clip(0, 1)


@lru_cache(2)
def _rings(shape: tuple[int, ...]) -> Array:
    return np.sqrt(2 * _frequencies(shape)) * RINGS


@lru_cache(2)
def _ring_numbers(shape: tuple[int, ...]) -> Array:
    return np.minimum(_rings(shape), RINGS - 1).astype(int).ravel()


@lru_cache(2)
def _gaussian(shape: tuple[int, ...]) -> Array:
    return np.exp(-2 * (np.pi * BLUR * _frequencies(shape)) ** 2)


def _frequencies(shape: tuple[int, ...]) -> Array:
    """|k| [*shape] in cycles per pixel, in FFT order."""
    return np.sqrt(reduce(np.add.outer, [np.fft.fftfreq(count).astype(np.float32) ** 2 for count in shape]))


def _filtered(image: Array, gains: Array) -> Array:
    work = spectra(image, image.shape)
    work *= gains.astype(np.float32, copy=False)
    return images(work, image.shape).copy()


def _blurred(values: Array) -> Array:
    return np.abs(_filtered(values, _gaussian(values.shape)))
