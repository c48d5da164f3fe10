"""Fourier transforms between a canvas and scattered samples, in single precision."""

import math
import threading
from functools import lru_cache, reduce
from typing import Any

import finufft
import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.grid import Grid, along_each_axis, box, fast_length

CACHE_PIXELS = 200_000  # are transformed at a time, which stay in the CPU's cache
KEPT_PLANS = 8

# NumPy 2 transforms complex64 in place as fast as SciPy, whose import takes longer than a whole frame.
if int(np.__version__.split(".")[0]) >= 2:

    def fft_in_place(array: Array, axis: int, inverse: bool = False) -> None:
        """Unitary FFT along one axis."""
        transform: Any = np.fft.ifft if inverse else np.fft.fft
        transform(array, axis=axis, norm="ortho", out=array)

else:
    import scipy.fft

    def fft_in_place(array: Array, axis: int, inverse: bool = False) -> None:
        """Unitary FFT along one axis."""
        done = (scipy.fft.ifft if inverse else scipy.fft.fft)(array, axis=axis, norm="ortho", overwrite_x=True)
        if not np.may_share_memory(done, array):
            array[...] = done


def phasor(angle: Array) -> Array:
    """exp(i angle) in complex64; NumPy's real sine and cosine are many times faster than its complex exp."""
    angle = np.asarray(angle, np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def power(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _new_plan(kind: int, count: int, shape: tuple[int, ...]) -> finufft.Plan:
    # Small oversampling and a short kernel are three times faster, and their error is far below any scan's noise.
    options: dict[str, Any] = {"eps": 1.5e-3, "upsampfac": 1.25, "nthreads": 1, "dtype": "complex64"}
    options["spread_sort"] = int(len(shape) > 2)  # in a plane, readouts already visit the grid in order
    return finufft.Plan(kind, shape, count, isign=1 if kind == 1 else -1, **options)


class _RecentPlans(threading.local):
    """A small transform takes less time than its plan. A plan holds its points, so each thread has its own."""

    def __init__(self) -> None:
        self.of = lru_cache(KEPT_PLANS)(_new_plan)


_recent_plans = _RecentPlans()


def _plan(kind: int, count: int, k: Array, pixel: Array, shape: tuple[int, ...], is_kept: bool = False) -> finufft.Plan:
    """Unless the caller keeps it, it serves only until this thread's next plan."""
    is_small = max(count * math.prod(shape), k.size) <= CACHE_PIXELS
    plan = (_recent_plans.of if is_small and not is_kept else _new_plan)(kind, count, shape)
    steps = (2 * np.pi * pixel).tolist()
    plan.setpts(*((k[..., -1 - axis] * step).ravel().astype(np.float32) for axis, step in enumerate(steps)))
    return plan


def _transform(kind: int, values: Array, k: Array, pixel: Array, shape: tuple[int, ...]) -> Array:
    return _plan(kind, len(values), k, pixel, shape).execute(np.ascontiguousarray(values, np.complex64))


class Planned:
    """`forward` and `adjoint` of one image, for many calls at the same k [sample, axis]. Each thread needs its own."""

    def __init__(self, k: Array, grid: Grid) -> None:
        self.adjoint, self.forward = (
            _plan(kind, 1, k, grid.pixel, grid.shape, is_kept=True).execute for kind in (1, 2)
        )


def forward(images: Array, k: Array, grid: Grid) -> Array:
    """Samples [n, *k.shape[:-1]] of images [n, *shape]: sum over r of m(r) exp(-2 pi i k.r)."""
    return _transform(2, images, k, grid.pixel, grid.shape).reshape(len(images), *k.shape[:-1])


def adjoint(samples: Array, k: Array, grid: Grid) -> Array:
    """The adjoint of `forward`."""
    flat = samples.reshape(len(samples), -1)
    return _transform(1, flat, k, grid.pixel, grid.shape).reshape(len(samples), *grid.shape)


def forward_sum(images: Array, k: Array, grid: Grid, maps: Array, courses: Array) -> Array:
    """`forward` under a factor that is the sum of maps [term, *shape] times courses [term, 1 or readout, sample]."""
    plan, samples = _plan(2, 1, k, grid.pixel, grid.shape), np.zeros((len(images), *k.shape[:-1]), np.complex64)
    for total, image in zip(samples, images.astype(np.complex64, copy=False), strict=True):
        for place, course in zip(maps, courses, strict=True):
            total += plan.execute(image * place).reshape(total.shape) * course
    return samples


def adjoint_sum(samples: Array, k: Array, grid: Grid, maps: Array, courses: Array) -> Array:
    """The adjoint of `forward_sum`."""
    plan, sums = _plan(1, 1, k, grid.pixel, grid.shape), np.zeros((len(samples), *grid.shape), np.complex64)
    for place, course in zip(map(np.conj, maps), map(np.conj, courses), strict=True):
        for total, coil in zip(sums, samples.astype(np.complex64, copy=False), strict=True):
            total += plan.execute((coil * course).ravel()) * place
    return sums


def padded_shape(grid: Grid) -> tuple[int, ...]:
    """The grid on which a convolution across the canvas does not wrap."""
    return tuple(fast_length(2 * count) for count in grid.shape)


def toeplitz_spectrum(weights: Array, k: Array, grid: Grid) -> Array:
    """The factor [*padded_shape] that does adjoint(weights * forward(image)) between `spectra` and `images`."""
    if np.iscomplexobj(weights):
        return toeplitz_spectrum(weights.real, k, grid) + 1j * toeplitz_spectrum(weights.imag, k, grid)
    # Real weights give a Hermitian point spread, so only one half of its first axis is worked out.
    count, padded = grid.shape[0], padded_shape(grid)
    moved = weights * phasor(k[..., -1] * float(2 * np.pi * grid.pixel[0] * (count // 2)))
    half = _transform(1, moved.reshape(1, -1), k, grid.pixel, (count, *padded[1:])).reshape(count, *padded[1:])
    half[0] /= 2
    # The shift by half of each other axis is made up for by signs in the spectrum.
    for axis in grid.axes[1:]:
        fft_in_place(half, axis)
    signs = reduce(np.multiply.outer, [1 - 2 * (np.arange(side, dtype=np.float32) % 2) for side in padded[1:]])
    spectrum = np.empty(padded, np.float32)
    for part in np.array_split(np.arange(padded[1]), padded[1] if len(padded) > 2 else 1):
        rows = slice(part[0], part[-1] + 1)
        spread = spectra(np.moveaxis(half[:, rows], 0, -1), padded[:1])
        spectrum[:, rows] = np.moveaxis(spread.real, -1, 0) * (signs[rows] * np.float32(2 * np.sqrt(np.prod(padded))))
    return spectrum


def convolved_volume(volume: Array, spectrum: Array) -> Array:
    """The product of `toeplitz_spectrum` with a volume [z, y, x], a few planes at a time, which stay in the cache."""
    depth, planes = len(volume), max(CACHE_PIXELS // (2 * spectrum[0].size), 1)
    work = _workspace((len(spectrum), *volume.shape[1:]))
    work[:depth] = volume
    fft_in_place(work, 0)
    for start in range(0, len(work), planes):
        part = spectra(work[start : start + planes], spectrum.shape[1:])
        part *= spectrum[start : start + planes]
        work[start : start + planes] = images(part, volume.shape[1:])
    fft_in_place(work, 0, inverse=True)
    return work[:depth]


def _workspace(shape: tuple[int, ...]) -> Array:
    # Rows a power of two apart evict each other from the cache, which triples the time of the column FFTs.
    return np.zeros((*shape[:-1], shape[-1] + 8), np.complex64)[..., : shape[-1]]


def _unpadded(work: Array, sides: tuple[int, ...]) -> Array:
    return box(work, [0] * len(sides), sides)


def spectra(images: Array, padded: tuple[int, ...]) -> Array:
    """The spectra [..., *padded] of zero-padded images. Lines of padding alone are never transformed."""
    shape = images.shape[-len(padded) :]
    work = _workspace((*images.shape[: -len(padded)], *padded))
    _unpadded(work, shape)[...] = images
    for axis in range(len(shape)):
        fft_in_place(_unpadded(work, shape[axis + 1 :]), axis - len(shape))
    return work


def images(work: Array, shape: tuple[int, ...]) -> Array:
    """The adjoint of `spectra`; it overwrites `work`."""
    for axis in reversed(range(len(shape))):
        fft_in_place(_unpadded(work, shape[axis + 1 :]), axis - len(shape), inverse=True)
    return _unpadded(work, shape)


def filter_in_place(image: Array, factors: Array) -> Array:
    """`image` [*shape], with its spectrum multiplied by `factors` [*shape] in FFT order."""
    for axis in range(image.ndim):
        fft_in_place(image, axis)
    image *= factors
    for axis in range(image.ndim):
        fft_in_place(image, axis, inverse=True)
    return image


def tap_waves(taps: int, count: int) -> Array:
    """exp(2 pi i lag r) [lag, pixel] for the lags 1 - taps ... taps - 1 between two taps of a k-space filter."""
    return phasor(2 * np.pi * np.outer(np.arange(1 - taps, taps), np.arange(count) - count // 2) / count)


def pixel_matrices(matrix: Array, taps: int, shape: tuple[int, ...]) -> Array:
    """A matrix on k-space patches, averaged over all patches, as one matrix per pixel: [n, n, *shape].

    Rows and columns of `matrix` run over (image, *taps).
    """
    patch = (taps,) * len(shape)
    count = len(matrix) // taps ** len(shape)
    blocks = np.flip(matrix.reshape(count, -1, count, *patch), tuple(range(-len(shape), 0))) / taps ** len(shape)
    by_lag = np.zeros((count, count, *(2 * taps - 1,) * len(shape)), np.complex64)
    for tap, place in enumerate(np.ndindex(patch)):
        box(by_lag, place, patch)[...] += blocks[:, tap]
    return along_each_axis([tap_waves(taps, side).T for side in shape], by_lag)
