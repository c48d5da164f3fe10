"""Cut the spokes into sectors of similar angle. The paper calls these sectors segments."""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array

TURN = 2 * np.pi
DEFAULT_SECTORS = 8  # as in the paper's brain scans
MIN_SPOKES_PER_SECTOR = 6  # unless the user sets the number of sectors
ANGLE_MARGIN = 1e-4  # radians, so that rounding does not wrap a spoke at the starting angle round to a full turn


@dataclass(frozen=True)
class Sectors:
    """A division of the circle of spoke angles. All angles are in radians."""

    start: float  # the angle at which the first sector begins
    borders: Array  # [sector - 1], rising, measured from `start`
    middles: Array  # [sector], the mean angle of each sector's spokes, measured from `start`
    is_full_circle: bool  # whether the spokes go all the way round

    @classmethod
    def of(cls, angles: Array, n_sectors: int | None, errors: Array | None = None) -> "Sectors":
        """Sectors with equally many of the spokes at angles [spoke].

        If the spokes' errors [spoke, kind] are given, the borders are put where those errors jump.
        """
        n_spokes = len(angles)
        if not n_sectors:
            n_sectors = int(np.clip(n_spokes // MIN_SPOKES_PER_SECTOR, 1, DEFAULT_SECTORS))
        n_sectors = min(n_sectors, n_spokes)

        start, is_full_circle = _starting_angle(angles)
        from_start = (angles - start) % TURN
        order = np.argsort(from_start, kind="stable")
        sorted_angles = from_start[order]

        # A cut is the index of a sector's first spoke, in order of angle.
        if errors is None or n_spokes < 4 * n_sectors:
            cuts = np.ceil(np.arange(1, n_sectors) * n_spokes / n_sectors).astype(int)
        else:
            cuts = _cuts_at_jumps(errors[order], n_sectors)
        borders = (sorted_angles[cuts - 1] + sorted_angles[cuts]) / 2
        middles = np.array([sector.mean() for sector in np.split(sorted_angles, cuts)])
        return cls(float(start), borders, middles, is_full_circle)

    def __len__(self) -> int:
        return len(self.middles)

    def index(self, angles: Array) -> Array:
        """The sector [spoke] in which each of the angles [spoke] lies."""
        return np.searchsorted(self.borders, (angles - self.start) % TURN)

    def blend(self, angles: Array) -> Array:
        """Weights [spoke, sector] that interpolate linearly between the sectors' middles."""
        from_start = (angles - self.start) % TURN
        one_hot = np.eye(len(self))
        if self.is_full_circle:
            return np.stack([np.interp(from_start, self.middles, row, period=TURN) for row in one_hot], 1)
        # Beyond the first and the last middle, the weights extrapolate a little.
        left = np.clip(np.searchsorted(self.middles, from_start) - 1, 0, len(self) - 2)
        right = left + 1
        spacing = np.maximum(self.middles[right] - self.middles[left], 1e-9)
        fraction = np.clip((from_start - self.middles[left]) / spacing, -0.6, 1.6)[:, None]
        return one_hot[left] * (1 - fraction) + one_hot[right] * fraction


def _starting_angle(angles: Array) -> tuple[float, bool]:
    """Where the first sector begins, and whether the spokes go all the way round.

    Sectors begin at 0 on a full circle. Otherwise they begin in the middle of the widest gap between spokes.
    """
    sorted_angles = np.sort((angles + ANGLE_MARGIN) % TURN)
    gaps = np.diff(sorted_angles, prepend=sorted_angles[-1] - TURN)
    is_full_circle = bool(gaps.max() < 1)
    start = 0.0 if is_full_circle else sorted_angles[gaps.argmax()] - gaps.max() / 2
    return start - ANGLE_MARGIN, is_full_circle


def _cuts_at_jumps(errors: Array, n_sectors: int) -> Array:
    """The cuts [sector - 1] that leave the least variance of errors [spoke, kind] within the sectors.

    The spokes are in order of angle. Dynamic programming chooses among at most 257 candidate cuts.
    """
    n_spokes = len(errors)
    candidates = np.unique(np.round(np.linspace(0, n_spokes, 257)).astype(int))
    # A gentle slope as one more kind of error makes the sectors equal where nothing else decides.
    values = np.column_stack([errors, np.linspace(0, 0.2, n_spokes)])
    running_sums = np.cumsum(np.pad(values, [(1, 0), (0, 0)]), 0)[candidates]

    # explained[a, b] is the sum of squares that the mean of a sector from candidate a to candidate b accounts for.
    sizes = candidates - candidates[:, None]
    explained = ((running_sums - running_sums[:, None]) ** 2).sum(2) / np.maximum(sizes, 1)
    too_small = sizes < max(2, n_spokes / n_sectors / 2)
    too_large = sizes > 2 * n_spokes / n_sectors
    explained[too_small | too_large] = -np.inf

    # best[b] is the most that the sectors so far can explain, if the last of them ends at candidate b.
    best = explained[0]
    best_starts = []
    for _ in range(n_sectors - 1):
        totals = best[:, None] + explained
        best_starts.append(totals.argmax(0))
        best = totals.max(0)

    cuts: list[int] = []
    cut = len(candidates) - 1
    for starts in reversed(best_starts):
        cut = starts[cut]
        cuts.insert(0, cut)
    return candidates[cuts]
