"""Holds the frames of a slice until its run is over, and joins them into one frame in the order of time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from tmussels.engine.data import KData, StackData
from tmussels.engine.results import ReadoutCorrection
from tmussels.mrd.messages import Array
from tmussels.spill import on_disk
from tmussels.stream.binning.held import HeldReadout
from tmussels.stream.binning.memory import zeros
from tmussels.stream.preprocess.damage import left_out
from tmussels.stream.readers.frame import KSpaceFrame
from tmussels.stream.trajectory.writeback import CorrectedReadouts


@dataclass
class Run:
    """The frames of one slice, echo and set, whatever their repetition and phase. Each is a list of its averages."""

    frames: list[list[KSpaceFrame]] = field(default_factory=list)
    n_bytes: int = 0  # of the samples that are in memory

    @property
    def first(self) -> KSpaceFrame:
        return self.frames[0][0]

    def add(self, parts: list[KSpaceFrame], memory_left: int) -> None:
        """Keep a frame. If its samples need over `memory_left` bytes, they wait on disk."""
        n_bytes = sum(part.raw.samples.nbytes for part in parts)
        if n_bytes > memory_left:
            parts = list(map(_spilled, parts))
        else:
            self.n_bytes += n_bytes
        self.frames.append(parts)

    def joinable(self) -> tuple[list[KSpaceFrame], list[str]]:
        """The frames that have the usual channels and samples, and a warning if there are others."""
        frames = [part for parts in self.frames for part in parts]
        usual, _ = Counter(map(_form, frames)).most_common(1)[0]
        n_others = sum(len(frame.raw.spokes) for frame in frames if _form(frame) != usual)
        warnings = [left_out(n_others, "whose frames differ from the run in channels or samples")] if n_others else []
        return [frame for frame in frames if _form(frame) == usual], warnings


def own_spokes(frames: Sequence[KSpaceFrame]) -> list[HeldReadout]:
    """One readout of each spoke, frame after frame. A spoke that sliding windows share is listed once."""
    return [spoke for frame in frames for spoke in frame.raw.spokes[frame.data.repeated :]]


def joined(frames: Sequence[KSpaceFrame], order: Array) -> KSpaceFrame:
    """One frame whose spoke n is spoke `order[n]` of `own_spokes(frames)`."""
    first = frames[0]
    if len(frames) == 1 and np.array_equal(order, np.arange(first.data.n_readouts)):
        return first
    places = np.argsort(order)
    borders = np.cumsum([frame.data.n_readouts - frame.data.repeated for frame in frames])
    rows_of_frames = np.split(places, borders[:-1])
    data = _joined_data([frame.data for frame in frames], rows_of_frames)

    spokes = own_spokes(frames)
    readouts = [readout for frame in frames for readout in frame.raw.held.readouts]
    raw = replace(
        first.raw,
        held=replace(first.raw.held, readouts=readouts),
        samples=data.samples if isinstance(data, StackData) else data.samples[None],
        spokes=[spokes[index] for index in order.tolist()],
        members=[member for pair in zip(frames, rows_of_frames, strict=True) for member in _members(*pair)],
        warnings=list(dict.fromkeys(warning for frame in frames for warning in frame.raw.warnings)),
        factors={number: factor for frame in frames for number, factor in frame.raw.factors.items()},
    )
    # The frames' own samples are not kept alive for the sake of their corrections.
    pieces = [(frame.write_back, frame.data.k, rows) for frame, rows in zip(frames, rows_of_frames, strict=True)]
    return replace(first, raw=raw, data=data, write_back=partial(_write_back, pieces, data.k))


def _members(frame: KSpaceFrame, rows: Array) -> list[tuple[HeldReadout, int]]:
    """Each readout of a frame's own spokes, with its spoke's place in the run."""
    n_repeated = frame.data.repeated
    return [(readout, int(rows[spoke - n_repeated])) for readout, spoke in frame.raw.members if spoke >= n_repeated]


def _joined_data(parts: list[KData], rows_of_parts: list[Array]) -> KData:
    first = parts[0]
    n_readouts = sum(map(len, rows_of_parts))
    samples = zeros((*first.samples.shape[:-2], n_readouts, first.samples.shape[-1]), in_order=False)
    k = np.empty((*first.k.shape[:-3], n_readouts, *first.k.shape[-2:]), np.float32)
    for part, rows in zip(parts, rows_of_parts, strict=True):
        samples[..., rows, :] = part.samples[..., part.repeated :, :]
        k[..., rows, :, :] = part.k[..., part.repeated :, :, :]
    return replace(first, samples=samples, k=k, repeated=0, shots=None)


def _write_back(pieces: list[tuple], run_k: Array, correction: ReadoutCorrection) -> CorrectedReadouts:
    """Share the run's correction among its frames. A piece is a frame's `write_back`, its k and its rows in the run."""
    errors = correction.k - run_k
    for write_back, k, own_rows in pieces:
        # The spokes that the frame before also held get that frame's correction, which comes first.
        rows = np.pad(own_rows, (k.shape[-3] - len(own_rows), 0))
        yield from write_back(ReadoutCorrection(k + errors.take(rows, -3), correction.factors.take(rows, -2)))


def _form(frame: KSpaceFrame) -> tuple:
    """What frames must share to be joined."""
    data = frame.data
    partitions = data.kz.tobytes() if isinstance(data, StackData) else b""
    return data.kind, data.k.ndim, data.k.shape[-2:], partitions, frame.raw.live.tobytes(), frame.raw.blank


def _spilled(frame: KSpaceFrame) -> KSpaceFrame:
    samples = on_disk(frame.data.samples)
    frame.raw.samples = samples if isinstance(frame.data, StackData) else samples[None]
    return replace(frame, data=replace(frame.data, samples=samples))
