"""Summarises a scan's results in a few lines. The summary's size does not grow with the scan."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from tmussels.engine.estimators.girf.filters import DEFAULT_DWELL
from tmussels.engine.results import Diagnostics, ScanGradients
from tmussels.logs import one_line
from tmussels.report.entries import (
    COUNTERS,
    bart_delays,
    counted,
    delay_entries,
    field_entry,
    has_spokes,
    image_name,
    rounded,
)
from tmussels.report.gating import MAX_RUNS, gating_entries, gating_rows
from tmussels.report.verdict import Verdict, VerdictCounter
from tmussels.stream.images.reconstruction import Reconstruction

MAX_NAMED_IMAGES = 6  # of the images that depart from the scan's GIRF
NOTABLE_SPREAD = 0.1  # samples; a smaller difference between two delays is not mentioned
MAX_TILT = 0.05  # radians, up to which an image's axes count as the magnet's
FIELD_MAP_SOURCES = {
    "file": "from the given map",
    "echoes": "from the scan's echoes",
    "blind": "from the blur of one echo",
}


@dataclass(frozen=True)
class _Nouns:
    """What to call a kind of scan, its readouts and its images."""

    scan: str
    readout: str = "readout"
    image: str = "image"


_NOUNS = {
    "radial": _Nouns("2D radial", readout="spoke"),
    "stack": _Nouns("stack"),
    "epi": _Nouns("EPI", readout="line"),
    "path": _Nouns("2D non-Cartesian"),
    "volume": _Nouns("3D non-Cartesian", image="volume"),
}


class Summary:
    """Takes each image, and gives the closing lines of a run and the same facts for the reports."""

    def __init__(self, is_correction_on: bool = True) -> None:
        self._kinds: dict[str, _KindSummary] = {}
        self._verdict = VerdictCounter(is_correction_on)
        self.warnings: dict[str, None] = {}  # each once, in order

    def add(self, frame: Reconstruction) -> None:
        self.warnings.update(dict.fromkeys(frame.warnings))
        self._verdict.add(frame)
        if frame.kind != "volume" or frame.place[0] == 0:  # the slices of a volume are one image
            self._kinds.setdefault(frame.kind, _KindSummary(frame)).add(frame)
        if frame.gated:
            self._kinds[frame.kind].add_gating(frame)

    def warn(self, text: str) -> None:
        """A warning about the scan as a whole."""
        self.warnings[text] = None

    def verdict(self, error: str | None = None) -> Verdict:
        """Whether to trust the images. `error` is why the scan ended early."""
        return self._verdict.verdict(error)

    def facts(self) -> list[dict[str, Any]]:
        """One entry for each kind of image in the scan, which nearly always has one."""
        return [summary.facts() for summary in self._kinds.values()]

    def rows(self) -> list[tuple[str, str]]:
        """Return the facts in words, as (name, text)."""
        rows = []
        for facts in self.facts():
            rows += _in_words(facts)
        return rows

    def lines(self) -> list[str]:
        """The rows, fit for a terminal. The warnings are not among them, since the log has printed each."""
        return [one_line(f"{name}: {text}") for name, text in self.rows()]


@dataclass
class _RunningStatistics:
    """The mean and the range of numbers that arrive one by one."""

    count: int = 0
    total: float = 0.0
    lowest: float = float("inf")
    highest: float = float("-inf")

    def add(self, value: float) -> None:
        self.count += 1
        self.total += value
        self.lowest = min(self.lowest, value)
        self.highest = max(self.highest, value)

    @property
    def mean(self) -> float | None:
        return self.total / self.count if self.count else None


class _KindSummary:
    """Accumulates the results of all images of one kind."""

    def __init__(self, first: Reconstruction) -> None:
        n_rows, n_columns = first.image.data.shape[-2:]
        self._kind = first.kind
        self._n_readouts = int(first.readouts)
        self._is_radial = has_spokes(first)
        self._matrix = [n_columns, n_rows]
        if first.kind == "volume":
            self._matrix.append(first.place[1])
        self._n_images = 0
        self._n_failed = 0
        self._priors: Counter[str] = Counter()
        self._n_departing = 0
        self._first_departing: list[dict[str, int]] = []  # the counters of each image
        self._gradients: ScanGradients | None = None
        self._residuals = _RunningStatistics()
        self._noises = _RunningStatistics()
        self._last = first.diagnostics
        self._field_ranges: dict[str, tuple[float, float]] = {}  # the lowest and highest hertz, by source
        self._applied: Counter[str] = Counter()
        self._angles: dict[str, None] = {}  # each once, in order
        self._undetermined: dict[str, None] = {}  # each once, in order
        self._gating: list[dict[str, Any]] = []
        # By the keys of `delay_entries`, and then by term.
        self._delays: dict[str, dict[str, _RunningStatistics]] = {"delay": {}, "delay_us": {}}

    def add(self, frame: Reconstruction) -> None:
        diagnostics = frame.diagnostics
        self._n_images += 1
        self._applied.update(diagnostics.applied)
        self._undetermined.update(dict.fromkeys(diagnostics.undetermined))
        self._gradients = diagnostics.gradients
        self._last = diagnostics
        if diagnostics.fit.residual:  # corrected readouts come with no image, and so with no residual
            self._residuals.add(diagnostics.fit.residual)
            self._noises.add(diagnostics.fit.noise)
        if frame.failed:
            self._n_failed += 1
        self._priors[diagnostics.fit.prior] += 1
        if diagnostics.departs:
            self._n_departing += 1
            if len(self._first_departing) < MAX_NAMED_IMAGES:
                self._first_departing.append({name: int(frame.image.head[name]) for name in COUNTERS})
        if diagnostics.field_map:
            source, low, high = field_entry(diagnostics.field_map).values()
            lowest, highest = self._field_ranges.get(source, (low, high))
            self._field_ranges[source] = (min(low, lowest), max(high, highest))
        if frame.angles:
            self._angles[frame.angles] = None
        if diagnostics.applied:  # an uncorrected image's delay of zero is no estimate
            self._add_delays(frame)

    def add_gating(self, frame: Reconstruction) -> None:
        if len(self._gating) < MAX_RUNS:
            self._gating += gating_entries(frame)

    def _add_delays(self, frame: Reconstruction) -> None:
        for key, terms in delay_entries(frame).items():
            for term, value in (terms or {}).items():
                if value is not None:
                    self._delays[key].setdefault(term, _RunningStatistics()).add(value)

    def _mean_delays(self, key: str) -> dict[str, float | None]:
        return {term: rounded(values.mean) for term, values in self._delays[key].items()}

    def facts(self) -> dict[str, Any]:
        """Return this kind's entry in the JSON report's `summary`."""
        delay = self._mean_delays("delay")
        spreads = [values.highest - values.lowest for values in self._delays["delay"].values()]
        spread = max(spreads, default=None)
        return {
            "kind": self._kind,
            "matrix": self._matrix,
            "readouts": self._n_readouts,
            "images": self._n_images,
            "failed": self._n_failed,
            "angles": ", ".join(self._angles) or None,
            "applied": dict(self._applied),
            "edge_prior": self._priors["edges"],
            "bin_prior": self._priors["bins"],
            "delay": delay or None,
            "delay_us": self._mean_delays("delay_us") or None,
            "delay_spread": rounded(spread),
            "bart_q": bart_delays(self._is_radial, delay),
            "response": _delays_by_axis(self._gradients) if self._gradients else None,
            "response_differs": self._why_response_differs(delay, spread or 0.0),
            "residual": rounded(self._residuals.mean),
            "highest_residual": rounded(self._residuals.highest),
            "noise": rounded(self._noises.mean),
            "field_maps_hz": {source: list(ends) for source, ends in self._field_ranges.items()},
            "departing": self._n_departing,
            "first_departing": self._first_departing,
            "undetermined": list(self._undetermined),
            "gating": self._gating,
        }

    def _why_response_differs(self, delay: dict[str, float | None], spread: float) -> list[str]:
        """Say what sets `response` apart from the mean `delay`, in samples. The list is empty if both agree."""
        if not self._gradients:
            return []
        if not delay:
            return ["it was too uncertain to be applied"]
        reasons = []
        axes = np.array(self._last.axes)
        if np.abs(np.diag(axes)).min() < np.cos(MAX_TILT):
            reasons.append("delay is in the image's axes, which are turned against the magnet's")
        if "girf" in self._applied:
            reasons.append("delay includes the given GIRF")
        gap = _unexplained_delay(delay, self._gradients, self._last)
        standard_error = np.nanmin(self._gradients.errors) / (self._last.dwell or DEFAULT_DWELL)
        if gap < max(NOTABLE_SPREAD, standard_error):
            return reasons
        if self._n_departing:
            reason = "delay includes the images with own errors"
        elif spread >= NOTABLE_SPREAD:
            reason = "delay is a mean over images that differ"
        else:
            reason = "delay is what was applied, and response is an estimate under a prior, from the whole scan"
        return [*reasons, f"they are {gap:.2f} samples apart, as {reason}"]


def _unexplained_delay(delay: dict[str, float | None], gradients: ScanGradients, diagnostics: Diagnostics) -> float:
    """The most, in samples, by which an axis' `delay` differs from the given GIRF's plus the scan's response."""
    typical = float(np.nanmean(gradients.microseconds))  # stands in for a gradient that the images hardly use
    xx, yy, zz = np.nan_to_num(gradients.microseconds, nan=typical)
    xy, xz, yz = gradients.cross_microseconds
    in_magnet = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]) / (diagnostics.dwell or DEFAULT_DWELL)
    axes = np.array(diagnostics.axes)
    in_image = np.diag(axes @ in_magnet @ axes.T)
    gaps = [0.0]
    for term, fitted in zip(("xx", "yy", "zz"), in_image, strict=False):
        applied = delay.get(term)
        if applied is not None:
            gaps.append(abs(applied - getattr(diagnostics.given_delay, term) - fitted))
    return float(max(gaps))


