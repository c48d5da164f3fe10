"""The fast Gram matrix and per-pixel weights against a block-Hankel matrix that is written out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.arrays import distance, random_complex
from tmussels.engine.estimators.mussels import hankel
from tmussels.engine.operators.grid import Grid

CASES = {
    "count": st.integers(1, 4),
    "shape": st.tuples(st.integers(9, 13), st.integers(8, 13)),
    "taps": st.integers(2, 4),
    "seed": st.integers(0, 999),
}


def explicit_hankel(images, taps):
    """One row for each patch of the spectra, wrapping around; columns run over (segment, tap y, tap x)."""
    spectra = np.fft.fft2(np.fft.ifftshift(images, (1, 2)), norm="ortho")
    columns = [np.roll(spectrum, (-y, -x), (0, 1)).ravel() for spectrum in spectra for y, x in np.ndindex(taps, taps)]
    return np.array(columns).T


@settings(max_examples=20, derandomize=True, deadline=None)
@given(**CASES)
def test_gram_matrix(count, shape, taps, seed):
    images = random_complex(seed, count, *shape)
    matrix = explicit_hankel(images, taps)
    assert distance(hankel.gram(images, taps), matrix.T @ matrix.conj()) < 1e-5


@settings(max_examples=20, derandomize=True, deadline=None)
@given(**CASES, exponent=st.sampled_from([0.5, 2.0]))
def test_pixel_weights_give_the_weighted_norm_of_any_hankel_matrix(count, shape, taps, seed, exponent):
    images, other = random_complex(seed, 2, count, *shape)
    _, singular, rows = np.linalg.svd(explicit_hankel(images, taps))
    assert len(singular) == len(rows)
    relative = singular / singular[0]
    expected = np.linalg.norm(
        explicit_hankel(other, taps) @ rows.conj().T * (0.1 / (relative**2 + 0.1)) ** (exponent / 2)
    )

    weights, found = hankel.weights(images, taps, 0.1, exponent)
    assert np.einsum("iyx,ijyx,jyx", other.conj(), weights, other).real * taps**2 == pytest.approx(
        expected**2, rel=1e-3
    )
    assert found == pytest.approx(relative, abs=2e-3)


def test_segments_that_differ_by_a_shift_in_k_lower_the_rank():
    image, x = random_complex(0, 24, 24), Grid((24, 24), (1.0, 1.0)).axis(1)
    shifted = np.array([image, image * np.exp(2j * np.pi * x)], np.complex64)
    ranks = [np.sum(hankel.weights(each, 4, 0.1, 2)[1] > 0.01) for each in (shifted, random_complex(1, 2, 24, 24))]
    assert ranks == [4 * 5, 2 * 4 * 4]
