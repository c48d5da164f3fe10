"""Restores the partitions of a stack that partial Fourier left out (POCS; Haacke et al., J Magn Reson 1991)."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.partial_fourier import pocs
from tmussels.engine.data import Array, StackData
from tmussels.engine.operators.fourier import power
from tmussels.engine.results import Result
from tmussels.parallel import parallel

HALF_RESTORED_LEAK = 0.1  # energy at the missing kz over that at their mirror images, where a column is half restored
FEWEST_MIRRORED = 2  # partitions on the short side of kz = 0; with fewer, the phase along z is unknown


def is_partial(stack: StackData) -> bool:
    """Whether one side of kz is cut short, with enough partitions left on that side to restore the others."""
    lowest = int(stack.kz.min())
    highest = int(stack.kz.max())
    is_symmetric = lowest + highest in (-1, 0)  # an even number of partitions has one more below kz = 0
    return not is_symmetric and min(-lowest, highest) >= FEWEST_MIRRORED


def restored(whole: Iterable[Result], stack: StackData) -> Iterator[Result]:
    """Yield the slices to keep, given the zero-filled slices of the `whole` encoded slab, which are overwritten."""
    results = list(whole)
    if any(result.linear_image is not None for result in results):
        results = [replace(result, linear_image=result.linear.copy()) for result in results]
        _restore_in_place([result.linear for result in results], stack.kz)
    _restore_in_place([result.image for result in results], stack.kz)

    start = stack.encoded // 2 - stack.slices // 2
    first, *others = results[start:][: stack.slices]
    # The slab's first slice holds the time of the work that all slices share.
    diagnostics = replace(first.diagnostics, timings=results[0].diagnostics.timings)
    yield replace(first, diagnostics=diagnostics)
    yield from others


def _restore_in_place(slices: list[Array], acquired_kz: Array) -> None:
    """Restore the slices [..., y, x] of a whole slab, one row at a time."""

    def restore_row(row: tuple[int, ...]) -> None:
        columns = np.array([image[row] for image in slices])
        columns = _restored_columns(columns, acquired_kz)
        for image, pixels in zip(slices, columns, strict=True):
            image[row] = pixels

    parallel(restore_row, list(np.ndindex(slices[0].shape[:-1])))


def _restored_columns(columns: Array, acquired_kz: Array) -> Array:
    """Restore image columns [z, x], whose spectra along z hold only the range of `acquired_kz` [partition]."""
    lowest = acquired_kz.min()
    highest = acquired_kz.max()
    kz = np.fft.fftfreq(len(columns), 1 / len(columns)).round()
    is_acquired = (lowest <= kz) & (kz <= highest)
    is_mirror_acquired = (lowest <= -kz) & (-kz <= highest)
    is_missing = ~is_acquired & is_mirror_acquired

    spectrum = np.fft.fft(columns.astype(complex), axis=0)
    filled = pocs(spectrum, kz, min(-lowest, highest), is_missing)

    # Where the coils change fast along z, combining them has already put signal at the missing kz, and the phase is
    # not smooth. Such columns are restored less.
    mirrors = np.isin(kz, -kz[is_missing])
    leak = power(spectrum[is_missing]).sum(0) / (power(spectrum[mirrors]).sum(0) + 1e-30)
    damping = 1 + np.minimum(leak / HALF_RESTORED_LEAK, 1e3) ** 2
    return columns + np.fft.ifft(filled - spectrum, axis=0) / damping
