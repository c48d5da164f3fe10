"""The noise level, estimated from the imaging readouts themselves."""

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.fourier import power
from tmussels.engine.operators.grid import lengths


def noise_variance(samples: Array, ends_far_out: Array) -> Array:
    """Estimate the noise variance [coil] of samples [coil, readout, sample].

    The estimate comes from the quietest part of the projections of the readouts' outer ends. `ends_far_out` [readout]
    is true where the last sample is the outer end, and false where the first sample is.
    """
    count = max(8, samples.shape[-1] // 8)
    ends = np.where(ends_far_out[:, None], samples[..., -count:], samples[..., :count])
    window = np.hanning(count + 2)[1:-1]
    projections = np.fft.fftshift(np.fft.fft(ends * window), -1)
    profile = power(projections).mean(1) / (window**2).sum()
    # The receiver's filter may lower the noise at the edges of the band.
    profile = profile[:, count // 8 : count - count // 8]
    n_quiet = max(2, profile.shape[1] // 3)
    quiet = np.argsort(profile.sum(0))[:n_quiet]
    variances = profile[:, quiet].mean(1)
    # A body that fills the readout leaves nothing quiet, but the weakest virtual coil holds little of the body.
    return np.minimum(variances, 1.5 * variances.min())


def readout_noise(samples: Array, k: Array) -> Array:
    """Estimate the noise variance [coil] of samples [coil, readout, sample] at k [readout, sample, axis]."""
    ends_far_out = lengths(k[:, -1]) >= lengths(k[:, 0])
    return noise_variance(samples, ends_far_out)
