"""The report of `tmussels learn`: an HTML page with no script. The report of `recon` shows the same GIRF plots."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from tmussels.engine.data import Array, Girf

MAX_PLOTTED_HZ = 10_000.0  # a readout's waveform has little power beyond this frequency
DETERMINED_BELOW = 0.5  # share of the prior uncertainty, below which the scans have determined a frequency
BAND_HZ = 500.0  # width of the bands in which undetermined frequencies are listed
_COLOURS = ("#0072b2", "#d55e00", "#009e73")  # of x, y and z
# One plot, in pixels. The margins hold the labels.
_WIDTH = 300
_HEIGHT = 170
_LEFT = 52
_RIGHT = _WIDTH - 14
_TOP = 20
_BOTTOM = _HEIGHT - 34


@dataclass(frozen=True)
class ScanDelays:
    """One row of the page's table of scans."""

    number: int  # in the order in which the scans were given, from 1
    date: str = ""
    microseconds: tuple[float, ...] = ()  # the delays of x, y and z
    errors: tuple[float, ...] = ()  # of the delays, in microseconds
    skipped: str = ""  # why the scan was not used


def undetermined_bands(girf: Girf) -> list[str]:
    """List in words, for each axis, the frequencies at which the scans have hardly reduced the uncertainty."""
    assert girf.learnt
    band_centres = np.arange(0, min(MAX_PLOTTED_HZ, girf.hertz[-1]), BAND_HZ) + BAND_HZ / 2
    lines = []
    for axis, posterior, prior in zip("xyz", girf.learnt.uncertainty, girf.learnt.prior_uncertainty, strict=True):
        remaining = np.interp(band_centres, girf.hertz, posterior / (prior + 1e-30))
        is_undetermined = np.pad(remaining > DETERMINED_BELOW, 1)
        runs_khz = np.flatnonzero(np.diff(is_undetermined)).reshape(-1, 2) * BAND_HZ / 1000  # [run, (start, end)]
        if len(runs_khz):
            ranges = ", ".join(f"{low:g} to {high:g}" for low, high in runs_khz)
            lines.append(f"{axis} at {ranges} kHz")
    return lines


def girf_plots(girf: Girf) -> str:
    """Return an SVG of each axis's magnitude and phase against frequency, in a band of two standard errors."""
    assert girf.learnt
    stride = max(len(girf.hertz) // 1000, 1)
    kept = (girf.hertz <= MAX_PLOTTED_HZ) & (np.arange(len(girf.hertz)) % stride == 0)
    plots = []
    for column, (response, errors) in enumerate(zip(girf.response, girf.learnt.uncertainty, strict=True)):
        curves = {"magnitude": np.abs(response), "phase (rad)": np.unwrap(np.angle(response))}
        band = 2**0.5 * errors[kept]  # the magnitude and the phase each have half of the complex error's variance
        for row, (name, values) in enumerate(curves.items()):
            plot = _plot(girf.hertz[kept] / 1000, values[kept], band, _COLOURS[column])
            title = f'<text x="{_LEFT}" y="12" font-weight="bold">{"xyz"[column]}: {name}</text>'
            plots.append(f'<g transform="translate({column * _WIDTH} {row * _HEIGHT})">{title}{plot}</g>')
    size = f'viewBox="0 0 {3 * _WIDTH} {2 * _HEIGHT}" font-family="sans-serif" font-size="11"'
    background = '<rect width="100%" height="100%" fill="white"/>'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size}>{background}{"".join(plots)}</svg>'


def girf_page(girf: Girf, scans: Sequence[ScanDelays]) -> str:
    """Return the whole HTML page: the plots, the undetermined frequencies, and a table of the scans."""
    rows = [_table_row(scan) for scan in scans]
    bands = undetermined_bands(girf) or ["Nothing below 10 kHz."]
    unknown = "".join(f"<li>{escape(line)}</li>" for line in bands)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>tmussels: learnt GIRF</title>
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>body {{ font-family: sans-serif; max-width: 64em; margin: 2em auto }} td, th {{ padding: 0.2em 1em }}</style>
</head><body><h1>The gradients' response (GIRF)</h1>
<p>Along the magnet's axes. Each band is two standard errors wide on either side.</p>{girf_plots(girf)}
<h2>What the scans have not shown</h2><ul>{unknown}</ul>
<h2>Each scan's delays</h2><p>In µs; a gradient that comes late has a negative one. The delay includes any measured
GIRF's, and fast eddy currents, so compare scans of one protocol. Scans are numbered as they were given.</p>
<table><tr><th>Date</th><th>Scan</th><th>x</th><th>y</th><th>z</th><th></th></tr>{"".join(rows)}</table>
<p>For research use, not for diagnosis.</p></body></html>
"""


def _table_row(scan: ScanDelays) -> str:
    delays = ["", "", ""]
    for axis, (delay, error) in enumerate(zip(scan.microseconds, scan.errors, strict=True)):
        if np.isfinite(delay):
            delays[axis] = f"{delay:.2f} ± {error:.2f}"
    remark = f"skipped: {scan.skipped}" if scan.skipped else ""
    cells = [scan.date or "unknown", str(scan.number), *delays, remark]
    return "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + "</tr>"


def _plot(kilohertz: Array, values: Array, band: Array, colour: str) -> str:
    """Return the SVG elements of one curve, shaded from values - band to values + band. All arrays are [frequency]."""
    lower = values - band
    upper = values + band
    low = float(lower.min())
    high = float(upper.max()) + 1e-9

    def points(frequencies: Array, heights: Array) -> str:
        xs = np.interp(frequencies, (0, kilohertz[-1]), (_LEFT, _RIGHT))
        ys = np.interp(heights, (low, high), (_BOTTOM, _TOP))
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))

    def label(x: float, y: int, anchor: str, text: str) -> str:
        return f'<text x="{x:.0f}" y="{y}" text-anchor="{anchor}">{text}</text>'

    outline = points(np.r_[kilohertz, kilohertz[::-1]], np.r_[upper, lower[::-1]])
    elements = [
        f'<rect x="{_LEFT}" y="{_TOP}" width="{_RIGHT - _LEFT}" height="{_BOTTOM - _TOP}" fill="none" stroke="#999"/>',
        f'<polygon points="{outline}" fill="{colour}" opacity="0.2"/>',
        f'<polyline points="{points(kilohertz, values)}" fill="none" stroke="{colour}"/>',
        label(_LEFT - 4, _TOP + 8, "end", f"{high:.3f}"),
        label(_LEFT - 4, _BOTTOM, "end", f"{low:.3f}"),
    ]
    for x, tick in zip(np.linspace(_LEFT, _RIGHT, 6), np.linspace(0, kilohertz[-1], 6), strict=True):
        elements.append(label(x, _BOTTOM + 13, "middle", f"{tick:g}"))
    elements.append(label((_LEFT + _RIGHT) / 2, _BOTTOM + 26, "middle", "kHz"))
    return "".join(elements)
