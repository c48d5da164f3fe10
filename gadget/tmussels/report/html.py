"""The HTML report: one page that needs no network, and whose size does not grow with the scan."""

import base64
import hashlib
import json
from collections import Counter, defaultdict
from importlib.metadata import version
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from tmussels.formats.album import magnitude
from tmussels.formats.drawing import signed
from tmussels.frames.images.reconstruction import Reconstruction
from tmussels.report import details
from tmussels.report.background import background_ratios, find_object
from tmussels.report.entries import COUNTERS, rounded
from tmussels.report.thinning import Thinned

DETAILS_BUDGET = 7_000_000  # bytes of pictures and curves
COURSE_BUDGET = 600_000  # bytes of figures over time; about 4,000 images
MOST_WARNINGS = 200
LONGEST_WARNING = 500  # characters
KINDS = {"radial": "2D radial", "stack": "Stack of stars", "epi": "EPI"}


class Page:
    """Keeps what the page will show of each frame."""

    def __init__(self) -> None:
        self._count = 0
        self._scan = self._kind = ""
        self._details, self._course = Thinned(DETAILS_BUDGET), Thinned(COURSE_BUDGET)
        self._timings: defaultdict[str, float] = defaultdict(float)
        self._warned: Counter[str] = Counter()
        self._first_warned: dict[str, int] = {}
        self._counters_used: set[str] = set()

    def add(self, frame: Reconstruction, entry: dict[str, Any]) -> None:
        """`entry` is the frame's part of the JSON report."""
        index, self._count = self._count, self._count + 1
        self._scan, self._kind = self._scan or _describe(frame), self._kind or frame.kind
        self._counters_used.update(name for name in COUNTERS if entry[name])
        for stage, seconds in entry["timings"].items():
            self._timings[stage] += seconds or 0
        for warning in frame.warnings:
            self._warned[warning] += 1
            self._first_warned.setdefault(warning, self._count)

        after = magnitude(frame.image.data[:, 0])
        before = None if frame.uncorrected is None else magnitude(frame.uncorrected.data[:, 0])
        inside = find_object(after)
        ratios = background_ratios(inside, *([after] if before is None else [after, before]))
        figures = {
            "number": self._count,
            **{name: entry[name] for name in ("learnt", "delay", "residual", "seconds")},
            "background": {name: rounded(ratio) for name, ratio in zip(("after", "before"), ratios, strict=False)},
        }
        width, height, _ = frame.image.head["field_of_view"].tolist()

        def everything() -> str:
            return _embed({
                **figures,
                **{name: entry[name] for name in ("applied", "failed", "eddy_phase")},
                "counters": {name: entry[name] for name in COUNTERS},
                "aspect": height / width if width > 0 and height > 0 else after.shape[0] / after.shape[1],
                **details.pictures(after, before),
                **details.curves(frame.findings),
                **details.phase_maps(frame.findings, inside),
            })  # fmt: skip

        self._course.offer(index, lambda: _embed(figures))
        self._details.offer(index, everything)

    def render(self, overview: dict[str, Any]) -> str:
        """`overview` is the JSON report without its frames."""
        scan = {
            "version": version("gadgetron-tmussels"),
            "summary": f"{self._scan} · {_images(self._count)}" if self._count else "The scan gave no image.",
            "kind": self._kind,
            "count": self._count,
            "counters": [name for name in COUNTERS if name in self._counters_used],
            "seconds": overview["seconds"],
            "timings": sorted(self._timings.items(), key=lambda item: -item[1]),
            "settings": list(overview["settings"].items()),
            "warnings": self._warnings(overview["error"]),
            "colours": details.data_url(signed(np.linspace(-1, 1, 127)[None], 1)),
        }
        course, images = (",".join(part.texts()) for part in (self._course, self._details))
        style, script = _source("page.css"), _source("charts.js") + _source("page.js")
        return Template(_source("page.html")).substitute(
            data=f'{{"scan":{_embed(scan)},"course":[{course}],"images":[{images}]}}',
            style=style,
            script=script,
            style_hash=_hash(style),
            script_hash=_hash(script),
        )

    def _warnings(self, error: str | None) -> list[tuple[str, str]]:
        rows = [(error, "The scan ended with this error.")] if error else []
        for text, count in list(self._warned.items())[:MOST_WARNINGS]:
            first = self._first_warned[text]
            rows.append((text, f"Image {first}." if count == 1 else f"{_images(count)}, from image {first}."))
        if len(self._warned) > MOST_WARNINGS:
            rows.append((f"{len(self._warned) - MOST_WARNINGS} more warnings", "The JSON report has them all."))
        return [(text[:LONGEST_WARNING], where) for text, where in rows]


def _describe(frame: Reconstruction) -> str:
    (rows, columns), (width, height, _) = frame.image.data.shape[-2:], frame.image.head["field_of_view"]
    times = "\N{MULTIPLICATION SIGN}"
    size = f"{columns} {times} {rows} pixels over {width:.0f} {times} {height:.0f} mm"
    return f"{KINDS[frame.kind]} · {frame.readouts} {'lines' if frame.kind == 'epi' else 'spokes'} · {size}"


def _images(count: int) -> str:
    return f"{count:,} image{'' if count == 1 else 's'}"


def _embed(content: dict[str, Any]) -> str:
    """JSON that cannot end the script element in which it stands."""
    return json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")


def _source(name: str) -> str:
    return (files("tmussels.report") / "page" / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    """Names the page's own script or style in its content security policy, which then forbids all others."""
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
