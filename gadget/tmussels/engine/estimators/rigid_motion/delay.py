"""The delay and the B0 phase of whole spokes, under given poses.

Both show where the spokes cross, near the centre of k-space. Each coil is a free image on a coarse lattice, and the
images are projected out (variable projection: Golub and Pereyra, SIAM J Numer Anal 1973).
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from tmussels.engine.data import Array, evenly_spaced
from tmussels.engine.estimators.rigid_motion.spokes import Spokes
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.grid import lengths
from tmussels.engine.operators.poses import Poses

WINDOW = {2: 3.0, 3: 2.0}  # cycles around the centre of k-space that are fitted, by the number of axes
MOST_SPOKES = {2: 256, 3: 512}  # that are fitted, by the number of axes
PHASES = np.linspace(-5, 5, 21)  # radians along each axis that the first guess tries
PHASE_SPOKES = 128  # on which those phases are tried
RIDGE = 1e-5  # on the images, as a share of the normal matrix's diagonal


@dataclass(frozen=True)
class FirstOrder:
    """A spoke that travels along the unit vector n is shifted by `delay` @ n, and has the phase `phase` @ n."""

    delay: Array  # [axis, axis], symmetric, in samples
    phase: Array  # [axis], radians

    def corrected(self, k: Array, directions: Array) -> tuple[Array, Array]:
        """The true k [spoke, sample, axis], and the factors [spoke, 1] that take the phases off the samples."""
        shifts = (directions @ self.delay).astype(np.float32)
        return k + _steps(k)[..., None] * shifts[:, None], phasor(-directions @ self.phase)[:, None]


def first_guess(spokes: Spokes) -> FirstOrder:
    """From the position and the phase of each spoke's echo peak."""
    directions = spokes.directions
    energies = power(spokes.samples).sum(0).astype(float)
    weights = (energies / (energies.max(1, keepdims=True) + 1e-300)) ** 3
    peaks = (weights * spokes.along / _steps(spokes.k)).sum(1) / (weights.sum(1) + 1e-300)
    basis = _symmetric_basis(spokes.n_axes)
    # The directions themselves take up a linear phase in the body, which also moves the peaks.
    regressors = np.concatenate([np.einsum("sa,pab,sb->sp", directions, basis, directions), directions], 1)
    delay = np.linalg.lstsq(regressors, -peaks, rcond=1e-2)[0][: len(basis)]

    echoes = spokes.samples[:, np.arange(len(spokes)), energies.argmax(1)]
    return FirstOrder(np.tensordot(delay, basis, 1), _best_phase(echoes, directions))


def _best_phase(echoes: Array, directions: Array) -> Array:
    """The first-order phase [axis] under which the echoes [coil, spoke] add up best. Phases wrap, so it is searched."""
    n_axes = directions.shape[1]
    some = evenly_spaced(len(directions), PHASE_SPOKES)
    candidates = np.stack(np.meshgrid(*[PHASES] * n_axes), -1).reshape(-1, n_axes)
    weighted = echoes[:, some] * power(echoes[:, some]).sum(0)  # a faint echo has missed the centre of k-space
    sums = phasor(-candidates @ directions[some].T) @ weighted.T
    return candidates[power(sums).sum(1).argmax()]


