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
from tmussels.engine.estimators.significance import Candidate
from tmussels.engine.operators.basis import polynomials
from tmussels.engine.operators.fourier import phasor
from tmussels.engine.operators.grid import Grid

POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3))  # of (x, y)
PRIOR_SD = np.array([3, 10, 0.5, 0.3, 0.3, 0.3, 0.03, 0.03, 0.03, 0.03])  # of each term, radians at the edge
N_LINEAR = 2  # the terms that a `Ghost` holds
FILTER_SIZE = 4  # of the Hankel matrix, along each axis
EPSILON = 1e-4  # eigenvalues of the Hankel matrix's Gram matrix below this share of the largest count as zero


class ColumnFit:
    """The fit on the middle of k-space, with `ghost` taken off and transformed along x.

    A line of direction s = +-1 sees the image times exp(i s sum of coefficients[term] basis[term]). The coefficients
    are in radians. `maps` [coil, y, x] may be None.
    """

    def __init__(self, lines: EpiData, ghost: Ghost, grid: Grid, maps: Array | None) -> None:
        kmax_y, kmax_x = (0.5 / grid.pixel).tolist()
        central = np.abs(lines.ky) < kmax_y * (0.99 if maps is None else 0.85)
        lines = EpiData(lines.samples[:, central], lines.k[central])
        data = ghost.calibration(lines).corrected(lines.samples)
        kx = data.k[..., 0]
        ky = data.k[:, 0, 1]
        weights = _taper(kx / kmax_x) * np.abs(np.gradient(kx, axis=1))
        if maps is None:
            weights *= _taper(ky / kmax_y)[:, None]
        used = weights.any(0)
        dft_x = phasor(2 * np.pi * kx[:, used, None] * grid.axis(1).astype(np.float32)) * weights[:, used, None]
        hybrid = (data.samples[..., used].transpose(1, 0, 2) @ dft_x).transpose(2, 0, 1)

        self._hybrid = (hybrid / (np.abs(hybrid).max() + 1e-30)).astype(complex)  # [x, line, coil]
        self._dft_y = np.exp(-2j * np.pi * np.outer(ky, grid.axis(0))) / np.sqrt(grid.shape[0])  # [line, y]
        self._maps = None if maps is None else maps.transpose(2, 1, 0).astype(complex)  # [x, y, coil]
        self._signs = directions(lines)
        self._ghost = ghost
        self._spacing = spacing(lines)
        x, y = grid.positions()
        self.basis = polynomials(x, y, POWERS)  # [term, y, x]

    def ghost(self, coefficients: Array) -> Ghost:
        """The ghost that was taken off, with the linear terms added."""
        delay = -float(coefficients[1]) / (np.pi * self._spacing)
        return self._ghost + Ghost(delay, float(coefficients[0]))

    def cost(self, coefficients: Array) -> float:
        """The logarithm of SENSE's misfit or, without maps, the mean logarithm of the Gram matrix's eigenvalues."""
        residual, _ = self._evaluate(coefficients)
        if self._maps is not None:
            return float(np.log(np.vdot(residual, residual).real + 1e-30))
        eigenvalues = np.linalg.eigvalsh(hankel.gram(residual, FILTER_SIZE))
        return float(np.log(np.abs(eigenvalues) + EPSILON * eigenvalues.sum() / 4 + 1e-30).mean())

    def fit(self, n_terms: int, n_steps: int) -> Array:
        """The first coefficients [term], by Gauss-Newton."""
        coefficients = np.zeros(n_terms)
        prior_precision = PRIOR_SD[:n_terms] ** -2.0
        for _ in range(n_steps):
            residual, jacobian = self._evaluate(coefficients, with_jacobian=True)
            weigh = self._weighting(residual)
            weighted = np.array([weigh(derivative) for derivative in jacobian]).reshape(n_terms, -1).conj()
            noise = np.vdot(residual, weigh(residual)).real / residual.size + 1e-30
            hessian = (weighted @ jacobian.reshape(n_terms, -1).T).real / noise
            gradient = (weighted @ residual.ravel()).real / noise + prior_precision * coefficients
            precision = hessian + np.diag(prior_precision)
            step = -np.linalg.solve(precision, gradient)
            if self._maps is None:
                step = self._line_search(coefficients, step)
            coefficients = coefficients + step
            if step @ hessian @ step < 1e-3 * residual.size:
                break
        return coefficients

    def candidate(self, coefficients: Array) -> Candidate:
        """How coefficients [term] do against the ghost alone, in each pixel or, with maps, in each line of a column.

        Nothing is held out, as ten coefficients cannot follow the noise of a thousand blocks.
        """
        residuals = [self._evaluate(each)[0] for each in (np.zeros(1), coefficients)]
        # The cost changes as a squared error does under the mean of the weights at both ends.
        weightings = [self._weighting(residual) for residual in residuals]
        coil_axis = 0 if self._maps is None else -1
        errors = []
        for residual in residuals:
            weighted = sum(weigh(residual) for weigh in weightings)
            errors.append(np.abs((residual.conj() * weighted).sum(coil_axis)).ravel())
        return Candidate.of_errors(errors[0], errors[1], least_effect=0)

    def _line_search(self, coefficients: Array, step: Array) -> Array:
        """Reweighting steps fall short where the ghost overlaps the object, so longer ones are tried too."""
        trials = [step * length for length in (1, 2, 4)]
        return min(trials, key=lambda trial: self.cost(coefficients + trial))

    def _weighting(self, residual: Array) -> Callable[[Array], Array]:
        """The weight of the least-squares problem: none for SENSE, and the reweighting of the rank without maps."""
        if self._maps is not None:
            return lambda values: values
        weights = hankel.weights(residual.astype(np.complex64), FILTER_SIZE, EPSILON, 1.0)[0]
        return lambda images: (weights * images.astype(np.complex64)).sum(1)

    def _evaluate(self, coefficients: Array, with_jacobian: bool = False) -> tuple[Array, Array]:
        """SENSE's residual or, without maps, the coil images [coil, y, x]; and the derivative by each coefficient."""
        maps = self._maps
        basis = self.basis[: len(coefficients)].transpose(0, 2, 1)  # [term, x, y]
        forward_phase = phasor(np.tensordot(coefficients, basis, 1))[:, None]
        is_forward = self._signs[:, None] > 0
        encode = self._dft_y * np.where(is_forward, forward_phase, forward_phase.conj())  # [x, line, y]
        adjoint = encode.conj().transpose(0, 2, 1)
        ridge = 1e-3 * np.eye(basis.shape[2])
        if maps is None:
            inverse = np.linalg.inv(adjoint @ encode + ridge)
        else:
            overlap = maps.conj() @ maps.transpose(0, 2, 1)
            inverse = np.linalg.inv((adjoint @ encode) * overlap + ridge / 30)

        def coil_images(hybrid: Array) -> Array:
            if maps is None:
                return inverse @ (adjoint @ hybrid)
            return maps * (inverse @ (maps.conj() * (adjoint @ hybrid)).sum(-1, keepdims=True))

        images = coil_images(self._hybrid)
        varied = basis if with_jacobian else basis[:0]
        changes = encode @ (varied[..., None] * images) * (-1j * self._signs[:, None])
        if maps is None:
            return images.T, coil_images(changes).transpose(0, 3, 2, 1)
        return self._hybrid - encode @ images, changes - encode @ coil_images(changes)


def _taper(position: Array) -> Array:
    """1 in the middle, falling smoothly to 0 at +-1."""
    return np.sin(np.pi / 2 * np.clip((1 - np.abs(position)) * 3, 0, 1)).astype(np.float32) ** 2
