"""The images of a series, one after another: what each undersampled frame hands on to the next."""

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.imaging.temporal import Past
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.grid import box
from tmussels.engine.results import DataFit


class Succession:
    def __init__(self) -> None:
        self._last: tuple[SenseModel, Past] | None = None

    def forget(self) -> None:
        self._last = None

    def solve(
        self, imager: SenseModel, encoding: Encoding, channels: Array, factors: Array, effort: int
    ) -> tuple[Array, DataFit]:
        """As `SenseModel.solve`."""
        past = None
        if self._last and self._last[0].coils.matrix.shape[1] == len(channels):
            past = _inherited(*self._last, imager)
        samples = imager.corrected(encoding, channels, factors)
        solved, fit = imager.solve_after(past, encoding, samples, effort)
        self._last = imager, solved
        return imager.viewed(solved), fit


def _inherited(old: SenseModel, past: Past, new: SenseModel) -> Past:
    """One imager's solution, as another's coils and maps see it."""
    if old is new:
        return past
    shared = tuple(map(min, old.grid.shape, new.grid.shape))

    def within(images: Array) -> Array:
        sides = images.shape[-len(shared) :]
        return box(images, [have // 2 - want // 2 for have, want in zip(sides, shared, strict=True)], shared)

    seen = np.tensordot(new.coils.matrix @ np.linalg.pinv(old.coils.matrix), within(old.full_maps), 1)
    image = np.zeros(new.grid.shape, np.complex64)
    within(image)[...] = within(past.image) * (within(new.full_maps).conj() * seen).sum(0)
    return Past(image, past.changes if image.shape == past.image.shape else 0.0)
