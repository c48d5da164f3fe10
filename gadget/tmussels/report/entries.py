"""Makes one image's entry in the JSON report. The HTML page shows the same entry."""

import math
from typing import Any

import numpy as np

from tmussels.engine.results import FieldMap, Motion
from tmussels.stream.images.reconstruction import Reconstruction

COUNTERS = ("slice", "repetition", "contrast", "phase", "set")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def image_name(counters: dict[str, int]) -> str:
    """Name an image by those of its counters that are not zero."""
    return " ".join(f"{name} {value}" for name, value in counters.items() if value) or "the first"


def rounded(value: float | None, digits: int = 5) -> float | None:
    """Round a number for JSON. NaN and infinity become None, and adding 0.0 turns -0.0 into 0.0."""
    return round(float(value), digits) + 0.0 if value is not None and math.isfinite(value) else None


def delay_entries(frame: Reconstruction) -> dict[str, Any]:
    """The delay's terms in samples and, if the dwell time is known, in microseconds."""
    diagnostics = frame.diagnostics
    terms = ("xx", "yy", "zz", "xy", "xz", "yz") if frame.kind == "volume" else ("xx", "yy", "xy")
    samples = {term: getattr(diagnostics.delay, term) for term in terms}
    microseconds = None
    if diagnostics.dwell:
        microseconds = {term: rounded(value * diagnostics.dwell) for term, value in samples.items()}
    return {"delay": {term: rounded(value) for term, value in samples.items()}, "delay_us": microseconds}


def has_spokes(frame: Reconstruction) -> bool:
    """Tell whether the frame's readouts are spokes in a plane. A stack may also be a stack of spirals."""
    return frame.kind == "radial" or (frame.kind == "stack" and frame.diagnostics.spokes is not None)


def bart_delays(is_radial: bool, delay: dict[str, float | None]) -> str | None:
    """Format a delay in samples for `bart traj -O -q`, which knows only spokes in a plane, and takes yy first.

    Without -O, BART drops the shift across the spoke. The form was checked with BART 0.8.00.
    """
    terms = [rounded(delay.get(term), 4) for term in ("yy", "xx", "xy")]
    return ":".join(f"{term:.4f}" for term in terms) if is_radial and None not in terms else None


def field_entry(field: FieldMap) -> dict[str, Any]:
    """Where a field map came from, and its range in the body."""
    hertz = field.hertz[field.body] if field.body.any() else field.hertz
    low, high = np.quantile(hertz, [0.02, 0.98])  # the body's blurred outline holds some air
    return {"source": field.source, "lowest_hz": rounded(low, 1), "highest_hz": rounded(high, 1)}


def motion_entry(motion: Motion) -> dict[str, Any]:
    """How far the poses range along and about each axis, and the first and last readout of each run left out."""

    def spans(poses: np.ndarray | None) -> list[float | None] | None:
        return None if poses is None else [rounded(span, 2) for span in np.ptp(poses, axis=0)]

    return {
        "translation_px": spans(motion.translations),
        "rotation_deg": spans(motion.rotations),
        "left_out": [[run.start, run.stop - 1] for run in motion.left_out],
    }


def frame_entry(frame: Reconstruction) -> dict[str, Any]:
    diagnostics = frame.diagnostics
    delays = delay_entries(frame)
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
        "motion": motion_entry(diagnostics.motion) if diagnostics.motion else None,
        "drift_hz": rounded(diagnostics.drift, 1),
        "residual": rounded(diagnostics.fit.residual),
        "noise": rounded(diagnostics.fit.noise),
        "prior": diagnostics.fit.prior,
        "temporal": bool(diagnostics.fit.temporal),
        "seconds": rounded(frame.seconds),
        "timings": {stage: rounded(seconds) for stage, seconds in diagnostics.timings.items()},
        "warnings": list(frame.warnings),
    }
