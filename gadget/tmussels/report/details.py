"""One image's pictures and curves, as the HTML page's script reads them."""

import base64
import io
from contextlib import closing
from typing import Any

import numpy as np
from PIL import Image

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.learning import Learning
from tmussels.engine.results import Diagnostics, ScanGradients
from tmussels.report.drawing import grey, resized, signed, window_top
from tmussels.report.girf_page import girf_plots, not_shown
from tmussels.report.summary import SOURCES

LARGEST_PICTURE = 512  # pixels along a side
LARGEST_MAP = 96
MOST_POINTS = 1024  # in one curve


def data_url(picture: Image.Image) -> str:
    buffer = io.BytesIO()
    picture.save(buffer, "PNG", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def pictures(after: Array, before: Array | None, panels: int = 1) -> dict[str, Any]:
    """Magnitudes [y, x] under one window, and their difference. Each may be a row of `panels`."""
    top, shape = window_top(after), _fitted(after.shape, panels * LARGEST_PICTURE)
    after = resized(after, shape)
    content = {"window": top, "after": data_url(grey(after, top)), "before": None}
    if before is None:
        return content
    before = resized(before, shape)
    change = (after - before) / (top or 1)
    limit = max(float(np.percentile(abs(change), 99.5)), 0.01)
    return {
        **content,
        "before": data_url(grey(before, top)),
        "difference": data_url(signed(change, limit)),
        "differenceLimit": limit,
    }


def curves(diagnostics: Diagnostics) -> dict[str, Any]:
    """What was found for each readout, against its angle in degrees, the error along one, and the singular values."""
    content: dict[str, Any] = {}
    if diagnostics.segments:
        values = np.nan_to_num(diagnostics.segments.singular_values[:MOST_POINTS])
        content["singularValues"] = [float(f"{value:.3g}") for value in values]
    if course := diagnostics.course:
        kept = _spread(len(course.times))
        parts = {"times": course.times, "along": course.along, "across": course.across, "phase": course.phase}
        content["readout"] = {name: _numbers(part[kept], 4) for name, part in parts.items()}
    if not (spokes := diagnostics.spokes):
        return content
    turned, kept = spokes.shifts @ [1, 1j] * np.exp(-1j * spokes.angles), _spread(len(spokes.angles))
    columns = {"angles": np.degrees(spokes.angles) % 360, "phases": spokes.phases}
    columns |= {"along": turned.real, "across": turned.imag}
    columns |= {"segments": diagnostics.segments.index} if diagnostics.segments else {}
    for name, column in columns.items():
        content[name] = _numbers(column[kept], 3)
    return content


def phase_maps(diagnostics: Diagnostics, inside: Array) -> dict[str, Any]:
    """Each segment's phase less their mean, where the mask `inside` [y, x] has the object."""
    if not diagnostics.segments:
        return {}
    shape = _fitted(inside.shape, LARGEST_MAP)
    # Phases wrap, so it is their cosine and sine that are interpolated.
    maps = np.nan_to_num(diagnostics.segments.phase_maps)
    maps = maps[:, maps.shape[1] // 2] if maps.ndim == 4 else maps  # of a volume, the middle slice
    phasors = np.array([resized(np.cos(one), shape) + 1j * resized(np.sin(one), shape) for one in maps])
    phases, shown = np.angle(phasors * phasors.sum(0).conj()), resized(inside, shape) > 0.5
    limit = max(float(np.percentile(abs(phases[:, shown]), 99)) if shown.any() else 0, 0.05)
    return {"phaseMaps": [data_url(signed(phase, limit, shown)) for phase in phases], "phaseLimit": limit}


def field_map(diagnostics: Diagnostics, inside: Array) -> dict[str, Any]:
    """The field map, of a volume its middle slice, where the mask `inside` [y, x] has the object."""
    if not (found := diagnostics.field_map):
        return {}
    shape = _fitted(inside.shape, 2 * LARGEST_MAP)
    hertz, shown = (
        resized((found.plane(0) if found.hertz.ndim == 3 else found).hertz, shape),
        resized(inside, shape) > 0.5,
    )
    limit = max(float(abs(hertz[shown]).max(initial=0)), 1)
    return {
        "fieldMap": data_url(signed(hertz, limit, shown)),
        "fieldLimit": limit,
        "fieldSource": SOURCES[found.source],
    }


def girf(gradients: ScanGradients) -> dict[str, Any]:
    """The response that `tmussels learn` would take from this scan alone."""
    with closing(Learning(None)) as learning:
        learning.add(0, gradients.evidence)
        found = learning.girf(learning.conclude()[0])
    plots = base64.b64encode(girf_plots(found).encode()).decode()
    return {"plots": f"data:image/svg+xml;base64,{plots}", "notShown": not_shown(found)}


def _spread(count: int) -> Array:
    return np.linspace(0, count - 1, min(count, MOST_POINTS)).round().astype(int)


def _numbers(values: Array, digits: int) -> list[float]:
    return np.nan_to_num(values.astype(float), posinf=0, neginf=0).round(digits).tolist()


def _fitted(shape: tuple[int, ...], side: int) -> tuple[int, int]:
    factor = min(1, side / max(shape))
    return max(round(shape[0] * factor), 1), max(round(shape[1] * factor), 1)
