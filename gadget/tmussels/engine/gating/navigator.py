"""The self-gating signal: what each readout sees at the centre of k-space (Larson et al., Magn Reson Med 2004).

Every readout should see the same there. What changes with the readout's direction is the gradients' error, and is
taken out (as in Rosenzweig et al., IEEE Trans Med Imaging 2020). What remains has changed in the body.
"""

from itertools import combinations_with_replacement

import numpy as np

from tmussels.engine.data import Array, KData, StackData
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import lengths, near_centre

CENTRE_WIDTH = 0.5  # cycles per field of view, of the Gaussian under which samples are summed
CENTRAL_PARTITIONS = 7  # of a stack; they resolve the movement along z
MOST_HARMONICS = 8  # of the direction in a plane
DEGREE = 4  # of the polynomial of the direction in a volume
READOUTS_PER_HARMONIC = 16


def navigator(kdata: KData) -> Array:
    """Return real features [readout, feature] of mean 0, as shares of the signal at the centre of k-space."""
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
    centres = (samples * window).sum(-1).reshape(-1, len(k)).T.astype(complex)  # [readout, partition and coil]
    centres /= np.sqrt(power(centres).sum(1).mean()) or 1

    # A phase that all coils share comes from the gradients or the transmitter as well as from the body.
    _, vectors = np.linalg.eigh(centres.conj().T @ centres)
    centres *= np.exp(-1j * np.angle(centres @ vectors[:, -1]))[:, None]
    features = np.hstack([centres.real, centres.imag])
    terms = _direction_terms(k)
    coefficients = np.linalg.lstsq(terms.T @ terms, terms.T @ features, rcond=1e-8)[0]
    return features - terms @ coefficients


def _direction_terms(k: Array) -> Array:
    """Smooth functions [readout, term] of the direction of k [readout, sample, axis], the constant among them."""
    farthest = int(lengths(k[0]).argmax())
    ends = k[:, farthest].astype(float)
    if k.shape[-1] == 2:
        n_harmonics = min(len(k) // READOUTS_PER_HARMONIC, MOST_HARMONICS)
        angles = np.outer(np.arctan2(ends[:, 1], ends[:, 0]), np.arange(n_harmonics + 1))
        return np.hstack([np.cos(angles), np.sin(angles[:, 1:])])
    directions = ends / (lengths(ends)[:, None] + 1e-30)
    # On the unit sphere, the products of the two highest degrees span all lower degrees too.
    products = [axes for degree in (DEGREE - 1, DEGREE) for axes in combinations_with_replacement(range(3), degree)]
    return np.stack([directions[:, axes].prod(1) for axes in products], 1)
