"""A scan's report files."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from tmussels.errors import InputError
from tmussels.links.opening import Scan
from tmussels.links.outputs import staged
from tmussels.report.collector import Report
from tmussels.stream.messages import Image
from tmussels.stream.scan import Frame, Output, reconstruct_scan


def is_page(path: Path) -> bool:
    ending = path.suffix.lower()
    if ending not in (".json", ".html", ".htm"):
        raise InputError(f"cannot tell what report to write to {path}; end it in .json or .html")
    return ending != ".json"


class ReportedScan:
    """A scan with any number of reports, none included. Feed `report` the frames that `outputs` yields."""

    def __init__(self, scan: Scan, paths: Sequence[Path]) -> None:
        self._scan, self._paths = scan, paths
        self._has_page = any(is_page(path) for path in paths)
        self.report = Report(scan.settings, html=self._has_page) if paths else None

    def outputs(self) -> Iterator[Output]:
        # A page shows before and after, whether or not the user wants the uncorrected series.
        settings = replace(self._scan.settings, uncorrected=True) if self._has_page else self._scan.settings
        return reconstruct_scan(self._scan.header, settings, self._scan.messages)

    def images(self, frame: Frame) -> tuple[Image, ...]:
        """Those of a frame's images that the user asked for."""
        return frame.images if self._scan.settings.uncorrected else (frame.image,)

    def write(self, failure: str) -> None:
        if self.report is None:
            return
        self.report.error = failure or None
        for path in self._paths:
            with staged(path) as draft:
                (self.report.write_html if is_page(path) else self.report.write_json)(draft)