def refined(errors: FirstOrder, spokes: Spokes, poses: Poses, trust: Array, radius: float) -> FirstOrder:
    """One Gauss-Newton step, with weights `trust` [spoke], for a body within `radius` fields of view."""
    chosen = evenly_spaced(len(spokes), MOST_SPOKES[spokes.n_axes])
    spokes = spokes.subset(chosen)
    poses = poses.subset(chosen)
    true_k, factors = errors.corrected(spokes.k, spokes.directions)
    body_k, ramps = poses.to_body(true_k)
    window = WINDOW[spokes.n_axes] / max(radius / 0.6, 1)
    rows, columns = np.nonzero(lengths(body_k) <= window)
    weights = np.sqrt(trust[chosen][rows, None])
    values = (spokes.samples * factors * ramps)[:, rows, columns].T * weights

    points = _lattice(spokes.n_axes, radius, window)
    encoding = phasor(-2 * np.pi * body_k[rows, columns] @ points.T) * weights
    adjoint = encoding.conj().T
    gram = (adjoint @ encoding).astype(complex)
    gram += RIDGE * gram[0, 0] * np.eye(len(gram))
    images = np.linalg.solve(gram, adjoint @ values).astype(np.complex64)
    fitted = encoding @ images
    slopes = np.array([encoding @ (-2j * np.pi * position[:, None] * images) for position in points.T])

    basis = _symmetric_basis(spokes.n_axes)
    shifts = np.einsum("sa,pab,sbc->spc", spokes.directions, basis, poses.matrices)[rows]
    by_delay = np.einsum("npa,anc->npc", shifts * _steps(spokes.k)[rows, columns, None, None], slopes)
    by_phase = 1j * spokes.directions[rows, :, None] * fitted[:, None]
    effects = np.concatenate([by_delay, by_phase], 1)  # [sample, parameter, coil]
    nuisances = _coil_changes(poses.subset(rows), fitted, slopes)

    columns_by_coil = np.concatenate([effects, nuisances], 1).astype(np.complex64)
    absorbed = np.linalg.solve(gram, adjoint @ columns_by_coil.reshape(len(rows), -1)).astype(np.complex64)
    visible = columns_by_coil - (encoding @ absorbed).reshape(columns_by_coil.shape)
    visible_effects, visible_nuisances = np.split(visible, [effects.shape[1]], 1)
    hessian, gradient = _normal_equations(visible_effects, visible_nuisances, values - fitted)
    step = np.clip(np.linalg.lstsq(hessian, gradient, rcond=1e-7)[0], -1, 1)
    return FirstOrder(errors.delay + np.tensordot(step[: len(basis)], basis, 1), errors.phase + step[len(basis) :])


def _coil_changes(poses: Poses, fitted: Array, slopes: Array) -> Array:
    """What samples [sample, term, coil] gain, to first order, as the body moves under coils that stay where they are.

    On half a sphere of directions, these terms would pass for a tenth of a sample of delay.
    """
    parameters = np.concatenate([poses.translations, poses.rotations], 1)
    shapes = np.concatenate([fitted[None], slopes])
    return np.einsum("np,tnc->nptc", parameters, shapes).reshape(len(fitted), -1, fitted.shape[1])


def _normal_equations(effects: Array, nuisances: Array, residual: Array) -> tuple[Array, Array]:
    """The Hessian and the gradient in the real weights of effects [sample, parameter, coil].

    Each coil has free complex weights for its nuisances [sample, term, coil], which are projected out.
    """
    columns = np.concatenate([effects, residual[:, None]], 1).transpose(2, 0, 1).astype(complex)
    terms = nuisances.transpose(2, 0, 1).astype(complex)
    adjoint = terms.conj().swapaxes(1, 2)
    columns -= terms @ (np.linalg.pinv(adjoint @ terms, 1e-8, hermitian=True) @ (adjoint @ columns))
    products = (columns.conj().swapaxes(1, 2) @ columns).real.sum(0)
    return products[:-1, :-1], products[:-1, -1]


def _steps(k: Array) -> Array:
    """The distance [spoke, sample] from sample to sample. A delay moves a sample less on a gradient's ramp."""
    return np.maximum(lengths(np.gradient(k, axis=1)), np.float32(1e-3))


def _symmetric_basis(n_axes: int) -> Array:
    """The matrices [element, axis, axis] that make up a delay."""
    pairs = combinations_with_replacement(np.eye(n_axes), 2)
    return np.array([np.maximum(np.outer(first, second), np.outer(second, first)) for first, second in pairs])


def _lattice(n_axes: int, radius: float, window: float) -> Array:
    """Points [point, axis] in fields of view that hold the body, and are dense enough for the window."""
    outer_radius = 1.15 * max(radius, 0.4) + 0.1
    pitch = 1 / (3 * window)
    half_width = int(outer_radius / pitch)
    points = (np.indices((2 * half_width + 1,) * n_axes).reshape(n_axes, -1).T - half_width) * pitch
    return points[lengths(points) <= outer_radius].astype(np.float32)
