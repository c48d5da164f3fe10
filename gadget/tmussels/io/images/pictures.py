"""PNG and GIF: 8-bit pictures under one window, with the uncorrected series beside the corrected one."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from tmussels.io.images.series import Plane, by_moment, by_series, by_slice
from tmussels.report.drawing import grey, magnitude, montage, side_by_side, window_top

log = logging.getLogger(__name__)

MOST_TILES = 100  # on one sheet
FRAME_MS = 100


def write_png(path: Path, planes: Sequence[Plane]) -> None:
    """One sheet of the images, by time and then by slice."""
    series, draw = _prepare(planes)
    if (count := len(series[-1])) > MOST_TILES:
        log.warning("the picture shows %d of the %d images; a .gif shows a whole series", MOST_TILES, count)
    draw(series).save(path, "PNG")


def write_gif(path: Path, planes: Sequence[Plane]) -> None:
    """A loop through time with the slices side by side or, if there is only one moment, through the slices."""
    series, draw = _prepare(planes)
    courses = [_courses(one) for one in series]
    if len(courses[-1][0]) == 1:
        courses = [[one] for one in series]
    moments = range(max(len(course) for course in courses[-1]))
    # A slice that has ended keeps its last image.
    frames = (draw([[course[min(n, len(course) - 1)] for course in one] for one in courses]) for n in moments)
    next(frames).save(path, "GIF", save_all=True, append_images=frames, duration=FRAME_MS, loop=0, optimize=False)


def _courses(series: Sequence[Plane]) -> list[list[Plane]]:
    """Each slice through time. Where it has lost a frame it shows its last one, and so keeps in step."""
    courses = [course[:1] for course in by_slice(series)]
    for moment in by_moment(series):
        for course, plane in zip(courses, moment, strict=True):
            course.append(plane or course[-1])
    return [course[1:] for course in courses]


def _prepare(planes: Sequence[Plane]) -> tuple[list[list[Plane]], Callable[[list[list[Plane]]], Image.Image]]:
    """The series to show, the corrected one last, and a function that draws some planes of each."""
    main, *others = by_series(planes)
    before = [series for series in others if series[0].uncorrected][:1]
    if len(others) > len(before):
        log.warning("the picture shows series %d alone; .h5 and DICOM hold every series", main[0].series)
    top = max(window_top(magnitude(plane.pixels()[None])) for plane in main)

    def tile(plane: Plane) -> Image.Image:
        square = np.rint(plane.shape[::-1] * np.minimum(plane.spacing[:2] / plane.spacing[:2].min(), 16)).astype(int)
        return grey(magnitude(plane.pixels()[None]), top).resize((square[0], square[1]), Image.Resampling.BICUBIC)

    def sheet(shown: list[Plane]) -> Image.Image:
        spread = np.linspace(0, len(shown) - 1, min(len(shown), MOST_TILES)).round().astype(int)
        return montage([tile(shown[n]) for n in spread])

    def draw(shown: list[list[Plane]]) -> Image.Image:
        sheets = [sheet(one) for one in shown]
        return side_by_side(list(zip(("Before", "After"), sheets, strict=True))) if before else sheets[0]

    return [*before, main], draw
