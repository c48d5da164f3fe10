"""Spokes from their angles, with the samples where they would lie if the scan had no trajectory at all."""

import logging
import math
from itertools import islice

import numpy as np

from tmussels.io.attach.ahead import Ahead
from tmussels.io.attach.order import Order, Turn, is_imaging, with_path
from tmussels.io.raw.given_paths import Angles
from tmussels.mrd.header import Header
from tmussels.mrd.messages import Flag, Readout
from tmussels.stream.binning.held import HeldFrame, HeldReadout
from tmussels.stream.binning.raw_frame import gather
from tmussels.stream.preprocess.damage import EmptyFrame
from tmussels.stream.trajectory.echo_position import EchoFinder
from tmussels.stream.trajectory.units import sample_spacing

log = logging.getLogger(__name__)

_ECHO_READOUTS = 16  # that show where the echo lies
_MOST_AHEAD = 100 * _ECHO_READOUTS  # messages that are waited for to find them


class AnglePlacer:
    def __init__(self, header: Header, angles: Angles, items: Ahead) -> None:
        self._header, self._radians, self._items = header, angles.radians, items
        self.xml, self.order = header.xml, Order(header, items, np.zeros(len(angles), int))
        self._echoes = EchoFinder(header.is_siemens)
        self._moves: dict[bool, int] = {}  # of center_sample, by direction

    def place(self, turn: Turn) -> list[Readout]:
        head, length = turn.readout.head, turn.readout.data.shape[1]
        encoding = self._header.encoding_of(int(head["encoding_space_ref"]))
        if (backwards := bool(int(head["flags"]) & Flag.REVERSE)) not in self._moves:
            self._find_echo(turn.readout)
        centre = int(head["center_sample"]) + self._moves.get(backwards, 0)
        before, after = int(head["discard_pre"]), int(head["discard_post"])
        spacing = sample_spacing(encoding, max(centre - before, length - after - 1 - centre, 1), before + after)
        radii, angle = (np.arange(length) - centre) * (-spacing if backwards else spacing), self._radians[turn.path]
        path = np.outer(radii, (math.cos(angle), math.sin(angle) * encoding.aspect)).astype(np.float32)
        return [with_path(head, turn.readout.data, path)]

    def _find_echo(self, first: Readout) -> None:
        coming = (item for item in islice(self._items.coming(), _MOST_AHEAD) if isinstance(item, Readout))
        spokes = (item for item in coming if is_imaging(int(item.head["flags"])))
        some = [first, *islice(spokes, min(_ECHO_READOUTS, len(self._radians)) - 1)]
        held = [HeldReadout(Readout(spoke.head, spoke.data), n) for n, spoke in enumerate(some)]
        for spoke in held:
            spoke.partition = spoke.average = 0  # so that each stays a spoke of its own
        try:
            raw = gather(HeldFrame(held, 0, 0), conjugate=False)
        except EmptyFrame:  # their frame will say why
            return
        raw.warnings.clear()
        firsts = self._echoes.offsets(raw)[:, 0]
        moves = np.where(raw.backwards, firsts, -firsts) - raw.centres
        self._moves = dict(zip(raw.backwards.tolist(), moves.tolist(), strict=True)) | self._moves
        for warning in raw.warnings:
            log.warning("%s", warning)
