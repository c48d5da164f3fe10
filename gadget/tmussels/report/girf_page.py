"""The report of `tmussels learn`: a page with no script, and its plots, which `recon`'s report also shows."""

from collections.abc import Sequence
from html import escape

import numpy as np

from tmussels.engine.data import Array, Girf

HIGHEST = 10_000.0  # hertz that are plotted; a readout's waveform has little beyond
SHOWN = 0.5  # of the uncertainty before any scan, below which a frequency counts as shown
BAND = 500.0  # hertz, in which that is told
_COLOURS = ("#0072b2", "#d55e00", "#009e73")
_WIDTH, _HEIGHT, _LEFT, _BELOW = 300, 170, 52, 34  # pixels of one plot, and of the room for its labels


def not_shown(girf: Girf) -> list[str]:
    """For each axis, the frequencies of which the scans have told little, in words."""
    assert girf.learnt
    lines, starts = [], np.arange(0, min(HIGHEST, girf.hertz[-1]), BAND)
    for axis, after, before in zip("xyz", girf.learnt.uncertainty, girf.learnt.prior_uncertainty, strict=True):
        shares = np.interp(starts + BAND / 2, girf.hertz, after / (before + 1e-30))
        edges = np.flatnonzero(np.diff(np.pad(shares > SHOWN, 1))).reshape(-1, 2) * BAND / 1000
        if len(edges):
            lines.append(f"{axis} at {', '.join(f'{low:g} to {high:g}' for low, high in edges)} kHz")
    return lines


def girf_plots(girf: Girf) -> str:
    """An SVG of the magnitude and the phase of each axis against frequency, in a band of two standard errors."""
    assert girf.learnt
    kept, plots = (girf.hertz <= HIGHEST) & (np.arange(len(girf.hertz)) % max(len(girf.hertz) // 1000, 1) == 0), []
    for column, (response, errors) in enumerate(zip(girf.response, girf.learnt.uncertainty, strict=True)):
        curves = {"magnitude": np.abs(response), "phase (rad)": np.unwrap(np.angle(response))}
        for row, (name, values) in enumerate(curves.items()):
            # Half of the complex error's variance falls to each.
            plot = _plot(girf.hertz[kept] / 1000, values[kept], 2**0.5 * errors[kept], _COLOURS[column])
            title = f'<text x="{_LEFT}" y="12" font-weight="bold">{"xyz"[column]}: {name}</text>'
            plots.append(f'<g transform="translate({column * _WIDTH} {row * _HEIGHT})">{title}{plot}</g>')
    size = f'viewBox="0 0 {3 * _WIDTH} {2 * _HEIGHT}" font-family="sans-serif" font-size="11"'
    back = '<rect width="100%" height="100%" fill="white"/>'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size}>{back}{"".join(plots)}</svg>'


def girf_page(girf: Girf, scans: Sequence[tuple[int, str, Sequence[float], Sequence[float], str]]) -> str:
    """Each of `scans` has its number, its date, the delays of x, y and z and their errors, and why it was skipped."""
    rows = []
    for number, date, delays, errors, skipped in scans:
        terms = [f"{us:.2f} ± {error:.2f}" if np.isfinite(us) else "" for us, error in zip(delays, errors, strict=True)]
        cells = [date or "unknown", str(number), *(terms or [""] * 3), skipped and f"skipped: {skipped}"]
        rows.append(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>")
    unknown = "".join(f"<li>{escape(line)}</li>" for line in not_shown(girf)) or "<li>Nothing below 10 kHz.</li>"
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>tmussels: learnt GIRF</title>
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>body {{ font-family: sans-serif; max-width: 64em; margin: 2em auto }} td, th {{ padding: 0.2em 1em }}</style>
</head><body><h1>The gradients' response (GIRF)</h1>
<p>Along the magnet's axes. Each band is two standard errors wide on either side.</p>{girf_plots(girf)}
<h2>What the scans have not shown</h2><ul>{unknown}</ul>
<h2>Each scan's delays</h2><p>In µs; a gradient that comes late has a negative one. The delay includes fast eddy
currents, so compare scans of one protocol. Scans are numbered as they were given.</p>
<table><tr><th>Date</th><th>Scan</th><th>x</th><th>y</th><th>z</th><th></th></tr>{"".join(rows)}</table>
<p>For research use, not for diagnosis.</p></body></html>
"""


def _plot(kilohertz: Array, values: Array, band: Array, colour: str) -> str:
    low, high = float((values - band).min()), float((values + band).max()) + 1e-9
    right, top, bottom = _WIDTH - 14, 20, _HEIGHT - _BELOW

    def points(xs: Array, ys: Array) -> str:
        across, down = np.interp(xs, (0, kilohertz[-1]), (_LEFT, right)), np.interp(ys, (low, high), (bottom, top))
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(across, down, strict=True))

    outline = points(np.r_[kilohertz, kilohertz[::-1]], np.r_[values + band, (values - band)[::-1]])
    labels = [(_LEFT - 4.0, y, "end", f"{value:.3f}") for y, value in ((top + 8, high), (bottom, low))]
    labels += [
        (x, bottom + 13, "middle", f"{value:g}")
        for x, value in zip(np.linspace(_LEFT, right, 6), np.linspace(0, kilohertz[-1], 6), strict=True)
    ]
    labels += [((_LEFT + right) / 2, bottom + 26, "middle", "kHz")]
    return (
        f'<rect x="{_LEFT}" y="{top}" width="{right - _LEFT}" height="{bottom - top}" fill="none" stroke="#999"/>'
        f'<polygon points="{outline}" fill="{colour}" opacity="0.2"/>'
        f'<polyline points="{points(kilohertz, values)}" fill="none" stroke="{colour}"/>'
    ) + "".join(f'<text x="{x:.0f}" y="{y}" text-anchor="{anchor}">{text}</text>' for x, y, anchor, text in labels)
