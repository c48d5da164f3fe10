"""One image's part of the JSON report, which the HTML page shows too."""

import math
from typing import Any

import numpy as np

from tmussels.engine.results import FieldMap
from tmussels.stream.images.reconstruction import Reconstruction

COUNTERS = ("slice", "repetition", "contrast", "phase", "set")
# What to call each kind of scan, its readouts and its images.
KINDS = {
    "radial": ("2D radial", "spoke", "image"),
    "stack": ("stack", "readout", "image"),
    "epi": ("EPI", "line", "image"),
    "path": ("2D non-Cartesian", "readout", "image"),
    "volume": ("3D non-Cartesian", "readout", "volume"),
}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rounded(value: float | None, digits: int = 5) -> float | None:
    """A number as JSON allows it: None in place of NaN and infinity."""
    return round(float(value), digits) + 0.0 if value is not None and math.isfinite(value) else None


def delay_entries(frame: Reconstruction) -> dict[str, Any]:
    """The delay's terms in samples and, if the dwell time is known, in microseconds."""
    diagnostics = frame.diagnostics
    terms = ("xx", "yy", "zz", "xy", "xz", "yz") if frame.kind == "volume" else ("xx", "yy", "xy")
    samples = {term: getattr(diagnostics.delay, term) for term in terms}
    return {
        "delay": {term: rounded(value) for term, value in samples.items()},
        "delay_us": {term: rounded(value * diagnostics.dwell) for term, value in samples.items()}
        if diagnostics.dwell
        else None,
    }


def has_spokes(frame: Reconstruction) -> bool:
    """Whether its readouts are spokes in a plane; a stack may be of spirals."""
    return frame.kind == "radial" or (frame.kind == "stack" and frame.diagnostics.spokes is not None)


def bart_delays(of_spokes: bool, delay: dict[str, float | None]) -> str | None:
    """What `bart traj -O -q` takes, which knows spokes in a plane alone. Its first number acts on ky."""
    terms = [rounded(delay.get(term), 4) for term in ("yy", "xx", "xy")]
    return ":".join(f"{term:.4f}" for term in terms) if of_spokes and None not in terms else None


def field_entry(found: FieldMap) -> dict[str, Any]:
    """Where a field map came from, and its range in the body."""
    hertz = found.hertz[found.body] if found.body.any() else found.hertz
    low, high = np.quantile(hertz, [0.02, 0.98])  # the body's blurred outline holds some air
    return {"source": found.source, "lowest_hz": rounded(low, 1), "highest_hz": rounded(high, 1)}


def frame_entry(frame: Reconstruction) -> dict[str, Any]:
    diagnostics, delays = frame.diagnostics, delay_entries(frame)
    phase = diagnostics.spokes.eddy_phase if diagnostics.spokes else None
    return {
        **{name: int(frame.image.head[name]) for name in COUNTERS},
        "kind": frame.kind,
        "readouts": int(frame.readouts),
        "applied": list(diagnostics.applied),
        "learnt": bool(diagnostics.learnt),
        "departs": bool(diagnostics.departs),
        "failed": bool(frame.failed),
        **delays,
        "bart_q": bart_delays(has_spokes(frame), delays["delay"]) if diagnostics.applied else None,
        "undetermined": list(diagnostics.undetermined),
        "eddy_phase": None if phase is None else {"x": rounded(phase[0]), "y": rounded(phase[1])},
        "field_map": field_entry(diagnostics.field_map) if diagnostics.field_map else None,
        "drift_hz": rounded(diagnostics.drift, 1),
        "residual": rounded(diagnostics.fit.residual),
        "noise": rounded(diagnostics.fit.noise),
        "temporal": bool(diagnostics.fit.temporal),
        "seconds": rounded(frame.seconds),
        "timings": {stage: rounded(seconds) for stage, seconds in diagnostics.timings.items()},
        "warnings": list(frame.warnings),
    }
