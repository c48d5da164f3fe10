"""What a series asks of a kind of scan."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from tmussels.engine import verdict
from tmussels.engine.acquired import Array, Frame
from tmussels.engine.errors.correction import Correction
from tmussels.engine.errors.fields.shared import SliceFields
from tmussels.engine.errors.girf.scan_girf import Origin, ScanGirf
from tmussels.engine.errors.girf.series_girf import SeriesGirf
from tmussels.engine.imaging.imager import Imager
from tmussels.engine.imaging.succession import Succession
from tmussels.engine.imaging.survey import Survey
from tmussels.engine.operators.canvas import Canvas
from tmussels.engine.operators.coils import VirtualCoils
from tmussels.engine.operators.density import gaps
from tmussels.engine.results import Corrected, Findings, Fit, Result
from tmussels.engine.slices import Slice
from tmussels.engine.stopwatch import Stopwatch
from tmussels.settings import Settings

if TYPE_CHECKING:
    from tmussels.engine.errors.fields.tracker import Tracker

SPARSE = 4.0  # times fewer readouts than the outer part of k-space needs
FULL_ENOUGH = 2 / 3  # of a pool's size. What was learnt from fewer readouts is learnt again

F = TypeVar("F", bound=Frame)


@dataclass(frozen=True)
class Shared:
    """What a series has in common with others. By default there are none."""

    scan: ScanGirf = field(default_factory=ScanGirf)
    slice: Slice = field(default_factory=Slice)
    origin: Origin = field(default_factory=Origin)


class Kind(ABC, Generic[F]):
    """It holds what was last learnt. `pool` is a frame's `own` readouts, behind those that it has borrowed."""

    imager: Imager  # set by `learn`
    effort = 1  # of SENSE, as a multiple of its usual steps
    one_image = True  # for each frame, which then shows whether what was learnt still fits

    def __init__(self, view: Canvas, settings: Settings, shared: Shared) -> None:
        self.view, self.settings, self.shared = view, settings, shared
        self.series_girf = SeriesGirf(shared.scan, shared.origin)
        self._succession = Succession()

    def guide(self, frame: F) -> Frame:
        """The readouts to learn from, with k in the unit of the canvases."""
        return replace(frame, k=self.view.own_units(frame.k))

    def pool_size(self, guide: Frame) -> int:
        """How many readouts it should learn from, if the frame is too short to do without earlier ones; else 0."""
        return 0

    def forget_readouts(self) -> None:
        """Something has moved, so any readouts that were kept would mislead."""

    def study(self, pool: Frame, own: int, stopwatch: Stopwatch) -> None:
        """The first half of learning: all that adds to the scan's GIRF. Other series may study before `learn`."""

    @abstractmethod
    def learn(self, pool: Frame, own: int, stopwatch: Stopwatch) -> Correction | None:
        """The second half, which takes from that GIRF. None if the borrowed readouts saw another object."""

    @abstractmethod
    def follow(self, pool: Frame, own: int) -> Correction | None:
        """Carry the errors forward. None if they have stopped fitting."""

    def images(self, frame: F, correction: Correction, stopwatch: Stopwatch) -> Iterator[Result]:
        with stopwatch("sense"):
            encoding = correction.encoding(self.imager.canvas)
            if self.draws_on_past(correction.k):
                image, fit = self._succession.solve(
                    self.imager, encoding, frame.samples, correction.factors, self.effort
                )
            else:
                self._succession.forget()
                image, fit = self.imager.solve(encoding, frame.samples, correction.factors, self.effort)
            fit = verdict.reviewed(fit, self.imager, encoding, frame.samples, correction.factors, self.effort)
        yield self._result(image, fit, correction, stopwatch)

    def written(self, frame: F, correction: Correction) -> Corrected:
        """The correction as the frame's own readouts can hold it."""
        return correction.written(self.view, self.imager.maps)

    def doubt(self, frame: F, findings: Findings) -> str | None:
        """Why an image may not be trusted."""
        is_off = self.settings.method == "none"
        return verdict.unexplained(findings.fit, lambda: verdict.OFF if is_off else self._cause(frame))

    @abstractmethod
    def _cause(self, frame: F) -> str:
        """Of an image that does not explain its data."""

    def _result(self, image: Array, fit: Fit, correction: Correction, stopwatch: Stopwatch) -> Result:
        findings = replace(correction.findings, fit=fit, timings=stopwatch.seconds)
        return Result(image, findings, corrected=partial(correction.written, self.view, self.imager.maps))

    def draws_on_past(self, k: Array) -> bool:
        """Whether a frame at k [readout, sample, axis] is the better for the frames before it."""
        return False


class Centred(Kind[Frame]):
    """A kind whose readouts pass the centre of k-space, or start or end there, so that it can be stacked."""

    survey: Survey  # set by `study`
    is_guide = False  # it only learns for a stack, whose slices each have fields of their own

    def doubt(self, frame: Frame, findings: Findings) -> str | None:
        noisy, aliased = verdict.only_noise(findings.fit), partial(verdict.aliased, frame.k, len(frame.samples))
        return super().doubt(frame, findings) or noisy or aliased(findings)

    def _cause(self, frame: Frame) -> str:
        return verdict.cause_at_centre(frame)

    def draws_on_past(self, k: Array) -> bool:
        lacking = gaps(k, np.array([0.8 * self.view.reach]))[0] ** (k.shape[-1] - 1)
        return self.settings.temporal == "auto" and bool(lacking > SPARSE)

    def tracker(self, frame: Frame, fields: SliceFields, view: Canvas) -> "Tracker | None":
        """What corrects the fields in a view of such frames, if they can have any that matter."""
        return None

    @abstractmethod
    def coils(self, frame: Frame) -> VirtualCoils: ...

    @abstractmethod
    def surveyed(self, frame: Frame, coils: VirtualCoils) -> Survey: ...

    @abstractmethod
    def lasting(self, frame: Frame) -> Correction:
        """The latest errors that belong to the scanner and not to single readouts, on any frame of this kind."""


def new_kind(name: str, view: Canvas, settings: Settings, shared: Shared) -> Kind:
    """The class `Name` of the module `name`, which is imported only now, to keep the start short."""
    return getattr(importlib.import_module(f"tmussels.engine.kinds.{name}"), name.title())(view, settings, shared)
