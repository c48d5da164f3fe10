"""Writes a scan's JSON and HTML reports to the files that were asked for."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from tmussels.exceptions import InputError
from tmussels.io.files.drafts import atomic_write
from tmussels.logs import describe
from tmussels.report.collector import Report
from tmussels.settings import Settings
from tmussels.stream.images.reconstruction import Reconstruction


def is_html_report(path: Path) -> bool:
    """Tell an HTML report's name from a JSON report's. Raises InputError for any other ending."""
    ending = path.suffix.lower()
    if ending not in (".json", ".html", ".htm"):
        raise InputError(f"cannot tell what report to write to {path}; end it in .json or .html")
    return ending != ".json"


class ReportFiles:
    """Collects a scan's frames for zero or more report files.

    An error in making the report is held back until `write`, so that the error costs no image.
    """

    def __init__(self, paths: Sequence[Path], settings: Settings) -> None:
        self.needs_uncorrected = any(is_html_report(path) for path in paths)  # HTML needs the uncorrected images too
        self._paths = paths
        self._report = Report(settings, html=self.needs_uncorrected)
        self._report_error = ""

    def add(self, frame: Reconstruction) -> None:
        if not self._paths or self._report_error:
            return
        try:
            self._report.add(frame)
        except Exception as error:
            self._report_error = describe(error)

    def write(self, failure: str, warnings: Iterable[str]) -> None:
        """Write every file. `failure` is why the scan ended early, or "". `warnings` were logged during the scan."""
        if self._report_error:
            raise InputError(f"cannot make the report: {self._report_error}")
        for warning in warnings:
            self._report.warn(warning)
        self._report.error = failure or None
        for path in self._paths:
            with atomic_write(path) as draft:
                if is_html_report(path):
                    self._report.write_html(draft)
                else:
                    self._report.write_json(draft)
