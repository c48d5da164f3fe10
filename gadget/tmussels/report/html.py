"""The HTML report: one page that needs no network, and whose size does not grow with the scan."""

import base64
import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from heapq import heappop, heappush
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.results import ScanGradients
from tmussels.release import VERSION
from tmussels.report import details
from tmussels.report.background import background_ratios, find_object
from tmussels.report.drawing import OrthogonalPlanes, magnitude, signed
from tmussels.report.entries import COUNTERS, counted, rounded
from tmussels.report.gating import MAX_CURVES, gating_curves
from tmussels.report.verdict import CHECK, Verdict
from tmussels.stream.images.reconstruction import Reconstruction

DETAILS_BUDGET = 7_000_000  # bytes of pictures and curves
TIME_SERIES_BUDGET = 600_000  # bytes of figures over time; about 4,000 images
MAX_WARNINGS = 200  # listed on the page; the JSON report has the rest
MAX_TEXT_LENGTH = 500  # characters of a warning or of a row of the summary
# The fields of a JSON entry that are plotted over time, and the fields that stand beside the pictures.
PLOTTED_FIELDS = ("learnt", "delay", "residual", "noise", "seconds")
DETAIL_FIELDS = ("kind", "applied", "failed", "eddy_phase", "delay_us", "undetermined", "motion")
GOLDEN_FRACTION = (5**0.5 - 1) / 2


class EvenSubset:
    """Keeps texts of at most `budget` characters in all, spread evenly over a series of unknown length.

    Items are ranked along the golden-ratio sequence, and the highest ranks are dropped, so the first item always
    stays. Unlike every n-th item, this choice cannot fall in step with slices or echoes that take turns.
    """

    def __init__(self, budget: int) -> None:
        self._free = budget
        self._rank_limit = 1.0  # the lowest rank that has been dropped
        self._heap: list[tuple[float, int, str]] = []  # (-rank, index, text), so the highest rank pops first

    def offer(self, index: int, make_text: Callable[[], str]) -> None:
        """Consider the item at `index`. `make_text` is called only if the item has a chance to be kept."""
        rank = index * GOLDEN_FRACTION % 1
        if rank >= self._rank_limit:
            return
        text = make_text()
        heappush(self._heap, (-rank, index, text))
        self._free -= len(text)
        while self._free < 0 and len(self._heap) > 1:
            negated_rank, _, dropped = heappop(self._heap)
            self._free += len(dropped)
            self._rank_limit = -negated_rank

    def texts(self) -> list[str]:
        """Return the kept texts in the order of the series."""
        return [text for _, _, text in sorted(self._heap, key=lambda item: item[1])]


@dataclass
class _Volume:
    """What is kept of a volume while its slices arrive."""

    planes: list[OrthogonalPlanes]  # of the corrected volume and perhaps of the uncorrected volume
    seconds: float = 0.0
    warnings: dict[str, None] = field(default_factory=dict)  # each once, in order


@dataclass(frozen=True)
class _Pictures:
    """One 2D image or one volume. Each list holds the corrected magnitude [y, x], then perhaps the uncorrected."""

    measured: list[Array]  # the image or the volume's middle slice, in which the background is measured
    drawn: list[Array]  # the image, or the volume's three planes in a row
    aspect: float  # height over width of the field of view
    drawn_aspect: float
    borders: list[float]  # of the drawn planes, as shares of the picture's width


