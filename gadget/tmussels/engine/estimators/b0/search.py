"""Which fields a slice or volume has: from the best source at hand, and only as far as its data confirm them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.data import Array, KData, every_nth
from tmussels.engine.estimators.b0.autofocus import Focus
from tmussels.engine.estimators.b0.blind import N_COSINES, blind_map, refined_map
from tmussels.engine.estimators.b0.concomitant import VARIANTS, Concomitant
from tmussels.engine.estimators.b0.echoes import Echo, echo_map
from tmussels.engine.estimators.b0.fields import NEGLIGIBLE, Fields, readout_seconds
from tmussels.engine.estimators.b0.removal import fields_removed
from tmussels.engine.estimators.b0.unaliased import Unaliased
from tmussels.engine.estimators.significance import is_significant
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.grid import Grid

MIMICRY = 1.5  # times the phase that is left at the edges: a fitted field of that size may be the tissue's own phase
SMOOTHER = 0.9  # times the phase at the edges, or its misfit. With no field, a fit takes up some 6% of the tissue's own
MOST_BLURRED = 0.3  # of `Focus.blurred_share`; sharp real scans reach 0.26. A fit that leaves more may be of the fat
UNFOCUSED = "the image is blurred, by fat or by a field that could not be found; use fat saturation or shorter readouts"
DROPPED = "the field map does not fit the scan, and is not used; check that it is in hertz, and of this place and shim"


@dataclass(frozen=True, eq=False)
class Candidate:
    fields: Fields
    cost: Array  # [tile]
    phase: Array  # [*shape], radians at the end of the readout
    roughness: Array  # radians that it leaves at the edges, as in Focus

    def differs(self, other: "Candidate", is_fitted: bool) -> bool:
        apart = np.sqrt(np.mean((self.phase - other.phase)[self.fields.body] ** 2))
        return bool(apart > max(NEGLIGIBLE, is_fitted * MIMICRY * min(self.roughness[0], other.roughness[0])))

    def or_else(self, others: Iterable["Candidate"], is_fitted: bool = False) -> "Candidate":
        """This one, unless the best of the others is shown to be better."""
        best = min(others, key=lambda other: other.cost.sum())
        # A fit may bring fat into focus at the cost of the water within it, or the other way round.
        if is_fitted and (best.roughness > self.roughness * (SMOOTHER, SMOOTHER, 1)).any():
            return self
        # Noise alone lets a fit gain about 1 for each of its parameters (Akaike, IEEE Trans Autom Control 1974).
        charge = is_fitted * N_COSINES[self.phase.ndim][-1] ** self.phase.ndim / len(self.cost)
        return best if best.differs(self, is_fitted) and is_significant(self.cost - best.cost - charge) else self


class Search:
    """On corrected readouts of a few virtual coils. The frame has their timing and place."""

    def __init__(self, readouts: WeightedData, frame: KData, support: tuple[float, ...]) -> None:
        self._readouts, self._frame = readouts, frame
        focus = Focus(readouts, readout_seconds(frame), support)
        self._empty, self._end = Fields(focus.grid, focus.body), int(np.abs(focus.moments).argmax())
        self._variants: dict[Concomitant | None, tuple[Focus, Array]] = {None: (focus, np.zeros(focus.grid.shape))}
        some = replace(frame, k=frame.k[every_nth(len(frame.k), 64)])
        for variant in VARIANTS:
            if phase := replace(self._empty, concomitant=variant).phase(some):
                last = 2 * np.pi * focus.cycles(phase)[self._end]
                if all(focus.spread(last - other) > NEGLIGIBLE for _, other in self._variants.values()):
                    self._variants[variant] = focus.without(phase), last

    def best(self, given: tuple[Array, Grid] | None, echoes: Sequence[Echo]) -> tuple[Fields | None, tuple[str, ...]]:
        """The fields, and warnings. A given map is hertz on a canvas; the echoes' times rise."""
        nothing, *alone = (self._tried(variant) for variant in self._variants)
        unfitted, warnings = nothing.or_else([nothing, *alone]), tuple[str, ...]()
        focus = self._variants[unfitted.fields.concomitant][0]
        if given:
            hertz = focus.bounded(given[1].resample(given[0], focus.grid))
            if unfitted.or_else([measured := self._measured([hertz, -hertz], "file")]) is measured:
                return self._completed(measured.fields, ())
            warnings = (DROPPED,) * measured.differs(unfitted, is_fitted=True)
        if len(echoes) > 1:
            measured = self._measured([echo_map(echoes, focus)], "echoes")
            if unfitted.or_else([measured], is_fitted=True) is measured:  # fat, too, turns from echo to echo
                return self._completed(measured.fields, warnings)
        if unfitted is not nothing:
            return self._completed(unfitted.fields, warnings)
        # Under a strong off-resonance, concomitant fields show only once that is fitted too.
        plain, *others = (
            self._tried(variant, blind_map(focus), "blind")
            for variant, (focus, _) in self._variants.items()
            if not (variant and variant.is_centred)
        )
        best = nothing.or_else([plain.or_else([plain, *others])], is_fitted=True)
        if best is not nothing and (found := self._confirmed(best.fields, nothing)):
            return found, warnings
        return None, warnings + (UNFOCUSED,) * self._is_blurred(nothing.fields)

    def _confirmed(self, gridded: Fields, nothing: Candidate) -> Fields | None:
        """A blind map, fitted again to its SENSE image. With it, a real image must fit the samples better."""
        assert gridded.hertz is not None
        found = self._tried(gridded.concomitant, refined_map(self._solved(gridded), gridded.hertz), gridded.source)
        if not found.differs(nothing, is_fitted=True) or self._is_blurred(found.fields):
            return None
        after, before = (self._unaliased(each.fields).real_misfit() for each in (found, nothing))
        return found.fields if after < SMOOTHER * before else None

    def _is_blurred(self, fields: Fields) -> bool:
        """Aliasing also has an imaginary part, so what the gridded image shows must stay in the SENSE image."""
        gridded, hertz = self._variants[fields.concomitant][0], 0.0 if fields.hertz is None else fields.hertz
        return gridded.blurred_share(hertz) > MOST_BLURRED and self._solved(fields).blurred_share(hertz) > MOST_BLURRED

    def _solved(self, fields: Fields) -> Focus:
        hertz = 0.0 if fields.hertz is None else fields.hertz
        return self._variants[None][0].showing(self._unaliased(fields).image(), hertz, self._readouts)

    def _unaliased(self, fields: Fields) -> Unaliased:
        return Unaliased(self._readouts, self._variants[None][0], fields.phase(self._frame))

    def _completed(self, known: Fields, warnings: tuple[str, ...]) -> tuple[Fields, tuple[str, ...]]:
        """With whatever field they leave, as after a change of the centre frequency.

        Conjugate phase undoes a steep field only roughly, and a fit would take up that error. So the known fields
        are first taken off the samples.
        """
        phase, support = known.phase(self._frame), known.grid.extent
        assert phase
        cleared = replace(self._readouts, samples=fields_removed(self._readouts, phase, support))
        rest, of_rest = Search(cleared, replace(self._frame, bore=None), support).best(None, ())
        if rest is None or rest.hertz is None:
            return known, warnings + of_rest
        hertz = rest.hertz if known.hertz is None else known.hertz + rest.hertz
        return replace(known, hertz=hertz, source=known.source or rest.source), warnings

    def _tried(self, variant: Concomitant | None, hertz: Array | None = None, source: str = "") -> Candidate:
        (focus, phase), own = self._variants[variant], 0.0 if hertz is None else hertz
        fields = replace(self._empty, hertz=hertz, source=source, concomitant=variant)
        phase = phase + 2 * np.pi * own * focus.moments[self._end]
        return Candidate(fields, focus.cost(own), phase, focus.roughness(own))

    def _measured(self, maps: list[Array], source: str) -> Candidate:
        """The best of the maps, with concomitant fields if they are shown beside it."""
        plain = min((self._tried(None, hertz, source) for hertz in maps), key=lambda each: each.cost.sum())
        return plain.or_else(self._tried(variant, hertz, source) for variant in self._variants for hertz in maps)
