"""How well spokes agree where they overlap, near the centre of k-space. No coil maps are needed.

Each channel c is modelled as a free image m_c on a coarse lattice of points r inside a disc. A sample of spoke s is

    y_c(k) = sum over r of  m_c(r) exp(gain_s + i phase_s + i field_s(r) - 2 pi i (k + shift_s) . r).

If the signal changes from spoke to spoke, m_c is a sum of images, each times one of the `courses` in time.
The images are solved for with a ridge and projected out (variable projection: Golub and Pereyra, SIAM J Numer Anal
1973). That leaves a cost that depends on the spokes' errors alone.

Errors are held in an array [spoke, kind]. The kinds are the phase in radians, the shift (x, y) in samples, the
logarithm of the gain, and then the radians of each of `FIELD_POWERS` at the edge of the field of view.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.data import Array
from tmussels.engine.operators.basis import polynomials
from tmussels.engine.operators.fourier import phasor, power
from tmussels.engine.operators.radial import RadialTrajectory, unit_vectors

FIELD_POWERS = ((2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3))  # of (x, y)

# Indices along the axis of kinds.
PHASE = 0
SHIFT = slice(1, 3)
GAIN = 3
N_RIGID = 4  # the kinds above, which can be undone on the samples themselves
N_KINDS = N_RIGID + len(FIELD_POWERS)

# Variances are relative to the mean power of the samples.
MIN_VARIANCE = 1e-6  # below this, the lattice itself limits the fit
INITIAL_VARIANCE = 0.01  # the misfit that is assumed before any fit


def field_shapes(x: Array, y: Array) -> Array:
    """The higher-order eddy fields [kind, ...] at positions in fields of view."""
    return polynomials(x, y, FIELD_POWERS)


@dataclass(frozen=True)
class CentreFit:
    """The best images under one set of errors, and how well those images explain the samples."""

    encoding: Array  # [spoke, sample, point], the matrix from an image to its samples
    whitener: Array  # [point, point], the inverse Cholesky factor of the normal matrix
    images: Array  # [point, channel]
    residual: Array  # [spoke, sample, channel], zero where a sample was not fitted
    cost: float  # the squared residual plus the ridge on the images
    variance: float  # of the residual, per sample and channel
    held_out_errors: Array  # [sample], the squared error of each sample that was not fitted


@dataclass(frozen=True)
class Linearisation:
    """The Gauss-Newton model of the cost in the spokes' errors.

    The images can absorb part of any error, so the Hessian is blockdiag(spoke_hessians) - S S^T, where S is the
    whitened `image_coupling`.
    """

    gradient: Array  # [spoke, kind], of minus the cost
    spoke_hessians: Array  # [spoke, kind, kind], with the images held fixed
    image_coupling: Array  # [spoke, kind, channel, point], not yet whitened
    whitener: Array  # [point, point]

    def in_basis(self, basis: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian in parameters p, where errors = basis [spoke, kind, parameter] @ p."""
        n_spokes, n_kinds, n_parameters = basis.shape
        flat_basis = basis.reshape(-1, n_parameters)
        gradient = flat_basis.T @ self.gradient[:, :n_kinds].ravel()
        fixed_images = flat_basis.T @ (self.spoke_hessians[:, :n_kinds, :n_kinds] @ basis).reshape(-1, n_parameters)
        coupling = np.ascontiguousarray(self.image_coupling[:, :n_kinds]).reshape(n_spokes * n_kinds, -1)
        coupling = (flat_basis.T @ coupling.view(float)).view(complex).reshape(-1, len(self.whitener))
        whitened = (coupling @ self.whitener.T).reshape(n_parameters, -1).view(float)
        return gradient, fixed_images - whitened @ whitened.T


