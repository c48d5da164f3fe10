"""Detect which angle scheme a scan without a trajectory follows.

Schemes that fit the data stay candidates from frame to frame. Only a second frame shows whether golden angles
continue, or whether uniform ones are rotated.
"""

import math
from dataclasses import dataclass

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.header import Encoding
from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import COUNTER_RANGE, HeldFrame, Key
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.preprocess.slice_position import same_plane
from tmussels.stream.trajectory.angle_schemes import SPOKE_COUNTERS, AngleScheme, CounterCycle, candidate_schemes
from tmussels.stream.trajectory.projections import ProjectionSimilarity, coarse_projections
from tmussels.stream.trajectory.scheme_fit import SchemeFit, group_by_angles

_MAX_COMPARED_SPOKES = 160  # at once
_MIN_DECISIVE_SPOKES = 40  # tell a usual step from its unusual neighbours
_MAX_FITS_PER_SLICE = 12  # frames after which the choice is final
_CANDIDATE_MARGINS = 3  # of misfit, within which a scheme stays a candidate
_CANDIDATE_MARGINS_UNSETTLED = 10  # the same, before the choice has settled
_HALF_RANGE = COUNTER_RANGE // 2  # a counter beyond it has wrapped from below zero


@dataclass(frozen=True)
class _SliceSpokes:
    """The spokes of one slice, from one or more frames, on which the schemes are compared."""

    plane: bytes
    projections: Array  # [spoke, coil, position]
    counters: Array  # [spoke], SPOKE_COUNTERS


