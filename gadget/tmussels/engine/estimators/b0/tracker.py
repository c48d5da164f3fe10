"""One series' part in the fields of its slice: it finds them or takes them over, and follows their drift."""

from dataclasses import replace

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.b0.drift import Drift
from tmussels.engine.estimators.b0.echoes import REACH, Echo
from tmussels.engine.estimators.b0.fields import readout_seconds, with_uniform
from tmussels.engine.estimators.b0.removal import fields_removed
from tmussels.engine.estimators.b0.search import Search
from tmussels.engine.estimators.b0.shared import SliceFields
from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.grid import Grid, near_centre

FITTED_COILS = 4


class Tracker:
    """Frames have k in the unit of the view, and their corrections hold the gradients' errors alone."""

    def __init__(self, shared: SliceFields, fov: Grid) -> None:
        self._shared, self._fov = shared, fov
        self._seen = 0  # the search that it last took the fields from
        self._drift: Drift | None = None

    def study(self, frame: KData, correction: Calibration, coils: VirtualCoils, support: tuple[float, ...]) -> None:
        """Search, unless another series of the slice has done so since this one last learnt."""
        shared = self._shared
        if self._seen == shared.searches:
            shared.echoes.clear()
            shared.searches, shared.is_settled = shared.searches + 1, False
            self._search(frame, correction, coils, support)
        self._seen = shared.searches
        if frame.echo_time and not shared.is_settled:
            near = near_centre(frame.k, REACH[frame.k.shape[-1]])
            centre = WeightedData(
                coils(frame.samples[..., near], FITTED_COILS), frame.k[:, near], density_weights(frame.k[:, near])
            )
            shared.echoes[frame.echo_time] = coils, Echo(frame.echo_time / 1000, centre, readout_seconds(frame)[near])

    def settle(
        self, frame: KData, correction: Calibration, coils: VirtualCoils, support: tuple[float, ...], has_moved: bool
    ) -> None:
        """Search again if other echoes have come, or if there are fields and the readouts' trajectory `has_moved`."""
        shared = self._shared
        if not shared.is_settled and (len(shared.echoes) > 1 or (has_moved and (shared.found or shared.warnings))):
            self._search(frame, correction, coils, support)
        shared.is_settled, self._seen = True, shared.searches
        shared.echoes.clear()
        found = self._added_to(correction, frame)
        self._drift = Drift(found.readouts(coils(frame.samples, 1)), found.fields, self._fov.widened(support), coils)

    def removed(self, readouts: WeightedData, frame: KData, support: tuple[float, ...]) -> Array:
        """The samples [coil, readout, sample] as they would be without the fields. The frame has their nominal k."""
        phase = self._shared.found and self._shared.found.phase(frame)
        return fields_removed(readouts, phase, support) if phase else readouts.samples

    def corrected(self, frame: KData, correction: Calibration, is_later: bool) -> Calibration:
        """With the fields and, in a frame that `is_later` than the one learnt from, their drift."""
        found, seconds = self._added_to(correction, frame), readout_seconds(frame)
        if not (is_later and self._drift and self._seen == self._shared.searches):
            return found
        readouts = found.readouts(self._drift.coils(frame.samples, 1))
        if not (hertz := self._drift.follow(readouts, found.fields, seconds)):
            return found
        diagnostics = replace(found.diagnostics, applied=(*found.diagnostics.applied, "drift"), drift=hertz)
        return replace(with_uniform(found, hertz * seconds[None]), diagnostics=diagnostics)

    def _added_to(self, correction: Calibration, frame: KData) -> Calibration:
        shared = self._shared
        found = shared.found.added_to(correction, frame, self._fov) if shared.found else correction
        return replace(
            found, diagnostics=replace(found.diagnostics, warnings=found.diagnostics.warnings + shared.warnings)
        )

    def _search(self, frame: KData, correction: Calibration, coils: VirtualCoils, support: tuple[float, ...]) -> None:
        shared, samples = self._shared, coils(frame.samples, FITTED_COILS)
        times = sorted(time for time, (seen_by, _) in shared.echoes.items() if seen_by is coils)
        given = None if frame.field_map is None else (frame.field_map, Grid(frame.field_map.shape, self._fov.extent))
        shared.found, shared.warnings = None, ()
        if samples.any():
            search = Search(correction.readouts(samples), frame, support)
            echoes = [shared.echoes[time][1] for time in times]
            shared.found, shared.warnings = search.best(given, echoes)