class CentreSamples:
    """The samples of each spoke that lie near the centre of k-space, and the fit of images to those samples.

    Every fourth sample is held out for cross-validation, until `use_all_samples` is called. With several courses, the
    axis of points runs through the lattice once for each course.
    """

    def __init__(
        self, samples: Array, spokes: RadialTrajectory, shifts: Array, survey: Survey, norm: float = 0
    ) -> None:
        """Samples are [channel, spoke, sample], and shifts [spoke, (x, y)] are a first guess, in samples.

        The samples are divided by `norm`, which by default is their root mean square.
        """
        columns, is_inside = _nearest_samples(spokes, shifts, window_radius(spokes, survey))
        rows = np.arange(len(columns))[:, None]
        self.angles = spokes.angles
        self.k = spokes.k[rows, columns]
        self.steps = spokes.steps[rows, columns]
        self.is_inside = is_inside  # [spoke, sample]
        self.is_fitted = is_inside & ((rows + columns) % 4 != 0)

        values = samples[:, rows, columns].transpose(1, 2, 0).astype(complex) * is_inside[..., None]
        self.norm = norm or float(np.sqrt(power(values[is_inside]).mean())) or 1.0
        self.values = values / self.norm  # [spoke, sample, channel]
        self.noise = max(float(survey.noise[: len(samples)].mean()) / self.norm**2, MIN_VARIANCE)

        self.points = _lattice(spokes, survey)
        self.fields = field_shapes(*self.points.T).astype(np.float32)
        self.courses = np.ones((len(columns), 1))  # [spoke, course]
        self.assumed_variance = INITIAL_VARIANCE

    def with_courses(self, courses: Array) -> "CentreSamples":
        """The same samples, modelled by one image for each of the courses [spoke, course]."""
        centre = copy(self)
        centre.courses = courses
        return centre

    @property
    def ridge(self) -> float:
        """The weight of |images|^2 in the cost. A sample's own variance is 1, which is shared among the points."""
        return len(self.points) * self.assumed_variance

    def assume_variance(self, variance: float) -> None:
        """Set the ridge to suit a misfit of this variance."""
        self.assumed_variance = max(variance, MIN_VARIANCE)

    def ridge_cost_change(self, fit: CentreFit) -> float:
        """How much the fit's cost would rise after `assume_variance(fit.variance)`."""
        change = max(fit.variance, MIN_VARIANCE) - self.assumed_variance
        return len(self.points) * change * float(power(fit.images).sum())

    def inflated_variance(self, fit: CentreFit) -> float:
        """The variance of a sample's real or imaginary part, against which the priors are weighed.

        Misfit above the noise (flow, off-resonance, relaxation) is shared by many samples and does not average out,
        so the variance is inflated by up to 10.
        """
        inflation = min(max(fit.variance / self.noise, 1), 10)
        return max(fit.variance, MIN_VARIANCE) / 2 * inflation

    def use_all_samples(self) -> None:
        self.is_fitted = self.is_inside

    def encoding(self, errors: Array) -> Array:
        """The matrix [spoke, sample, point] from an image to its samples, under errors [spoke, kind]."""
        errors = errors.astype(np.float32)
        k = self.k + self.steps[..., None] * errors[:, None, SHIFT]
        radians_per_cycle = (-2 * np.pi * self.points.T).astype(np.float32)
        phase = (k.reshape(-1, 2) @ radians_per_cycle).reshape(*k.shape[:2], -1)
        n_fields = errors.shape[1] - N_RIGID
        field_phase = errors[:, N_RIGID:] @ self.fields[:n_fields]
        phase += (errors[:, PHASE, None] + field_phase)[:, None]
        gains = np.exp(errors[:, GAIN, None]) * self.courses
        by_course = np.multiply(phasor(phase)[:, :, None], gains[:, None, :, None], dtype=complex)
        return by_course.reshape(*k.shape[:2], -1)

    def fit(self, errors: Array) -> CentreFit:
        """Solve for the images that minimise |E images - samples|^2 + ridge |images|^2 under errors [spoke, kind]."""
        encoding = self.encoding(errors)
        n_points = encoding.shape[2]
        fitted_rows = encoding[self.is_fitted]
        normal_matrix = _gram(fitted_rows) + self.ridge * np.eye(n_points)
        whitener = _invert_lower(np.linalg.cholesky(normal_matrix))
        back_projection = (self.values[self.is_fitted].conj().T @ fitted_rows).conj().T
        images = whitener.conj().T @ (whitener @ back_projection)

        residual = self.values - (encoding.reshape(-1, n_points) @ images).reshape(self.values.shape)
        held_out = power(residual[self.is_inside & ~self.is_fitted])
        residual *= self.is_fitted[..., None]
        misfit = float(power(residual).sum())
        degrees_of_freedom = len(fitted_rows) - n_points + self.ridge * float(power(whitener).sum())
        return CentreFit(
            encoding,
            whitener,
            images,
            residual,
            cost=misfit + self.ridge * float(power(images).sum()),
            variance=misfit / (max(degrees_of_freedom, 1) * images.shape[1]),
            held_out_errors=held_out.sum(1),
        )

    def images_by_course(self, fit: CentreFit) -> Array:
        """The fit's images as [course, point, channel]."""
        return fit.images.reshape(self.courses.shape[1], len(self.points), -1)

    def change(self, fit: CentreFit, errors: Array) -> float:
        """The RMS share of the samples by which the courses depart from their mean, under errors [spoke, kind]."""
        departures = self.with_courses(self.courses - self.courses.mean(0)).encoding(errors)[self.is_inside]
        return float(np.sqrt(power(departures @ fit.images).mean()))

    def jacobian(self, encoding: Array, images: Array, n_kinds: int) -> Array:
        """The derivatives [spoke, sample, kind, channel] of the modelled samples with respect to each kind of error."""
        n_points = len(images)
        ones = np.ones((1, len(self.points)))
        # Each derivative multiplies the images by one factor [point]: for the phase, the shift, the gain, the fields.
        factors = np.concatenate([1j * ones, -2j * np.pi * self.points.T, ones, 1j * self.fields])[:n_kinds]
        factors = np.tile(factors, self.courses.shape[1])
        image_changes = (factors.T[:, :, None] * images[:, None]).reshape(n_points, -1)
        jacobian = (encoding.reshape(-1, n_points) @ image_changes).reshape(*self.is_fitted.shape, n_kinds, -1)
        jacobian[:, :, SHIFT] *= self.steps[..., None, None]
        return jacobian * self.is_fitted[..., None, None]

    def linearise(self, fit: CentreFit, n_kinds: int) -> Linearisation:
        """The Gauss-Newton model of the cost around a fit, in the first `n_kinds` kinds of error."""
        jacobian = self.jacobian(fit.encoding, fit.images, n_kinds)
        gradient, spoke_hessians = per_spoke_system(jacobian, fit.residual)
        n_spokes, n_samples = jacobian.shape[:2]
        coupling = jacobian.reshape(n_spokes, n_samples, -1).transpose(0, 2, 1) @ fit.encoding.conj()
        coupling = coupling.reshape(n_spokes, n_kinds, -1, len(fit.images))
        return Linearisation(gradient, spoke_hessians, coupling, fit.whitener)


