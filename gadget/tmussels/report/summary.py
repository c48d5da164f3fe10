"""What a scan came to, in a few lines. Its size does not grow with the scan."""

from collections import Counter
from typing import Any

from tmussels.engine.results import ScanGradients
from tmussels.logs import one_line
from tmussels.report.entries import (
    COUNTERS,
    KINDS,
    bart_delays,
    counted,
    delay_entries,
    field_entry,
    has_spokes,
    rounded,
)
from tmussels.stream.images.reconstruction import Reconstruction

SHOWN_WARNINGS = 3
NAMED_IMAGES = 6  # of those that depart from the scan's response
NOTABLE_SPREAD = 0.1  # samples, between the images' delays
SOURCES = {"file": "from the given map", "echoes": "from the scan's echoes", "blind": "from the blur of one echo"}


class Summary:
    """Fed each image, it gives the closing lines of a run, and the same facts for the reports."""

    def __init__(self) -> None:
        self._kinds: dict[str, _Tally] = {}
        self.warnings: dict[str, None] = {}  # each once, in order

    def add(self, frame: Reconstruction) -> None:
        self.warnings.update(dict.fromkeys(frame.warnings))
        if frame.kind != "volume" or frame.place[0] == 0:  # the slices of a volume are one image
            self._kinds.setdefault(frame.kind, _Tally(frame)).add(frame)

    def warn(self, text: str) -> None:
        """A warning about the scan as a whole."""
        self.warnings[text] = None

    def facts(self) -> list[dict[str, Any]]:
        """One entry for each kind of image in the scan, which nearly always has one."""
        return [tally.facts() for tally in self._kinds.values()]

    def rows(self) -> list[tuple[str, str]]:
        """The facts in words, each under a name."""
        return [row for facts in self.facts() for row in _in_words(facts)]

    def lines(self) -> list[str]:
        """The rows and the first warnings, fit for a terminal."""
        warnings = list(self.warnings)
        rows = [*self.rows(), *(("warning", text) for text in warnings[:SHOWN_WARNINGS])]
        if len(warnings) > SHOWN_WARNINGS:
            rows.append(("warnings", f"{len(warnings) - SHOWN_WARNINGS:,} more; a report lists them all"))
        return [one_line(f"{name}: {text}") for name, text in rows]


class _Tally:
    """The images of one kind."""

    def __init__(self, first: Reconstruction) -> None:
        rows, columns = first.image.data.shape[-2:]
        self._kind, self._readouts = first.kind, int(first.readouts)
        self._of_spokes = has_spokes(first)
        self._matrix = [columns, rows, *([first.place[1]] if first.kind == "volume" else [])]
        self._images = self._failed = self._departing = 0
        self._named: list[dict[str, int]] = []  # the counters of the first that depart
        self._gradients: ScanGradients | None = None
        self._fields: dict[str, tuple[float, float]] = {}  # the lowest and highest hertz, by source
        self._applied: Counter[str] = Counter()
        self._angles: dict[str, None] = {}
        self._undetermined: dict[str, None] = {}
        self._delays: dict[tuple[str, str], tuple[int, float, float, float]] = {}  # count, sum, least and most

    def add(self, frame: Reconstruction) -> None:
        self._images += 1
        self._failed += bool(frame.failed)
        self._applied.update(frame.diagnostics.applied)
        self._undetermined.update(dict.fromkeys(frame.diagnostics.undetermined))
        self._gradients = frame.diagnostics.gradients
        self._departing += frame.diagnostics.departs
        if frame.diagnostics.departs and len(self._named) < NAMED_IMAGES:
            self._named.append({name: int(frame.image.head[name]) for name in COUNTERS})
        if frame.diagnostics.field_map:
            source, low, high = field_entry(frame.diagnostics.field_map).values()
            lowest, highest = self._fields.get(source, (low, high))
            self._fields[source] = min(low, lowest), max(high, highest)
        if frame.angles:
            self._angles[frame.angles] = None
        if not frame.diagnostics.applied:  # its delay of zero is no estimate
            return
        for unit, terms in delay_entries(frame).items():
            for term, value in (terms or {}).items():
                if value is not None:
                    count, total, least, most = self._delays.get((unit, term), (0, 0.0, value, value))
                    self._delays[unit, term] = (count + 1, total + value, min(least, value), max(most, value))

    def facts(self) -> dict[str, Any]:
        means: dict[str, Any] = {"delay": {}, "delay_us": {}}
        for (unit, term), (count, total, _, _) in self._delays.items():
            means[unit][term] = rounded(total / count)
        spreads = [most - least for (unit, _), (_, _, least, most) in self._delays.items() if unit == "delay"]
        return {
            "kind": self._kind,
            "matrix": self._matrix,
            "readouts": self._readouts,
            "images": self._images,
            "failed": self._failed,
            "angles": ", ".join(self._angles) or None,
            "applied": dict(self._applied),
            **{unit: terms or None for unit, terms in means.items()},
            "delay_spread": rounded(max(spreads, default=None)),
            "bart_q": bart_delays(self._of_spokes, means["delay"]),
            "response": _by_axis(self._gradients) if self._gradients else None,
            "field_maps_hz": {source: list(ends) for source, ends in self._fields.items()},
            "departing": self._departing,
            "first_departing": self._named,
            "undetermined": list(self._undetermined),
        }


