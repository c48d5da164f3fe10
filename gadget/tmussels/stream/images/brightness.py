"""One intensity scale through a scan."""

import math
from collections.abc import Hashable

import numpy as np

from tmussels.mrd.messages import Array

_FITTED_PEAK = 1500.0  # leaves room in 12 bits for brighter frames and slices
_FITTED_NOISE = 25.0
_FAR_BRIGHTER = 2.5  # times the window; slices through one body differ by less


def fixed_factor(shape: tuple[int, int]) -> float:
    """A factor that no data enter. Data with unit noise come out at roughly ten times their signal-to-noise ratio."""
    return 10 * math.sqrt(shape[0] * shape[1])


def fit_factor(pixels: Array) -> float | None:
    """The factor that puts images [..., y, x] into 12 bits; None if they are blank.

    A slice outside the body stays dark, so that the slices that follow it are not clipped.
    """
    magnitude = np.abs(pixels).astype(float)
    peak = _peak(magnitude)
    if not peak > 0:
        return None
    steps = np.abs(magnitude[..., 2:] - magnitude[..., :-2])  # the smaller ones are noise, not edges
    noise = 3 * float(np.quantile(steps, 0.25)) if steps.size else 0.0
    return 1 / max(peak / _FITTED_PEAK, noise / _FITTED_NOISE)


class Window:
    """For showing a scan's scaled images. The first frame sets it, with all its slices.

    That frame may lie outside the body, so a later slice that is far brighter widens it. Time never does.
    """

    def __init__(self) -> None:
        self.shown: tuple[float, float] | None = None  # centre and width
        self._seen: set[Hashable] = set()

    def has_seen(self, place: Hashable) -> bool:
        return place in self._seen

    def see(self, place: Hashable, pixels: Array) -> None:
        """A frame [..., y, x] of the slice or slab at `place`."""
        if place not in self._seen and pixels.any():
            self._seen.add(place)
            width = _peak(np.abs(pixels))
            if self.shown is None or width > _FAR_BRIGHTER * self.shown[1]:
                # Whole numbers where the scale allows, as consoles expect.
                self.shown = (round(width / 2), 2 * round(width / 2)) if width >= 20 else (width / 2, width)


def window_attributes(shown: tuple[float, float] | None) -> dict[str, list[str]]:
    """MRD's window is of whole numbers, so images of too small a scale have none."""
    centre, width = map(round, shown or (0, 0))
    values = {"WindowCenter": centre, "WindowWidth": width}
    return {f"{maker}{name}": [str(values[name])] * (width > 1) for name in values for maker in ("", "GADGETRON_")}


def _peak(magnitude: Array) -> float:
    """The 99.9th percentile, which a few hot pixels do not move."""
    rank = int(0.999 * (magnitude.size - 1))
    return float(np.partition(magnitude.ravel(), rank)[rank]) or float(magnitude.max())
