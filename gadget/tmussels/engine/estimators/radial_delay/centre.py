"""How well spokes agree where they overlap, near the centre of k-space. No coil maps are needed.

Each channel is modelled as any image on a coarse lattice inside a disc. The images are solved for and
projected out (variable projection), which leaves a cost that depends on the spokes' errors alone.

A spoke's error is a row of coefficients: its phase in radians, its shift (x, y) in samples, the logarithm
of its gain, and then radians of each of FIELD_POWERS at the edge of the field of view.
"""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.data import Array
from tmussels.engine.operators.basis import polynomials
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.radial import RadialTrajectory, unit_vectors

FIELD_POWERS = ((2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3))  # of (x, y)
PHASE, SHIFT, GAIN = 0, slice(1, 3), 3
N_RIGID = 4  # the kinds that are undone on the samples themselves
N_KINDS = N_RIGID + len(FIELD_POWERS)


def field_shapes(x: Array, y: Array) -> Array:
    """The higher-order eddy fields [kind, ...] at positions in fields of view."""
    return polynomials(x, y, FIELD_POWERS)


@dataclass(frozen=True)
class CentreFit:
    waves: Array  # [spoke, sample, point]: the encoding under the errors that were tried
    whitener: Array  # [point, point], inverse Cholesky factor of the normal matrix
    images: Array  # [point, channel]
    residual: Array  # [spoke, sample, channel], zero where a sample was not fitted
    cost: float  # squared residual plus the ridge on the images
    variance: float  # of what is left, per sample and channel
    held_out: float  # mean squared error on the samples that were not fitted


@dataclass(frozen=True)
class Slopes:
    """The cost's Gauss-Newton model in the spokes' errors. The Hessian is blockdiag(own) - shared shared^T."""

    gradient: Array  # [spoke, kind], of minus the cost
    own: Array  # [spoke, kind, kind]
    overlap: Array  # [spoke, kind, channel, point], not yet whitened
    whitener: Array

    def along(self, basis: Array) -> tuple[Array, Array]:
        """Gradient and Hessian for the parameters of errors = basis [spoke, kind, parameter] @ parameters."""
        n_spokes, n_kinds, count = basis.shape
        flat = basis.reshape(-1, count)
        overlap = np.ascontiguousarray(self.overlap[:, :n_kinds]).reshape(n_spokes * n_kinds, -1)
        combined = (flat.T @ overlap.view(float)).view(complex).reshape(-1, len(self.whitener))
        shared = (combined @ self.whitener.T).reshape(count, -1).view(float)
        own = flat.T @ (self.own[:, :n_kinds, :n_kinds] @ basis).reshape(-1, count)
        return flat.T @ self.gradient[:, :n_kinds].ravel(), own - shared @ shared.T


class Centre:
    """The samples of each spoke that lie near the centre, given a guess at the shifts [spoke, (x, y)]."""

    LEAST_VARIANCE = 1e-6  # below this the lattice itself limits the fit

    def __init__(self, samples: Array, rays: RadialTrajectory, guess: Array, survey: Survey, norm: float = 0) -> None:
        radius = window_radius(rays, survey)
        distance = np.abs(rays.along + rays.steps * (guess * unit_vectors(rays.angles)).sum(1, keepdims=True))
        inside = distance <= np.maximum(radius, distance.min(1, keepdims=True) + radius / 2) + 1e-3
        count = min(int(inside.sum(1).max()), 40)
        spokes = np.arange(len(distance))[:, None]
        picked = np.sort(np.argsort(distance, 1, kind="stable")[:, :count], 1)

        self.angles = rays.angles
        self.k, self.steps = rays.k[spokes, picked], rays.steps[spokes, picked]
        self.inside = inside[spokes, picked]
        values = samples[:, spokes, picked].transpose(1, 2, 0).astype(complex) * self.inside[..., None]
        self.norm = norm or float(np.sqrt(power(values[self.inside]).mean())) or 1.0
        self.values = values / self.norm  # [spoke, sample, channel]
        self.noise = max(float(survey.noise[: len(samples)].mean()) / self.norm**2, self.LEAST_VARIANCE)
        self.fitted = self.inside & ((spokes + picked) % 4 != 0)
        self.points = _lattice(rays, survey)
        self.fields = field_shapes(*self.points.T).astype(np.float32)
        self.expect(0.01)

    def expect(self, variance: float) -> None:
        """Set the ridge for a misfit of this variance; a sample's own variance is 1, shared among the points."""
        self.expected = max(variance, self.LEAST_VARIANCE)
        self.ridge = len(self.points) * self.expected

    def ridge_change(self, fit: CentreFit) -> float:
        """What the fit's images would cost more after `expect(fit.variance)`."""
        change = max(fit.variance, self.LEAST_VARIANCE) - self.expected
        return len(self.points) * change * float(power(fit.images).sum())

    def doubt(self, fit: CentreFit) -> float:
        """The variance of a real number, as the priors should weigh it.

        Misfit above the noise (flow, off-resonance, relaxation) is shared by many samples and does not average out.
        """
        return max(fit.variance, self.LEAST_VARIANCE) / 2 * min(max(fit.variance / self.noise, 1), 10)

    def use_all_samples(self) -> None:
        self.fitted = self.inside

    def waves(self, errors: Array) -> Array:
        errors = errors.astype(np.float32)
        k = self.k + self.steps[..., None] * errors[:, None, SHIFT]
        angle = (k.reshape(-1, 2) @ (-2 * np.pi * self.points.T).astype(np.float32)).reshape(*k.shape[:2], -1)
        angle += (errors[:, PHASE, None] + errors[:, N_RIGID:] @ self.fields[: errors.shape[1] - N_RIGID])[:, None]
        return np.multiply(phasor(angle), np.exp(errors[:, GAIN, None, None]), dtype=complex)

    def fit(self, errors: Array) -> CentreFit:
        """The best images under errors [spoke, kind]."""
        waves = self.waves(errors)
        used = waves[self.fitted]
        pairs = used.view(float).T @ used.view(float)  # real and symmetric: half the work of the complex product
        gram = pairs[::2, ::2] + pairs[1::2, 1::2] + 1j * (pairs[::2, 1::2] - pairs[1::2, ::2])
        whitener = _invert_lower(np.linalg.cholesky(gram + self.ridge * np.eye(len(gram))))
        images = whitener.conj().T @ (whitener @ (self.values[self.fitted].conj().T @ used).conj().T)
        residual = self.values - (waves.reshape(-1, len(gram)) @ images).reshape(self.values.shape)
        spared = power(residual[self.inside & ~self.fitted])
        residual *= self.fitted[..., None]
        misfit = float(power(residual).sum())
        freedom = len(used) - len(gram) + self.ridge * float(power(whitener).sum())
        return CentreFit(
            waves, whitener, images, residual,
            cost=misfit + self.ridge * float(power(images).sum()),
            variance=misfit / (max(freedom, 1) * images.shape[1]),
            held_out=float(spared.mean()) if spared.size else 0.0,
        )  # fmt: skip

    def derivatives(self, waves: Array, images: Array, n_kinds: int) -> Array:
        """How the modelled samples change with each kind of error: [spoke, sample, kind, channel]."""
        flat = np.ones((1, len(images)))
        shapes = np.concatenate([1j * flat, -2j * np.pi * self.points.T, flat, 1j * self.fields])[:n_kinds]
        moved = (shapes.T[:, :, None] * images[:, None]).reshape(len(images), -1)
        change = (waves.reshape(-1, len(images)) @ moved).reshape(*self.fitted.shape, n_kinds, -1)
        change[:, :, SHIFT] *= self.steps[..., None, None]
        return change * self.fitted[..., None, None]

    def slopes(self, fit: CentreFit, n_kinds: int) -> Slopes:
        change = self.derivatives(fit.waves, fit.images, n_kinds)
        gradient, own = per_spoke_system(change, fit.residual)
        overlap = change.reshape(*change.shape[:2], -1).transpose(0, 2, 1) @ fit.waves.conj()
        return Slopes(gradient, own, overlap.reshape(len(change), n_kinds, -1, len(fit.images)), fit.whitener)


