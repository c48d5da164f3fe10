"""The one line that says whether to trust a scan's images."""

import re
from dataclasses import dataclass

from tmussels.report.entries import COUNTERS, counted, image_name
from tmussels.stream.images.reconstruction import Reconstruction

CORRECTED = "corrected"
NOTHING_TO_CORRECT = "nothing to correct"
NOT_CORRECTED = "not corrected"
CHECK = "check this image"
END_OF_FINDING = re.compile(r"[:;] |, so ")  # a warning states its finding first, and then what follows and what to do


@dataclass(frozen=True)
class Verdict:
    status: str  # one of the four texts above
    reason: str | None = None

    def __str__(self) -> str:
        return f"{self.status}: {self.reason}" if self.reason else self.status


class VerdictCounter:
    """Counts the images that were corrected, and those that carry a warning."""

    def __init__(self, is_correction_on: bool) -> None:
        self._is_correction_on = is_correction_on
        self._n_images = 0
        self._n_corrected = 0
        self._n_warned = 0
        self._warning = ""  # the one that the verdict cites
        self._is_about_result = False  # that warning comes from the correction, and not from reading the scan
        self._cited_image = ""

    def add(self, frame: Reconstruction) -> None:
        self._n_images += 1
        if frame.diagnostics.applied:
            self._n_corrected += 1
        about_result = ("the correction failed",) if frame.failed else frame.diagnostics.warnings
        if not (about_result or frame.warnings):
            return
        self._n_warned += 1
        if not self._warning or (about_result and not self._is_about_result):
            self._warning = about_result[-1] if about_result else frame.warnings[0]  # the image's own check comes last
            self._is_about_result = bool(about_result)
            self._cited_image = image_name({name: int(frame.image.head[name]) for name in COUNTERS})

    def verdict(self, error: str | None = None) -> Verdict:
        """`error` is why the scan ended early."""
        if self._n_warned:
            return Verdict(CHECK, self._finding())
        if error:
            return Verdict(CHECK, "the scan ended with an error")
        if not self._n_images:
            return Verdict(NOT_CORRECTED, "the scan gave no frame to correct")
        if self._n_corrected == self._n_images:
            return Verdict(CORRECTED)
        if self._n_corrected:
            return Verdict(CORRECTED, f"{self._n_corrected:,} of {self._n_images:,} images; the rest showed no error")
        if self._is_correction_on:
            return Verdict(NOTHING_TO_CORRECT, "the data showed no error")
        return Verdict(NOT_CORRECTED, "the setting method is none")

    def _finding(self) -> str:
        """The cited warning's first clause, since the whole warning is printed elsewhere."""
        finding = END_OF_FINDING.split(self._warning, maxsplit=1)[0]
        if self._n_warned == self._n_images:
            return finding
        return f"{finding} ({self._cited_image}; warnings on {self._n_warned:,} of {counted(self._n_images, 'image')})"
