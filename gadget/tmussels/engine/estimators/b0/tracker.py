"""Find the fields of a slice, share them between the slice's series, and track their drift in each series."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.b0.deblur import remove_fields
from tmussels.engine.estimators.b0.drift import FrequencyDrift
from tmussels.engine.estimators.b0.echoes import ECHO_KMAX, Echo
from tmussels.engine.estimators.b0.fields import Fields, FrameFields, readout_seconds
from tmussels.engine.estimators.b0.search import search_fields
from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.grid import Grid, near_centre
from tmussels.engine.results import Diagnostics
from tmussels.offload import offloaded

Outcome = TypeVar("Outcome")

FITTED_COILS = 4  # the strongest virtual coils


@dataclass
class SliceFields:
    """The fields that the echoes, sets and frames of a slice or volume share."""

    found: Fields | None = None
    warnings: tuple[str, ...] = ()
    undetermined: tuple[str, ...] = ()
    n_searches: int = 0
    is_final: bool = False  # an image has been made with these fields
    echoes: dict[float, tuple[VirtualCoils, Echo]] = field(default_factory=dict)  # by echo time, until `is_final`


class FieldTracker:
    """The fields in one series. The first series of a slice searches for them, and the others take them over.

    Frames must have k in the unit of the grids, and the calibrations that are passed in must hold no fields.
    `support` has the sides of a box that holds the body, in fields of view.
    """

    def __init__(self, shared: SliceFields, fov: Grid) -> None:
        self._shared = shared
        self._fov = fov
        self._last_search = 0  # the number of the search that this series last took the fields from
        self._drift: FrequencyDrift | None = None
        # Of the latest frame.
        self._frame_fields: FrameFields | None = None
        self._drift_hertz = 0.0
        self._seconds: Array = np.zeros(0, np.float32)  # [sample], since the centre of k-space

    @property
    def fields(self) -> Fields | None:
        return self._shared.found

    def fit(self, kdata: KData, calibration: Calibration, coils: VirtualCoils, support: tuple[float, ...]) -> None:
        """Search, unless another series of the slice has done so since this one last did. Keep the echo for `refit`."""
        shared = self._shared
        if self._last_search == shared.n_searches:
            shared.echoes.clear()
            shared.n_searches += 1
            shared.is_final = False
            self._search(kdata, calibration, coils, support)
        self._last_search = shared.n_searches
        if kdata.echo_time and not shared.is_final:
            shared.echoes[kdata.echo_time] = coils, _central_echo(kdata, coils)

    def refit(
        self, kdata: KData, calibration: Calibration, coils: VirtualCoils, support: tuple[float, ...], has_moved: bool
    ) -> None:
        """Search again if other echoes have come, or if there is any blur and the trajectory `has_moved`."""
        shared = self._shared
        has_blur = bool(shared.found or shared.warnings or shared.undetermined)
        has_news = len(shared.echoes) > 1 or (has_moved and has_blur)
        if has_news and not shared.is_final:
            self._search(kdata, calibration, coils, support)
        shared.is_final = True
        shared.echoes.clear()
        self._last_search = shared.n_searches
        self.track(kdata, calibration, follows_drift=False)
        calibration = self.apply(calibration)
        first_coil = calibration.corrected(coils(kdata.samples, 1))
        self._drift = FrequencyDrift(first_coil, calibration.fields, self._fov.widened(support), coils)

    def track(self, kdata: KData, calibration: Calibration, follows_drift: bool) -> None:
        """Work out the fields' phase in a frame and, in one that was not calibrated on, their drift."""
        self._frame_fields = self.fields.in_frame(kdata) if self.fields else None
        self._seconds = readout_seconds(kdata)
        self._drift_hertz = 0.0
        if follows_drift and self._drift and self._last_search == self._shared.n_searches:
            calibration = self.apply(calibration)
            first_coil = calibration.corrected(self._drift.coils(kdata.samples, 1))
            self._drift_hertz = self._drift.track(first_coil, calibration.fields, self._seconds)

    def apply(self, calibration: Calibration) -> Calibration:
        """What is uniform across the body goes into the samples' factors, and the rest into the encoding."""
        if self._frame_fields:
            calibration = calibration.without_phase(-2 * np.pi * self._frame_fields.uniform_cycles)
            calibration = replace(calibration, fields=self._frame_fields.varying)
        if self._drift_hertz:
            calibration = calibration.without_phase(-2 * np.pi * (self._drift_hertz * self._seconds[None]))
        return calibration

    def describe(self, diagnostics: Diagnostics) -> Diagnostics:
        if self.fields and self._frame_fields:
            diagnostics = self.fields.describe(diagnostics, self._frame_fields, self._fov)
        if self._drift_hertz:
            diagnostics = replace(diagnostics, applied=(*diagnostics.applied, "drift"), drift=self._drift_hertz)
        warnings = diagnostics.warnings + self._shared.warnings
        return replace(
            diagnostics, warnings=warnings, undetermined=diagnostics.undetermined + self._shared.undetermined
        )

    def describe_in_stack(self, diagnostics: Diagnostics) -> Diagnostics:
        """All slices share their readouts, so not even a uniform field of one slice can be taken off the samples."""
        return replace(self.describe(diagnostics), has_fields=bool(self._frame_fields or self._drift_hertz))

    def without_fields(self, data: WeightedData, kdata: KData, support: tuple[float, ...]) -> WeightedData:
        """The data as they would be without the fields. `kdata` has their nominal k."""
        phase = self.fields.phase(kdata) if self.fields else None
        return replace(data, samples=self._run(partial(remove_fields, data, phase, support))) if phase else data

    def _search(self, kdata: KData, calibration: Calibration, coils: VirtualCoils, support: tuple[float, ...]) -> None:
        shared = self._shared
        shared.found = None
        shared.warnings = ()
        shared.undetermined = ()
        samples = coils(kdata.samples, FITTED_COILS)
        if not samples.any():
            return
        given = None
        if kdata.field_map is not None:
            given = kdata.field_map, Grid(kdata.field_map.shape, self._fov.extent)
        echoes = [echo for _, (echo_coils, echo) in sorted(shared.echoes.items()) if echo_coils is coils]
        search = partial(search_fields, calibration.corrected(samples), kdata, support, given, echoes)
        shared.found, shared.warnings, shared.undetermined = self._run(search)

    def _run(self, work: Callable[[], Outcome]) -> Outcome:
        """A volume stays in this process, where the work is split among all idle cores."""
        return offloaded(work) if len(self._fov.shape) == 2 else work()


def _central_echo(kdata: KData, coils: VirtualCoils) -> Echo:
    """The middle of a frame's k-space, which is all that a field map from several echoes needs."""
    near = near_centre(kdata.k, ECHO_KMAX[kdata.k.shape[-1]])
    k = kdata.k[:, near]
    centre = WeightedData(coils(kdata.samples[..., near], FITTED_COILS), k, density_weights(k))
    return Echo(kdata.echo_time / 1000, centre, readout_seconds(kdata)[near])
