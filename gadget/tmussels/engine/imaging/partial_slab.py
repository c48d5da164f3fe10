"""A stack's partitions that partial Fourier left out, restored from the smooth phase (POCS: Haacke et al., 1991)."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.partial_fourier import pocs
from tmussels.engine.data import Array, StackData
from tmussels.engine.operators.fourier import power
from tmussels.engine.results import Result
from tmussels.parallel import parallel

LEAK = 0.1  # energy at the missing kz over that at their mirror images, at which a column is half restored
FEWEST_MIRRORED = 2  # partitions on the short side of kz = 0; with fewer the phase along z is unknown


def is_partial(volume: StackData) -> bool:
    short, long = sorted((-int(volume.kz.min()), int(volume.kz.max())))
    return short >= FEWEST_MIRRORED and int(volume.kz.min() + volume.kz.max()) not in (-1, 0) and long > short


def restored(whole: Iterable[Result], volume: StackData) -> Iterator[Result]:
    """The slices to keep, from the zero-filled ones of the whole encoded slab."""
    results = list(whole)

    def restore(row: int) -> None:
        columns = _restore(np.array([result.image[row] for result in results]), volume.kz)
        for result, pixels in zip(results, columns, strict=True):
            result.image[row] = pixels

    parallel(restore, range(len(results[0].image)))
    first, *others = results[volume.encoded // 2 - volume.slices // 2 :][: volume.slices]
    yield replace(first, diagnostics=replace(first.diagnostics, timings=results[0].diagnostics.timings))
    yield from others


def _restore(columns: Array, acquired: Array) -> Array:
    """Columns [z, x], whose spectra along z hold only the range of the `acquired` kz."""
    low, high, kz = acquired.min(), acquired.max(), np.fft.fftfreq(len(columns), 1 / len(columns)).round()
    known = (low <= kz) & (kz <= high)
    missing, short = ~known & (low <= -kz) & (-kz <= high), min(-low, high)
    spectrum = np.fft.fft(columns.astype(complex), axis=0)
    filled = pocs(spectrum, kz, short, missing)
    # Where the coils change fast along z, combining them has put signal there already, and the phase is not smooth.
    leak = power(spectrum[missing]).sum(0) / (power(spectrum[np.isin(kz, -kz[missing])]).sum(0) + 1e-30)
    return columns + np.fft.ifft(filled - spectrum, axis=0) / (1 + np.minimum(leak / LEAK, 1e3) ** 2)
