"""What the reports say of gating: figures for the JSON report, a line for the summary, and curves for the page."""

from typing import Any

import numpy as np

from tmussels.engine.gating.bins import GatingRecord
from tmussels.report.entries import counted, rounded
from tmussels.stream.images.reconstruction import Reconstruction

MAX_POINTS = 1200  # in one curve
MAX_CYCLES = 24  # that a curve shows; more would run together
MAX_RUNS = 64  # slices and echoes whose figures are listed
MAX_CURVES = 4
_NOUNS = {"cardiac": ("phase", "beat"), "breathing": ("state", "breath")}


def gating_entries(frame: Reconstruction) -> list[dict[str, Any]]:
    """Each rhythm of the run that a frame stands for, for the JSON report."""
    records = frame.gated.records if frame.gated else ()
    return [_entry(record, _slice_of(frame), int(frame.image.head["contrast"])) for record in records]


def gating_curves(frame: Reconstruction) -> list[dict[str, Any]]:
    """The same rhythms, as page/gating.js reads them."""
    records = frame.gated.records if frame.gated else ()
    return [_curve(record, _slice_of(frame)) for record in records]


def _slice_of(frame: Reconstruction) -> int:
    """The slice counter of the readouts. The slices of a slab share one."""
    return int(frame.image.head["slice"]) // frame.place[1]


def _entry(record: GatingRecord, slice: int, contrast: int) -> dict[str, Any]:
    return {
        "slice": slice,
        "contrast": contrast,
        "rhythm": record.rhythm,
        "source": record.source,
        "bins": record.n_bins,
        "cycles": record.n_cycles,
        "dropped": record.n_dropped,
        "period_s": rounded(record.period, 3) if record.is_timed else None,
        "readouts_used": int(np.sum(record.bins >= 0)),
    }


def gating_rows(entries: list[dict[str, Any]]) -> list[tuple[str, str]]:
    """One (name, text) for each rhythm, over all runs."""
    rows = []
    for rhythm, (bin_noun, cycle_noun) in _NOUNS.items():
        runs = [entry for entry in entries if entry["rhythm"] == rhythm]
        if not runs:
            continue
        text = f"{counted(runs[0]['bins'], bin_noun)} from {counted(sum(run['cycles'] for run in runs), cycle_noun)}"
        periods = [run["period_s"] for run in runs if run["period_s"]]
        if periods:
            text += f" at {60 / np.mean(periods):.0f} a minute"
        text += f", by the {' and the '.join(dict.fromkeys(run['source'] for run in runs))}"
        if rhythm == "cardiac":
            text += f"; {sum(run['dropped'] for run in runs)} dropped"
        rows.append((f"{rhythm} gating", text))
    return rows


def _curve(record: GatingRecord, slice: int) -> dict[str, Any]:
    """The signal through the run's first cycles, with its triggers and bins."""
    n_shown = int(np.searchsorted(record.times, record.times[0] + MAX_CYCLES * record.period))
    kept = np.linspace(0, n_shown - 1, min(n_shown, MAX_POINTS)).astype(int)
    times = record.times[kept]
    triggers = record.triggers[(times[0] <= record.triggers) & (record.triggers <= times[-1])]
    return {
        "rhythm": record.rhythm,
        "source": record.source,
        "slice": slice,
        "unit": "seconds" if record.is_timed else "readouts",
        "count": record.n_bins,
        "times": times.round(3).tolist(),
        "percent": (100 * record.signal[kept]).round(3).tolist(),
        "bins": record.bins[kept].tolist(),
        "triggers": triggers.round(3).tolist(),
    }
