"""The Fourier sum along kz that gives a stack's slices, a few at a time, with no second volume in memory."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from tmussels.engine.data import Array, StackData
from tmussels.engine.operators.fourier import phasor
from tmussels.parallel import even_slices, parallel

Outcome = TypeVar("Outcome")

BATCH_BYTES = 600 << 20  # of slices' spokes held at once; each batch reads the whole volume
MIXED_COLUMNS = 16384  # columns are summed at a time, so that they stay in the CPU's cache


def slice_weights(volume: StackData, z: Array | None = None) -> Array:
    """Return the Fourier weights [slice, partition] for the slices that lie z [slice] steps from the middle.

    By default, these are all the slices that are kept.
    """
    if z is None:
        z = np.arange(volume.slices) - volume.slices // 2
    return phasor(2 * np.pi * np.outer(z, volume.kz) / volume.encoded) / np.float32(volume.encoded)


def mix(weights: Array, partitions: Array, room: Array | None = None) -> Array:
    """Return sums [sum, ...] of partitions [partition, ...] under weights [sum, partition].

    If a buffer `room` [sum, value] is given, the sums are written into its first rows.
    """
    flat = np.ascontiguousarray(partitions, np.complex64).reshape(len(partitions), -1)
    sums = np.empty((len(weights), flat.shape[1]), np.complex64) if room is None else room[: len(weights)]
    # Real weights act on real views of the arrays, which halves the work.
    source = flat.view(weights.dtype)
    target = sums.view(weights.dtype)
    parts = even_slices(source.shape[1], source.shape[1] // MIXED_COLUMNS)
    parallel(lambda part: np.matmul(weights, source[:, part], out=target[:, part]), parts)
    return sums.reshape(len(weights), *partitions.shape[1:])


def each_slice(work: Callable[[int, Array], Outcome], volume: StackData) -> Iterator[Outcome]:
    """Yield work(index, spokes [coil, spoke, sample]) for every slice, in order of position.

    The spokes lie in a buffer that is reused, so `work` must not keep them. The slices at -z and z share their sums
    with cosines and sines. So slices are made in pairs from the outside in, and the upper half's outcomes wait.
    """
    middle = volume.slices // 2
    most_pairs = max(BATCH_BYTES // (2 * volume.samples[0].nbytes), 1)
    batches = np.array_split(np.arange(middle, -1, -1), middle // most_pairs + 1)
    buffer = np.empty((2 * len(batches[0]), volume.samples[0].size), np.complex64)
    waiting: list[Outcome] = []
    for distances in batches:
        weights = slice_weights(volume, distances)
        cosines_and_sines = np.concatenate([weights.real, weights.imag])
        lower, upper = np.split(mix(cosines_and_sines, volume.samples, buffer), 2)
        coil_size = lower[0, 0].size
        parallel(_butterfly, zip(lower.reshape(-1, coil_size), upper.reshape(-1, coil_size), strict=True))

        jobs = list(zip((middle - distances).tolist(), lower, strict=True))
        for index, spokes in zip((middle + distances).tolist(), upper, strict=True):
            if middle < index < volume.slices:
                jobs.append((index, spokes))
        outcomes = parallel(lambda job: work(*job), jobs)
        yield from outcomes[: len(lower)]
        waiting += outcomes[len(lower) :]
    yield from reversed(waiting)


def _butterfly(sums: tuple[Array, Array]) -> None:
    """Turn the sums C with cosines and S with sines into the slices C - iS at -z and C + iS at z, in place."""
    cosines, sines = sums
    turned = sines * np.complex64(1j)
    np.add(cosines, turned, out=sines)
    cosines -= turned
