"""Measure how well a list of spoke angles fits the data.

A spoke's projection changes smoothly with its angle, and half a turn later it is its own mirror image. Its magnitude
is unaffected by a delay along the spoke or by a phase, so angles can be tested before anything is corrected.
The data cannot tell where the angles start, or which way they turn.
"""

import numpy as np

from tmussels.engine.data import Array

_KMAX = 10.0  # cycles per field of view that the projections use
_MIN_KMAX_BOTH_SIDES = 3  # cycles past the centre that a spoke needs for a projection; a half spoke shows edges instead
_MAX_POSITION = 0.7  # fields of view from the middle, where a body may still lie
_N_POSITIONS = 32  # in a projection
_MIN_WINDOW = 1e-6  # of the window's peak; samples with less weight are skipped
_MIN_UNEXPLAINED = 1e-12  # share of the variance that rounding leaves unexplained
_N_TRIAL_STEPS = 1 << 16  # constant angular steps around the circle that are tried
_THIRD_HARMONIC_WEIGHT = 0.5  # of the weight of the first two, as bodies have less of the third
_TINY = 1e-300  # a divisor in place of zero
_HARMONICS = np.arange(1, 15)  # cycles per turn, which describe how a projection changes with the angle
_NOISE_LEVELS = np.logspace(-3, 2, 16)  # noise variances that are tried, relative to the prior


def _prior_spectra(parity: int) -> list[Array]:
    """Return the expected power [model][harmonic] of a projection's even (0) or odd (1) part.

    The models differ in smoothness, and in the power of the harmonics that mirror symmetry forbids, since a shift
    across the spoke breaks that symmetry.
    """
    is_allowed = parity == _HARMONICS % 2
    spectra = []
    for width in (1.5, 4):
        for asymmetry in (0.005, 0.07, 0.7):
            spectra.append(np.where(is_allowed, 1, asymmetry) / (1 + (_HARMONICS / width) ** 2) ** 2)
    return spectra


_PRIOR_SPECTRA = np.array([_prior_spectra(0), _prior_spectra(1)])  # [parity, model, harmonic]


def coarse_projections(samples: Array, radii: Array) -> Array:
    """Return magnitude projections [spoke, coil, position] of unit norm, from samples [coil, spoke, sample].

    `radii` [spoke, sample] is k along each spoke's angle, in cycles per field of view.
    """
    spacing = abs(radii[0, 1] - radii[0, 0])
    positions = np.linspace(-1, 1, _N_POSITIONS) * min(1 / 2 / spacing, _MAX_POSITION)
    projections = np.empty((len(radii), len(samples), _N_POSITIONS), np.float32)
    # Spokes with the same radii share one Fourier matrix.
    _, first_spokes, group_of_spoke = np.unique(radii[:, :2], axis=0, return_index=True, return_inverse=True)
    for group, k in enumerate(radii[first_spokes]):
        spokes = group_of_spoke.ravel() == group
        window = _window(k)
        used = window > _MIN_WINDOW
        fourier_matrix = window[used, None] * np.exp(2j * np.pi * np.outer(k[used], positions))
        magnitudes = np.abs(samples[..., used][:, spokes] @ fourier_matrix).swapaxes(0, 1)
        norms = np.linalg.norm(magnitudes, axis=(1, 2), keepdims=True)
        projections[spokes] = magnitudes / np.maximum(norms, _TINY)
    return projections


def _window(k: Array) -> Array:
    """Return a low-pass window [sample] for a full spoke, or a band-pass window for a half spoke."""
    kmax_both_sides = min(-k.min(), k.max(), _KMAX)
    if kmax_both_sides >= _MIN_KMAX_BOTH_SIDES:
        return np.cos(np.pi / 2 * np.clip(k / kmax_both_sides, -1, 1)) ** 2
    return np.sin(np.pi * np.clip(np.abs(k) / _KMAX, 0, 1)) ** 2


class ProjectionSimilarity:
    """Compares projections [spoke, coil, position] pair by pair, in their even and their odd part."""

    def __init__(self, projections: Array) -> None:
        mirrored = projections[..., ::-1]
        parts = np.array([projections + mirrored, projections - mirrored], float)
        self._parts = parts.reshape(2, len(projections), -1)  # [parity, spoke, coil and position]
        centred = self._parts - self._parts.mean(1, keepdims=True)
        self._grams = centred @ centred.swapaxes(1, 2)  # [parity, spoke, spoke]

    def misfit(self, angles: Array) -> float:
        """Return the log of the share of the variance that angles [spoke] leave unexplained. 0 means no fit.

        It comes from the marginal likelihood per value of a Gaussian process over the angle, at its best noise level.
        """
        basis = np.exp(1j * np.outer(angles, _HARMONICS)).view(float)  # [spoke, cosine or sine of each harmonic]
        basis -= basis.mean(0)
        prior_sd = np.repeat(np.sqrt(_PRIOR_SPECTRA), 2, -1)
        prior_gram = prior_sd[..., None] * (basis.T @ basis) * prior_sd[..., None, :]
        eigenvalues, modes = np.linalg.eigh(prior_gram)
        modes = prior_sd[..., None] * modes

        total_variance = np.maximum(np.trace(self._grams, axis1=1, axis2=2), _TINY)
        data_gram = basis.T @ self._grams @ basis
        explained = np.sum(modes * (data_gram[:, None] @ modes), -2) / total_variance[:, None, None]

        noise = _NOISE_LEVELS[:, None, None, None]
        variances = np.maximum(eigenvalues, 0) + noise  # [noise level, parity, model, mode]
        unexplained = np.maximum(1 - np.sum(explained / variances, -1), _MIN_UNEXPLAINED)
        log_determinant = np.log(variances / noise).sum(-1)
        costs = np.log(unexplained) + log_determinant / max(len(angles) - 1, 1)
        cost_by_model = costs.min(0).mean(0)
        return min(float(cost_by_model.min()), 0.0)

    def distances(self, one: int, other: int) -> tuple[float, float]:
        """Return a spoke's squared distance from another, and from its mirror image, over the mean of all pairs."""
        even, odd = self._parts
        n_spokes = len(even)
        mean_distance = max(2 * np.trace(self._grams.sum(0)) / n_spokes, _TINY)
        even_distance = np.sum((even[one] - even[other]) ** 2)
        direct = even_distance + np.sum((odd[one] - odd[other]) ** 2)
        mirrored = even_distance + np.sum((odd[one] + odd[other]) ** 2)
        return float(direct / mean_distance), float(mirrored / mean_distance)

    def best_step(self, numbers: Array) -> float:
        """Return the constant angular step, from 0 to pi, that best suits spokes with these numbers [spoke]."""
        size = _N_TRIAL_STEPS
        lags = np.subtract.outer(numbers, numbers).ravel() % size
        autocorrelations = [np.bincount(lags, gram.ravel(), size) for gram in self._grams]
        even, odd = np.fft.fft(autocorrelations).real
        steps = np.arange(1, size // 2)
        # The odd part holds the first and the third harmonic of the step, and the even part holds the second.
        explained = odd[steps] + even[2 * steps % size] + _THIRD_HARMONIC_WEIGHT * odd[3 * steps % size]
        return 2 * np.pi * float(steps[explained.argmax()]) / size
