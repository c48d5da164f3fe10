"""Takes out of readouts what their trajectory shows to be no image data, and parts an EPI train into its lines."""

import numpy as np

from tmussels.mrd.messages import Flag
from tmussels.stream.binning.held import FEWEST_SAMPLES, HeldReadout, Part
from tmussels.stream.trajectory.echo_train import train_lines
from tmussels.stream.trajectory.excursions import filler, lobes

FILLER = "whose trajectory is only filler"
LOBES = "that lie on a prephaser, a rewinder or a spoiler"
BLIPS = "that lie between the lines of the EPI train"
_PROBED = 3  # readouts of each length. Whatever a sequence adds to its readouts, it adds to nearly all
_SAME_CUT = 2  # samples, by which rounding moves a corner from readout to readout


def trim_filler(readout: HeldReadout) -> None:
    """At its end. Each readout is asked, since arms of several lengths are filled up to the longest."""
    if readout.marks is None or 0 < abs(readout.marks.item(-1, 0)) < np.inf:
        return
    path = readout.path(3)
    count = filler(path[:, :2] if readout.marks[:, :2].any() else path)
    if 0 < count <= readout.kept - FEWEST_SAMPLES:
        readout.trim(0, count, FILLER)


def trimmed(readouts: list[HeldReadout], axes: int, plain: set[int]) -> list[HeldReadout]:
    """Readouts that travel along so many axes, without their lobes; or the lines of their trains.

    Those of a length in `plain` are spared the search, and lengths that prove plain are added.
    """
    groups: dict[int, list[HeldReadout]] = {}
    for readout in readouts:
        if readout.kept not in plain:
            groups.setdefault(readout.kept, []).append(readout)
    lines: dict[int, list[HeldReadout]] = {}
    for length, group in groups.items():
        probed = group[len(group) // (2 * _PROBED) :: -(-len(group) // _PROBED)]
        if axes == 2 and probed[0].path(2).shape[1] == 2 and train_lines(probed[0].path(2)):
            lines |= {readout.number: _lines(readout, readouts.index(readout)) for readout in group}
        elif any(any(_excess(readout, axes)) for readout in probed):
            _trim(group, axes)
        else:
            plain.add(length)
    return [line for readout in readouts for line in lines.get(readout.number, [readout])] if lines else readouts


def _excess(readout: HeldReadout, axes: int) -> tuple[int, int, int]:
    """Samples of filler at its start, and on lobes at its start and at its end."""
    path = readout.path(axes)
    leading = filler(path[::-1]) if not 0 < abs(path.item(0)) < np.inf else 0
    if LOBES in readout.cuts or not np.isfinite(path[leading:]).all():
        return leading, 0, 0
    return leading, *lobes(path[leading:])


def _trim(readouts: list[HeldReadout], axes: int) -> None:
    usual = (0, 0)
    for readout in readouts:
        leading, before, after = _excess(readout, axes)
        if max(abs(before - usual[0]), abs(after - usual[1])) > _SAME_CUT:
            usual = before, after
        if readout.kept - leading - sum(usual) >= FEWEST_SAMPLES:
            readout.trim(leading, 0, FILLER)
            readout.trim(*usual, LOBES)


def _lines(train: HeldReadout, shot: int) -> list[HeldReadout]:
    spans, lines = train_lines(train.path(2)), []
    for first, length in spans:
        lines.append(line := HeldReadout.made_of([Part(train, -train.first - first)], length))
        line.mark()
        assert line.marks is not None
        line.flags = line.flags & ~Flag.REVERSE | Flag.REVERSE * bool(line.marks[0, 0] > line.marks[-1, 0])
        line.line, line.segment = len(lines), shot
    if lines and (between := train.kept - sum(length for _, length in spans)) > 0:
        lines[0].cuts = lines[0].cuts | {BLIPS: between}
    return lines
