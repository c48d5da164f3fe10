"""One series' part in the fields of its slice: it finds them or takes them over, and follows their drift."""

from dataclasses import replace

from tmussels.engine.acquired import Array, Frame
from tmussels.engine.errors.correction import Correction
from tmussels.engine.errors.fields.drift import Drift
from tmussels.engine.errors.fields.echoes import REACH, Echo
from tmussels.engine.errors.fields.fitted import readout_seconds, with_uniform
from tmussels.engine.errors.fields.removal import fields_removed
from tmussels.engine.errors.fields.search import Search
from tmussels.engine.errors.fields.shared import SliceFields
from tmussels.engine.operators.canvas import Canvas, near_centre
from tmussels.engine.operators.coils import VirtualCoils
from tmussels.engine.operators.density import density_weights
from tmussels.engine.operators.encoding import Readouts

FITTED_COILS = 4


class Tracker:
    """Frames have k in the unit of the view, and their corrections hold the gradients' errors alone."""

    def __init__(self, shared: SliceFields, view: Canvas) -> None:
        self._shared, self._view = shared, view
        self._seen = 0  # the search that it last took the fields from
        self._drift: Drift | None = None

    def study(self, frame: Frame, correction: Correction, coils: VirtualCoils, sides: tuple[float, ...]) -> None:
        """Search, unless another series of the slice has done so since this one last learnt."""
        shared = self._shared
        if self._seen == shared.searches:
            shared.echoes.clear()
            shared.searches, shared.is_settled = shared.searches + 1, False
            self._search(frame, correction, coils, sides)
        self._seen = shared.searches
        if frame.echo_time and not shared.is_settled:
            near = near_centre(frame.k, REACH[frame.k.shape[-1]])
            centre = Readouts(
                coils(frame.samples[..., near], FITTED_COILS), frame.k[:, near], density_weights(frame.k[:, near])
            )
            shared.echoes[frame.echo_time] = coils, Echo(frame.echo_time / 1000, centre, readout_seconds(frame)[near])

    def settle(
        self, frame: Frame, correction: Correction, coils: VirtualCoils, sides: tuple[float, ...], has_moved: bool
    ) -> None:
        """Search again if other echoes have come, or if there are fields and the readouts' trajectory `has_moved`."""
        shared = self._shared
        if not shared.is_settled and (len(shared.echoes) > 1 or (has_moved and (shared.found or shared.warnings))):
            self._search(frame, correction, coils, sides)
        shared.is_settled, self._seen = True, shared.searches
        shared.echoes.clear()
        found = self._added_to(correction, frame)
        self._drift = Drift(found.readouts(coils(frame.samples, 1)), found.fields, self._view.widened(sides), coils)

    def removed(self, readouts: Readouts, frame: Frame, sides: tuple[float, ...]) -> Array:
        """The samples [coil, readout, sample] as they would be without the fields. The frame has their nominal k."""
        phase = self._shared.found and self._shared.found.phase(frame)
        return fields_removed(readouts, phase, sides) if phase else readouts.samples

    def corrected(self, frame: Frame, correction: Correction, is_later: bool) -> Correction:
        """With the fields and, in a frame that `is_later` than the one learnt from, their drift."""
        found, seconds = self._added_to(correction, frame), readout_seconds(frame)
        if not (is_later and self._drift and self._seen == self._shared.searches):
            return found
        readouts = found.readouts(self._drift.coils(frame.samples, 1))
        if not (hertz := self._drift.follow(readouts, found.fields, seconds)):
            return found
        findings = replace(found.findings, applied=(*found.findings.applied, "drift"), drift=hertz)
        return replace(with_uniform(found, hertz * seconds[None]), findings=findings)

    def _added_to(self, correction: Correction, frame: Frame) -> Correction:
        shared = self._shared
        found = shared.found.added_to(correction, frame, self._view) if shared.found else correction
        return replace(found, findings=replace(found.findings, warnings=found.findings.warnings + shared.warnings))

    def _search(self, frame: Frame, correction: Correction, coils: VirtualCoils, sides: tuple[float, ...]) -> None:
        shared, samples = self._shared, coils(frame.samples, FITTED_COILS)
        times = sorted(time for time, (seen_by, _) in shared.echoes.items() if seen_by is coils)
        given = None if frame.field_map is None else (frame.field_map, Canvas(frame.field_map.shape, self._view.extent))
        shared.found, shared.warnings = None, ()
        if samples.any():
            search = Search(correction.readouts(samples), frame, sides)
            echoes = [shared.echoes[time][1] for time in times]
            shared.found, shared.warnings = search.best(given, echoes)
