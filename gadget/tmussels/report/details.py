"""Makes one image's pictures and curves, as dictionaries that the HTML page's script (page/page.js) reads."""

import base64
import io
from contextlib import closing
from typing import Any

import numpy as np
from PIL import Image

from tmussels.engine.data import Array
from tmussels.engine.estimators.girf.learning import Learning
from tmussels.engine.results import Diagnostics, ScanGradients
from tmussels.report.drawing import evenly_spaced, grey, resized, signed, window_top
from tmussels.report.girf_page import girf_plots, undetermined_bands
from tmussels.report.summary import FIELD_MAP_SOURCES

MAX_PICTURE_SIDE = 512  # pixels
MAX_MAP_SIDE = 96  # pixels of a phase map; a field map may have twice as many
MAX_POINTS = 1024  # in one curve


def data_url(picture: Image.Image) -> str:
    buffer = io.BytesIO()
    picture.save(buffer, "PNG", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def pictures(after: Array, before: Array | None, panels: int = 1) -> dict[str, Any]:
    """Draw magnitudes [y, x] under one window, and their difference. Each magnitude may be a row of `panels`."""
    top = window_top(after)
    shape = _shrunk_shape(after.shape, panels * MAX_PICTURE_SIDE)
    after = resized(after, shape)
    content = {"window": top, "after": data_url(grey(after, top)), "before": None}
    if before is None:
        return content
    before = resized(before, shape)
    change = (after - before) / (top or 1)
    limit = max(float(np.percentile(abs(change), 99.5)), 0.01)
    content["before"] = data_url(grey(before, top))
    content["difference"] = data_url(signed(change, limit))
    content["differenceLimit"] = limit
    return content


def curves(diagnostics: Diagnostics) -> dict[str, Any]:
    """Return the singular values, the error along one readout, and each spoke's error against its angle in degrees."""
    content: dict[str, Any] = {}
    segments = diagnostics.segments
    if segments:
        values = np.nan_to_num(segments.singular_values[:MAX_POINTS])
        content["singularValues"] = [float(f"{value:.3g}") for value in values]

    readout = diagnostics.course
    if readout:
        kept = evenly_spaced(len(readout.times), MAX_POINTS)
        parts = {"times": readout.times, "along": readout.along, "across": readout.across, "phase": readout.phase}
        content["readout"] = {name: _json_numbers(part[kept], 4) for name, part in parts.items()}

    spokes = diagnostics.spokes
    if spokes:
        kept = evenly_spaced(len(spokes.angles), MAX_POINTS)
        shifts = spokes.shifts @ [1, 1j] * np.exp(-1j * spokes.angles)  # complex, in each spoke's own axes
        columns = {
            "angles": np.degrees(spokes.angles) % 360,
            "phases": spokes.phases,
            "along": shifts.real,
            "across": shifts.imag,
        }
        if segments:
            columns["segments"] = segments.index
        for name, column in columns.items():
            content[name] = _json_numbers(column[kept], 3)
    return content


def phase_maps(diagnostics: Diagnostics, inside: Array) -> dict[str, Any]:
    """Draw each segment's phase less the segments' mean phase, within the object's mask `inside` [y, x]."""
    if not diagnostics.segments:
        return {}
    shape = _shrunk_shape(inside.shape, MAX_MAP_SIDE)
    maps = np.nan_to_num(diagnostics.segments.phase_maps)  # [segment, [z,] y, x], radians
    if maps.ndim == 4:
        maps = maps[:, maps.shape[1] // 2]
    # Phases wrap, so their cosine and sine are interpolated.
    phasors = np.array([resized(np.cos(phase), shape) + 1j * resized(np.sin(phase), shape) for phase in maps])
    phases = np.angle(phasors * phasors.sum(0).conj())
    mask = resized(inside, shape) > 0.5
    largest = float(np.percentile(abs(phases[:, mask]), 99)) if mask.any() else 0
    limit = max(largest, 0.05)
    return {"phaseMaps": [data_url(signed(phase, limit, mask)) for phase in phases], "phaseLimit": limit}


def field_map(diagnostics: Diagnostics, inside: Array) -> dict[str, Any]:
    """Draw the field map, or a volume's middle slice of it, within the object's mask `inside` [y, x]."""
    field = diagnostics.field_map
    if not field:
        return {}
    shape = _shrunk_shape(inside.shape, 2 * MAX_MAP_SIDE)
    plane = field.plane(0) if field.hertz.ndim == 3 else field
    hertz = resized(plane.hertz, shape)
    mask = resized(inside, shape) > 0.5
    limit = max(float(abs(hertz[mask]).max(initial=0)), 1)
    return {
        "fieldMap": data_url(signed(hertz, limit, mask)),
        "fieldLimit": limit,
        "fieldSource": FIELD_MAP_SOURCES[field.source],
    }


def poses(diagnostics: Diagnostics) -> dict[str, Any]:
    """Return the body's translations and rotations, one curve for each axis, against the readout's number."""
    motion = diagnostics.motion
    if not motion or motion.translations is None or motion.rotations is None:
        return {}
    readouts = evenly_spaced(len(motion.translations), MAX_POINTS)
    content = {
        "readouts": readouts.tolist(),
        "translations": _json_numbers(motion.translations[readouts].T, 2),
        "rotations": _json_numbers(motion.rotations[readouts].T, 2),
    }
    return {"poses": content}


def girf(gradients: ScanGradients) -> dict[str, Any]:
    """Plot the GIRF that `tmussels learn` would fit to this scan alone."""
    with closing(Learning(None)) as learning:
        learning.add(0, gradients.evidence)
        posterior, _ = learning.conclude()
        fitted = learning.girf(posterior)
    plots = base64.b64encode(girf_plots(fitted).encode()).decode()
    return {"plots": f"data:image/svg+xml;base64,{plots}", "notShown": undetermined_bands(fitted)}


def _json_numbers(values: Array, digits: int) -> list[float]:
    return np.nan_to_num(values.astype(float), posinf=0, neginf=0).round(digits).tolist()


def _shrunk_shape(shape: tuple[int, ...], max_side: int) -> tuple[int, int]:
    """Scale a shape (y, x) down, if necessary, so that neither side exceeds `max_side`."""
    factor = min(1, max_side / max(shape))
    return max(round(shape[0] * factor), 1), max(round(shape[1] * factor), 1)
