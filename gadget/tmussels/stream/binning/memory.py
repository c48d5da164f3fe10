"""Memory for large volumes, taken straight from the system so that it goes back as soon as it is released.

The heap would keep it, and gathering a volume would then need twice its size.
"""

import contextlib
import mmap
from concurrent.futures import Future

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.parallel import ahead
from tmussels.stream.binning.held import SAMPLE_BYTES, HeldReadout

LARGE_BYTES = 64 << 20  # of one block


class Packer:
    """Moves the samples of a large frame into blocks."""

    def __init__(self) -> None:
        self._loose: list[HeldReadout] = []
        self._bytes = 0
        self._spare: Future[Array] | None = None

    def add(self, readout: HeldReadout) -> None:
        if (size := SAMPLE_BYTES * readout.data.size) > LARGE_BYTES:  # a block of its own already
            return
        if self._bytes + size > LARGE_BYTES:
            self._pack()
        self._loose.append(readout)
        self._bytes += size

    def forget(self) -> None:
        self._loose, self._bytes, self._spare = [], 0, None

    def _pack(self) -> None:
        block, at = self._spare.result() if self._spare else _block(), 0
        for readout in self._loose:
            place = block[at : at + readout.data.size].reshape(readout.data.shape)
            place[...] = readout.data
            readout.data, at = place, at + place.size
        self._loose, self._bytes, self._spare = [], 0, ahead(_block)


def _block() -> Array:
    """Written once, since getting fresh pages can take ten times as long as filling them."""
    block = zeros((LARGE_BYTES // SAMPLE_BYTES,), in_order=True)
    block.fill(0)
    return block


def zeros(shape: tuple[int, ...], in_order: bool) -> Array:
    """A complex64 array. A large one takes memory as it is written.

    Huge pages are faster, but unless the array is written `in_order` the first few readouts would touch them all.
    """
    size = SAMPLE_BYTES * int(np.prod(shape))
    if size < LARGE_BYTES:
        return np.zeros(shape, np.complex64)
    memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    if hasattr(mmap, "MADV_HUGEPAGE"):
        with contextlib.suppress(OSError):  # a kernel without huge pages
            memory.madvise(mmap.MADV_HUGEPAGE if in_order else mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory, np.complex64).reshape(shape)
