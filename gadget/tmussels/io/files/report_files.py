"""A scan's report files."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from tmussels.exceptions import InputError
from tmussels.io.files.outputs import staged
from tmussels.logs import describe
from tmussels.report.collector import Report
from tmussels.settings import Settings
from tmussels.stream.images.reconstruction import Reconstruction


def is_page(path: Path) -> bool:
    ending = path.suffix.lower()
    if ending not in (".json", ".html", ".htm"):
        raise InputError(f"cannot tell what report to write to {path}; end it in .json or .html")
    return ending != ".json"


class ReportFiles:
    """Any number of reports, none included. Trouble with them waits until `write`, so that it costs no image."""

    def __init__(self, paths: Sequence[Path], settings: Settings) -> None:
        self._paths, self._trouble = paths, ""
        self.compares = any(is_page(path) for path in paths)  # a page needs the uncorrected images too
        self._report = Report(settings, html=self.compares)

    def add(self, frame: Reconstruction) -> None:
        try:
            if self._paths and not self._trouble:
                self._report.add(frame)
        except Exception as error:
            self._trouble = describe(error)

    def write(self, failure: str, warnings: Iterable[str]) -> None:
        """`failure` is why the scan ended early, if it did. `warnings` are all that were logged during it."""
        if self._trouble:
            raise InputError(f"cannot make the report: {self._trouble}")
        for warning in warnings:
            self._report.warn(warning)
        self._report.error = failure or None
        for path in self._paths:
            with staged(path) as draft:
                (self._report.write_html if is_page(path) else self._report.write_json)(draft)
