"""The Fourier sum along kz that gives a stack's slices, a few at a time, with no second volume in memory."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from tmussels.engine.data import Array, StackData
from tmussels.engine.operators.fourier import phasor
from tmussels.parallel import parallel, shares

Outcome = TypeVar("Outcome")

BATCH_BYTES = 600 << 20  # of slices' spokes held at once; each batch reads the whole volume
MIXED_COLUMNS = 16384  # at a time, which stay in the CPU's cache


def slice_weights(volume: StackData, z: Array | None = None) -> Array:
    """Weights [slice, partition] for the slices z [slice] steps from the middle; by default all that are kept."""
    z = np.arange(volume.slices) - volume.slices // 2 if z is None else z
    return phasor(2 * np.pi * np.outer(z, volume.kz) / volume.encoded) / np.float32(volume.encoded)


def mix(weights: Array, partitions: Array, room: Array | None = None) -> Array:
    """Sums [sum, ...] of partitions [partition, ...] by weights [sum, partition], in `room` [sum, value] if given."""
    flat = np.ascontiguousarray(partitions, np.complex64).reshape(len(partitions), -1)
    sums = np.empty((len(weights), flat.shape[1]), np.complex64) if room is None else room[: len(weights)]
    source, target = flat.view(weights.dtype), sums.view(weights.dtype)  # real weights halve the work
    parts = shares(source.shape[1], source.shape[1] // MIXED_COLUMNS)
    parallel(lambda part: np.matmul(weights, source[:, part], out=target[:, part]), parts)
    return sums.reshape(len(weights), *partitions.shape[1:])


def each_slice(work: Callable[[int, Array], Outcome], volume: StackData) -> Iterator[Outcome]:
    """work(index, spokes [coil, spoke, sample]) on every slice, in order of position. The spokes are only lent.

    The slices at -z and z share their sums with cosines and sines. So they are worked in pairs from the outside in,
    and the outcomes of the far half wait.
    """
    middle = volume.slices // 2
    most = max(BATCH_BYTES // (2 * volume.samples[0].nbytes), 1)
    batches = np.array_split(np.arange(middle, -1, -1), middle // most + 1)
    room = np.empty((2 * len(batches[0]), volume.samples[0].size), np.complex64)
    waiting: list[Outcome] = []
    for distances in batches:
        weights = slice_weights(volume, distances)
        near, far = np.split(mix(np.concatenate([weights.real, weights.imag]), volume.samples, room), 2)
        parallel(_butterfly, zip(near.reshape(-1, near[0, 0].size), far.reshape(-1, far[0, 0].size), strict=True))
        jobs = [*zip((middle - distances).tolist(), near, strict=True)]
        jobs += [job for job in zip((middle + distances).tolist(), far, strict=True) if middle < job[0] < volume.slices]
        outcomes = parallel(lambda job: work(*job), jobs)
        yield from outcomes[: len(near)]
        waiting += outcomes[len(near) :]
    yield from reversed(waiting)


def _butterfly(sums: tuple[Array, Array]) -> None:
    """Sums with cosines and sines become those for -z and z, in place."""
    cosines, sines = sums
    turned = sines * np.complex64(1j)
    np.add(cosines, turned, out=sines)
    cosines -= turned
