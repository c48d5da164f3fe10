"""Reconstructs stored scans for `tmussels learn`, and collects what each scan shows of the scanner's GIRF."""

import math
import re
from dataclasses import replace
from itertools import islice, zip_longest
from xml.etree.ElementTree import Element

import numpy as np

from tmussels.engine.estimators.girf.learning import Learning
from tmussels.engine.results import ScanGradients
from tmussels.exceptions import InputError
from tmussels.io.attach import with_trajectory_unit
from tmussels.io.files.inputs import check_trajectory_matches, open_source
from tmussels.io.opening import OpenedScan, open_scan
from tmussels.io.site_files import SiteFiles
from tmussels.logs import describe, forwarded
from tmussels.mrd.markup import parse_xml
from tmussels.mrd.scanner import differing_field, scanner_digests
from tmussels.report.girf_page import ScanDelays
from tmussels.settings import Values
from tmussels.stream.pipeline import Reconstruction, reconstruct_scan

MAX_IMAGES = 32  # read of each scan: by then the GIRF's fit has taken in the strongest slices and echoes
# The header's fields that may give the scan's date.
_DATES = ("measurementinformation/seriesdate", "studyinformation/studydate")


class RoutineScans:
    """Adds scans of one scanner to a GIRF's fit. Scans are known by number, as a file's name may be a patient's."""

    def __init__(self, learning: Learning, files: SiteFiles, settings: Values) -> None:
        self._learning = learning
        self._trajectory = files.trajectory
        self._settings = with_trajectory_unit(settings, files.trajectory)
        self._scans: dict[int, ScanDelays] = {}
        # As from `scanner_digests`, with "" where no header has given a field.
        self.scanner = files.girf.learnt.scanner if files.girf and files.girf.learnt else ()

    @property
    def n_used(self) -> int:
        return sum(not scan.skipped for scan in self._scans.values())

    def add(self, number: int, name: str) -> str:
        """Add the raw file `name`, and return in words either its delays or why it was skipped."""
        try:
            with forwarded(lambda *_: None):  # the scan's own notes and warnings are dropped
                check_trajectory_matches(name, None, self._trajectory)
                with open_source(name, trajectory=self._trajectory) as source:
                    scan = open_scan(source.items, command=self._settings)
                    if scan is None:
                        raise InputError("it holds no MRD header and no readouts")
                    header = parse_xml(scan.header.xml, "the MRD header")
                    assert header is not None
                    scanner = self._identify_scanner(scan.header.xml)
                    gradients = self._fit_gradients(scan)
        except Exception as error:
            self._scans[number] = ScanDelays(number, skipped="it cannot be used")
            return f"skipped: {describe(error)}"
        self._learning.add(number, gradients.evidence)
        self.scanner = scanner
        self._scans[number] = ScanDelays(number, _scan_date(header), gradients.microseconds, gradients.errors)
        by_axis = zip("xyz", gradients.microseconds, strict=True)
        delays = [f"{axis} {delay:.2f}" for axis, delay in by_axis if math.isfinite(delay)]
        return f"delays {', '.join(delays)} us"

    def reject_outlier(self, number: int) -> str:
        """Mark a scan that the fit has left out, and return the reason in words."""
        reason = "it disagrees with the other scans"
        self._scans[number] = replace(self._scans[number], skipped=reason)
        return f"skipped: {reason}"

    def delays_by_date(self) -> list[ScanDelays]:
        return sorted(self._scans.values(), key=lambda scan: scan.date)

    def _fit_gradients(self, scan: OpenedScan) -> ScanGradients:
        """Reconstruct the scan's first images, and return the latest fit. Its delays include the measured GIRF's."""
        base = self._learning.base
        if base:
            base = replace(base, is_binding=True)  # every scan's likelihood must count from the same base
        outputs = reconstruct_scan(scan.header, scan.settings, scan.messages, girf=base)
        frames = (output for output in outputs if isinstance(output, Reconstruction))
        diagnostics = None
        for frame in islice(frames, MAX_IMAGES):
            if frame.diagnostics.gradients:
                diagnostics = frame.diagnostics
        if diagnostics is None or diagnostics.gradients is None:
            beyond = " beyond the given GIRF" if base else ""
            raise InputError(f"it shows no error of the gradients{beyond}")
        if not diagnostics.dwell:
            raise InputError("its readouts give no dwell time")
        whole = np.add(diagnostics.gradients.microseconds, diagnostics.given_microseconds)
        return replace(diagnostics.gradients, microseconds=tuple(whole.tolist()))

    def _identify_scanner(self, xml: str) -> tuple[str, ...]:
        """Return the scanner's digests from this and the earlier headers. Raises InputError if the headers disagree."""
        digests = scanner_digests(xml)
        field = differing_field(digests, self.scanner)
        if field:
            raise InputError(f"it is from another scanner, by the header's {field}")
        return tuple(digest or earlier for digest, earlier in zip_longest(digests, self.scanner, fillvalue=""))


def _scan_date(header: Element) -> str:
    """Return the date as YYYY-MM-DD, or "" if the header has no date."""
    for path in _DATES:
        date = re.match(r"\d{4}-\d\d-\d\d", header.findtext(path, "").strip())
        if date:
            return date[0]
    return ""
