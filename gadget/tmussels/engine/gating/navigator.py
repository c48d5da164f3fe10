"""The self-gating signal: what each readout sees at the centre of k-space (Larson et al., Magn Reson Med 2004).

Every readout should see the same there. What changes with the readout's direction is the gradients' error, and is
taken out (as in Rosenzweig et al., IEEE Trans Med Imaging 2020). What remains has changed in the body.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from tmussels.engine.data import Array, KData, StackData
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import lengths, near_centre

CENTRE_WIDTH = 0.5  # cycles per field of view, of the Gaussian under which samples are summed
CENTRAL_PARTITIONS = 7  # of a stack; they resolve the movement along z
MOST_HARMONICS = 8  # of the direction in a plane
DEGREE = 4  # of the polynomial of the direction in a volume
READOUTS_PER_HARMONIC = 8  # of the direction in a plane; more harmonics would take up the rhythm
FEWEST_TURNS = 2.5  # of the direction during a run, to tell what changes with the direction from what changes with time
TREND_DEGREE = 3  # of the polynomial in time that stands for a drift
NEIGHBOURS = (1, 2)  # cycles in the whole run, by which a rate differs from a term's own
SIGNIFICANCE = 6.0  # times the power at those rates, that a term must exceed


@dataclass(frozen=True, eq=False)
class Navigator:
    """Both arrays are real [readout, feature], as shares of the signal at the centre of k-space."""

    features: Array  # of mean 0
    by_direction: Array  # what was taken out of the features; any change of contrast leaves an echo of it in them
    n_mimicked: float  # cycles that the directions may have put into the features, where nothing could be taken out

    @property
    def change(self) -> float:
        """The features' root mean square, without most of what differs from one readout to the next."""
        means = (self.features[:-2] + self.features[1:-1] + self.features[2:]) / 3
        return float(np.sqrt(np.vdot(means, means) / max(len(means), 1)))


def navigator(kdata: KData) -> Navigator:
    centres = _centres(kdata)
    mean = centres.mean(0)
    features = centres - mean
    k = kdata.partition(kdata.central_partition).k if isinstance(kdata, StackData) else kdata.k
    ends = k[:, lengths(k[0]).argmax()].astype(float)
    directions = ends / (lengths(ends)[:, None] + 1e-30)
    n_turns = np.arccos((directions[1:] * directions[:-1]).sum(1).clip(-1, 1)).sum() / (2 * np.pi)
    if n_turns < FEWEST_TURNS:
        return Navigator(features, np.zeros_like(features), MOST_HARMONICS * n_turns)

    # A trend is fitted too, so that it does not bias the other terms. It stays in the features.
    terms = _direction_terms(directions)
    regressors = np.hstack([terms, np.vander(np.linspace(-1, 1, len(k)), TREND_DEGREE + 1)])
    coefficients = np.linalg.lstsq(regressors.T @ regressors, regressors.T @ features, rcond=1e-8)[0]
    residual = features - regressors @ coefficients
    by_direction = terms @ _significant(coefficients[: terms.shape[1]], terms, residual)
    by_direction -= by_direction.mean(0)
    # What the gradients do is in proportion to the signal, which may fade or recover.
    usual = mean + by_direction
    gains = (centres * usual).sum(1) / (np.square(usual).sum(1) + 1e-30)
    features -= gains[:, None] * by_direction
    return Navigator(features - features.mean(0), by_direction, 0.0)


def _significant(coefficients: Array, terms: Array, residual: Array) -> Array:
    """Shrink the coefficients [term, feature] that are no larger than what the residual holds at neighbouring rates.

    Where a term runs at about the rate of breathing, as in a stack, the fit would else take a part of the breathing.
    """
    _, components = np.linalg.eigh(residual.T @ residual)
    residual = residual @ components
    coefficients = coefficients @ components
    turns = 2 * np.pi * np.arange(len(terms))[:, None] / len(terms)
    duals = terms / (np.square(terms).sum(0) + 1e-30)
    waves = [wave(cycles * turns) for cycles in NEIGHBOURS for wave in (np.cos, np.sin)]
    chance = 2 * np.mean([((duals * wave).T @ residual) ** 2 for wave in waves], 0)
    kept = np.maximum(1 - SIGNIFICANCE * chance / (coefficients**2 + 1e-30), 0)
    return (np.sqrt(kept) * coefficients) @ components.T


def _centres(kdata: KData) -> Array:
    """The real and imaginary parts [readout, feature] of each coil and central partition, of mean norm 1."""
    k = kdata.k
    samples = kdata.samples[None]
    if isinstance(kdata, StackData):
        n_partitions = 1 if kdata.is_turned else CENTRAL_PARTITIONS
        partitions = np.argsort(np.abs(kdata.kz), kind="stable")[:n_partitions]
        k = kdata.partition(kdata.central_partition).k
        near = near_centre(k, 2.5 * CENTRE_WIDTH)
        samples = kdata.samples[..., near][partitions]
    else:
        near = near_centre(k, 2.5 * CENTRE_WIDTH)
        samples = samples[..., near]
    radius = lengths(k[:, near])
    window = np.exp(-(((radius - radius.min(1, keepdims=True)) / CENTRE_WIDTH) ** 2))
    centres = (samples * window).sum(-1, complex).reshape(-1, len(k)).T  # [readout, partition and coil]
    centres /= np.sqrt(power(centres).sum(1).mean()) or 1

    # A phase that all coils share comes from the gradients or the transmitter as well as from the body.
    _, vectors = np.linalg.eigh(centres.conj().T @ centres)
    centres *= np.exp(-1j * np.angle(centres @ vectors[:, -1]))[:, None]
    return np.hstack([centres.real, centres.imag])


def _direction_terms(directions: Array) -> Array:
    """Smooth functions [readout, term] of unit vectors [readout, axis]."""
    if directions.shape[1] == 2:
        n_harmonics = min(len(directions) // READOUTS_PER_HARMONIC, MOST_HARMONICS)
        angles = np.outer(np.arctan2(directions[:, 1], directions[:, 0]), np.arange(1, n_harmonics + 1))
        return np.hstack([np.cos(angles), np.sin(angles)])
    # On the unit sphere, the products of the two highest degrees span all lower degrees too.
    products = [axes for degree in (DEGREE - 1, DEGREE) for axes in combinations_with_replacement(range(3), degree)]
    return np.stack([directions[:, axes].prod(1) for axes in products], 1)
