"""Decide which fields a slice or volume has: from the best source at hand, and only as far as its data confirm them.

The sources are a given map with either sign, the phase between echoes, concomitant fields alone, and a blind fit. What
any of the first three leaves is fitted blind on top of it. Each must make the image's tiles significantly sharper.

A map from echoes or a blind fit must also exceed `MIN_EFFECT`. It must sharpen the inside of the body to
`MAX_REMAINING`, and leave the rim, which may be fat, no less sharp. A blind map must then bring the image within
`MAX_BLURRED_SHARE`, and let a real SENSE image explain the samples better.

A blur that is left gives the warning `UNFOCUSED` if each patch comes into focus at some frequency. A body of rough
phase does so at none, and its off-resonance is only listed as undetermined.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.data import Array, KData, every_nth
from tmussels.engine.estimators.b0.autofocus import Autofocus
from tmussels.engine.estimators.b0.blind import N_COSINES, blind_map, refined_map
from tmussels.engine.estimators.b0.concomitant import VARIANTS, Concomitant
from tmussels.engine.estimators.b0.deblur import FieldSense, remove_fields
from tmussels.engine.estimators.b0.echoes import Echo, echo_map
from tmussels.engine.estimators.b0.fields import NEGLIGIBLE_RADIANS, Fields, readout_seconds
from tmussels.engine.estimators.significance import Candidate, accept
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.grid import Grid

# Times the phase that is left at the edges. A smaller fitted field may be the tissue's own phase.
MIN_EFFECT = 1.5
# A fit must lower the phase at the edges, or the misfit, to this share. With no field, it takes up some 6% anyway.
MAX_REMAINING = 0.9
# Of `Autofocus.blurred_share`; sharp real scans reach 0.26. A fit that leaves more may have found the fat.
MAX_BLURRED_SHARE = 0.3

UNFOCUSED = "the image is blurred, by fat or by a field that could not be found; use fat saturation or shorter readouts"
ROUGH_PHASE = "off-resonance, as the image's phase is too rough at every frequency to show its focus"
DROPPED = "the field map does not fit the scan, and is not used; check that it is in hertz, and of this place and shim"

Warnings = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class FieldCandidate:
    """Trial fields, and how sharp they make the image."""

    fields: Fields
    cost: Array  # [tile]
    end_phase: Array  # [*shape], radians at the end of the readout
    edge_phases: Array  # [3], radians, as in `Autofocus.edge_phases`

    def as_rival_of(self, default: "FieldCandidate", is_fitted: bool) -> Candidate:
        """The effect is the distance between the two phases, in radians at the end of the readout."""
        distance = float(np.sqrt(np.mean((self.end_phase - default.end_phase)[self.fields.body] ** 2)))
        gains = default.cost - self.cost
        if not is_fitted:
            return Candidate(gains, distance, NEGLIGIBLE_RADIANS)
        # Noise alone lets a fit gain about 1 for each of its parameters (Akaike, IEEE Trans Autom Control 1974).
        n_axes = self.end_phase.ndim
        n_parameters = N_COSINES[n_axes][-1] ** n_axes
        tissue_phase = MIN_EFFECT * min(self.edge_phases[0], default.edge_phases[0])
        return Candidate(gains - n_parameters / len(gains), distance, max(NEGLIGIBLE_RADIANS, tissue_phase))

    def differs_from(self, other: "FieldCandidate") -> bool:
        """Whether the two give phases that are farther apart than the tissue's own phase can explain."""
        candidate = self.as_rival_of(other, is_fitted=True)
        return candidate.effect > candidate.least_effect


def _select(default: FieldCandidate, rivals: Iterable[FieldCandidate], is_fitted: bool = False) -> FieldCandidate:
    """The default, unless the best rival is significantly better. Rivals that were fitted to the data must do more."""
    best = min(rivals, key=lambda rival: rival.cost.sum())
    # A fit may bring fat into focus at the cost of the water within it, or the other way round.
    if is_fitted and (best.edge_phases > default.edge_phases * (MAX_REMAINING, MAX_REMAINING, 1)).any():
        return default
    return best if accept(best.as_rival_of(default, is_fitted)) else default