class Page:
    """Keeps what the page will show of each frame, and renders the page."""

    def __init__(self) -> None:
        self._n_images = 0  # a volume counts as one
        self._fov_text = ""
        self._volume: _Volume | None = None
        self._details = EvenSubset(DETAILS_BUDGET)
        self._time_series = EvenSubset(TIME_SERIES_BUDGET)
        self._timings: defaultdict[str, float] = defaultdict(float)
        self._warning_counts: Counter[str] = Counter()
        self._first_warned_image: dict[str, int] = {}
        self._counters_used: set[str] = set()
        self._gating: list[dict[str, Any]] = []
        self._gradients: ScanGradients | None = None

    @property
    def _noun(self) -> str:
        return "image" if self._volume is None else "volume"

    def add(self, frame: Reconstruction, entry: dict[str, Any]) -> None:
        """Add a 2D image or one slice of a volume. `entry` is the frame's part of the JSON report."""
        is_volume = frame.kind == "volume"
        if len(self._gating) < MAX_CURVES:
            self._gating += gating_curves(frame)
        self._gradients = frame.diagnostics.gradients or self._gradients
        if not is_volume or frame.place[0] == 0:  # the slices of a volume share their timings
            for stage, seconds in entry["timings"].items():
                self._timings[stage] += seconds or 0

        images = [magnitude(image.data[:, 0]) for image in (frame.image, frame.uncorrected) if image]
        fov = _field_of_view(frame)
        if fov and not self._fov_text:
            sides = fov if is_volume else fov[:2]
            self._fov_text = " \N{MULTIPLICATION SIGN} ".join(f"{side:.0f}" for side in sides)
        n_rows, n_columns = images[0].shape
        size = fov or [n_columns, n_rows, frame.place[1]]
        if is_volume:
            self._add_volume_slice(frame, entry, images, size)
        else:
            aspect = size[1] / size[0]
            self._add_image(frame, entry, _Pictures(images, images, aspect, aspect, borders=[0, 1]))

    def _add_volume_slice(
        self, frame: Reconstruction, entry: dict[str, Any], images: list[Array], size: list[float]
    ) -> None:
        """Collect a slice, and add the volume as one image after the last slice. `size` is (x, y, z) in any unit."""
        z, n_slices = frame.place
        if z == 0 or self._volume is None:
            self._volume = _Volume([OrthogonalPlanes(n_slices, image.shape) for image in images])
        volume = self._volume
        for planes, image in zip(volume.planes, images, strict=False):
            planes.add(z, image)
        volume.seconds += entry["seconds"] or 0
        volume.warnings.update(dict.fromkeys(frame.warnings))
        if z != n_slices - 1:
            return

        width, height, depth = size
        drawn = [planes.in_a_row(width, height, depth) for planes in volume.planes]
        borders = np.cumsum([0, width, width, height]) / (width + (width + height))
        pictures = _Pictures(
            measured=[planes.middle_slice for planes in volume.planes],
            drawn=drawn,
            aspect=height / width,
            drawn_aspect=drawn[0].shape[0] / drawn[0].shape[1],
            borders=borders.tolist(),
        )
        totals = {"slice": entry["slice"] // n_slices, "seconds": rounded(volume.seconds), "warnings": volume.warnings}
        self._add_image(frame, entry | totals, pictures)

    def _add_image(self, frame: Reconstruction, entry: dict[str, Any], pictures: _Pictures) -> None:
        index = self._n_images
        self._n_images += 1
        self._counters_used.update(name for name in COUNTERS if entry[name])
        for warning in entry["warnings"]:
            self._warning_counts[warning] += 1
            self._first_warned_image.setdefault(warning, self._n_images)

        inside = find_object(pictures.measured[0])
        ratios = background_ratios(inside, *pictures.measured)
        figures = {
            "number": self._n_images,
            **{name: entry[name] for name in PLOTTED_FIELDS},
            "background": {name: rounded(ratio) for name, ratio in zip(("after", "before"), ratios, strict=False)},
        }
        self._time_series.offer(index, lambda: _script_json(figures))
        self._details.offer(index, lambda: _script_json(figures | _image_details(frame, entry, pictures, inside)))

    def render(self, overview: dict[str, Any], rows: list[tuple[str, str]]) -> str:
        """Return the page. `overview` is the JSON report without the frames, and `rows` are the summary in words."""
        fov = f" · {self._fov_text} mm" if self._fov_text else ""
        colour_bar = signed(np.linspace(-1, 1, 127)[None], 1)
        verdict = Verdict(**overview["verdict"])
        scan = {
            "version": VERSION,
            "verdict": str(verdict)[:MAX_TEXT_LENGTH],
            "needsCheck": verdict.status == CHECK,
            "summary": rows[0][1] + fov if rows else "The scan gave no image.",
            "facts": [(name, text[:MAX_TEXT_LENGTH]) for name, text in rows[1:]],
            "kind": overview["summary"][0]["kind"] if rows else "",
            "noun": self._noun,
            "count": self._n_images,
            "counters": [name for name in COUNTERS if name in self._counters_used],
            "seconds": overview["seconds"],
            "timings": sorted(self._timings.items(), key=lambda item: -item[1]),
            "settings": list(overview["settings"].items()),
            "warnings": self._warning_rows(overview["error"], overview["warnings"]),
            "girf": details.girf(self._gradients) if self._gradients else None,
            "gating": self._gating,
            "colours": details.data_url(colour_bar),
        }
        time_series = ",".join(self._time_series.texts())
        images = ",".join(self._details.texts())
        style = _source("page.css")
        script = _source("charts.js") + _source("gating.js") + _source("page.js")
        return Template(_source("page.html")).substitute(
            data=f'{{"scan":{_script_json(scan)},"course":[{time_series}],"images":[{images}]}}',
            style=style,
            script=script,
            style_hash=_hash(style),
            script_hash=_hash(script),
        )

    def _warning_rows(self, error: str | None, warnings: list[str]) -> list[tuple[str, str]]:
        """Return the error and each warning, with a sentence on where in the scan it applies."""
        rows = [(error, "The scan ended with this error.")] if error else []
        whole_scan_first = sorted(warnings, key=lambda text: text in self._warning_counts)
        for text in whole_scan_first[:MAX_WARNINGS]:
            rows.append((text, self._where_warned(text)))
        if len(warnings) > MAX_WARNINGS:
            rows.append((f"{len(warnings) - MAX_WARNINGS} more warnings", "The JSON report has them all."))
        return [(text[:MAX_TEXT_LENGTH], where) for text, where in rows]

    def _where_warned(self, warning: str) -> str:
        count = self._warning_counts[warning]
        if not count:
            return "The whole scan."
        first = f"{self._noun} {self._first_warned_image[warning]}"
        return f"{first.capitalize()}." if count == 1 else f"{counted(count, self._noun)}, from {first}."


def _field_of_view(frame: Reconstruction) -> list[float] | None:
    """Return (x, y, z) in mm, or None if the image's header gives no usable size. Only a volume's z is checked."""
    width, height, thickness = frame.image.head["field_of_view"].tolist()
    needed = (width, height, thickness) if frame.kind == "volume" else (width, height)
    if not all(0 < side < np.inf for side in needed):
        return None
    return [width, height, thickness * frame.place[1]]


def _image_details(frame: Reconstruction, entry: dict[str, Any], pictures: _Pictures, inside: Array) -> dict[str, Any]:
    """Return the pictures, curves and facts of one image. `inside` is the object's mask [y, x]."""
    after = pictures.drawn[0]
    before = pictures.drawn[1] if len(pictures.drawn) > 1 else None
    return {
        **{name: entry[name] for name in DETAIL_FIELDS},
        "counters": {name: entry[name] for name in COUNTERS},
        "aspect": pictures.aspect,
        "borders": pictures.borders,
        "pictureAspect": pictures.drawn_aspect,
        **details.pictures(after, before, panels=len(pictures.borders) - 1),
        **details.curves(frame.diagnostics),
        **details.phase_maps(frame.diagnostics, inside),
        **details.poses(frame.diagnostics),
        **details.field_map(frame.diagnostics, inside),
    }


def _script_json(content: dict[str, Any]) -> str:
    """JSON that cannot end the script element in which it stands."""
    return json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")


def _source(name: str) -> str:
    return (files("tmussels.report") / "page" / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    """Hash the page's own script or style for the content security policy, which then forbids all others."""
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
