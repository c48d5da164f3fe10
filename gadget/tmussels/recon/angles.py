"""How well a list of spoke angles fits the data.

A spoke's projection changes smoothly with its angle, and half a turn later it is its own mirror image. Its
magnitude does not see a delay along the spoke or a phase, so angles can be judged before anything is corrected.
The data cannot tell where the angles start, or which way they turn.
"""

import numpy as np

from tmussels.recon.frames import Array

_BAND = 10.0  # cycles per field of view
_POSITIONS = 32
_HARMONICS = np.arange(1, 25)
_SPECTRUM = 1 / (1 + (_HARMONICS / 2) ** 2) ** 1.5  # a profile's expected power in each angular harmonic
# Power in the harmonics that mirror symmetry forbids. A shift across the spoke breaks that symmetry.
_ASYMMETRIES = (0.003, 0.03, 0.3)
_NOISE_LEVELS = np.logspace(-3.5, 2, 23)


def profiles(samples: Array, radii: Array) -> Array:
    """Coarse projections [spoke, coil, position] of unit norm, from samples [coil, spoke, sample].

    `radii` [spoke, sample] is k along each spoke's angle, in cycles per field of view.
    """
    spacing = abs(radii[0, 1] - radii[0, 0])
    positions = np.linspace(-1, 1, _POSITIONS) * min(0.5 / spacing, 0.7)
    found = np.empty((len(radii), len(samples), _POSITIONS), np.float32)
    _, firsts, kinds = np.unique(radii[:, :2], axis=0, return_index=True, return_inverse=True)
    for kind, along in enumerate(radii[firsts]):
        both_sides = min(-along.min(), along.max(), _BAND)
        if both_sides >= 3:
            window = np.cos(np.pi / 2 * np.clip(along / both_sides, -1, 1)) ** 2
        else:
            window = np.sin(np.pi * np.clip(np.abs(along) / _BAND, 0, 1)) ** 2
        used, spokes = window > 1e-6, kinds.ravel() == kind
        waves = window[used, None] * np.exp(2j * np.pi * np.outer(along[used], positions))
        magnitudes = np.abs(samples[..., used][:, spokes] @ waves).swapaxes(0, 1)
        found[spokes] = magnitudes / np.maximum(np.linalg.norm(magnitudes, axis=(1, 2), keepdims=True), 1e-300)
    return found


class Likeness:
    """How alike the profiles [spoke, coil, position] are, pair by pair."""

    def __init__(self, profiles: Array) -> None:
        mirrored = profiles[..., ::-1]
        parts = [(profiles + sign * mirrored).reshape(len(profiles), -1).astype(float) for sign in (1, -1)]
        # Columns that span all but the mean, which says nothing about angles.
        self._contrasts = np.linalg.qr(np.ones((len(profiles), 1)), mode="complete")[0][:, 1:]
        centred = [part - part.mean(0) for part in parts]
        self._grams = [part @ part.T for part in centred]  # of the even and the odd part

    def misfit(self, angles: Array) -> float:
        """The log of the share of the profiles' variance that angles [spoke] leave unexplained: 0 is no fit.

        It is the marginal likelihood per value of a Gaussian process over the angle, at its best noise level.
        """
        waves = self._contrasts.T @ np.exp(1j * np.outer(angles, _HARMONICS))
        grams = [self._contrasts.T @ gram @ self._contrasts for gram in self._grams]
        best = 0.0
        for asymmetry in _ASYMMETRIES:
            costs = []
            for parity, gram in enumerate(grams):
                power = _SPECTRUM * np.where(_HARMONICS % 2 == parity, 1, asymmetry)
                modes, sizes, _ = np.linalg.svd((waves * np.sqrt(power)).view(float), full_matrices=False)
                shares = np.sum(modes * (gram @ modes), 0) / max(np.trace(gram), 1e-300)
                gains = 1 + sizes**2 / _NOISE_LEVELS[:, None]
                left = np.maximum(1 - shares @ (1 - 1 / gains).T, 1e-12)
                costs.append(np.min(np.log(left) + np.log(gains).sum(1) / len(gram)))
            best = min(best, float(np.mean(costs)))
        return best

    def best_step(self, counts: Array) -> float:
        """The constant step, from 0 to pi, that suits spokes numbered `counts` [spoke] best. Good to about 0.1 degree."""
        size = 1 << 16
        lags = np.subtract.outer(counts, counts).ravel() % size
        even, odd = (np.fft.fft(np.bincount(lags, gram.ravel(), size)).real for gram in self._grams)
        steps = np.arange(1, size // 2)
        explained = odd[steps] + even[2 * steps % size] + 0.5 * odd[3 * steps % size]
        return 2 * np.pi * float(steps[explained.argmax()]) / size
