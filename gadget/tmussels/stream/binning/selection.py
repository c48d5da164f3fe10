"""Which of a frame's readouts make its image. Each that does not is named in a warning, with what was seen of it."""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.binning.buffers import FEWEST_SPOKES
from tmussels.stream.binning.held import FEWEST_SAMPLES, HeldReadout
from tmussels.stream.binning.trimming import trimmed
from tmussels.stream.preprocess.damage import EmptyFrame, left_out
from tmussels.stream.trajectory.path_shape import are_curved
from tmussels.stream.trajectory.third_column import Third, third_of
from tmussels.subsets import scattered

_TELLING = 64  # readouts, spread over the frame, that show what the third column is
_SAME_PATH = 1e-4  # of the reach
_FEWEST_NAVIGATORS = 4  # readouts along one path; fewer do no harm
_NAVIGATOR_EXCESS = 2  # times as many as the other paths have


@dataclass
class Selection:
    readouts: list[HeldReadout]
    third: Third = Third.ABSENT
    marks: Array | None = None  # [readout, mark, axis], if they have a trajectory
    points: list[HeldReadout] = field(default_factory=list)  # that each stay at one place in k-space
    navigators: list[tuple[HeldReadout, int]] = field(default_factory=list)  # each, and the readout that it repeats
    is_lengthened: bool = False  # some readouts repeat a sample at one end

    def only(self, kept: list[bool], reason: str, warnings: list[str]) -> "Selection":
        """Those of `kept` [readout]."""
        if all(kept):
            return self
        warnings.append(left_out(len(kept) - sum(kept), reason))
        renumbered = (np.cumsum(kept) - 1).tolist()
        return replace(
            self,
            readouts=list(compress(self.readouts, kept)),
            marks=None if self.marks is None else self.marks[kept],
            navigators=[(readout, renumbered[twin]) for readout, twin in self.navigators if kept[twin]],
        )


def select(readouts: list[HeldReadout], plain: set[int], warnings: list[str]) -> Selection:
    """See `trimmed` for `plain`."""
    channels = Counter(readout.channels for readout in readouts).most_common(1)[0][0]
    if not channels:
        raise EmptyFrame("its readouts have no channel")
    alike = [readout.channels == channels for readout in readouts]
    readouts = Selection(readouts).only(alike, f"which do not have the frame's {channels} channels", warnings).readouts
    long = [readout for readout in readouts if readout.kept >= FEWEST_SAMPLES]
    if not long:
        raise EmptyFrame(f"its readouts have under {FEWEST_SAMPLES} samples once the discards are gone")
    third = third_of([long[n] for n in scattered(len(long), _TELLING)])
    moving, marks = _on_paths(long, third.axes)
    if marks is None:
        if len(long) < len(readouts):
            warnings.append(left_out(len(readouts) - len(long), f"which have under {FEWEST_SAMPLES} samples"))
        return Selection(long)
    third, points = third if marks.shape[-1] == third.axes else Third.ABSENT, []
    if len(moving) < len(readouts):
        numbers = {readout.number for readout in moving}
        rest = [readout for readout in readouts if readout.number not in numbers]
        points = [readout for readout in rest if _is_point(readout, moving[0].path(third.axes).shape[1])]
        if len(points) < len(rest):
            reason = "whose trajectory is missing or stands still, as that of a spectrum does"
            warnings.append(left_out(len(rest) - len(points), reason))
    if not (moving := trimmed(moving, third.axes, plain)):
        raise EmptyFrame("its readouts hold no line of an EPI train")
    if len(moving) != len(marks) or any(readout.cuts for readout in moving):
        marks = _marks(moving, third.axes)
    return _without_navigators(Selection(moving, third, marks, points), warnings)


def _marks(readouts: list[HeldReadout], axes: int) -> Array:
    return np.array([readout.marks for readout in readouts])[..., :axes]


def _on_paths(readouts: list[HeldReadout], axes: int) -> tuple[list[HeldReadout], Array | None]:
    """Those that travel through k-space, and their marks; None if the frame has no trajectory."""
    columns = [0 if readout.marks is None else readout.marks.shape[1] for readout in readouts]
    if not (usual := max(set(columns) - {0}, key=columns.count, default=0)):
        return readouts, None
    traced = [readout for readout, count in zip(readouts, columns, strict=True) if count == usual]
    marks = _marks(traced, axes)
    moves = (marks != marks[:, :1]).any((1, 2))
    if len(moving := list(compress(traced, moves.tolist()))) == len(readouts):
        return readouts, marks
    if not moving and marks.any():
        raise EmptyFrame("its trajectory stands still in every readout")
    # Converters allocate a trajectory and leave it empty, so too few for a frame that are not are damaged.
    is_traced = len(moving) >= FEWEST_SPOKES or (moving and are_curved(moving[0].path(axes)[None].astype(float)))
    return (moving, marks[moves]) if is_traced else (readouts, None)


def _is_point(readout: HeldReadout, axes: int) -> bool:
    """A longer readout that stays at the centre is a spectrum."""
    if readout.marks is None or readout.marks.shape[1] < axes or not np.isfinite(readout.marks).all():
        return False
    return readout.kept < FEWEST_SAMPLES or bool(readout.marks[:, :axes].any())


def _without_navigators(chosen: Selection, warnings: list[str]) -> Selection:
    """A path that comes again and again in one partition and average would outweigh all the others."""
    readouts, marks = chosen.readouts, chosen.marks
    assert marks is not None
    if marks.shape[-1] < 2 or len(readouts) < _FEWEST_NAVIGATORS:
        return chosen
    with np.errstate(all="ignore"):
        places = np.round(marks.reshape(len(marks), -1) / (_SAME_PATH * np.abs(marks[len(marks) // 2]).max()))
        places[~np.isfinite(places)] = np.nan  # which equals nothing
        loops = [(readout.partition, readout.level, readout.average) for readout in readouts]
        columns = np.column_stack([places, np.array(loops)])
        names = (columns * np.sin(np.arange(columns.shape[1]) + 1)).sum(1)  # no two rows give one such sum
    if len(readouts) - len(set(names.tolist())) < _FEWEST_NAVIGATORS - 1:
        return chosen
    paths: dict[float, list[int]] = {}
    for index, name in enumerate(names.tolist()):
        paths.setdefault(name, []).append(index)
    usual = sorted(map(len, paths.values()))[(len(paths) - 1) // 2]
    repeated = [path for path in paths.values() if len(path) >= max(_FEWEST_NAVIGATORS, _NAVIGATOR_EXCESS * usual + 1)]
    twins = {index: path[0] for path in repeated for index in path[usual:]}
    chosen.navigators = [(readouts[index], twin) for index, twin in twins.items()]
    kept = [index not in twins for index in range(len(readouts))]
    return chosen.only(kept, "which repeat the path of another, as navigators do", warnings)