def per_spoke_system(change: Array, residual: Array) -> tuple[Array, Array]:
    """Gradient [spoke, kind] and Hessian [spoke, kind, kind] with the images held fixed."""
    flat = np.ascontiguousarray(change.transpose(0, 2, 1, 3)).reshape(len(change), change.shape[2], -1).view(float)
    return (flat @ residual.reshape(len(change), -1).view(float)[..., None])[..., 0], flat @ flat.transpose(0, 2, 1)


def window_radius(rays: RadialTrajectory, survey: Survey) -> float:
    """In cycles. A wide object has more detail in less of k-space, but a window always holds a few samples."""
    samples = 9 if rays.centre_out else 6  # those hardly overlap, so the smoothness of k-space must tie them together
    return samples * max(rays.spacing, 0.5 / _zoom(survey)) * (2 / 3 if survey.radius > 0.65 else 1)


def _zoom(survey: Survey) -> float:
    """Above 1 if the view is a small part of the body. Lengths in k shrink by it, so the work stays the same."""
    return max(survey.radius, 1.0)


def enough_spokes(rays: RadialTrajectory, survey: Survey) -> int:
    """How many spokes give five samples for each point of the lattice. More would add time and no accuracy."""
    per_spoke = (np.abs(rays.along) <= window_radius(rays, survey)).sum(1).mean()
    return int(np.clip(5 * len(_lattice(rays, survey)) / max(per_spoke, 1), 48, 112))


def _lattice(rays: RadialTrajectory, survey: Survey) -> Array:
    """Points [point, (x, y)] in a disc that holds the object, dense enough for the window and shifts out of it."""
    disc_radius = min(1.15 * max(survey.radius, 0.35) + (0.04 if rays.centre_out else 0.12), 0.525 / rays.spacing)
    # Hexagonal: the fewest points for a round window.
    pitch = 2 / np.sqrt(3) / (2 * window_radius(rays, survey) + 4 / _zoom(survey))
    count = int(1.2 * disc_radius / pitch) + 2
    column, row = np.meshgrid(np.arange(-count, count + 1), np.arange(-count, count + 1))
    points = np.stack([column + row % 2 / 2, row * np.sqrt(3) / 2], -1).reshape(-1, 2) * pitch
    return points[np.hypot(*points.T) <= disc_radius]


def _invert_lower(matrix: Array) -> Array:
    """NumPy has no triangular solver; by halves, this is several times faster than its general inverse."""
    if len(matrix) <= 32:
        return np.linalg.inv(matrix)
    half = len(matrix) // 2
    inverse = np.zeros_like(matrix)
    top = inverse[:half, :half] = _invert_lower(matrix[:half, :half])
    bottom = inverse[half:, half:] = _invert_lower(matrix[half:, half:])
    inverse[half:, :half] = -bottom @ (matrix[half:, :half] @ top)
    return inverse
