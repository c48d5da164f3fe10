"""Allocates large volumes straight from the system, so that their memory goes back as soon as it is released.

The heap would keep freed memory, and gathering a volume would then need twice the volume's size.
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
    """Moves the samples of a large frame from the heap into blocks of `LARGE_BYTES`."""

    def __init__(self) -> None:
        self._unpacked: list[HeldReadout] = []
        self._n_bytes = 0  # of the unpacked readouts' samples
        self._next_block: Future[Array] | None = None  # allocated in the background

    def add(self, readout: HeldReadout) -> None:
        n_bytes = SAMPLE_BYTES * readout.data.size
        if n_bytes > LARGE_BYTES:  # The readout is a block of its own already.
            return
        if self._n_bytes + n_bytes > LARGE_BYTES:
            self._pack()
        self._unpacked.append(readout)
        self._n_bytes += n_bytes

    def reset(self) -> None:
        """Let go of the unpacked readouts and of the spare block."""
        self._unpacked = []
        self._n_bytes = 0
        self._next_block = None

    def _pack(self) -> None:
        block = self._next_block.result() if self._next_block else _new_block()
        offset = 0
        for readout in self._unpacked:
            packed = block[offset : offset + readout.data.size].reshape(readout.data.shape)
            packed[...] = readout.data
            readout.data = packed
            offset += packed.size
        self.reset()
        self._next_block = ahead(_new_block)


def _new_block() -> Array:
    """Return a block that has been written once, since getting fresh pages can take ten times as long as filling."""
    block = zeros((LARGE_BYTES // SAMPLE_BYTES,), in_order=True)
    block.fill(0)
    return block


def zeros(shape: tuple[int, ...], in_order: bool) -> Array:
    """Return a complex64 array of zeros. A large array takes memory only as it is written.

    Huge pages are faster, but unless the array is written `in_order` the first few readouts would touch every page.
    """
    size = SAMPLE_BYTES * int(np.prod(shape))
    if size < LARGE_BYTES:
        return np.zeros(shape, np.complex64)
    memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    if hasattr(mmap, "MADV_HUGEPAGE"):
        with contextlib.suppress(OSError):  # a kernel without huge pages
            memory.madvise(mmap.MADV_HUGEPAGE if in_order else mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory, np.complex64).reshape(shape)
