"""Fourier transforms between a grid and scattered samples, in single precision.

The non-uniform transforms are FINUFFT's (Barnett et al., SIAM J Sci Comput 2019). k is in cycles per field of view.
"""

import math
import threading
from functools import lru_cache, reduce
from typing import Any

import finufft
import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.operators.grid import Grid, along_each_axis, box, fast_length
from tmussels.parallel import even_slices, parallel, parallel_sum, shares

CACHE_PIXELS = 200_000  # pixels are transformed at a time, so that they stay in the CPU's cache
SORTED_VOXELS = 64**3  # in a larger volume, samples are sorted so that their neighbourhoods stay in the cache
PIECE_SAMPLES = 32_000  # the fewest that are worth a transform, and so a core, of their own
SHARED_VALUES = 2 * CACHE_PIXELS  # a larger array's FFT is worth several cores
LARGE_VOLUME = 1 << 23  # voxels. Each core that works on such a volume takes up to a GiB
KEPT_PLANS = 8  # for each thread
# Relative errors of a non-uniform transform. Both allow a short kernel and little oversampling, which are three times
# faster. The first is far below any scan's noise. The second is for what only sets the direction of a step.
ACCURACY = 1.5e-3
ROUGH_ACCURACY = 2e-2
TO_GRID = 1  # FINUFFT's type 1 transform
TO_SAMPLES = 2  # FINUFFT's type 2 transform

# NumPy 2 transforms complex64 in place as fast as SciPy, whose import takes longer than a whole frame.
if int(np.__version__.split(".")[0]) >= 2:

    def _fft_on_one_core(array: Array, axis: int, inverse: bool) -> None:
        transform: Any = np.fft.ifft if inverse else np.fft.fft
        transform(array, axis=axis, norm="ortho", out=array)

else:
    import scipy.fft

    def _fft_on_one_core(array: Array, axis: int, inverse: bool) -> None:
        transform = scipy.fft.ifft if inverse else scipy.fft.fft
        done = transform(array, axis=axis, norm="ortho", overwrite_x=True)
        if not np.may_share_memory(done, array):
            array[...] = done


def fft_in_place(array: Array, axis: int, inverse: bool = False) -> None:
    """Apply a unitary FFT along one axis. A large volume, or many images, are shared among the cores."""
    if array.ndim < 3 or array.size <= SHARED_VALUES:
        _fft_on_one_core(array, axis, inverse)
        return
    lines = np.moveaxis(array, axis, -1)
    parallel(lambda part: _fft_on_one_core(lines[part], -1, inverse), shares(len(lines)))


def is_large(shape: tuple[int, ...]) -> bool:
    """Whether an image of this shape is so large that its memory limits how it is worked on."""
    return math.prod(shape) > LARGE_VOLUME


def most_cores(shape: tuple[int, ...]) -> int | None:
    """Return how many coils' images of this shape may be worked on at once, for the sake of memory, or None for all."""
    return 2 if is_large(shape) else None


