"""The HTML report: one page that needs no network, and whose size does not grow with the scan."""

import base64
import hashlib
import json
from collections import Counter, defaultdict
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.results import ScanGradients
from tmussels.release import VERSION
from tmussels.report import details
from tmussels.report.background import background_ratios, find_object
from tmussels.report.drawing import magnitude, signed
from tmussels.report.entries import COUNTERS, counted, rounded
from tmussels.report.planes import Planes
from tmussels.report.thinning import Thinned
from tmussels.stream.images.reconstruction import Reconstruction

DETAILS_BUDGET = 7_000_000  # bytes of pictures and curves
COURSE_BUDGET = 600_000  # bytes of figures over time; about 4,000 images
SHOWN = ("kind", "applied", "failed", "eddy_phase", "delay_us", "undetermined")  # of the JSON entry, beside pictures
MOST_WARNINGS = 200
LONGEST_WARNING = 500  # characters


class Page:
    """Keeps what the page will show of each frame."""

    def __init__(self) -> None:
        self._count = 0
        self._extent = ""
        self._noun = "image"
        self._volume: list[Planes] = []  # after and before, of the volume whose slices are arriving
        self._volume_seconds = 0.0
        self._volume_warnings: dict[str, None] = {}
        self._details, self._course = Thinned(DETAILS_BUDGET), Thinned(COURSE_BUDGET)
        self._timings: defaultdict[str, float] = defaultdict(float)
        self._warned: Counter[str] = Counter()
        self._first_warned: dict[str, int] = {}
        self._counters_used: set[str] = set()
        self._gradients: ScanGradients | None = None
        self._borders = [0.0, 1.0]  # of the planes in a picture, as shares of its width

    def add(self, frame: Reconstruction, entry: dict[str, Any]) -> None:
        """`entry` is the frame's part of the JSON report."""
        self._gradients = frame.diagnostics.gradients or self._gradients
        for stage, seconds in entry["timings"].items():
            # The slices of a volume share their findings, timings included.
            self._timings[stage] += (seconds or 0) * (frame.kind != "volume" or frame.place[0] == 0)
        images = [magnitude(image.data[:, 0]) for image in (frame.image, frame.uncorrected) if image]
        (rows, columns), (z, depth) = images[0].shape, frame.place
        width, height, thickness = frame.image.head["field_of_view"].tolist()
        is_known = all(0 < side < np.inf for side in (width, height, thickness if frame.kind == "volume" else 1))
        sides = [width, height, thickness * depth] if is_known else [columns, rows, depth]
        if is_known and not self._extent:
            self._extent = " \N{MULTIPLICATION SIGN} ".join(
                f"{side:.0f}" for side in sides[: 2 + (frame.kind == "volume")]
            )
        if frame.kind != "volume":
            self._keep(frame, entry, images, images, sides[1] / sides[0])
            return

        if z == 0 or not self._volume:
            self._volume = [Planes(depth, image.shape) for image in images]
            self._noun, self._volume_seconds, self._volume_warnings = "volume", 0.0, {}
        for planes, image in zip(self._volume, images, strict=False):
            planes.add(z, image)
        self._volume_seconds += entry["seconds"] or 0
        self._volume_warnings.update(dict.fromkeys(frame.warnings))
        if z == depth - 1:
            whole = {
                "slice": entry["slice"] // depth,
                "seconds": rounded(self._volume_seconds),
                "warnings": self._volume_warnings,
            }
            self._borders = (np.cumsum([0, sides[0], *sides[:2]]) / (sides[0] + sum(sides[:2]))).tolist()
            sheets = [planes.in_a_row(*sides) for planes in self._volume]
            self._keep(frame, entry | whole, [planes.middle for planes in self._volume], sheets, sides[1] / sides[0])

    def _keep(
        self, frame: Reconstruction, entry: dict[str, Any], slices: list[Array], shown: list[Array], aspect: float
    ) -> None:
        """`slices` are measured and `shown` are drawn; each holds [y, x] after and perhaps before."""
        index, self._count = self._count, self._count + 1
        self._counters_used.update(name for name in COUNTERS if entry[name])
        for warning in entry["warnings"]:
            self._warned[warning] += 1
            self._first_warned.setdefault(warning, self._count)
        inside, is_volume = find_object(slices[0]), frame.kind == "volume"
        ratios = background_ratios(inside, *slices)
        figures = {
            "number": self._count,
            **{name: entry[name] for name in ("learnt", "delay", "residual", "seconds")},
            "background": {name: rounded(ratio) for name, ratio in zip(("after", "before"), ratios, strict=False)},
        }

        def everything() -> str:
            return _embed({
                **figures,
                **{name: entry[name] for name in SHOWN},
                "counters": {name: entry[name] for name in COUNTERS},
                "aspect": aspect,
                "borders": self._borders if is_volume else [0, 1],
                "pictureAspect": shown[0].shape[0] / shown[0].shape[1] if is_volume else aspect,
                **details.pictures(shown[0], shown[1] if len(shown) > 1 else None, panels=3 if is_volume else 1),
                **details.curves(frame.diagnostics),
                **details.phase_maps(frame.diagnostics, inside),
                **details.field_map(frame.diagnostics, inside),
            })  # fmt: skip

        self._course.offer(index, lambda: _embed(figures))
        self._details.offer(index, everything)

    def render(self, overview: dict[str, Any], rows: list[tuple[str, str]]) -> str:
        """`overview` is the JSON report without its frames, and `rows` are its summary in words."""
        extent = f" · {self._extent} mm" if self._extent else ""
        scan = {
            "version": VERSION,
            "summary": rows[0][1] + extent if rows else "The scan gave no image.",
            "facts": [(name, text[:LONGEST_WARNING]) for name, text in rows[1:]],
            "kind": overview["summary"][0]["kind"] if rows else "",
            "noun": self._noun,
            "count": self._count,
            "counters": [name for name in COUNTERS if name in self._counters_used],
            "seconds": overview["seconds"],
            "timings": sorted(self._timings.items(), key=lambda item: -item[1]),
            "settings": list(overview["settings"].items()),
            "warnings": self._warnings(overview["error"], overview["warnings"]),
            "girf": details.girf(self._gradients) if self._gradients else None,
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

    def _warnings(self, error: str | None, warnings: list[str]) -> list[tuple[str, str]]:
        rows = [(error, "The scan ended with this error.")] if error else []
        for text in sorted(warnings, key=self._warned.__contains__)[:MOST_WARNINGS]:  # the whole scan's come first
            count, first = self._warned[text], f"{self._noun} {self._first_warned.get(text)}"
            where = f"{counted(count, self._noun)}, from {first}" if count > 1 else first if count else "the whole scan"
            rows.append((text, f"{where.capitalize()}."))
        if len(warnings) > MOST_WARNINGS:
            rows.append((f"{len(warnings) - MOST_WARNINGS} more warnings", "The JSON report has them all."))
        return [(text[:LONGEST_WARNING], where) for text, where in rows]


def _embed(content: dict[str, Any]) -> str:
    """JSON that cannot end the script element in which it stands."""
    return json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")


def _source(name: str) -> str:
    return (files("tmussels.report") / "page" / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    """Names the page's own script or style in its content security policy, which then forbids all others."""
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
