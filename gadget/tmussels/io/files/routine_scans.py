"""The evidence that stored scans hold of their scanner's gradients."""

import hashlib
import math
import re
from dataclasses import dataclass, replace
from itertools import islice

from tmussels.engine.estimators.girf.learning import Learning
from tmussels.engine.results import ScanGradients
from tmussels.exceptions import InputError
from tmussels.io.attach import with_own_unit
from tmussels.io.files.inputs import check_match, open_source
from tmussels.io.opening import open_scan
from tmussels.io.site_files import SiteFiles
from tmussels.logs import describe, forwarded
from tmussels.mrd.markup import parse_xml
from tmussels.settings import Values
from tmussels.stream.pipeline import Reconstruction, reconstruct_scan

MOST_IMAGES = 32  # of a scan: the response has taken in its strongest slices and echoes by then
_IDENTITY = ("systemvendor", "systemmodel", "deviceserialnumber", "deviceid", "stationname")
_DATES = ("measurementinformation/seriesdate", "studyinformation/studydate")


@dataclass(frozen=True)
class _Row:
    date: str = ""
    microseconds: tuple[float, ...] = ()
    errors: tuple[float, ...] = ()
    skipped: str = ""


class RoutineScans:
    """Scans are known by their numbers, as a file's name may be a patient's."""

    def __init__(self, learning: Learning, files: SiteFiles, settings: Values) -> None:
        self._learning, self._files, self._settings = learning, files, with_own_unit(settings, files.trajectory)
        self._rows: dict[int, _Row] = {}
        # A digest of each field of `_IDENTITY`, or "" where no header has given it.
        self.scanner = files.girf.learnt.scanner if files.girf and files.girf.learnt else ()

    @property
    def n_used(self) -> int:
        return sum(not row.skipped for row in self._rows.values())

    def add(self, number: int, name: str) -> str:
        """Returns what became of it, in words."""
        try:
            with forwarded(lambda *_: None):
                date, scanner, found = self._read(name)
        except Exception as error:
            self._rows[number] = _Row(skipped="it cannot be used")
            return f"skipped: {describe(error)}"
        self._learning.add(number, found.evidence)
        self.scanner, self._rows[number] = scanner, _Row(date, found.microseconds, found.errors)
        delays = (f"{axis} {us:.2f}" for axis, us in zip("xyz", found.microseconds, strict=True) if math.isfinite(us))
        return f"delays {', '.join(delays)} us"

    def outvote(self, number: int) -> str:
        self._rows[number] = replace(self._rows[number], skipped="it disagrees with the other scans")
        return f"skipped: {self._rows[number].skipped}"

    def rows(self) -> list[tuple[int, str, tuple[float, ...], tuple[float, ...], str]]:
        """By date: the number, the date, the delays of x, y and z and their errors, and why it was skipped."""
        ordered = sorted(self._rows.items(), key=lambda item: item[1].date)
        return [(number, row.date, row.microseconds, row.errors, row.skipped) for number, row in ordered]

    def _read(self, name: str) -> tuple[str, tuple[str, ...], ScanGradients]:
        check_match(name, None, self._files.trajectory)
        with open_source(name, trajectory=self._files.trajectory) as source:
            if (scan := open_scan(source.items, command=self._settings)) is None:
                raise InputError("it holds no MRD header and no readouts")
            date, scanner = self._origin(scan.header.xml)
            outputs = reconstruct_scan(scan.header, scan.settings, scan.messages, girf=self._learning.base)
            frames = (output for output in outputs if isinstance(output, Reconstruction))
            diagnostics = None
            for frame in islice(frames, MOST_IMAGES):
                diagnostics = frame.diagnostics if frame.diagnostics.gradients else diagnostics
        if diagnostics is None or diagnostics.gradients is None:
            raise InputError("it shows no error of the gradients")
        if not diagnostics.dwell:
            raise InputError("its readouts give no dwell time")
        return date, scanner, diagnostics.gradients

    def _origin(self, xml: str) -> tuple[str, tuple[str, ...]]:
        """The header's date, and the scanner as this and the earlier headers name it."""
        root = parse_xml(xml, "the MRD header")
        assert root is not None
        texts = [root.findtext(f"acquisitionsysteminformation/{name}", "").strip().lower() for name in _IDENTITY]
        own = [hashlib.sha256(text.encode()).hexdigest()[:16] * bool(text) for text in texts]
        known = self.scanner or own
        for name, one, other in zip(_IDENTITY, own, known, strict=False):
            if one and other and one != other:
                raise InputError(f"it is from another scanner, by the header's {name}")
        dates = (re.match(r"\d{4}-\d\d-\d\d", root.findtext(path, "").strip()) for path in _DATES)
        return next((date[0] for date in dates if date), ""), tuple(map(max, own, known))