def _delays_by_axis(gradients: ScanGradients) -> dict[str, dict[str, float | None]]:
    return {
        "delay_us": dict(zip("xyz", map(rounded, gradients.microseconds), strict=True)),
        "error_us": dict(zip("xyz", map(rounded, gradients.errors), strict=True)),
    }


def _in_words(facts: dict[str, Any]) -> list[tuple[str, str]]:
    """Turn the result of `_KindSummary.facts` into rows of (name, text)."""
    nouns = _NOUNS.get(facts["kind"], _Nouns(facts["kind"]))
    images = counted(facts["images"], nouns.image)
    readouts = counted(facts["readouts"], nouns.readout)
    size = " x ".join(map(str, facts["matrix"]))
    rows = [("scan", f"{nouns.scan}, {images} of {size} from {readouts}")]
    if facts["angles"]:
        rows.append(("angles", facts["angles"]))
    rows += gating_rows(facts["gating"])
    if facts["delay"]:
        rows.append(("delay", _delay_text(facts, nouns)))
    if facts["response"]:
        rows.append(("response", _response_text(facts)))
    if facts["departing"]:
        rows.append(("departing", _departing_text(facts, nouns)))
    for source, (low, high) in facts["field_maps_hz"].items():
        rows.append(("field map", f"{round(low)} to {round(high)} Hz, {FIELD_MAP_SOURCES[source]}"))
    if facts["bart_q"]:
        rows.append(("for BART", f"traj -O -q {facts['bart_q']}"))
    rows.append(("applied", _applied_text(facts, nouns)))
    for key, words in (("edge_prior", "on edges"), ("bin_prior", "from bin to bin")):
        if facts[key]:
            rows.append(("prior", f"{words}, in {counted(facts[key], nouns.image)}; prior=linear turns it off"))
    if facts["residual"]:
        rows.append(("residual", _residual_text(facts, nouns)))
    if facts["undetermined"]:
        rows.append(("undetermined", f"{'; '.join(facts['undetermined'])} (left at zero)"))
    return rows