def per_spoke_system(jacobian: Array, residual: Array) -> tuple[Array, Array]:
    """Each spoke's gradient [spoke, kind] and Hessian [spoke, kind, kind], with the images held fixed.

    The jacobian is [spoke, sample, kind, channel] and the residual is [spoke, sample, channel], both complex128.
    """
    n_spokes, _, n_kinds, _ = jacobian.shape
    real_jacobian = np.ascontiguousarray(jacobian.transpose(0, 2, 1, 3)).reshape(n_spokes, n_kinds, -1).view(float)
    real_residual = residual.reshape(n_spokes, -1).view(float)
    gradient = (real_jacobian @ real_residual[..., None])[..., 0]
    hessian = real_jacobian @ real_jacobian.transpose(0, 2, 1)
    return gradient, hessian


def window_radius(spokes: RadialTrajectory, survey: Survey) -> float:
    """The radius in cycles of the part of k-space that is fitted.

    A wide object has more detail in less of k-space, but the window always holds a few samples of each spoke.
    """
    # Centre-out spokes hardly overlap, so the smoothness of k-space must tie those spokes together.
    n_samples = 9 if spokes.centre_out else 6
    spacing = max(spokes.spacing, 0.5 / _zoom(survey))
    shrinkage = 2 / 3 if survey.radius > 0.65 else 1
    return n_samples * spacing * shrinkage


