"""Holds a given GIRF against a scan's first frame, which is calibrated once without the file and perhaps once with it.

A file is dropped only on evidence. Data that cannot tell, as a sparse spiral's, are where a file helps most.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine import calibrate
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.b0.estimator import B0Map
from tmussels.engine.estimators.girf.filters import FilterBank
from tmussels.engine.estimators.girf.fit_data import MAX_KMAX, MultiscaleData, StageData
from tmussels.engine.estimators.girf.fitted import FittedGirf
from tmussels.engine.estimators.girf.prior import WIDTHS
from tmussels.engine.estimators.girf.validation import ALIASING_GAIN, ANATOMY_GAIN, ImageRoughness, Validation
from tmussels.engine.estimators.significance import Candidate, accept
from tmussels.engine.operators.dcf import density_weights
from tmussels.engine.operators.encoding import WeightedData
from tmussels.engine.operators.grid import lengths, near_centre
from tmussels.engine.state import ScanState, SeriesState
from tmussels.engine.stopwatch import Stopwatch
from tmussels.parallel import parallel

MAX_LEFT = 0.5  # share of the trajectory's error that a file may leave for the fit on top to mend
# A fit seeks the smoothest image, and has beaten the true trajectory by this much in the logarithm of the roughness.
OVERFIT_GAIN = 0.1
N_COILS = 2  # the fit has seen the first virtual coil, so the second one judges
CONTRADICTED = (
    "the given GIRF does not fit the scan, so it is not used; "
    "check that it is this scanner's, and that a delay of t is exp(-2 pi i f t) in it"
)


@dataclass(frozen=True)
class _Corrected:
    """The centre of a frame's k-space under one correction."""

    samples: Array  # [coil, readout, sample], of the virtual coils
    k: Array  # [readout, sample, axis]


def is_contradicted(state: SeriesState, nominal: KData, moved: KData) -> bool:
    """Whether a frame is better off without its GIRF, which takes the `nominal` k to the `moved` one.

    Both frames have k in the unit of the grids. `state` only lends its recipe, and is not changed.
    """
    nominal = replace(nominal, girf=None)
    own = _Trial(state, nominal)
    near = near_centre(nominal.k, MAX_KMAX[nominal.k.shape[-1]] + 2)
    comparison = _Comparison(own, nominal, slice(near.stop))
    without_file = comparison.corrected(own)
    file_alone = comparison.corrected(own, moved.k)  # with the fitted B0 phases, which no file holds
    if not comparison.prefers(without_file, file_alone):
        return False

    # Even a right file may need the fit on top, as for a receiver's delay or a prephaser.
    with_file = comparison.corrected(_Trial(state, moved))
    error = comparison.distance(nominal.k, without_file)
    left_by_file = comparison.distance(moved.k, without_file)
    if left_by_file < MAX_LEFT * error:
        return comparison.prefers(without_file, with_file, OVERFIT_GAIN)
    return not comparison.prefers(with_file, without_file)


class _Trial:
    """The errors that a series' estimators find in one frame, apart from the rest of the scan."""

    def __init__(self, like: SeriesState, kdata: KData) -> None:
        recipe = [type(estimator) for estimator in like.estimators]
        self.state = SeriesState(
            like.sampling, recipe, like.fov, like.settings, ScanState(), like.origin, like.is_guide
        )
        self.kdata = calibrate.begin(self.state, kdata, Stopwatch()).window.still
        self.gradients = self.state.gradient_calibration(self.kdata)

    def without_fields(self, samples: Array, k: Array, part: slice) -> Array:
        """Take off-resonance off samples [coil, readout, sample] at k, which are this `part` of each readout."""
        b0 = self.state.find(B0Map)
        if not (b0 and b0.has_fields):
            return samples
        return b0.without_fields(WeightedData(samples, k, density_weights(k)), self.kdata.cut(part)).samples


class _Comparison:
    """Compares corrections of one frame by the roughness of a coil's image. Only a `part` of each readout is used."""

    def __init__(self, own: _Trial, nominal: KData, part: slice) -> None:
        self._own = own
        self._part = part
        self._nominal = nominal.k[:, part]
        self._bank = FilterBank(self._nominal.shape[1], nominal.dwell, nominal.axes)
        centre = replace(nominal, samples=self._coil_samples(own), k=self._nominal)
        self._scales = MultiscaleData(centre, own.state.survey, self._nominal)
        self._is_inside = lengths(self._nominal) < self._scales.kmax  # [readout, sample], of the judged image

    def corrected(self, trial: _Trial, k: Array | None = None) -> _Corrected:
        """The frame under a trial's phases and fields, and on its trajectory unless another k is given."""
        gradients = trial.gradients.cut(self._part)
        k = gradients.k if k is None else k[:, self._part]
        samples = self._coil_samples(trial) * gradients.factors
        return _Corrected(trial.without_fields(samples, k, self._part), k)

    def prefers(self, one: _Corrected, other: _Corrected, margin: float = ANATOMY_GAIN) -> bool:
        """Whether the first image is significantly smoother than the second, and by more than the margin."""
        if not self._scales.can_show_girf:
            return False
        after, before = parallel(self._roughness, [one, self._overlaid(other, one)])
        gains = after.gains_over(before)
        false_gain = margin + ALIASING_GAIN * self._scales.excess_gap
        return accept(Candidate(gains, float(gains.mean()), false_gain))

    def distance(self, k: Array, target: _Corrected) -> float:
        """The RMS distance in cycles of a whole frame's k from the target's, apart from a turn or a stretch."""
        overlaid = self._overlaid(replace(target, k=k[:, self._part]), target)
        apart = lengths(overlaid.k - target.k)[self._is_inside]
        return float(np.sqrt(np.mean(apart**2)))

    def _coil_samples(self, trial: _Trial) -> Array:
        """All corrections are judged in the same virtual coils."""
        return self._own.state.coils(trial.kdata.samples[..., self._part], N_COILS)

    def _overlaid(self, corrected: _Corrected, target: _Corrected) -> _Corrected:
        """Move, turn and scale an image onto the target's. No scan shows those, but a smaller body looks sharper."""
        n_axes = target.k.shape[-1]
        is_inside = self._is_inside
        weights = np.abs(target.samples[0][is_inside]) * lengths(target.k[is_inside])
        k = corrected.k[is_inside] * weights[:, None]
        phases = np.angle((corrected.samples * target.samples.conj()).sum(0))
        wanted = np.concatenate([target.k, phases[..., None]], -1)[is_inside] * weights[:, None]
        linear = corrected.k @ np.linalg.lstsq(k, wanted, rcond=None)[0].astype(np.float32)
        return _Corrected(corrected.samples * np.exp(-1j * linear[..., n_axes]), linear[..., :n_axes])

    def _roughness(self, corrected: _Corrected) -> ImageRoughness:
        scales = self._scales
        data = StageData(corrected.samples[-1:], self._nominal, corrected.k, scales.kmax, scales.support)
        no_errors = FittedGirf.from_magnet(self._bank, np.zeros(WIDTHS.shape))
        return Validation(data, no_errors).measure(no_errors)
