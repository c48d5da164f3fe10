"""The report of one scan, which is collected frame by frame and written as JSON or HTML."""

import json
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tmussels.release import VERSION
from tmussels.report.entries import frame_entry, rounded
from tmussels.report.summary import Summary
from tmussels.settings import Settings
from tmussels.stream.images.reconstruction import Reconstruction

FORMAT_VERSION = 1


class Report:
    """Collects a scan's results. The report reads nothing of the MRD header, and so holds no patient details.

    With `html`, pictures of some frames are kept. The pictures show before and after if frames carry `uncorrected`.
    """

    def __init__(self, settings: Settings, html: bool = False) -> None:
        self._settings = settings.as_text()
        self._frames: list[str] = []  # as JSON text, which is a fifth of the size of the dictionaries
        self._summary = Summary(is_correction_on=settings.method != "none")
        self._started = time.perf_counter()
        self._seconds = 0.0  # until the latest frame
        self.error: str | None = None  # set this if the scan ended early
        self._page = None
        if html:
            from tmussels.report.html import Page  # loads Pillow and SciPy

            self._page = Page()

    def add(self, frame: Reconstruction) -> None:
        entry = frame_entry(frame)
        self._frames.append(json.dumps(entry))
        self._summary.add(frame)
        self._seconds = time.perf_counter() - self._started
        if self._page:
            self._page.add(frame, entry)

    def warn(self, text: str) -> None:
        """A warning about the scan as a whole."""
        self._summary.warn(text)

    def write_json(self, path: Path) -> None:
        """Write one line for each field of the overview, and one line for each frame."""
        fields = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in self._overview().items()]
        frames = ",\n  ".join(self._frames)
        fields.append(f'"frames": [\n  {frames}\n ]')
        path.write_text("{\n " + ",\n ".join(fields) + "\n}\n", encoding="ascii")

    def write_html(self, path: Path) -> None:
        if self._page is None:
            raise ValueError("this report was not made with html=True")
        path.write_text(self._page.render(self._overview(), self._summary.rows()), encoding="utf-8")

    def _overview(self) -> dict[str, Any]:
        return {
            "verdict": asdict(self._summary.verdict(self.error)),
            "version": FORMAT_VERSION,
            "release": VERSION,
            "settings": self._settings,
            "seconds": rounded(self._seconds),
            "warnings": list(self._summary.warnings),
            "error": self.error,
            "summary": self._summary.facts(),
        }