def enough_spokes(spokes: RadialTrajectory, survey: Survey) -> int:
    """How many spokes give five samples for each point of the lattice. More would add time and no accuracy."""
    samples_per_spoke = (np.abs(spokes.along) <= window_radius(spokes, survey)).sum(1).mean()
    n_points = len(_lattice(spokes, survey))
    return int(np.clip(5 * n_points / max(samples_per_spoke, 1), 48, 112))


def _nearest_samples(spokes: RadialTrajectory, shifts: Array, radius: float) -> tuple[Array, Array]:
    """The indices [spoke, sample] of each spoke's samples nearest the centre, and which of them lie in the window."""
    shift_along = (shifts * unit_vectors(spokes.angles)).sum(1, keepdims=True)
    distance = np.abs(spokes.along + spokes.steps * shift_along)
    # A spoke that starts far from the centre still keeps half a window of samples.
    limit = np.maximum(radius, distance.min(1, keepdims=True) + radius / 2)
    is_inside = distance <= limit + 1e-3
    n_samples = min(int(is_inside.sum(1).max()), 40)
    columns = np.sort(np.argsort(distance, 1, kind="stable")[:, :n_samples], 1)
    return columns, np.take_along_axis(is_inside, columns, 1)


def _zoom(survey: Survey) -> float:
    """Above 1 if the field of view is a small part of the body. Lengths in k shrink by this, to keep the work equal."""
    return max(survey.radius, 1.0)


def _lattice(spokes: RadialTrajectory, survey: Survey) -> Array:
    """Points [point, (x, y)], in fields of view, in a disc that holds the object.

    The points are dense enough for the window, and for shifts out of the window. The lattice is hexagonal, which
    needs the fewest points for a round window.
    """
    margin = 0.04 if spokes.centre_out else 0.12
    disc_radius = min(1.15 * max(survey.radius, 0.35) + margin, 0.525 / spokes.spacing)
    bandwidth = 2 * window_radius(spokes, survey) + 4 / _zoom(survey)
    pitch = 2 / np.sqrt(3) / bandwidth
    half_width = int(1.2 * disc_radius / pitch) + 2
    indices = np.arange(-half_width, half_width + 1)
    column, row = np.meshgrid(indices, indices)
    points = np.stack([column + row % 2 / 2, row * np.sqrt(3) / 2], -1).reshape(-1, 2) * pitch
    return points[np.hypot(*points.T) <= disc_radius]


def _gram(matrix: Array) -> Array:
    """M^H M of a complex128 matrix M, by one real symmetric product, which is half the work of the complex one."""
    pairs = matrix.view(float).T @ matrix.view(float)
    return pairs[::2, ::2] + pairs[1::2, 1::2] + 1j * (pairs[::2, 1::2] - pairs[1::2, ::2])


def _invert_lower(matrix: Array) -> Array:
    """Invert a lower triangular matrix by halves.

    NumPy has no triangular solver, and this is several times faster than its general inverse.
    """
    if len(matrix) <= 32:
        return np.linalg.inv(matrix)
    half = len(matrix) // 2
    top = _invert_lower(matrix[:half, :half])
    bottom = _invert_lower(matrix[half:, half:])
    inverse = np.zeros_like(matrix)
    inverse[:half, :half] = top
    inverse[half:, half:] = bottom
    inverse[half:, :half] = -bottom @ (matrix[half:, :half] @ top)
    return inverse