def phasor(angle: Array) -> Array:
    """Return exp(i angle) in complex64. NumPy's real sine and cosine are many times faster than its complex exp."""
    angle = np.asarray(angle, np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real = np.cos(angle)
    result.imag = np.sin(angle)
    return result


def power(values: Array) -> Array:
    """Return the squared magnitude of each value."""
    return values.real**2 + values.imag**2


def _new_plan(nufft_type: int, count: int, shape: tuple[int, ...], accuracy: float = ACCURACY) -> finufft.Plan:
    options: dict[str, Any] = {"eps": accuracy, "upsampfac": 1.25, "nthreads": 1, "dtype": "complex64"}
    # In a plane, readouts already visit the grid in order.
    options["spread_sort"] = int(len(shape) > 2 and math.prod(shape) > SORTED_VOXELS)
    sign = 1 if nufft_type == TO_GRID else -1
    return finufft.Plan(nufft_type, shape, count, isign=sign, **options)


class _RecentPlans(threading.local):
    """A cache of plans, since a small transform takes less time than its planning.

    A plan holds its points, so each thread has its own cache.
    """

    def __init__(self) -> None:
        self.get = lru_cache(KEPT_PLANS)(_new_plan)


_recent_plans = _RecentPlans()


def _plan(nufft_type: int, count: int, k: Array, pixel: Array, shape: tuple[int, ...]) -> finufft.Plan:
    """Return a plan for `count` transforms at k, which is valid until this thread's next plan."""
    is_small = max(count * math.prod(shape), k.size) <= CACHE_PIXELS
    make_plan = _recent_plans.get if is_small else _new_plan
    return _with_points(make_plan(nufft_type, count, shape), k, pixel)


def _with_points(plan: finufft.Plan, k: Array, pixel: Array) -> finufft.Plan:
    # FINUFFT takes radians per pixel, in the order of the image's axes, which is the reverse of k's.
    scales = (2 * np.pi * pixel).tolist()
    points = [(k[..., -1 - axis] * scale).ravel().astype(np.float32) for axis, scale in enumerate(scales)]
    plan.setpts(*points)
    return plan


def _transform(nufft_type: int, values: Array, k: Array, pixel: Array, shape: tuple[int, ...]) -> Array:
    if len(values) > 1 and len(shape) > 2:  # each volume is worth a core
        return np.concatenate(parallel(lambda one: _transform(nufft_type, one[None], k, pixel, shape), values))
    plan = _plan(nufft_type, len(values), k, pixel, shape)
    return plan.execute(np.ascontiguousarray(values, np.complex64))


class Planned:
    """`forward` and `adjoint` of one image, for many calls at the same k [sample, axis]. Each thread needs its own.

    If `may_split`, many samples are cut into pieces for several cores. Each piece costs one more FFT.
    """

    def __init__(self, k: Array, grid: Grid, may_split: bool = True, accuracy: float = ACCURACY) -> None:
        n_pieces = len(k) // max(PIECE_SAMPLES, math.prod(grid.shape) // 2) if may_split else 1
        self._pieces = even_slices(len(k), 1 << max(n_pieces.bit_length() - 1, 0))  # 2, 4 or 8 leave no core idle

        def plans(piece: slice) -> list[finufft.Plan]:
            both = (_new_plan(nufft_type, 1, grid.shape, accuracy) for nufft_type in (TO_GRID, TO_SAMPLES))
            return [_with_points(plan, k[piece], grid.pixel) for plan in both]

        self._to_grid, self._to_samples = zip(*parallel(plans, self._pieces), strict=True)

    def forward(self, image: Array) -> Array:
        """Return the samples [sample] of a complex64 image [*shape]."""
        parts = parallel(lambda plan: plan.execute(image), self._to_samples)
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def adjoint(self, samples: Array) -> Array:
        """Return the image [*shape] of complex64 samples [sample]."""
        indices = range(len(self._pieces))
        return parallel_sum(lambda index: self._to_grid[index].execute(samples[self._pieces[index]]), indices)


def forward(images: Array, k: Array, grid: Grid) -> Array:
    """Return samples [n, *k.shape[:-1]] of images m [n, *shape]: the sum over r of m(r) exp(-2 pi i k.r)."""
    return _transform(TO_SAMPLES, images, k, grid.pixel, grid.shape).reshape(len(images), *k.shape[:-1])


def adjoint(samples: Array, k: Array, grid: Grid) -> Array:
    """Apply the adjoint of `forward` to samples [n, *k.shape[:-1]], which gives images [n, *shape]."""
    flat = samples.reshape(len(samples), -1)
    return _transform(TO_GRID, flat, k, grid.pixel, grid.shape).reshape(len(samples), *grid.shape)


def forward_sum(images: Array, k: Array, grid: Grid, maps: Array, temporal_basis: Array) -> Array:
    """Apply `forward` under a factor that varies in space and time.

    The factor is the sum over terms of maps [term, *shape] times temporal_basis [term, 1 or readout, sample].
    """
    samples = np.zeros((len(images), *k.shape[:-1]), np.complex64)

    def fill(index: int) -> None:
        plan = _plan(TO_SAMPLES, 1, k, grid.pixel, grid.shape)
        image = images[index].astype(np.complex64, copy=False)
        for in_space, in_time in zip(maps, temporal_basis, strict=True):
            samples[index] += plan.execute(image * in_space).reshape(k.shape[:-1]) * in_time

    parallel(fill, range(len(images)))
    return samples


def adjoint_sum(samples: Array, k: Array, grid: Grid, maps: Array, temporal_basis: Array) -> Array:
    """Apply the adjoint of `forward_sum` to samples [n, readout, sample], which gives images [n, *shape]."""
    sums = np.zeros((len(samples), *grid.shape), np.complex64)

    def fill(index: int) -> None:
        plan = _plan(TO_GRID, 1, k, grid.pixel, grid.shape)
        coil = samples[index].astype(np.complex64, copy=False)
        for in_space, in_time in zip(maps, temporal_basis, strict=True):
            sums[index] += plan.execute((coil * in_time.conj()).ravel()) * in_space.conj()

    parallel(fill, range(len(samples)))
    return sums


def padded_shape(grid: Grid) -> tuple[int, ...]:
    """Return the shape in which a convolution across the whole grid does not wrap around."""
    return tuple(fast_length(2 * count) for count in grid.shape)


def toeplitz_spectrum(weights: Array, k: Array, grid: Grid) -> Array:
    """Return the spectrum T [*padded_shape] of the point spread function of weights [...] at k [..., axis].

    Then adjoint(weights * forward(x)) equals images(T * spectra(x)), which needs no gridding.
    """
    if np.iscomplexobj(weights):
        return toeplitz_spectrum(weights.real, k, grid) + 1j * toeplitz_spectrum(weights.imag, k, grid)

    # Real weights give a Hermitian point spread function, so only one half of its first axis is computed.
    n_rows = grid.shape[0]
    padded = padded_shape(grid)

    def spread_function(rows: slice) -> Array:
        shape = (rows.stop - rows.start, *padded[1:])
        middle_row = rows.start + shape[0] // 2
        shifted = weights * phasor(k[..., -1] * float(2 * np.pi * grid.pixel[0] * middle_row))
        return _transform(TO_GRID, shifted.reshape(1, -1), k, grid.pixel, shape).reshape(shape)

    if is_large(grid.shape):  # each part grids all samples again, so there are only two
        half = np.concatenate(parallel(spread_function, even_slices(n_rows, 2)))
    else:
        half = spread_function(slice(0, n_rows))
    half[0] /= 2  # both halves share this row
    for axis in grid.axes[1:]:
        fft_in_place(half, axis)

    # The function is centred on each other axis. Alternating signs in the spectrum undo that shift.
    alternating = [1 - 2 * (np.arange(side, dtype=np.float32) % 2) for side in padded[1:]]
    signs = reduce(np.multiply.outer, alternating)
    scale = np.float32(2 * np.sqrt(np.prod(padded)))
    spectrum = np.empty(padded, np.float32)

    def finish(rows: slice) -> None:
        transformed = spectra(np.moveaxis(half[:, rows], 0, -1), padded[:1])
        spectrum[:, rows] = np.moveaxis(transformed.real, -1, 0) * (signs[rows] * scale)

    n_parts = padded[1] if len(padded) > 2 else 1  # a volume is finished plane by plane
    parallel(finish, even_slices(padded[1], n_parts))
    return spectrum


def circulant_spectrum(spectrum: Array, shape: tuple[int, ...]) -> Array:
    """Return the factors [*shape] of a cyclic convolution that is near a `toeplitz_spectrum`, and needs no padding.

    They are the sampling density, averaged over each cell of the image's own k-space, in FFT order.
    """
    matrices = []
    for count, n_padded in zip(shape, spectrum.shape, strict=True):
        cells_apart = np.subtract.outer(np.arange(count), np.arange(n_padded) * count / n_padded)
        cyclic_distance = np.abs((cells_apart + count / 2) % count - count / 2)
        triangles = np.maximum(1 - cyclic_distance, 0).astype(np.float32)
        matrices.append(triangles / triangles.sum(1, keepdims=True))
    return along_each_axis(matrices, spectrum)


def convolved_volume(volume: Array, spectrum: Array) -> Array:
    """Apply a `toeplitz_spectrum` to a volume [z, y, x], a few planes at a time so that they stay in the cache."""
    depth = len(volume)
    planes = max(CACHE_PIXELS // (2 * spectrum[0].size), 1)
    work = _workspace((len(spectrum), *volume.shape[1:]))
    work[:depth] = volume
    fft_in_place(work, 0)

    def convolve_planes(start: int) -> None:
        part = spectra(work[start : start + planes], spectrum.shape[1:])
        part *= spectrum[start : start + planes]
        work[start : start + planes] = images(part, volume.shape[1:])

    parallel(convolve_planes, range(0, len(work), planes))
    fft_in_place(work, 0, inverse=True)
    return work[:depth]


def _workspace(shape: tuple[int, ...]) -> Array:
    # Rows a power of two apart evict each other from the cache, which triples the time of the column FFTs.
    # Other rows get no gap, since NumPy multiplies a contiguous array twice as fast.
    gap = 0 if shape[-1] % 128 else 8
    return np.zeros((*shape[:-1], shape[-1] + gap), np.complex64)[..., : shape[-1]]


def _unpadded(work: Array, sides: tuple[int, ...]) -> Array:
    return box(work, [0] * len(sides), sides)


def spectra(images: Array, padded: tuple[int, ...]) -> Array:
    """Return the spectra [..., *padded] of zero-padded images. Lines of padding alone are never transformed."""
    shape = images.shape[-len(padded) :]
    work = _workspace((*images.shape[: -len(padded)], *padded))
    _unpadded(work, shape)[...] = images
    for axis in range(len(shape)):
        fft_in_place(_unpadded(work, shape[axis + 1 :]), axis - len(shape))
    return work


def images(work: Array, shape: tuple[int, ...]) -> Array:
    """Apply the adjoint of `spectra`, which gives images [..., *shape]. The spectra in `work` are overwritten."""
    for axis in reversed(range(len(shape))):
        fft_in_place(_unpadded(work, shape[axis + 1 :]), axis - len(shape), inverse=True)
    return _unpadded(work, shape)


def filter_in_place(image: Array, factors: Array) -> Array:
    """Multiply the spectrum of `image` [*shape] by `factors` [*shape] in FFT order, and return the image."""
    for axis in range(image.ndim):
        fft_in_place(image, axis)
    image *= factors
    for axis in range(image.ndim):
        fft_in_place(image, axis, inverse=True)
    return image


def tap_waves(taps: int, count: int) -> Array:
    """Return exp(2 pi i lag r) [lag, pixel] for the lags 1 - taps ... taps - 1 between two taps of a k-space filter."""
    lags = np.arange(1 - taps, taps)
    pixels = np.arange(count) - count // 2
    return phasor(2 * np.pi * np.outer(lags, pixels) / count)


def pixel_matrices(matrix: Array, taps: int, shape: tuple[int, ...]) -> Array:
    """Turn a matrix on k-space patches, averaged over all patches, into one matrix per pixel: [n, n, *shape].

    A patch has `taps` points along each axis. The rows and columns of `matrix` run over (image, *taps).
    """
    n_axes = len(shape)
    patch = (taps,) * n_axes
    patch_size = taps**n_axes
    n_images = len(matrix) // patch_size
    blocks = matrix.reshape(n_images, -1, n_images, *patch)
    blocks = np.flip(blocks, tuple(range(-n_axes, 0))) / patch_size
    lags = (2 * taps - 1,) * n_axes
    by_lag = np.zeros((n_images, n_images, *lags), np.complex64)
    for tap, offset in enumerate(np.ndindex(patch)):
        box(by_lag, offset, patch)[...] += blocks[:, tap]
    return along_each_axis([tap_waves(taps, side).T for side in shape], by_lag)
