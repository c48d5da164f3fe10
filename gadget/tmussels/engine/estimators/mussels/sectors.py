"""Spokes grouped by angle."""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array

TURN = 2 * np.pi
USUAL_COUNT = 8
FEWEST_SPOKES = 6  # in a segment, when the count is ours to choose


@dataclass(frozen=True)
class Sectors:
    start: float  # the angle from which the others are counted, radians
    borders: Array  # [segment - 1], rising, radians after `start`
    middles: Array  # [segment], likewise
    closed: bool  # whether the spokes go all the way round

    @classmethod
    def of(cls, angles: Array, count: int | None, errors: Array | None = None) -> "Sectors":
        """Segments of equal size or, given the spokes' errors [spoke, kind], with borders at the errors' steps."""
        count = min(count or int(np.clip(len(angles) // FEWEST_SPOKES, 1, USUAL_COUNT)), len(angles))
        around = np.sort((angles + 1e-4) % TURN)
        gaps = np.diff(around, prepend=around[-1] - TURN)
        closed = bool(gaps.max() < 1)
        start = (0.0 if closed else around[gaps.argmax()] - gaps.max() / 2) - 1e-4
        order = np.argsort((angles - start) % TURN, kind="stable")
        turned = ((angles - start) % TURN)[order]
        if errors is None or len(angles) < 4 * count:
            cuts = -(-np.arange(1, count) * len(angles) // count)
        else:
            cuts = _steps(errors[order], count)
        middles = np.array([part.mean() for part in np.split(turned, cuts)])
        return cls(float(start), (turned[cuts - 1] + turned[cuts]) / 2, middles, closed)

    def __len__(self) -> int:
        return len(self.middles)

    def index(self, angles: Array) -> Array:
        return np.searchsorted(self.borders, (angles - self.start) % TURN)

    def blend(self, angles: Array) -> Array:
        """Weights [spoke, segment] that interpolate linearly between the segments' middles."""
        turned, nodes, rows = (angles - self.start) % TURN, self.middles, np.eye(len(self))
        if self.closed:
            return np.stack([np.interp(turned, nodes, row, period=TURN) for row in rows], 1)
        left = np.clip(np.searchsorted(nodes, turned) - 1, 0, len(self) - 2)
        share = np.clip((turned - nodes[left]) / np.maximum(nodes[left + 1] - nodes[left], 1e-9), -0.6, 1.6)
        return rows[left] * (1 - share[:, None]) + rows[left + 1] * share[:, None]


def _steps(errors: Array, count: int) -> Array:
    """Cuts [count - 1] in errors [spoke, kind] that leave the least variance, by dynamic programming."""
    total = len(errors)
    places = np.unique(np.round(np.linspace(0, total, 257)).astype(int))
    # A gentle slope as one more kind of error makes the segments equal where nothing else decides.
    values = np.column_stack([errors, np.linspace(0, 0.2, total)])
    sums = np.cumsum(np.pad(values, [(1, 0), (0, 0)]), 0)[places]
    lengths = places - places[:, None]
    explained = ((sums - sums[:, None]) ** 2).sum(2) / np.maximum(lengths, 1)
    explained[(lengths < max(2, total / count / 2)) | (lengths > 2 * total / count)] = -np.inf
    best, choices = explained[0], []
    for _ in range(count - 1):
        options = best[:, None] + explained
        choices.append(options.argmax(0))
        best = options.max(0)
    cuts = [len(places) - 1]
    for choice in reversed(choices):
        cuts.append(choice[cuts[-1]])
    return places[cuts[:0:-1]]
