"""Fit the phase between forward and backward lines as a polynomial in x and y.

After a transform along x, each column of the image is a small problem of its own, which is solved exactly.
With coil maps, the fit lowers what SENSE leaves unexplained. Without, it lowers the rank of the coil images'
Hankel matrix, to which a ghost adds.
"""

from collections.abc import Callable

import numpy as np

from tmussels.engine.data import Array, EpiData
from tmussels.engine.estimators.epi_ghost.nyquist import Ghost, directions, spacing
from tmussels.engine.estimators.mussels import hankel
from tmussels.engine.operators.basis import polynomials
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.grid import Grid

POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3))  # of (x, y)
WIDTHS = np.array([3, 10, 0.5, 0.3, 0.3, 0.3, 0.03, 0.03, 0.03, 0.03])  # of their priors, radians at the edge
N_LINEAR = 2  # the terms that a `Ghost` holds
TAPS = 4
EPSILON = 1e-4  # eigenvalues of the Hankel matrix's Gram matrix below this share of the largest count as zero


class Columns:
    """The middle of k-space, with `ghost` taken off and transformed along x. `maps` [coil, y, x] may be None."""

    def __init__(self, lines: EpiData, ghost: Ghost, grid: Grid, maps: Array | None) -> None:
        reach_y, reach_x = (0.5 / grid.pixel).tolist()
        central = np.abs(lines.ky) < reach_y * (0.99 if maps is None else 0.85)
        lines = EpiData(lines.samples[:, central], lines.k[central])
        readouts, self._signs = ghost.calibration(lines).corrected(lines.samples), directions(lines)
        kx, ky = readouts.k[..., 0], readouts.k[:, 0, 1]
        weights = _taper(kx / reach_x) * np.abs(np.gradient(kx, axis=1))
        if maps is None:
            weights *= _taper(ky / reach_y)[:, None]
        used = weights.any(0)
        waves = phasor(2 * np.pi * kx[:, used, None] * grid.axis(1).astype(np.float32)) * weights[:, used, None]
        data = (readouts.samples[..., used].transpose(1, 0, 2) @ waves).transpose(2, 0, 1)  # [x, line, coil]
        self._data = (data / (np.abs(data).max() + 1e-30)).astype(complex)
        self._waves = np.exp(-2j * np.pi * np.outer(ky, grid.axis(0))) / np.sqrt(grid.shape[0])  # [line, y]
        self._maps = None if maps is None else maps.transpose(2, 1, 0).astype(complex)  # [x, y, coil]
        x, y = grid.positions()
        self.shapes = polynomials(x, y, POWERS)  # [term, y, x]
        self._ghost, self._spacing = ghost, spacing(lines)

    def ghost(self, terms: Array) -> Ghost:
        """The ghost that was taken off, with the linear ones of `terms` added."""
        return self._ghost + Ghost(-float(terms[1]) / (np.pi * self._spacing), float(terms[0]))

    def cost(self, terms: Array) -> float:
        """A logarithm; lower is better."""
        found = self._evaluate(terms)[0]
        if self._maps is not None:
            return float(np.log(np.vdot(found, found).real + 1e-30))
        values = np.linalg.eigvalsh(hankel.gram(found, TAPS))
        return float(np.log(np.abs(values) + EPSILON * values.sum() / 4 + 1e-30).mean())

    def fit(self, count: int, steps: int) -> tuple[Array, float]:
        """The first `count` terms by Gauss-Newton, and how many variances of noise the non-linear ones explain."""
        terms, evidence = np.zeros(count), 0.0
        for _ in range(steps):
            found, slopes = self._evaluate(terms, with_slopes=True)
            weigh = self._weighting(found)
            weighted = np.array([weigh(slope) for slope in slopes]).reshape(count, -1).conj()
            noise = np.vdot(found, weigh(found)).real / found.size + 1e-30
            hessian, prior = (weighted @ slopes.reshape(count, -1).T).real / noise, WIDTHS[:count] ** -2.0
            step = -np.linalg.solve(hessian + np.diag(prior), (weighted @ found.ravel()).real / noise + prior * terms)
            if self._maps is None:  # reweighting steps fall short where the ghost overlaps the object
                step = min((step * length for length in (1, 2, 4)), key=lambda longer: self.cost(terms + longer))
            terms = terms + step
            covariance = np.linalg.inv(hessian + np.diag(prior))[N_LINEAR:, N_LINEAR:]
            evidence = float(terms[N_LINEAR:] @ np.linalg.solve(covariance, terms[N_LINEAR:]))
            if step @ hessian @ step < 1e-3 * found.size:
                break
        return terms, evidence

    def _weighting(self, found: Array) -> Callable[[Array], Array]:
        if self._maps is not None:
            return lambda residual: residual
        weights = hankel.weights(found.astype(np.complex64), TAPS, EPSILON, 1.0)[0]
        return lambda images: (weights * images.astype(np.complex64)).sum(1)

    def _evaluate(self, terms: Array, with_slopes: bool = False) -> tuple[Array, Array]:
        """SENSE's residual or, without maps, the coil images [coil, y, x]; and how it changes with each term."""
        shapes = self.shapes[: len(terms)].transpose(0, 2, 1)  # [term, x, y]
        turn = phasor(np.tensordot(terms, shapes, 1))
        encode = self._waves * np.where(self._signs[:, None] > 0, turn[:, None], turn[:, None].conj())  # [x, line, y]
        decode, ridge = encode.conj().transpose(0, 2, 1), 1e-3 * np.eye(turn.shape[1])
        maps = self._maps
        overlap = 1 if maps is None else maps.conj() @ maps.transpose(0, 2, 1)
        inverse = np.linalg.inv((decode @ encode) * overlap + (ridge if maps is None else ridge / 30))

        def coil_images(data: Array) -> Array:
            if maps is None:
                return inverse @ (decode @ data)
            return maps * (inverse @ (maps.conj() * (decode @ data)).sum(-1, keepdims=True))

        images = coil_images(self._data)
        moved = encode @ (shapes[: len(terms) * with_slopes, ..., None] * images) * (-1j * self._signs[:, None])
        if maps is None:
            return images.T, coil_images(moved).transpose(0, 3, 2, 1)
        return self._data - encode @ images, moved - encode @ coil_images(moved)


def _taper(position: Array) -> Array:
    """1 in the middle, falling smoothly to 0 at +-1."""
    return np.sin(np.pi / 2 * np.clip((1 - np.abs(position)) * 3, 0, 1)).astype(np.float32) ** 2
