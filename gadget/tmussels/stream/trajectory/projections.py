"""How well a list of spoke angles fits the data.

A spoke's projection changes smoothly with its angle, and half a turn later it is its own mirror image. Its
magnitude does not see a delay along the spoke or a phase, so angles can be judged before anything is corrected.
The data cannot tell where the angles start, or which way they turn.
"""

import numpy as np

from tmussels.engine.data import Array

_BAND = 10.0  # cycles per field of view
_BOTH_SIDES = 3  # cycles past the centre that a spoke needs for a projection; a half spoke shows edges instead
_WIDEST = 0.7  # fields of view from the middle, where a body may still lie
_FAINT = 1e-6  # of a window's peak; such samples are skipped
_BEST_FIT = 1e-12  # share of the variance that rounding leaves unexplained
_STEPS = 1 << 16  # constant steps around the circle that are tried
_THIRD_HARMONIC = 0.5  # of the first two's weight, as bodies have less of it
_TINY = 1e-300  # a divisor in place of zero
_POSITIONS = 32
_HARMONICS = np.arange(1, 15)
_NOISE_LEVELS = np.logspace(-3, 2, 16)
# A profile's expected power [even or odd part, model, harmonic]. Models differ in smoothness, and in the power of
# the harmonics that mirror symmetry forbids, since a shift across the spoke breaks that symmetry.
_SPECTRA = np.array(
    [
        [
            np.where(parity == _HARMONICS % 2, 1, asymmetry) / (1 + (_HARMONICS / width) ** 2) ** 2
            for width in (1.5, 4)
            for asymmetry in (0.005, 0.07, 0.7)
        ]
        for parity in (0, 1)
    ]
)


def profiles(samples: Array, radii: Array) -> Array:
    """Coarse projections [spoke, coil, position] of unit norm, from samples [coil, spoke, sample].

    `radii` [spoke, sample] is k along each spoke's angle, in cycles per field of view.
    """
    spacing = abs(radii[0, 1] - radii[0, 0])
    positions = np.linspace(-1, 1, _POSITIONS) * min(1 / 2 / spacing, _WIDEST)
    found = np.empty((len(radii), len(samples), _POSITIONS), np.float32)
    _, firsts, kinds = np.unique(radii[:, :2], axis=0, return_index=True, return_inverse=True)
    for kind, along in enumerate(radii[firsts]):
        both_sides = min(-along.min(), along.max(), _BAND)
        if both_sides >= _BOTH_SIDES:
            window = np.cos(np.pi / 2 * np.clip(along / both_sides, -1, 1)) ** 2
        else:
            window = np.sin(np.pi * np.clip(np.abs(along) / _BAND, 0, 1)) ** 2
        used, spokes = window > _FAINT, kinds.ravel() == kind
        waves = window[used, None] * np.exp(2j * np.pi * np.outer(along[used], positions))
        magnitudes = np.abs(samples[..., used][:, spokes] @ waves).swapaxes(0, 1)
        found[spokes] = magnitudes / np.maximum(np.linalg.norm(magnitudes, axis=(1, 2), keepdims=True), _TINY)
    return found


class Likeness:
    """How alike the profiles [spoke, coil, position] are, pair by pair."""

    def __init__(self, profiles: Array) -> None:
        self._parts = np.array([profiles + sign * profiles[..., ::-1] for sign in (1, -1)], float)  # even and odd
        self._parts = self._parts.reshape(2, len(profiles), -1)
        centred = self._parts - self._parts.mean(1, keepdims=True)
        self._grams = centred @ centred.swapaxes(1, 2)

    def misfit(self, angles: Array) -> float:
        """The log of the share of the profiles' variance that angles [spoke] leave unexplained: 0 is no fit.

        It is the marginal likelihood per value of a Gaussian process over the angle, at its best noise level.
        """
        waves = np.exp(1j * np.outer(angles, _HARMONICS)).view(float)
        waves -= waves.mean(0)
        amplitudes = np.repeat(np.sqrt(_SPECTRA), 2, -1)
        sizes, modes = np.linalg.eigh(amplitudes[..., None] * (waves.T @ waves) * amplitudes[..., None, :])
        modes = amplitudes[..., None] * modes
        totals = np.maximum(np.trace(self._grams, axis1=1, axis2=2), _TINY)
        explained = np.sum(modes * ((waves.T @ self._grams @ waves)[:, None] @ modes), -2) / totals[:, None, None]
        variances = np.maximum(sizes, 0) + _NOISE_LEVELS[:, None, None, None]
        left = np.maximum(1 - np.sum(explained / variances, -1), _BEST_FIT)
        costs = np.log(left) + np.log(variances / _NOISE_LEVELS[:, None, None, None]).sum(-1) / max(len(angles) - 1, 1)
        return min(float(costs.min(0).mean(0).min()), 0.0)

    def gaps(self, one: int, other: int) -> tuple[float, float]:
        """Squared distance of one spoke from another, and from its mirror image, over the mean of all pairs."""
        (even, odd), spread = self._parts, 2 * np.trace(self._grams.sum(0)) / len(self._grams[0])
        common = np.sum((even[one] - even[other]) ** 2)
        direct, mirrored = (common + np.sum((odd[one] - sign * odd[other]) ** 2) for sign in (1, -1))
        return float(direct / max(spread, _TINY)), float(mirrored / max(spread, _TINY))

    def best_step(self, numbers: Array) -> float:
        """The constant step, from 0 to pi, that best suits spokes with these numbers [spoke]."""
        size = _STEPS
        lags = np.subtract.outer(numbers, numbers).ravel() % size
        even, odd = (np.fft.fft(np.bincount(lags, gram.ravel(), size)).real for gram in self._grams)
        steps = np.arange(1, size // 2)
        explained = odd[steps] + even[2 * steps % size] + _THIRD_HARMONIC * odd[3 * steps % size]
        return 2 * np.pi * float(steps[explained.argmax()]) / size
