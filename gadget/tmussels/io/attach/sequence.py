"""Readouts as a Pulseq sequence played them: its paths, labels, slices and receiver phases."""

import logging
from collections import Counter
from collections.abc import Iterator

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.attach.ahead import Ahead
from tmussels.io.attach.geometry import (
    check_gradient_scales,
    field_of_view,
    on_level,
    turn_to_sequence_axes,
    with_sequence_size,
)
from tmussels.io.attach.loops import LINE, Loops, find_loops, is_image_data
from tmussels.io.attach.order import LOOPS, Order, Turn, with_path
from tmussels.io.attach.trains import Pieces
from tmussels.io.configuration import with_parameter
from tmussels.io.raw.array_files import MOST_COUNTS
from tmussels.io.raw.given_paths import FactoredPaths, Played
from tmussels.io.raw.header_text import with_limits
from tmussels.io.raw.outline import Outline
from tmussels.io.raw.pulseq.tables import distinct
from tmussels.mrd.header import Header, Limit
from tmussels.mrd.messages import Array, Flag, Readout
from tmussels.stream.binning.held import END_FLAGS, START_FLAGS

log = logging.getLogger(__name__)

_APPLIED = "tmussels_sequence_applied"  # a user parameter, so that a copy of the data is not turned and shifted twice
_NO_PATH = Flag.NOISE | Flag.NAVIGATOR | Flag.DUMMY
_SHORTEST_SPECTRUM = 16  # samples; PETRA's single points have fewer


class SequencePlacer:
    def __init__(self, header: Header, played: Played, items: Ahead) -> None:
        check_gradient_scales(header)
        if not played.holds_noise:
            played = played.take(played.adcs["flags"] != Flag.NOISE)
        fov = field_of_view(header, played)
        k = played.k.scaled(fov / 1000)
        self._pieces, self._adcs = Pieces(k), _flagged(played.adcs, k)
        adcs = self._adcs[self._pieces.path_of]
        outline = Outline.of(self._pieces, is_image_data(adcs["flags"]))
        labels = {name: values[self._pieces.path_of] for name, values in played.counters.items()}
        self._loops = loops = find_loops(adcs, labels, outline)
        self._n_axes, self._levels = outline.low.shape[1], outline.levels if outline.is_stack else None

        self._parts_images = any(name in loops.counters for name in LOOPS)
        self._ends = _last_of_each_image(loops)
        shared = not (self._parts_images or self._pieces.has_trains or (loops.partners >= 0).any())
        self.order = Order(header, items, k.lengths, self._adcs["once"], shared)
        matrix = outline.take(loops.imaging).matrix(
            f"that is in cycles over {fov[0]:g} mm, so check the sequence's FOV"
        )
        xml = with_sequence_size(header, matrix, fov, played.thickness)
        limits = _limits(loops, outline.levels)
        if shared and header.encoding.limit("kspace_encoding_step_1").count > 1:
            del limits["kspace_encoding_step_1"]  # the data's own counters may part images, and the header knows how
        self.xml = with_parameter(with_limits(xml, limits), _APPLIED, "1")
        self._n_repetitions = limits.get("repetition", Limit()).count

        is_new = _APPLIED not in header.parameters
        self._turns = is_new and header.is_siemens
        if self._turns:
            log.info("the sequence's x, y and z are taken to run against Siemens' read, phase and slice directions")
        # A protocol that knows the slices has put each in its place.
        self._shifts = is_new and header.encoding.limit("slice").count == 1 and loops.offsets.any()
        sign = -1 if header.is_siemens else 1
        self._phases = {
            n: np.exp(sign * 1j * shape).astype(np.complex64) for n, shape in played.phase_shapes.items() if is_new
        }
        if self._phases and not header.is_siemens:
            log.warning(
                "the ADC's phase shape is taken out as for sign=minus; if the data are Siemens', conjugate them"
            )
        self._halves: dict[int, Array] = {}  # by the readout that they wait for
        self._rounds: Counter[tuple] = Counter()  # by the counters that the data began them with
        self._round, self._repeat = -1, 0

    def place(self, turn: Turn) -> Iterator[Readout]:
        adc, readout = self._adcs[turn.path], turn.readout
        readout.head["sample_time_us"] = adc["dwell"]
        if self._turns:
            turn_to_sequence_axes(readout.head)
        if (phases := self._phases.get(int(adc["phase_shape"]))) is not None:
            before = int(readout.head["discard_pre"]) * (len(phases) < readout.data.shape[1])
            readout.data = readout.data.copy()
            readout.data[:, before : before + len(phases)] *= phases
        for piece, head, data, path in self._pieces.cut(readout, turn.path):
            if (partner := self._loops.partners[piece]) >= 0:
                self._halves[partner] = data
                continue
            if (half := self._halves.pop(piece, None)) is not None and half.shape == data.shape:
                data = data + half
            if turn.round > self._round and self._loops.imaging[piece]:
                self._begin_round(turn.round, head)
            self._label(head, piece)
            has_path = not self._loops.flags[piece] & _NO_PATH
            yield with_path(head, data, on_level(path, self._n_axes, self._levels, piece) if has_path else None)

    def _begin_round(self, number: int, head: np.void) -> None:
        """A further round of the sequence is a repetition, unless the data count it as something else."""
        own = tuple(int(head["idx"][name]) for name in LOOPS if name not in (*self._loops.counters, "repetition"))
        self._round, self._repeat = number, self._rounds[own]
        self._rounds[own] += 1

    def _label(self, head: np.void, piece: int) -> None:
        loops, counters, flags = self._loops, head["idx"], int(head["flags"])
        repetition = self._repeat * self._n_repetitions + (
            loops.counters["repetition"][piece] if "repetition" in loops.counters else 0
        )
        repetition = max(int(counters["repetition"]), repetition % MOST_COUNTS)
        for name, values in loops.counters.items():
            counters[name] = values[piece]
        counters["repetition"] = repetition
        if self._parts_images:  # the scanner's flags follow its protocol, which does not know the sequence's images
            flags = flags & ~(START_FLAGS | END_FLAGS) | Flag.LAST_IN_SLICE * (piece in self._ends)
        head["flags"] = flags | int(loops.flags[piece])
        if self._shifts:
            head["position"] += loops.offsets[piece] * head["slice_dir"]