class SpokeOrder:
    """Chooses the angle scheme of one encoding, or checks the scheme that the setting `angles` names."""

    def __init__(self, setting: str, encoding: Encoding, notes: OperatorLog) -> None:
        self._setting = setting
        self._encoding = encoding
        self._notes = notes
        self._candidates: list[AngleScheme] = []  # likeliest first
        self._last_lines: dict[Key, int] = {}  # each slice's last line counter, unwrapped
        self._slices: dict[Key, _SliceSpokes] = {}
        self._n_fits = 0
        self._choice: AngleScheme | None = None
        self._objection = ""  # why the choice cannot be used
        self.settled = False  # until then, frames should wait for more evidence

    def observe(self, raw: RawFrame, radii: Array) -> Array:
        """Update the choice with a frame, and return its SPOKE_COUNTERS [spoke].

        `radii` [spoke, sample] is k along each spoke, in cycles per field of view.
        """
        is_first_frame = not self._candidates
        if is_first_frame:
            self._candidates = self._initial_candidates(raw.held)
        counters = self._counters(raw)
        if not self.settled or (len(self._candidates) > 1 and not self._is_final):
            spokes = self._accumulate(raw, radii, counters)
            groups = group_by_angles(self._candidates, spokes.counters)
            if not self.settled or len(groups) > 1:
                fit = SchemeFit(groups, ProjectionSimilarity(spokes.projections), spokes.counters)
                self._update_choice(fit, len(spokes.counters))
        else:
            self._slices.clear()
        if is_first_frame:
            self._warn_of_unknown_start(raw, counters)
        return counters

    def scheme(self) -> AngleScheme:
        """Return the chosen scheme and tell the operator. Raises InputError if the choice would be a guess."""
        if self._objection or self._choice is None:
            raise InputError(f"the readouts have no trajectory, and {self._objection}; set angles")
        source = "the data fit" if self._setting == "auto" else "they are placed by"
        self._notes.tell(f"the readouts have no trajectory; {source} angles={self._choice}@{self._choice.counter}")
        return self._choice

    @property
    def _is_final(self) -> bool:
        return self._n_fits >= _MAX_FITS_PER_SLICE * len(self._last_lines)

    def _initial_candidates(self, held: HeldFrame) -> list[AngleScheme]:
        """List the schemes that the first frame's counters allow, likeliest first."""
        limit = self._encoding.limit("kspace_encoding_step_1")
        lines = np.unique(_unwrap([readout.line for readout in held.readouts], held.readouts[0].line))
        low = int(lines[0])
        high = int(lines[-1])
        lines_vary = high > low
        is_within_limit = limit.minimum <= low and high <= limit.maximum
        n_arrived = max(readout.ordinal for readout in held.readouts) + 1 - held.start

        cycles = []
        # The header is too often wrong to be believed over a whole frame, but `spokes` may cut a cycle anywhere.
        if held.kept_from is not None and is_within_limit and limit.count > 2:
            if lines_vary:
                cycles.append(CounterCycle("line", limit.minimum, limit.count))
            else:
                cycles.append(CounterCycle("arrival", 0, limit.count))
        if lines_vary:
            first = limit.minimum if is_within_limit and high == limit.maximum else low
            line_step = int(np.gcd.reduce(lines - low))
            cycles.append(CounterCycle("line", first, high - first + line_step))
        cycles.append(CounterCycle("frame", 0, n_arrived))
        cycles.append(CounterCycle("arrival", 0, n_arrived))

        # A line counter that starts above 1 has counted spokes that were not sent. Starting at 1 is just a convention.
        starts_late = lines_vary and 1 < low < _HALF_RANGE
        counters = ["line", "arrival"] if starts_late else ["arrival", "line"]
        return candidate_schemes(self._setting, [*counters, "frame", "scan"], cycles)

    def _warn_of_unknown_start(self, raw: RawFrame, counters: Array) -> None:
        """Warn if the first angle is uncertain, since the data cannot show a rotation of the whole image."""
        if not self._choice or self._choice.period or "@" in self._setting:
            return
        line_offsets = counters["line"] - counters["arrival"]
        if line_offsets[0] and not np.ptp(line_offsets):
            self._notes.warn(
                f"the line counter starts at {line_offsets[0]}; if the image is turned, "
                f"set angles={self._choice}@line or {self._choice}@arrival"
            )
        elif raw.held.number > self._encoding.limit("repetition").minimum and not counters["line"].min():
            self._notes.warn(
                f"the stream starts at repetition {raw.held.number}; if the angles run on from earlier ones, "
                f"the image is turned: give their start, as in angles={self._choice}+90"
            )

    def _counters(self, raw: RawFrame) -> Array:
        """Return the frame's SPOKE_COUNTERS [spoke], and remember its last line."""
        readouts = raw.spokes
        key = raw.key.all_phases
        previous_line = self._last_lines.get(key, readouts[0].line)
        lines = _unwrap([readout.line for readout in readouts], previous_line)
        self._last_lines[key] = int(lines[-1])

        counters = np.zeros(len(readouts), SPOKE_COUNTERS)
        counters["line"] = lines
        counters["arrival"] = [readout.arrival for readout in readouts]
        counters["scan"] = [readout.serial for readout in readouts]
        counters["frame"] = [readout.ordinal - raw.held.start for readout in readouts]
        is_window = raw.held.kept_from is not None
        counters["repetition"] = [readout.repetition for readout in readouts] if is_window else raw.held.number
        return counters

    def _accumulate(self, raw: RawFrame, radii: Array, counters: Array) -> _SliceSpokes:
        """Join the frame's new spokes to earlier ones of its slice, up to _MAX_COMPARED_SPOKES."""
        new = np.flatnonzero(counters["frame"] + raw.held.start >= raw.held.repeated_below)
        if not len(new):
            new = np.arange(len(counters))
        new = new[_irregular_subset(len(new), _MAX_COMPARED_SPOKES)]
        projections = coarse_projections(raw.samples[raw.central_partition][:, new], radii[new])
        counters = counters[new]

        plane = raw.spokes[0].plane
        key = raw.key.all_phases
        old = self._slices.get(key)
        if old and same_plane(old.plane, plane) and old.projections.shape[1:] == projections.shape[1:]:
            n_old = len(old.counters)
            added = _irregular_subset(len(new), max(_MAX_COMPARED_SPOKES - n_old, _MAX_COMPARED_SPOKES // 2))
            kept = _irregular_subset(n_old, _MAX_COMPARED_SPOKES - len(added))
            projections = np.concatenate([old.projections[kept], projections[added]])
            counters = np.concatenate([old.counters[kept], counters[added]])
        self._slices[key] = _SliceSpokes(plane, projections, counters)
        return self._slices[key]

    def _update_choice(self, fit: SchemeFit, n_spokes: int) -> None:
        """Take the best scheme, and drop the candidates that fit far worse."""
        self._n_fits += 1
        if not fit.fits and self._choice and not self._objection:
            return  # The slice lies outside the body.
        if not self.settled:
            self._try_to_settle(fit, n_spokes)
        if self._choice not in fit.best:
            self._choice = fit.best[0]
        if fit.fits:
            margins = _CANDIDATE_MARGINS if self.settled else _CANDIDATE_MARGINS_UNSETTLED
            survivors = {scheme for group in fit.within(margins) for scheme in group}
            self._candidates = [scheme for scheme in self._candidates if scheme in survivors]

    def _try_to_settle(self, fit: SchemeFit, n_spokes: int) -> None:
        """A scheme that the user set settles at once. A detected one needs enough spokes and no rival."""
        if self._setting == "auto":
            self._objection = fit.other_step() or fit.ambiguity()
            self.settled = self._is_final or (n_spokes >= _MIN_DECISIVE_SPOKES and not self._objection)
            return
        finding = fit.other_step() or fit.open_circle()
        if finding:
            self._notes.warn(f"angles={self._setting} does not fit the data: {finding}; try angles=auto")
        self.settled = True


def _unwrap(lines: list[int], previous: int) -> Array:
    """Continue 16-bit counters past their wrap, starting from the unwrapped value `previous`."""
    steps = np.diff(lines, prepend=previous)
    shortest_steps = (steps + _HALF_RANGE) % COUNTER_RANGE - _HALF_RANGE
    return previous + np.cumsum(shortest_steps)


def _irregular_subset(count: int, limit: int) -> Array:
    """Choose at most `limit` of `count` indices, with both ends. A regular choice would alias different steps."""
    indices = np.arange(count)
    if count <= limit:
        return indices
    priority = indices**2 * math.sqrt(2) % 1
    priority[[0, 1, -2, -1]] = -1
    return np.sort(np.argsort(priority)[:limit])
