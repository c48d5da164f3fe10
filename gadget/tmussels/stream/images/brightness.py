"""Chooses one intensity scale and one display window for all the images of a scan."""

import math
from collections.abc import Hashable

import numpy as np

from tmussels.mrd.messages import Array

_FITTED_PEAK = 1500.0  # pixel value; leaves room in 12 bits for brighter frames and slices
_FITTED_NOISE = 25.0  # the highest level to which noise is scaled
_FAR_BRIGHTER = 2.5  # times the window; slices through one body differ by less


def fixed_factor(shape: tuple[int, int]) -> float:
    """Return a scale that does not depend on the data. With unit noise, pixels are roughly ten times the SNR."""
    return 10 * math.sqrt(shape[0] * shape[1])


def fit_factor(pixels: Array) -> float | None:
    """Return the scale that puts images [..., y, x] into 12 bits, or None if the images are blank.

    A slice outside the body stays dark, so that the slices that follow are not clipped.
    """
    magnitude = np.abs(pixels).astype(float)
    peak = _robust_peak(magnitude)
    if not peak > 0:
        return None
    steps = np.abs(magnitude[..., 2:] - magnitude[..., :-2])  # The smaller steps are noise, not edges.
    noise = 3 * float(np.quantile(steps, 0.25)) if steps.size else 0.0
    return 1 / max(peak / _FITTED_PEAK, noise / _FITTED_NOISE)


class DisplayWindow:
    """The display window of a scan's scaled images. The first frame sets the window, with all its slices.

    That frame may lie outside the body, so a later slice that is far brighter widens the window. A later frame of a
    known slice never changes the window.
    """

    def __init__(self) -> None:
        self.shown: tuple[float, float] | None = None  # centre and width
        self._seen: set[Hashable] = set()

    def has_seen(self, place: Hashable) -> bool:
        return place in self._seen

    def see(self, place: Hashable, pixels: Array) -> None:
        """Update the window with a frame [..., y, x], if it is the first with signal of the slice or slab `place`."""
        if place in self._seen or not pixels.any():
            return
        self._seen.add(place)
        width = _robust_peak(np.abs(pixels))
        if self.shown is None or width > _FAR_BRIGHTER * self.shown[1]:
            if width >= 20:  # Consoles expect whole numbers, which this scale allows.
                centre = round(width / 2)
                self.shown = (centre, 2 * centre)
            else:
                self.shown = (width / 2, width)


def window_attributes(shown: tuple[float, float] | None) -> dict[str, list[str]]:
    """Return the attributes for a (centre, width). MRD takes whole numbers, so too small a window gives no values."""
    centre, width = map(round, shown or (0, 0))
    attributes = {}
    for name, value in (("WindowCenter", centre), ("WindowWidth", width)):
        for prefix in ("", "GADGETRON_"):
            attributes[prefix + name] = [str(value)] if width > 1 else []
    return attributes


def _robust_peak(magnitude: Array) -> float:
    """Return the 99.9th percentile, which a few hot pixels do not move, or the maximum if that percentile is zero."""
    rank = int(0.999 * (magnitude.size - 1))
    return float(np.partition(magnitude.ravel(), rank)[rank]) or float(magnitude.max())
