"""The courses in time of a signal that changes from spoke to spoke: a bolus, a recovery, fading or breathing.

The body is modelled as a few images, each times one real course (partial separability: Liang, Proc IEEE ISBI 2007).
Every spoke passes the centre of k-space, so the courses are read there.
"""

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.radial import RadialTrajectory, unit_vectors

MOST_COURSES = 3  # in time, each of which costs an image
SPOKES_PER_COURSE = 25  # that determine a course's image; a recovery needs two courses even with fewer
FEWEST_SPOKES = 10  # that can show a course beside a dependence on the angle
SPOKES_PER_TERM = 8  # of the temporal basis; a faster change counts as noise
MOST_TERMS = 100  # of that basis, which bounds the time on a long run
LEAST_CHANGE = 0.02  # RMS share of the signal at the centre; a smaller change does not mislead the alignment
FAINT = 0.3  # share of the mean signal, below which dividing a spoke by its gain would add too much noise
LATER_COURSE_SIZE = 0.3  # RMS beside the first course's 1, which sets the prior on the later courses' images


def find_courses(samples: Array, spokes: RadialTrajectory, shifts: Array) -> Array | None:
    """Orthogonal courses [spoke, course], the strongest first, or None if the signal's size is steady.

    The samples [channel, spoke, sample] are in order of time. Shifts [spoke, (x, y)] are a rough guess, in samples.
    """
    if len(spokes.angles) < FEWEST_SPOKES:
        return None
    centres = _centre_values(samples, spokes, shifts)
    centres /= np.sqrt(power(centres).sum(1).mean()) + 1e-300
    harmonics = fast_harmonics(spokes.angles)
    sizes = _slow_part(np.abs(centres), harmonics)
    if sizes.var(0).sum() < LEAST_CHANGE**2:
        return None

    # The gradients' errors scale with the signal, so the harmonics are also taken out times a rough course.
    features = centres.view(float)
    rough = _principal_courses(_slow_part(features, harmonics), 1)
    features = _slow_part(features, np.hstack([harmonics, harmonics * rough]))
    first = _principal_courses(features, 1)
    if not passes_through_zero(centres):
        first = np.linalg.norm(sizes, axis=1, keepdims=True)
        first /= np.sqrt((first**2).mean())

    # Few coils may show only one course. Some tissue is then taken to be steady.
    features = np.column_stack([features, np.full(len(features), LEAST_CHANGE)])
    features -= first @ (first.T @ features) / len(first)
    n_courses = int(np.clip(len(first) // SPOKES_PER_COURSE, 2, MOST_COURSES))
    return np.hstack([first, LATER_COURSE_SIZE * _principal_courses(features, n_courses - 1)])


def changes_of_size(centres: Array, angles: Array) -> Array | None:
    """The slow changes [readout, course] in the size of values [readout, channel] at the centre of k-space, if any.

    The courses have a mean of 0, and the first has an RMS of 1. Angles [readout] give the readouts' directions.
    """
    if len(angles) < FEWEST_SPOKES:
        return None
    sizes = np.abs(centres).astype(float)
    sizes /= np.sqrt((sizes**2).sum()) + 1e-300
    sizes = _slow_part(sizes, fast_harmonics(angles))
    courses, shares, _ = np.linalg.svd(sizes - sizes.mean(0), full_matrices=False)
    if shares[0] < LEAST_CHANGE:
        return None
    changes = courses * shares * (np.sqrt(len(angles)) / shares[0])
    return np.asarray(changes[:, : MOST_COURSES - 1])


def is_linear_order(angles: Array) -> bool:
    """Whether the angles [spoke] turn so slowly that an error by angle can pass for a change in time."""
    return bool(_is_slow(unit_vectors(angles)).all())


def is_deep(course: Array) -> bool:
    """Whether a course [spoke] comes near zero or changes sign, so that it cannot be divided out."""
    return bool((course * np.sign(course.sum())).min() < FAINT * np.abs(course).mean())


def passes_through_zero(centres: Array) -> bool:
    """Whether the signal [readout, channel] at the centre of k-space changes sign, and is faint as it does so.

    A recovery does that. A jump in sign at full size is a shot's phase.
    """
    course = _principal_courses(np.hstack([centres.real, centres.imag]), 1)[:, 0]
    changes_sign = course[1:] * course[:-1] <= 0
    sizes = np.sqrt(power(centres).sum(1))
    around_steps = np.maximum(sizes[1:], sizes[:-1])
    return bool((around_steps[changes_sign] < FAINT * sizes.max()).any())


def is_change_of_size(images: Array) -> bool:
    """Whether the last of images [course, point, channel] changes the first one's size, and not just its phase.

    Contrast does so. Shots change the phase almost alone, and a course must not hide such an error.
    """
    first = images[0]
    change = (first.conj() * images[-1]).sum(1) / np.sqrt(power(first).sum(1) + 1e-30)
    return bool((change.real**2).sum() > 0.5 * (change.imag**2).sum())


def _centre_values(samples: Array, spokes: RadialTrajectory, shifts: Array) -> Array:
    """The values [spoke, channel] where each spoke comes nearest to the centre."""
    shift_along = (shifts * unit_vectors(spokes.angles)).sum(1, keepdims=True)
    squared_distance = (spokes.along / spokes.spacing + shift_along) ** 2
    weights = np.exp(squared_distance.min(1, keepdims=True) - squared_distance)
    weights /= weights.sum(1, keepdims=True)
    return np.ascontiguousarray((samples * weights).sum(2).T, complex)


def fast_harmonics(angles: Array) -> Array:
    """The harmonics [spoke, harmonic] of the angle that no slow change resembles. In linear order there are few."""
    phases = np.outer(angles, np.arange(1, min(len(angles) // 10, 4) + 1))
    harmonics = np.hstack([np.cos(phases), np.sin(phases)])
    return harmonics[:, ~_is_slow(harmonics)]


def _is_slow(values: Array) -> Array:
    """Whether each of values [spoke, feature] mostly swings no more than a few times in the frame, [feature]."""
    slow = np.linalg.qr(_temporal_basis(len(values), min(len(values) // 4, 12)))[0]
    return np.asarray(((slow.T @ values) ** 2).sum(0) >= 0.7 * (values**2).sum(0))


def _slow_part(values: Array, nuisances: Array) -> Array:
    """The part of values [spoke, feature] that is smooth in time, and that nuisances [spoke, term] do not explain."""
    n_terms = int(np.clip(len(values) // SPOKES_PER_TERM, 3, MOST_TERMS))
    basis = _temporal_basis(len(values), n_terms)
    regressors = np.hstack([basis, nuisances])
    # A ridge that grows with the frequency leaves to the nuisances whatever both can explain.
    roughness = np.maximum(np.arange(n_terms) - 2, 0) / n_terms
    ridge = len(values) * (np.r_[0.15 * roughness**2, np.zeros(nuisances.shape[1])] + 1e-6)
    coefficients = np.linalg.solve(regressors.T @ regressors + np.diag(ridge), regressors.T @ values)
    return np.asarray(basis @ coefficients[:n_terms])


def _temporal_basis(n_spokes: int, n_terms: int) -> Array:
    """Smooth functions [spoke, term]: a parabola, which gives the slopes at both ends, and then rising cosines."""
    time = (np.arange(n_spokes) + 0.5) / n_spokes
    parabola = np.vander(2 * time - 1, 3, increasing=True)
    cosines = np.cos(np.pi * np.outer(time, np.arange(1, n_terms - 2)))
    return np.hstack([parabola, cosines])


def _principal_courses(features: Array, count: int) -> Array:
    """The leading left singular vectors [spoke, count] of features [spoke, feature], each with an RMS of 1."""
    return np.asarray(np.linalg.svd(features, full_matrices=False)[0][:, :count] * np.sqrt(len(features)))
