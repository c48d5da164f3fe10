"""Readouts of several lengths, brought to the one that an array needs."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from tmussels.stream.binning.held import HeldReadout, Part
from tmussels.stream.binning.selection import Selection
from tmussels.stream.trajectory.path_shape import are_curved, are_parallel
from tmussels.stream.trajectory.third_column import Third
from tmussels.subsets import scattered

_SLIGHT = 0.1  # of a spoke's samples, or of the frame's, that may be lost so that spokes stay spokes
_MOST_PADDING = 4  # times the frame's own samples
_PROBED = 9  # readouts


def common_length(chosen: Selection, warnings: list[str]) -> tuple[Selection, int]:
    """The readouts that have, or now have, at least so many samples; and that length.

    Readouts with a trajectory are lengthened. Spokes and lines are cut instead if that costs little,
    since their own corrections need them straight and alike.
    """
    readouts, counts = chosen.readouts, Counter(readout.kept for readout in chosen.readouts)
    if len(counts) == 1:
        return chosen, readouts[0].kept
    usual = sorted(counts.elements())[len(readouts) // 2]
    length, total = min(n for n in counts if n >= (1 - _SLIGHT) * usual), sum(counts.elements())
    lost = total - length * sum(count for n, count in counts.items() if n >= length)
    if _may_be_lengthened(chosen, lost / total):
        length = max(n for n in counts if n * len(readouts) <= _MOST_PADDING * total)
        longer = partial(_lengthened, length=length, axes=chosen.third.axes)
        navigators = [(longer(readout), twin) for readout, twin in chosen.navigators]
        chosen = replace(chosen, readouts=list(map(longer, readouts)), navigators=navigators, is_lengthened=True)
    else:
        kept = [one.kept >= length and (chosen.marks is not None or _is_spoke(one, usual)) for one in readouts]
        chosen = chosen.only(kept, f"which are far from the frame's length of {usual} samples", warnings)
    if (excess := max(readout.kept for readout in chosen.readouts) - length) > 0:
        warnings.append(f"up to {excess} samples were cut off the readouts that are longer than the frame's {length}")
    return chosen, length


def _may_be_lengthened(chosen: Selection, loss: float) -> bool:
    """`loss` is the share of the samples that cutting would cost."""
    if chosen.marks is None:
        return False
    some = np.nan_to_num(chosen.marks[scattered(len(chosen.marks), _PROBED)], posinf=0, neginf=0).astype(float)
    return not are_parallel(some) and (loss > _SLIGHT or chosen.third is Third.KZ or are_curved(some))


def _is_spoke(readout: HeldReadout, usual: int) -> bool:
    """With no trajectory, a far longer readout is one only as a whole echo among partial ones; a spectrum has none."""
    if readout.kept <= (1 + _SLIGHT) * usual:
        return True
    peak = np.abs(readout.data[:, readout.first : readout.first + readout.kept]).sum(0).argmax()
    return bool(readout.kept <= 2 * usual and peak > _SLIGHT * readout.kept)


def _lengthened(readout: HeldReadout, length: int, axes: int) -> HeldReadout:
    """It stays at its outer end for longer, where samples that do not travel get next to no weight."""
    assert readout.marks is not None
    first, last = np.abs(readout.marks[[0, -1], :axes]).max(1)
    before = max(length - readout.kept, 0) * bool(first / 2 > last)
    longer = HeldReadout.made_of([Part(readout, before - readout.first)], max(length, readout.kept))
    assert longer.traj is not None
    for values in (longer.data.T, longer.traj):
        values[:before], values[before + readout.kept :] = values[before], values[before + readout.kept - 1]
    return longer


def window_start(readout: HeldReadout, length: int) -> int:
    """Where to take `length` samples: around the centre of k-space, if the readout has more."""
    if readout.kept == length:
        return readout.first
    centre = readout.centre
    if readout.traj is not None and readout.traj.any():
        centre = readout.first + int(np.abs(readout.path(2)).sum(1, float).argmin())
    return min(max(centre - length // 2, readout.first), readout.first + readout.kept - length)
