"""Corrected readouts as BART takes them: NAME.cfl with the samples, and NAME_traj.cfl with the true trajectory."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.files.drafts import atomic_writes
from tmussels.io.files.outputs import files_of
from tmussels.io.raw.array_files import BART_AXES
from tmussels.mrd.messages import Array, Message, Readout
from tmussels.spill import SpillFile
from tmussels.stream.images.reconstruction import Reconstruction
from tmussels.stream.readouts.corrections import NO_TRAJECTORY

log = logging.getLogger(__name__)

_N_DIMENSIONS = 16
_VALUE = np.dtype("<c8")
_K_BYTES = 3 * np.dtype(np.float32).itemsize  # of one sample's k on disk

_Counters = tuple[int, ...]  # an image's values of BART_AXES


def is_cfl(name: str | None) -> bool:
    return name is not None and name.lower().endswith(".cfl")


def trajectory_name(name: str) -> str:
    return f"{name[:-4]}_traj.cfl"


@dataclass(frozen=True, slots=True)
class _Placement:
    """What a frame says of one of its readouts."""

    image: _Counters
    k_offset: int  # bytes into the spill file
    conjugated: bool


@dataclass(frozen=True, slots=True)
class _Stored:
    """A readout in the spill file, without its discarded samples. Offsets are in bytes."""

    k_offset: int
    samples_offset: int
    n_samples: int


class BartReadouts:
    """Takes each frame before that frame's corrected readouts, and all readouts in their order. Close it after use."""

    def __init__(self) -> None:
        self._spill = SpillFile()
        self._placements: dict[int, _Placement] = {}  # by the readout's number
        self._images: dict[_Counters, list[_Stored]] = defaultdict(list)
        self._series: set[int] = set()
        self._first_series: int | None = None
        self._n_arrived = 0
        self._n_coils = 0

    def add_frame(self, frame: Reconstruction) -> None:
        """Keep the trajectories. Where frames overlap, a readout belongs to the first."""
        if frame.trajectories is None or frame.true_axes is None:
            return
        head = frame.image.head
        series = int(head["image_series_index"])
        self._series.add(series)
        if self._first_series is None:
            self._first_series = series
        if series != self._first_series:
            return
        counters = {name: int(head[name]) for name in BART_AXES}
        counters["slice"] //= frame.place[1]  # a volume is one image here
        bins = dict(frame.gated.counters(only_imaged=True)) if frame.gated else {}
        axes = frame.true_axes()
        for number, traj, _ in frame.trajectories():
            is_imaged = not frame.gated or number in bins
            if is_imaged and number >= self._n_arrived and number not in self._placements:
                image = tuple((counters | bins.get(number, {})).values())
                offset = self._spill.append(axes.k(number, traj).tobytes())
                self._placements[number] = _Placement(image, offset, axes.conjugated)

    def add(self, message: Message) -> None:
        """Keep a readout's samples, if a frame has used them."""
        if not isinstance(message, Readout):
            return
        placement = self._placements.pop(self._n_arrived, None)
        self._n_arrived += 1
        if placement is None:
            return
        n_coils, length = message.data.shape
        if self._n_coils not in (0, n_coils):
            raise InputError("a .cfl holds readouts of one number of channels, and these differ; write .h5")
        self._n_coils = n_coils
        first = int(message.head["discard_pre"])
        samples = message.data[:, first : length - int(message.head["discard_post"])]
        if placement.conjugated:
            samples = samples.conj()
        offset = self._spill.append(samples.astype(_VALUE).tobytes())
        self._images[placement.image].append(_Stored(placement.k_offset + first * _K_BYTES, offset, samples.shape[1]))

    def write(self, samples_cfl: Path, samples_hdr: Path, k_cfl: Path, k_hdr: Path) -> None:
        """Write [1, sample, readout, coil, ...] and [3, sample, readout, 1, ...]."""
        if not self._images:
            raise InputError(f"there is no trajectory to write: no frame was corrected ({NO_TRAJECTORY})")
        if len(self._series) > 1:
            log.warning("the .cfl holds the readouts of one encoding alone; .h5 holds all")
        self._write_array(samples_cfl, samples_hdr, 1, self._n_coils, self._read_samples)
        self._write_array(k_cfl, k_hdr, 3, 1, self._read_k)
        if self._has_gaps():
            log.warning("the images' readouts differ in number or in length, so the .cfl has zeros in their gaps")

    def close(self) -> None:
        self._spill.close()

    def _write_array(self, cfl: Path, hdr: Path, n_axes: int, n_coils: int, read: Callable[[_Stored], Array]) -> None:
        """Write one pair of files. `read` gives a readout's values [coil, sample, axis]."""
        indices = [np.unique(column, return_inverse=True)[1] for column in np.transpose(list(self._images))]
        sizes = [int(index.max()) + 1 for index in indices]
        n_readouts, n_samples = self._largest_image()
        readout_bytes = n_samples * n_axes * _VALUE.itemsize
        with cfl.open("wb") as file:
            file.truncate(math.prod(sizes) * n_coils * n_readouts * readout_bytes)
            positions = np.ravel_multi_index(indices, sizes).tolist()
            for position, readouts in zip(positions, self._images.values(), strict=True):
                for line, stored in enumerate(readouts):
                    for coil, values in enumerate(read(stored)):
                        file.seek(((position * n_coils + coil) * n_readouts + line) * readout_bytes)
                        file.write(values.astype(_VALUE).tobytes())

        dimensions = [n_axes, n_samples, n_readouts, n_coils] + [1] * (_N_DIMENSIONS - 4)
        for dimension, size in zip(BART_AXES.values(), sizes, strict=True):
            dimensions[dimension] = size
        hdr.write_text(f"# Dimensions\n{' '.join(map(str, dimensions))}\n")

    def _largest_image(self) -> tuple[int, int]:
        """Return the most readouts of an image, and the most samples of a readout."""
        images = self._images.values()
        return max(map(len, images)), max(stored.n_samples for readouts in images for stored in readouts)

    def _has_gaps(self) -> bool:
        n_images = math.prod(len(set(values)) for values in zip(*self._images, strict=True))
        n_samples = sum(stored.n_samples for readouts in self._images.values() for stored in readouts)
        return n_samples < n_images * math.prod(self._largest_image())

    def _read_samples(self, stored: _Stored) -> Array:
        values = self._spill.read(stored.samples_offset, self._n_coils * stored.n_samples * _VALUE.itemsize)
        return np.frombuffer(values, _VALUE).reshape(self._n_coils, stored.n_samples, 1)

    def _read_k(self, stored: _Stored) -> Array:
        values = self._spill.read(stored.k_offset, stored.n_samples * _K_BYTES)
        return np.frombuffer(values, np.float32).reshape(1, stored.n_samples, 3)


@contextmanager
def bart_readouts(name: str) -> Iterator[BartReadouts]:
    """Yield the collector, and write its four files if the block ends well."""
    paths = [Path(file) for file in (*files_of(name), *files_of(trajectory_name(name)))]
    with closing(BartReadouts()) as readouts:
        yield readouts
        with atomic_writes(paths) as drafts:
            readouts.write(*drafts)