def search_fields(
    data: WeightedData,
    kdata: KData,
    support: tuple[float, ...],
    given: tuple[Array, Grid] | None,
    echoes: Sequence[Echo],
) -> tuple[Fields | None, Warnings, tuple[str, ...]]:
    """Return the fields, the warnings, and what is left undetermined. The arguments are those of `FieldSearch`."""
    search = FieldSearch(data, kdata, support)
    fields, warnings = search.best(given, echoes)
    return fields, warnings, search.undetermined


class FieldSearch:
    """The search on `data`, the corrected readouts of a few virtual coils. `kdata` has their timing and position."""

    def __init__(self, data: WeightedData, kdata: KData, support: tuple[float, ...]) -> None:
        focus = Autofocus(data, readout_seconds(kdata), support)
        self.undetermined: tuple[str, ...] = ()  # set by `best`
        self._data = data
        self._kdata = kdata
        self._no_fields = Fields(focus.grid, focus.body)
        self._end_segment = int(np.abs(focus.segment_times).argmax())
        # For no concomitant fields, and for each variant that differs from those before it: the images with the
        # variant taken off, and the variant's phase [*shape] in radians at the end of the readout.
        self._focus: dict[Concomitant | None, Autofocus] = {None: focus}
        self._end_phases: dict[Concomitant | None, Array] = {None: np.zeros(focus.grid.shape)}
        self._add_concomitant_variants()

    def best(self, given: tuple[Array, Grid] | None, echoes: Sequence[Echo]) -> tuple[Fields | None, Warnings]:
        """Try a given map in hertz, then echoes at rising times, then concomitant fields alone, then a blind fit."""
        candidates = [self._candidate(variant) for variant in self._focus]
        no_fields = candidates[0]
        without_map = _select(no_fields, candidates)
        focus = self._focus[without_map.fields.concomitant]
        warnings: Warnings = ()

        if given:
            given_hertz, given_grid = given
            hertz = focus.clipped(given_grid.resample(given_hertz, focus.grid))
            measured = self._best_measured([hertz, -hertz], "file")
            if _select(without_map, [measured]) is measured:
                return self._with_residual_field(measured.fields, ())
            if measured.differs_from(without_map):
                warnings = (DROPPED,)

        if len(echoes) > 1:
            measured = self._best_measured([echo_map(echoes, focus)], "echoes")
            # Fat also changes the phase from echo to echo, so this map is checked as strictly as a fit.
            if _select(without_map, [measured], is_fitted=True) is measured:
                return self._with_residual_field(measured.fields, warnings)

        if without_map is not no_fields:
            return self._with_residual_field(without_map.fields, warnings)

        blind = self._blind_fields(no_fields)
        if blind is None and self._is_blurred(no_fields.fields):
            if self._sense_focus(no_fields.fields).refocused_share() < MAX_BLURRED_SHARE:
                warnings += (UNFOCUSED,)
            else:
                self.undetermined = (ROUGH_PHASE,)
        return blind, warnings

    def _add_concomitant_variants(self) -> None:
        focus = self._focus[None]
        k = self._kdata.k
        some_readouts = replace(self._kdata, k=k[every_nth(len(k), 64)])
        for variant in VARIANTS:
            phase = replace(self._no_fields, concomitant=variant).phase(some_readouts)
            if not phase:
                continue
            end_phase = 2 * np.pi * focus.segment_cycles(phase)[self._end_segment]
            if all(focus.rms_in_body(end_phase - other) > NEGLIGIBLE_RADIANS for other in self._end_phases.values()):
                self._focus[variant] = focus.without_phase(phase)
                self._end_phases[variant] = end_phase

    def _candidate(self, variant: Concomitant | None, hertz: Array | None = None, source: str = "") -> FieldCandidate:
        focus = self._focus[variant]
        fields = replace(self._no_fields, hertz=hertz, source=source, concomitant=variant)
        off_resonance = fields.off_resonance
        end_phase = self._end_phases[variant] + 2 * np.pi * off_resonance * focus.segment_times[self._end_segment]
        return FieldCandidate(fields, focus.cost(off_resonance), end_phase, focus.edge_phases(off_resonance))

    def _best_measured(self, maps: list[Array], source: str) -> FieldCandidate:
        """The best of the maps, with concomitant fields if those make the image significantly sharper."""
        maps_alone = (self._candidate(None, hertz, source) for hertz in maps)
        best_alone = min(maps_alone, key=lambda candidate: candidate.cost.sum())
        combinations = (self._candidate(variant, hertz, source) for variant in self._focus for hertz in maps)
        return _select(best_alone, combinations)

    def _with_residual_field(self, known: Fields, warnings: Warnings) -> tuple[Fields, Warnings]:
        """Add a blind fit of whatever the known fields leave, as after a change of the centre frequency.

        Conjugate phase undoes a steep field only roughly, and a fit would take up that error. So the known fields
        are first taken off the samples.
        """
        support = known.grid.extent
        phase = known.phase(self._kdata)
        assert phase
        cleared = replace(self._data, samples=remove_fields(self._data, phase, support))
        without_concomitant = replace(self._kdata, bore=None)
        residual, residual_warnings = FieldSearch(cleared, without_concomitant, support).best(None, ())
        if residual is None or residual.hertz is None:
            return known, warnings + residual_warnings
        hertz = residual.hertz if known.hertz is None else known.hertz + residual.hertz
        return replace(known, hertz=hertz, source=known.source or residual.source), warnings

    def _blind_fields(self, no_fields: FieldCandidate) -> Fields | None:
        """Fit a map under each variant: beside a strong off-resonance, concomitant fields show only after that fit."""
        candidates = []
        for variant, focus in self._focus.items():
            if variant is None or not variant.is_centred:
                candidates.append(self._candidate(variant, blind_map(focus), "blind"))
        best = _select(candidates[0], candidates)
        if _select(no_fields, [best], is_fitted=True) is no_fields:
            return None
        return self._confirmed_by_sense(best.fields, no_fields)

    def _confirmed_by_sense(self, blind: Fields, no_fields: FieldCandidate) -> Fields | None:
        """Fit a blind map again to its SENSE image. Keep the map only if a real image then fits the samples better."""
        assert blind.hertz is not None
        hertz = refined_map(self._sense_focus(blind), blind.hertz)
        refined = self._candidate(blind.concomitant, hertz, blind.source)
        if not accept(refined.as_rival_of(no_fields, is_fitted=True)) or self._is_blurred(refined.fields):
            return None
        misfit_after = self._sense(refined.fields).real_misfit()
        misfit_before = self._sense(no_fields.fields).real_misfit()
        return refined.fields if misfit_after < MAX_REMAINING * misfit_before else None

    def _is_blurred(self, fields: Fields) -> bool:
        """Aliasing also has an imaginary part, so the blur must show in both the gridded and the SENSE image."""
        hertz = fields.off_resonance
        looks_blurred = self._focus[fields.concomitant].blurred_share(hertz) > MAX_BLURRED_SHARE
        return looks_blurred and self._sense_focus(fields).blurred_share(hertz) > MAX_BLURRED_SHARE

    def _sense_focus(self, fields: Fields) -> Autofocus:
        """The measures of blur on the SENSE image under these fields."""
        return self._focus[None].with_image(self._sense(fields).image(), fields.off_resonance, self._data)

    def _sense(self, fields: Fields) -> FieldSense:
        return FieldSense(self._data, self._focus[None], fields.phase(self._kdata))