def _flagged(adcs: Array, k: FactoredPaths) -> Array:
    """A copy in which noise and spectra that have no label have their flags too."""
    adcs, lengths, is_still = adcs.copy(), k.lengths, ~k.weights.any((1, 2))
    adcs["flags"][adcs["shot"] < 0] = Flag.NOISE
    imaging = is_image_data(adcs["flags"])
    if not (imaging & ~is_still).any():
        raise InputError("the sequence encodes no image: none of its imaging ADCs lies under a gradient")
    spectra = imaging & is_still & (lengths >= _SHORTEST_SPECTRUM) & ~np.isin(lengths, lengths[~is_still])
    adcs["flags"][spectra] = Flag.DUMMY
    if spectra.any():
        log.warning("%d readouts under no gradient, such as spectra, were left out", spectra.sum())
    return adcs


def _last_of_each_image(loops: Loops) -> set[int]:
    backwards = np.flatnonzero(loops.imaging)[::-1]
    return set(backwards[distinct(loops.groups("average", "kspace_encode_step_2")[backwards])[0]].tolist())


def _limits(loops: Loops, levels: Array) -> dict[str, Limit]:
    """The header's limits, by its own names for the counters."""
    imaging = loops.imaging
    limits = {
        name.replace("encode", "encoding"): Limit(int(values[imaging].min()), int(values[imaging].max()))
        for name, values in loops.counters.items()
        if name != LINE
    }
    if partitions := limits.get("kspace_encoding_step_2"):
        centre = loops.counters["kspace_encode_step_2"][imaging][abs(levels[imaging]).argmin()]
        limits["kspace_encoding_step_2"] = Limit(partitions.minimum, partitions.maximum, int(centre))
    n_lines = int(np.bincount(distinct(loops.groups()[imaging], levels[imaging])[1]).max())
    return limits | {"kspace_encoding_step_1": Limit(0, min(n_lines, MOST_COUNTS) - 1)}
