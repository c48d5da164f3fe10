"""The report of one scan: fed frame by frame, and written as JSON or HTML."""

import json
import math
import time
from pathlib import Path
from typing import Any

from tmussels.settings import Settings
from tmussels.stream.output import Frame

FORMAT_VERSION = 1
COUNTERS = ("slice", "repetition", "contrast", "phase", "set")


class Report:
    """It reads nothing of the MRD header, and so holds no patient details.

    `html` makes it keep pictures of some frames. They show before and after if the frames carry `uncorrected`.
    """

    def __init__(self, settings: Settings, html: bool = False) -> None:
        self._settings = settings.as_text()
        self._frames: list[str] = []  # as JSON text, which is a fifth of the size of the dictionaries
        self._warnings: dict[str, None] = {}
        self._started, self._seconds = time.perf_counter(), 0.0
        self.error: str | None = None  # set this if the scan ended early
        self._page = None
        if html:
            from tmussels.report.html import Page  # loads Pillow and SciPy

            self._page = Page()

    def add(self, frame: Frame) -> None:
        entry = _entry(frame)
        self._frames.append(json.dumps(entry))
        self._warnings.update(dict.fromkeys(frame.warnings))
        self._seconds = time.perf_counter() - self._started
        if self._page:
            self._page.add(frame, entry)

    def write_json(self, path: Path) -> None:
        fields = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in self._overview().items()]
        frames = ",\n  ".join(self._frames)
        path.write_text("{\n " + ",\n ".join([*fields, f'"frames": [\n  {frames}\n ]']) + "\n}\n", encoding="ascii")

    def write_html(self, path: Path) -> None:
        if self._page is None:
            raise ValueError("this report was not made with html=True")
        path.write_text(self._page.render(self._overview()), encoding="utf-8")

    def _overview(self) -> dict[str, Any]:
        return {
            "version": FORMAT_VERSION,
            "settings": self._settings,
            "seconds": rounded(self._seconds),
            "warnings": list(self._warnings),
            "error": self.error,
        }


def rounded(value: float | None, digits: int = 5) -> float | None:
    """A number as JSON allows it: None in place of NaN and infinity."""
    return round(float(value), digits) + 0.0 if value is not None and math.isfinite(value) else None


def _entry(frame: Frame) -> dict[str, Any]:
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
