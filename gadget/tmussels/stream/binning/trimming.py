"""Trims off samples that the trajectory shows to be no image data, and splits an EPI train into its lines."""

import numpy as np

from tmussels.mrd.messages import Flag
from tmussels.stream.binning.held import FEWEST_SAMPLES, HeldReadout, Part
from tmussels.stream.trajectory.echo_train import train_lines
from tmussels.stream.trajectory.gradient_lobes import count_lobe_samples, count_padding

# The reasons for trimming, as warnings give them.
FILLER = "whose trajectory is only filler"
LOBES = "that lie on a prephaser, a rewinder or a spoiler"
BLIPS = "that lie between the lines of the EPI train"
_N_PROBED = 3  # readouts of each length; whatever a sequence adds to its readouts, it adds to nearly all
_SAME_CUT = 2  # samples, by which rounding moves a corner from readout to readout


def trim_filler(readout: HeldReadout) -> None:
    """Trim the filler off a readout's end. Every readout is checked, since short arms are filled up to the longest."""
    if readout.marks is None or 0 < abs(readout.marks.item(-1, 0)) < np.inf:
        return
    path = readout.path(3)
    count = count_padding(path[:, :2] if readout.marks[:, :2].any() else path)
    if 0 < count <= readout.kept - FEWEST_SAMPLES:
        readout.trim(0, count, FILLER)


def trim_readouts(readouts: list[HeldReadout], n_axes: int, untrimmed_lengths: set[int]) -> list[HeldReadout]:
    """Trim prephasers, rewinders and spoilers off the readouts in place, and replace each EPI train by its lines.

    Readouts of a length in `untrimmed_lengths` are not searched. Lengths with nothing to trim are added to that set.
    """
    by_length: dict[int, list[HeldReadout]] = {}
    for readout in readouts:
        if readout.kept not in untrimmed_lengths:
            by_length.setdefault(readout.kept, []).append(readout)
    lines_of: dict[int, list[HeldReadout]] = {}  # by the train's readout number
    for length, group in by_length.items():
        stride = -(-len(group) // _N_PROBED)
        probed = group[len(group) // (2 * _N_PROBED) :: stride]
        if n_axes == 2 and probed[0].path(2).shape[1] == 2 and train_lines(probed[0].path(2)):
            for train in group:
                lines_of[train.number] = _split_train(train, shot=readouts.index(train))
        elif any(any(_count_excess(readout, n_axes)) for readout in probed):
            _trim_group(group, n_axes)
        else:
            untrimmed_lengths.add(length)
    if not lines_of:
        return readouts
    return [line for readout in readouts for line in lines_of.get(readout.number, [readout])]


def _count_excess(readout: HeldReadout, axes: int) -> tuple[int, int, int]:
    """Count the samples of filler at the start, on gradient lobes at the start, and on gradient lobes at the end."""
    path = readout.path(axes)
    leading = count_padding(path[::-1]) if not 0 < abs(path.item(0)) < np.inf else 0
    if LOBES in readout.cuts or not np.isfinite(path[leading:]).all():
        return leading, 0, 0
    return leading, *count_lobe_samples(path[leading:])


def _trim_group(readouts: list[HeldReadout], axes: int) -> None:
    """Trim readouts of one length. Cuts that differ only by rounding are made equal, so that the lengths stay equal."""
    common_cut = (0, 0)
    for readout in readouts:
        leading, before, after = _count_excess(readout, axes)
        if max(abs(before - common_cut[0]), abs(after - common_cut[1])) > _SAME_CUT:
            common_cut = before, after
        if readout.kept - leading - sum(common_cut) >= FEWEST_SAMPLES:
            readout.trim(leading, 0, FILLER)
            readout.trim(*common_cut, LOBES)


def _split_train(train: HeldReadout, shot: int) -> list[HeldReadout]:
    """Return one readout for each line of an EPI train, with its line counter, its shot and its direction set."""
    spans = train_lines(train.path(2))
    lines: list[HeldReadout] = []
    for first, length in spans:
        line = HeldReadout.made_of([Part(train, -train.first - first)], length)
        line.mark()
        assert line.marks is not None
        line.flags &= ~Flag.REVERSE
        if line.marks[0, 0] > line.marks[-1, 0]:
            line.flags |= Flag.REVERSE
        line.line = len(lines) + 1
        line.segment = shot
        lines.append(line)
    n_between = train.kept - sum(length for _, length in spans)
    if lines and n_between > 0:
        lines[0].cuts = lines[0].cuts | {BLIPS: n_between}
    return lines
