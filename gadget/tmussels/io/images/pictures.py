"""Writes PNG and GIF: 8-bit pictures under one window, with the uncorrected series beside the corrected series."""

import logging
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from PIL import Image

from tmussels.io.images.series import TIME_COUNTERS, Plane, by_series, by_slice, by_time, uncorrected_twin
from tmussels.report.drawing import evenly_spaced, grey, magnitude, montage, side_by_side, window_top

log = logging.getLogger(__name__)

MAX_TILES = 100  # images in one montage
MAX_STRETCH = 16  # the most that an image is enlarged along one axis to make its pixels square
FRAME_MS = 100  # how long a GIF shows each frame, unless it shows a heartbeat
LEAST_FRAME_MS = 20  # browsers slow down any shorter frame
LONGEST_PHASE_MS = 1000  # a longer step between trigger times is no part of a heartbeat


def write_png(path: Path, planes: Sequence[Plane]) -> None:
    """Write one montage of the images, ordered by time and then by slice."""
    shown = _series_to_show(planes)
    corrected = shown[-1]
    white = _white_level(corrected)
    if len(corrected) > MAX_TILES:
        log.warning("the picture shows %d of the %d images; a .gif shows a whole series", MAX_TILES, len(corrected))
    _draw(shown, white).save(path, "PNG")


def write_gif(path: Path, planes: Sequence[Plane]) -> None:
    """Write a loop through time with the slices side by side or, if there is one time point, through the slices."""
    shown = _series_to_show(planes)
    white = _white_level(shown[-1])
    loops = [_slices_through_time(series) for series in shown]  # [series][tile][frame]
    if len(loops[-1][0]) == 1:
        loops = [[series] for series in shown]
    n_frames = max(len(loop) for loop in loops[-1])

    def draw_frame(n: int) -> Image.Image:
        panels = []
        for tiles in loops:
            panels.append([loop[min(n, len(loop) - 1)] for loop in tiles])  # a loop that has ended keeps its last image
        return _draw(panels, white)

    duration = _frame_ms(loops[-1][0])
    frames = map(draw_frame, range(n_frames))
    next(frames).save(path, "GIF", save_all=True, append_images=frames, duration=duration, loop=0, optimize=False)


def _frame_ms(loop: Sequence[Plane]) -> int:
    """Cardiac phases play at the pace of their trigger times. A GIF counts in hundredths of a second."""
    phase = TIME_COUNTERS.index("phase")
    steps = [new.trigger_time - old.trigger_time for old, new in pairwise(loop) if new.time[phase] > old.time[phase]]
    step = float(np.median(steps)) if steps else 0
    return max(10 * round(step / 10), LEAST_FRAME_MS) if 0 < step < LONGEST_PHASE_MS else FRAME_MS


def _slices_through_time(series: Sequence[Plane]) -> list[list[Plane]]:
    """Return planes [slice][time]. A slice that has lost a frame repeats its last image, and so keeps in step."""
    latest = [planes[0] for planes in by_slice(series)]
    loops: list[list[Plane]] = [[] for _ in latest]
    for frame in by_time(series):
        for n, plane in enumerate(frame):
            latest[n] = plane or latest[n]
            loops[n].append(latest[n])
    return loops


def _series_to_show(planes: Sequence[Plane]) -> list[list[Plane]]:
    """Return the uncorrected series, if there is one, and then the corrected series."""
    corrected, *others = by_series(planes)
    uncorrected = list(uncorrected_twin(corrected, others))
    shown = [uncorrected, corrected] if uncorrected else [corrected]
    if 1 + len(others) > len(shown):
        log.warning("the picture shows series %d alone; .h5 and DICOM hold every series", corrected[0].series)
    return shown


def _white_level(series: Sequence[Plane]) -> float:
    return max(window_top(magnitude(plane.pixels()[None])) for plane in series)


def _draw(panels: list[list[Plane]], white: float) -> Image.Image:
    """Draw a montage of each panel's planes. Two panels stand side by side, as before and after."""
    montages = []
    for planes in panels:
        kept = evenly_spaced(len(planes), MAX_TILES)
        montages.append(montage([_tile(planes[n], white) for n in kept]))
    if len(montages) == 1:
        return montages[0]
    before, after = montages
    return side_by_side([("Before", before), ("After", after)])


def _tile(plane: Plane, white: float) -> Image.Image:
    """Draw one plane with square pixels."""
    pixel_size = plane.spacing[:2]
    stretch = np.minimum(pixel_size / pixel_size.min(), MAX_STRETCH)
    width, height = np.rint(plane.shape[::-1] * stretch).astype(int)
    picture = grey(magnitude(plane.pixels()[None]), white)
    return picture.resize((width, height), Image.Resampling.BICUBIC)