def _by_axis(delays: ScanGradients) -> dict[str, dict[str, float | None]]:
    parts = {"delay_us": delays.microseconds, "error_us": delays.errors}
    return {name: dict(zip("xyz", map(rounded, values), strict=True)) for name, values in parts.items()}


def _response_rows(facts: dict[str, Any], image: str) -> list[tuple[str, str]]:
    rows = []
    if response := facts["response"]:
        known = {axis: value for axis, value in response["delay_us"].items() if value is not None}
        terms = (f"{axis} {round(us, 2) + 0.0:.2f} +- {response['error_us'][axis]:.2f}" for axis, us in known.items())
        notes = ", beyond the given GIRF" * ("girf" in facts["applied"])
        notes += ", if a sample takes 2.5 us" * (not facts["delay_us"])
        rows.append(("response", f"{', '.join(terms)} us of delay in the magnet's axes{notes}"))
    if count := facts["departing"]:
        names = [
            " ".join(f"{name} {value}" for name, value in counters.items() if value) or "the first"
            for counters in facts["first_departing"]
        ]
        rows.append(
            (
                "departing",
                f"{counted(count, image)} with own errors: {', '.join(names)}{', ...' * (count > len(names))}",
            )
        )
    return rows


def _in_words(facts: dict[str, Any]) -> list[tuple[str, str]]:
    def listed(terms: dict[str, float]) -> str:
        shown = ["xx"] if facts["kind"] == "epi" else terms  # EPI lines run along x alone
        return ", ".join(f"{term} {round(terms[term], 2) + 0.0:.2f}" for term in shown if term in terms)

    (name, readout, image), images = KINDS.get(facts["kind"], (facts["kind"], "readout", "image")), facts["images"]
    size = " x ".join(map(str, facts["matrix"]))
    rows = [("scan", f"{name}, {counted(images, image)} of {size} from {counted(facts['readouts'], readout)}")]
    if facts["angles"]:
        rows.append(("angles", facts["angles"]))
    if facts["delay"]:
        text = f"{listed(facts['delay'])} samples" + (f"; {listed(facts['delay_us'])} us" if facts["delay_us"] else "")
        if facts["delay_spread"] >= NOTABLE_SPREAD:
            text += f" (the mean; {image}s differ by up to {facts['delay_spread']:.2f} samples)"
        rows.append(("delay", text))
    rows += _response_rows(facts, image)
    for source, (low, high) in facts["field_maps_hz"].items():
        rows.append(("field map", f"{round(low)} to {round(high)} Hz, {SOURCES[source]}"))
    if facts["bart_q"]:
        rows.append(("for BART", f"traj -O -q {facts['bart_q']}"))
    stages = [stage if n == images else f"{stage} on {n:,} of {images:,}" for stage, n in facts["applied"].items()]
    failures = f"; the correction failed on {counted(facts['failed'], image)}" if facts["failed"] else ""
    rows.append(("applied", (", ".join(stages) or "no correction") + failures))
    if facts["undetermined"]:
        rows.append(("undetermined", f"{'; '.join(facts['undetermined'])} (left at zero)"))
    return rows
