"""Selects the readouts that make a frame's image, and brings them to one length.

Readouts that are left out are counted in a warning, which gives the reason.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import FEWEST_SAMPLES, FEWEST_SPOKES, HeldReadout, Part
from tmussels.stream.binning.trimming import trim_readouts
from tmussels.stream.preprocess.damage import EmptyFrame, left_out
from tmussels.stream.trajectory.classify import are_curved, are_parallel
from tmussels.stream.trajectory.third_column import ThirdColumn, third_column_of_readouts
from tmussels.subsets import scattered

_N_FOR_THIRD_COLUMN = 64  # readouts, spread over the frame, that show what the trajectory's third column is
_N_FOR_SHAPE = 9  # readouts that show whether the trajectories are parallel or curved
_SAME_PATH = 1e-4  # of kmax; trajectories are compared after rounding to this step
_MIN_NAVIGATORS = 4  # readouts along one path; fewer do no harm
_NAVIGATOR_EXCESS = 2  # a navigator's path has over this many times the readouts of the usual path
_ACCEPTED_LOSS = 0.1  # of a spoke's samples, or of the frame's, that may be cut so that spokes stay straight
_MIN_FID_LEVEL = 0.05  # the median power of a readout under no gradient, over that of its first sample
_MAX_PADDING = 4  # the padded frame has at most this many times the frame's own samples


@dataclass
class Selection:
    """The readouts that make the image, and the readouts that were set aside."""

    readouts: list[HeldReadout]
    third: ThirdColumn = ThirdColumn.ABSENT  # the meaning of the trajectory's third column
    marks: Array | None = None  # [readout, mark, axis], if the readouts have a trajectory
    points: list[HeldReadout] = field(default_factory=list)  # readouts that each stay at one place in k-space
    # Each navigator, with the index in `readouts` of the readout whose path it repeats.
    navigators: list[tuple[HeldReadout, int]] = field(default_factory=list)
    is_lengthened: bool = False  # Some readouts repeat a sample at one end.

    def keep(self, kept: list[bool], reason: str, warnings: list[str]) -> "Selection":
        """Return the selection where `kept` [readout] is true, and warn of the other readouts."""
        if all(kept):
            return self
        warnings.append(left_out(len(kept) - sum(kept), reason))
        new_index = (np.cumsum(kept) - 1).tolist()
        return replace(
            self,
            readouts=list(compress(self.readouts, kept)),
            marks=None if self.marks is None else self.marks[kept],
            navigators=[(readout, new_index[original]) for readout, original in self.navigators if kept[original]],
        )


def select(readouts: list[HeldReadout], untrimmed_lengths: set[int], warnings: list[str]) -> Selection:
    """Select and trim the imaging readouts, or raise EmptyFrame. See `trim_readouts` for `untrimmed_lengths`."""
    readouts = _with_usual_channels(readouts, warnings)
    long = [readout for readout in readouts if readout.kept >= FEWEST_SAMPLES]
    if not long:
        raise EmptyFrame(f"its readouts have under {FEWEST_SAMPLES} samples once the discards are gone")
    third = third_column_of_readouts([long[n] for n in scattered(len(long), _N_FOR_THIRD_COLUMN)])
    moving, marks = _moving_readouts(long, third.axes)
    if marks is None:
        if len(long) < len(readouts):
            warnings.append(left_out(len(readouts) - len(long), f"which have under {FEWEST_SAMPLES} samples"))
        return Selection(long)
    if marks.shape[-1] != third.axes:
        third = ThirdColumn.ABSENT
    points = _single_points(readouts, moving, third.axes, warnings)
    moving = trim_readouts(moving, third.axes, untrimmed_lengths)
    if not moving:
        raise EmptyFrame("its readouts hold no line of an EPI train")
    if len(moving) != len(marks) or any(readout.cuts for readout in moving):
        marks = _stack_marks(moving, third.axes)
    return _without_navigators(Selection(moving, third, marks, points), warnings)


def _with_usual_channels(readouts: list[HeldReadout], warnings: list[str]) -> list[HeldReadout]:
    n_channels = Counter(readout.channels for readout in readouts).most_common(1)[0][0]
    if not n_channels:
        raise EmptyFrame("its readouts have no channel")
    kept = [readout.channels == n_channels for readout in readouts]
    return Selection(readouts).keep(kept, f"which do not have the frame's {n_channels} channels", warnings).readouts


def _stack_marks(readouts: list[HeldReadout], n_axes: int) -> Array:
    return np.array([readout.marks for readout in readouts])[..., :n_axes]


def _moving_readouts(readouts: list[HeldReadout], n_axes: int) -> tuple[list[HeldReadout], Array | None]:
    """Return the readouts that travel through k-space and their marks, or all and None if there is no trajectory."""
    n_columns = [0 if readout.marks is None else readout.marks.shape[1] for readout in readouts]
    usual_columns = max(set(n_columns) - {0}, key=n_columns.count, default=0)
    if not usual_columns:
        return readouts, None
    with_traj = [readout for readout, count in zip(readouts, n_columns, strict=True) if count == usual_columns]
    marks = _stack_marks(with_traj, n_axes)
    moves = (marks != marks[:, :1]).any((1, 2))
    moving = list(compress(with_traj, moves.tolist()))
    if len(moving) == len(readouts):
        return readouts, marks
    if not moving and marks.any():
        raise EmptyFrame("its trajectory stands still in every readout")
    # Converters allocate a trajectory and leave it empty. If too few for a frame are filled, those few are damaged.
    if len(moving) >= FEWEST_SPOKES or (moving and are_curved(moving[0].path(n_axes)[None].astype(float))):
        return moving, marks[moves]
    return readouts, None


def _single_points(
    readouts: list[HeldReadout], moving: list[HeldReadout], n_axes: int, warnings: list[str]
) -> list[HeldReadout]:
    """Return the single-point readouts, and warn of any other readouts that are not among the `moving` readouts."""
    if len(moving) == len(readouts):
        return []
    moving_numbers = {readout.number for readout in moving}
    others = [readout for readout in readouts if readout.number not in moving_numbers]
    n_columns = moving[0].path(n_axes).shape[1]
    points = [
        other for other in others if _is_single_point(other, n_columns) or _is_centre(other, moving[0], n_columns)
    ]
    if len(points) < len(others):
        reason = "whose trajectory is missing or stands still, as that of a spectrum does"
        warnings.append(left_out(len(others) - len(points), reason))
    return points


def _is_single_point(readout: HeldReadout, n_axes: int) -> bool:
    """Tell a single point from a spectrum, which is a long readout that stays at the centre."""
    if readout.marks is None or readout.marks.shape[1] < n_axes or not np.isfinite(readout.marks).all():
        return False
    return readout.kept < FEWEST_SAMPLES or bool(readout.marks[:, :n_axes].any())


def _is_centre(readout: HeldReadout, spoke: HeldReadout, n_axes: int) -> bool:
    """Return whether a readout samples the centre of k-space for spokes like `spoke`, which start after a dead time.

    Pulseq's PETRA plays it as one more spoke under no gradient. Its signal stays, where that of a spoke with a lost
    trajectory falls.
    """
    if readout.marks is None or readout.marks.shape[1] < n_axes or readout.marks[:, :n_axes].any():
        return False
    first, last = np.linalg.norm(spoke.path(n_axes)[[0, -1]], axis=1)
    starts_late = first > (last - first) / spoke.kept > 0
    if not starts_late or readout.kept != spoke.kept:
        return False
    with np.errstate(all="ignore"):
        power = np.square(np.abs(readout.kept_data()), dtype=float).sum(0)
    return bool(np.median(power) > _MIN_FID_LEVEL * power[0])


def _without_navigators(selection: Selection, warnings: list[str]) -> Selection:
    """Set aside the repeats of a path that recurs in one partition and average, and would outweigh other paths."""
    readouts = selection.readouts
    assert selection.marks is not None
    if selection.marks.shape[-1] < 2 or len(readouts) < _MIN_NAVIGATORS:
        return selection
    hashes = _path_hashes(readouts, selection.marks)
    if len(readouts) - len(set(hashes)) < _MIN_NAVIGATORS - 1:
        return selection
    groups: dict[float, list[int]] = {}
    for index, path_hash in enumerate(hashes):
        groups.setdefault(path_hash, []).append(index)
    usual_count = sorted(map(len, groups.values()))[(len(groups) - 1) // 2]
    navigator_count = max(_MIN_NAVIGATORS, _NAVIGATOR_EXCESS * usual_count + 1)
    original_of = {}
    for group in groups.values():
        if len(group) >= navigator_count:
            original_of.update(dict.fromkeys(group[usual_count:], group[0]))
    selection.navigators = [(readouts[index], original) for index, original in original_of.items()]
    kept = [index not in original_of for index in range(len(readouts))]
    return selection.keep(kept, "which repeat the path of another, as navigators do", warnings)


def _path_hashes(readouts: list[HeldReadout], marks: Array) -> list[float]:
    """Return a number for each readout, which is equal for readouts of one path, partition and average."""
    with np.errstate(all="ignore"):
        step = _SAME_PATH * np.abs(marks[len(marks) // 2]).max()
        rounded = np.round(marks.reshape(len(marks), -1) / step)
        rounded[~np.isfinite(rounded)] = np.nan  # NaN equals nothing.
        loops = [(readout.partition, readout.level, readout.average) for readout in readouts]
        columns = np.column_stack([rounded, np.array(loops)])
        weights = np.sin(np.arange(columns.shape[1]) + 1)  # No two different rows have the same weighted sum.
        return (columns * weights).sum(1).tolist()


def common_length(selection: Selection, warnings: list[str]) -> tuple[Selection, int]:
    """Choose one number of samples for the frame. Return the readouts that have at least so many, and the number.

    Readouts with a trajectory are padded. Spokes and lines are cut instead if that costs little,
    since their own corrections need them straight and alike.
    """
    readouts = selection.readouts
    counts = Counter(readout.kept for readout in readouts)
    if len(counts) == 1:
        return selection, readouts[0].kept
    median = sorted(counts.elements())[len(readouts) // 2]
    length = min(n for n in counts if n >= (1 - _ACCEPTED_LOSS) * median)
    n_samples = sum(counts.elements())
    n_long_enough = sum(count for n, count in counts.items() if n >= length)
    n_lost = n_samples - length * n_long_enough
    if _should_pad(selection, n_lost / n_samples):
        length = max(n for n in counts if n * len(readouts) <= _MAX_PADDING * n_samples)
        n_axes = selection.third.axes
        navigators = [(_pad(readout, length, n_axes), original) for readout, original in selection.navigators]
        padded = [_pad(readout, length, n_axes) for readout in readouts]
        selection = replace(selection, readouts=padded, navigators=navigators, is_lengthened=True)
    else:
        has_traj = selection.marks is not None
        kept = [readout.kept >= length and (has_traj or _is_spoke(readout, median)) for readout in readouts]
        selection = selection.keep(kept, f"which are far from the frame's length of {median} samples", warnings)
    excess = max(readout.kept for readout in selection.readouts) - length
    if excess > 0:
        warnings.append(f"up to {excess} samples were cut off the readouts that are longer than the frame's {length}")
    return selection, length


def _should_pad(selection: Selection, loss: float) -> bool:
    """Choose between padding and cutting. `loss` is the share of the samples that cutting would cost."""
    if selection.marks is None:
        return False
    marks = selection.marks[scattered(len(selection.marks), _N_FOR_SHAPE)]
    marks = np.nan_to_num(marks, posinf=0, neginf=0).astype(float)
    return not are_parallel(marks) and (loss > _ACCEPTED_LOSS or selection.third is ThirdColumn.KZ or are_curved(marks))


def _is_spoke(readout: HeldReadout, usual_length: int) -> bool:
    """Return whether a readout without a trajectory is a spoke.

    A far longer readout is a spoke only as a whole echo among partial echoes. A spectrum has no echo.
    """
    if readout.kept <= (1 + _ACCEPTED_LOSS) * usual_length:
        return True
    peak = np.abs(readout.kept_data()).sum(0).argmax()
    return bool(readout.kept <= 2 * usual_length and peak > _ACCEPTED_LOSS * readout.kept)


def _pad(readout: HeldReadout, length: int, n_axes: int) -> HeldReadout:
    """Repeat the sample at the readout's outer end. Samples that do not travel get next to no density weight."""
    assert readout.marks is not None
    first_radius, last_radius = np.abs(readout.marks[[0, -1], :n_axes]).max(1)
    runs_inwards = first_radius / 2 > last_radius
    start = max(length - readout.kept, 0) if runs_inwards else 0
    end = start + readout.kept
    padded = HeldReadout.made_of([Part(readout, start - readout.first)], max(length, readout.kept))
    assert padded.traj is not None
    for values in (padded.data.T, padded.traj):
        values[:start] = values[start]
        values[end:] = values[end - 1]
    return padded


def window_start(readout: HeldReadout, length: int) -> int:
    """Return the index from which to take `length` samples: around the centre of k-space, if the readout has more."""
    if readout.kept == length:
        return readout.first
    centre = readout.centre
    if readout.traj is not None and readout.traj.any():
        centre = readout.first + int(np.abs(readout.path(2)).sum(1, float).argmin())
    last_start = readout.first + readout.kept - length
    return min(max(centre - length // 2, readout.first), last_start)
