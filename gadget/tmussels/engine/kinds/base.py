"""What a series asks of a kind of scan."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from tmussels.engine import quality as verdict
from tmussels.engine.algorithms.coil_compression import VirtualCoils
from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.b0.shared import SliceFields
from tmussels.engine.estimators.girf.scan_girf import Origin, ScanGirf
from tmussels.engine.estimators.girf.series_girf import SeriesGirf
from tmussels.engine.imaging.sense_model import SenseModel
from tmussels.engine.imaging.succession import Succession
from tmussels.engine.operators.dcf import gaps
from tmussels.engine.operators.grid import Grid
from tmussels.engine.results import DataFit, Diagnostics, ReadoutCorrection, Result
from tmussels.engine.slices import Slice
from tmussels.engine.stopwatch import Stopwatch
from tmussels.settings import Settings

if TYPE_CHECKING:
    from tmussels.engine.estimators.b0.tracker import Tracker

SPARSE = 4.0  # times fewer readouts than the outer part of k-space needs
FULL_ENOUGH = 2 / 3  # of a pool's size. What was learnt from fewer readouts is learnt again

F = TypeVar("F", bound=KData)


@dataclass(frozen=True)
class Shared:
    """What a series has in common with others. By default there are none."""

    scan: ScanGirf = field(default_factory=ScanGirf)
    slice: Slice = field(default_factory=Slice)
    origin: Origin = field(default_factory=Origin)


class Kind(ABC, Generic[F]):
    """It holds what was last learnt. `pool` is a frame's `own` readouts, behind those that it has borrowed."""

    imager: SenseModel  # set by `learn`
    effort = 1  # of SENSE, as a multiple of its usual steps
    one_image = True  # for each frame, which then shows whether what was learnt still fits

    def __init__(self, fov: Grid, settings: Settings, shared: Shared) -> None:
        self.fov, self.settings, self.shared = fov, settings, shared
        self.series_girf = SeriesGirf(shared.scan, shared.origin)
        self._succession = Succession()

    def guide(self, frame: F) -> KData:
        """The readouts to learn from, with k in the unit of the canvases."""
        return replace(frame, k=self.fov.own_units(frame.k))

    def pool_size(self, guide: KData) -> int:
        """How many readouts it should learn from, if the frame is too short to do without earlier ones; else 0."""
        return 0

    def forget_readouts(self) -> None:
        """Something has moved, so any readouts that were kept would mislead."""

    def study(self, pool: KData, own: int, stopwatch: Stopwatch) -> None:
        """The first half of learning: all that adds to the scan's GIRF. Other series may study before `learn`."""

    @abstractmethod
    def learn(self, pool: KData, own: int, stopwatch: Stopwatch) -> Calibration | None:
        """The second half, which takes from that GIRF. None if the borrowed readouts saw another object."""

    @abstractmethod
    def follow(self, pool: KData, own: int) -> Calibration | None:
        """Carry the errors forward. None if they have stopped fitting."""

    def images(self, frame: F, correction: Calibration, stopwatch: Stopwatch) -> Iterator[Result]:
        with stopwatch("sense"):
            encoding = correction.encoding(self.imager.grid)
            if self.draws_on_past(correction.k):
                image, fit = self._succession.solve(
                    self.imager, encoding, frame.samples, correction.factors, self.effort
                )
            else:
                self._succession.forget()
                image, fit = self.imager.solve(encoding, frame.samples, correction.factors, self.effort)
            fit = verdict.reviewed(fit, self.imager, encoding, frame.samples, correction.factors, self.effort)
        yield self._result(image, fit, correction, stopwatch)

    def written(self, frame: F, correction: Calibration) -> ReadoutCorrection:
        """The correction as the frame's own readouts can hold it."""
        return correction.written(self.fov, self.imager.maps)

    def doubt(self, frame: F, diagnostics: Diagnostics) -> str | None:
        """Why an image may not be trusted."""
        is_off = self.settings.method == "none"
        return verdict.unexplained(diagnostics.fit, lambda: verdict.OFF if is_off else self._cause(frame))

    @abstractmethod
    def _cause(self, frame: F) -> str:
        """Of an image that does not explain its data."""

    def _result(self, image: Array, fit: DataFit, correction: Calibration, stopwatch: Stopwatch) -> Result:
        diagnostics = replace(correction.diagnostics, fit=fit, timings=stopwatch.seconds)
        return Result(image, diagnostics, corrected=partial(correction.written, self.fov, self.imager.maps))

    def draws_on_past(self, k: Array) -> bool:
        """Whether a frame at k [readout, sample, axis] is the better for the frames before it."""
        return False


class Centred(Kind[KData]):
    """A kind whose readouts pass the centre of k-space, or start or end there, so that it can be stacked."""

    survey: Survey  # set by `study`
    is_guide = False  # it only learns for a stack, whose slices each have fields of their own

    def doubt(self, frame: KData, diagnostics: Diagnostics) -> str | None:
        noisy, aliased = verdict.only_noise(diagnostics.fit), partial(verdict.aliased, frame.k, len(frame.samples))
        return super().doubt(frame, diagnostics) or noisy or aliased(diagnostics)

    def _cause(self, frame: KData) -> str:
        return verdict.cause_at_centre(frame)

    def draws_on_past(self, k: Array) -> bool:
        lacking = gaps(k, np.array([0.8 * self.fov.kmax]))[0] ** (k.shape[-1] - 1)
        return self.settings.temporal == "auto" and bool(lacking > SPARSE)

    def tracker(self, frame: KData, fields: SliceFields, fov: Grid) -> "Tracker | None":
        """What corrects the fields in a view of such frames, if they can have any that matter."""
        return None

    @abstractmethod
    def coils(self, frame: KData) -> VirtualCoils: ...

    @abstractmethod
    def surveyed(self, frame: KData, coils: VirtualCoils) -> Survey: ...

    @abstractmethod
    def lasting(self, frame: KData) -> Calibration:
        """The latest errors that belong to the scanner and not to single readouts, on any frame of this kind."""


def new_kind(name: str, fov: Grid, settings: Settings, shared: Shared) -> Kind:
    """The class `Name` of the module `name`, which is imported only now, to keep the start short."""
    return getattr(importlib.import_module(f"tmussels.engine.kinds.{name}"), name.title())(fov, settings, shared)
