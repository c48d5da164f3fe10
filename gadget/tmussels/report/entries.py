"""One image's part of the JSON report, which the HTML page shows too."""

import math
from typing import Any

from tmussels.frames.images.reconstruction import Reconstruction

COUNTERS = ("slice", "repetition", "contrast", "phase", "set")


def rounded(value: float | None, digits: int = 5) -> float | None:
    """A number as JSON allows it: None in place of NaN and infinity."""
    return round(float(value), digits) + 0.0 if value is not None and math.isfinite(value) else None


def frame_entry(frame: Reconstruction) -> dict[str, Any]:
    findings, delay, phase = frame.findings, frame.findings.delay, frame.findings.eddy_phase
    return {
        **{name: int(frame.image.head[name]) for name in COUNTERS},
        "kind": frame.kind,
        "readouts": int(frame.readouts),
        "applied": list(findings.applied),
        "learnt": bool(findings.learnt),
        "failed": bool(frame.failed),
        "delay": {"xx": rounded(delay.xx), "yy": rounded(delay.yy), "xy": rounded(delay.xy)},
        "eddy_phase": None if phase is None else {"x": rounded(phase[0]), "y": rounded(phase[1])},
        "residual": rounded(findings.residual),
        "seconds": rounded(frame.seconds),
        "timings": {stage: rounded(seconds) for stage, seconds in findings.timings.items()},
        "warnings": list(frame.warnings),
    }
