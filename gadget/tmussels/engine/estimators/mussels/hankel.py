"""The rank penalty on the block-Hankel matrix H = [H(I_1) ... H(I_N)] of the segments' spectra.

A row of H holds one taps x taps patch of every segment's spectrum. Patches wrap around the edges of k-space.

H is never formed. Iteratively reweighted least squares (IRLS) replaces the rank penalty by a weighted norm of H.
Following GIRAF (Ongie and Jacob, IEEE Trans Comput Imaging 2017), that norm is a sum over the pixels r,

    sum over r of  I(r)^H W(r) I(r),

where I(r) holds the N segments' values in one pixel, and W(r) is an N x N matrix.
"""

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators import fourier


def gram(images: Array, taps: int) -> Array:
    """The Gram matrix of H: the sum of p p^H over the patches p of the unitary spectra of images [segment, y, x].

    Rows and columns both run over (segment, tap y, tap x).
    """
    n_segments, ny, nx = images.shape
    # An entry is the correlation of two spectra at the lag between two taps. That correlation is one Fourier
    # coefficient of the product of the two images.
    products = images[:, None] * images.conj()
    waves_y = fourier.tap_waves(taps, ny).conj()
    waves_x = fourier.tap_waves(taps, nx).conj()
    correlations = waves_y @ (products @ waves_x.T)  # [segment, segment, lag y, lag x]
    lag_index = np.subtract.outer(np.arange(taps), np.arange(taps)) + taps - 1
    blocks = correlations[:, :, lag_index[:, None, :, None], lag_index[None, :, None, :]]
    return blocks.transpose(0, 2, 3, 1, 4, 5).reshape(n_segments * taps**2, -1)


def weights(images: Array, taps: int, epsilon: float, exponent: float) -> tuple[Array, Array]:
    """The IRLS weights W [segment, segment, y, x] at images [segment, y, x], and the singular values of H.

    An eigenvalue e of the Gram matrix, relative to the largest, gets the weight (epsilon / (e + epsilon))^exponent.
    So the null space is penalised and the signal is not. The exponent 1/2 gives the nuclear norm. Larger exponents
    are not convex, and spare the signal more. The singular values are in falling order, relative to the largest.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(gram(images, taps))
    eigenvalues = np.maximum(eigenvalues, 0) / max(eigenvalues[-1], 1e-30)
    eigenvalue_weights = (epsilon / (eigenvalues + epsilon)) ** exponent
    null_space_weights = (eigenvectors * eigenvalue_weights) @ eigenvectors.conj().T
    pixel_weights = fourier.pixel_matrices(null_space_weights, taps, (images.shape[1], images.shape[2]))
    singular_values = np.sqrt(eigenvalues[::-1])
    return pixel_weights, singular_values


def multiply_per_pixel(matrices: Array, images: Array) -> Array:
    """Multiply each pixel's vector in images [n, *shape] by that pixel's matrix in matrices [n, n, *shape]."""
    return (matrices * images).sum(1)


def invert_per_pixel(matrices: Array) -> Array:
    """Invert positive definite matrices [n, n, *shape].

    Gauss-Jordan elimination works on all pixels at once, whereas LAPACK would take the pixels one by one.
    """
    inverse = matrices.copy()
    for pivot in range(len(inverse)):
        scale = 1 / inverse[pivot, pivot]
        column = inverse[:, pivot].copy()
        column[pivot] = 0
        inverse[:, pivot] = 0
        inverse[pivot, pivot] = 1
        inverse[pivot] *= scale
        inverse -= column[:, None] * inverse[pivot]
    return inverse