def _two_decimals(value: float) -> str:
    return f"{round(value, 2) + 0.0:.2f}"  # adding 0.0 turns -0.0 into 0.0


def _delay_text(facts: dict[str, Any], nouns: _Nouns) -> str:
    def listed(terms: dict[str, float]) -> str:
        shown = ["xx"] if facts["kind"] == "epi" else terms  # EPI lines run along x alone
        return ", ".join(f"{term} {_two_decimals(terms[term])}" for term in shown if term in terms)

    text = f"{listed(facts['delay'])} samples"
    if facts["delay_us"]:
        text += f"; {listed(facts['delay_us'])} us"
    if facts["delay_spread"] >= NOTABLE_SPREAD:
        text += f" (the mean; {nouns.image}s differ by up to {facts['delay_spread']:.2f} samples)"
    return text


def _response_text(facts: dict[str, Any]) -> str:
    response = facts["response"]
    terms = []
    for axis, delay in response["delay_us"].items():
        if delay is not None:
            terms.append(f"{axis} {_two_decimals(delay)} +- {response['error_us'][axis]:.2f}")
    text = f"{', '.join(terms)} us of delay in the magnet's axes"
    if "girf" in facts["applied"]:
        text += ", beyond the given GIRF"
    if not facts["delay_us"]:
        text += f", if a sample takes {DEFAULT_DWELL} us"
    if facts["response_differs"]:
        text += f" ({'; '.join(facts['response_differs'])})"
    return text


def _residual_text(facts: dict[str, Any], nouns: _Nouns) -> str:
    text = f"{facts['residual']:.1%} of the data, beside a noise of {facts['noise']:.1%}"
    if facts["images"] > 1:
        text += f" (the mean; the worst {nouns.image} has {facts['highest_residual']:.1%})"
    return text


def _departing_text(facts: dict[str, Any], nouns: _Nouns) -> str:
    names = [image_name(counters) for counters in facts["first_departing"]]
    if facts["departing"] > len(names):
        names.append("...")
    return f"{counted(facts['departing'], nouns.image)} with own errors: {', '.join(names)}"


def _applied_text(facts: dict[str, Any], nouns: _Nouns) -> str:
    n_images = facts["images"]
    stages = []
    for stage, count in facts["applied"].items():
        stages.append(stage if count == n_images else f"{stage} on {count:,} of {n_images:,}")
    text = ", ".join(stages) or "no correction"
    if facts["failed"]:
        text += f"; the correction failed on {counted(facts['failed'], nouns.image)}"
    return text
