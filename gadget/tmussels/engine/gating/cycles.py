"""Finds a rhythm in the navigator, and tells it from noise, from a change of contrast and from sudden moves.

The features are put on an even grid in time. Their spectrum gives the rate, and their first principal component near
that rate gives the signal. The signal counts as a rhythm only if it rises and falls smoothly at about that rate.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmussels.engine.data import Array
from tmussels.engine.gating.navigator import Navigator
from tmussels.engine.operators.fourier import power

FEWEST_CYCLES = 3  # rises of the signal
FEWEST_POINTS = 5  # in one cycle
MOST_POINTS = 40  # in the shortest cycle that is sought
BESIDE_CONTRAST = 0.03  # the least size, as a share of a larger change that has been set aside
MOST_SIZE = 0.2  # more is a change of contrast, as after inversion pulses
LEAST_SNR = 2.0  # the signal's variance over the most that noise would give
TOLERATED_NOISE = 0.01  # share of the signal's variance, above which fewer harmonics are kept
FEWEST_HARMONICS = 1.8  # times the rate, up to which the band always reaches
HIGH_PASS = 0.5  # times the rate; slower changes are drift, or another rhythm
STEP = 1.2  # times the signal's size, by which no movement changes it from one readout to the next
REGULAR_SHARE = 0.6  # of the cycles, that must be of about the usual length
LEAST_COVER = 0.45  # share of the run that those cycles must fill
CHI_SQUARED_MEDIAN = 0.455  # for one degree of freedom, which mirroring leaves to each rate


@dataclass(frozen=True)
class Rhythm:
    """What is sought. Periods are in the unit of the readouts' times."""

    shortest: float
    longest: float
    harmonics: float  # times the rate, up to which the signal is kept
    unevenness: float  # factor by which a cycle may differ from the usual


HEARTBEAT = Rhythm(0.3, 1.6, harmonics=7, unevenness=1.25)
BREATHING = Rhythm(1.6, 12.0, harmonics=3.5, unevenness=1.6)
UNTIMED = Rhythm(8, np.inf, harmonics=4, unevenness=1.5)  # where times only count the readouts


@dataclass(frozen=True)
class Standard:
    """How clear a rhythm must be."""

    least_size: float  # root mean square, as a share of the signal at the centre of k-space
    # The share of what differs between neighbouring readouts that counts as noise. Much of it follows the directions,
    # and so mostly lies at other rates.
    roughness: float
    margin: float  # times the gradients' mean effect at the same rate, which any change of contrast brings back


EXPECTED = Standard(5e-4, roughness=0.2, margin=2.0)  # the user has asked for gating
UNEXPECTED = Standard(3e-3, roughness=1.0, margin=4.0)  # for a warning; a smaller rhythm blurs little


@dataclass(frozen=True, eq=False)
class Cycle:
    """A rhythm that the data show. The signal is low where the body dwells: in expiration, or in diastole."""

    signal: Array  # [readout]
    drift: Array  # [readout], the slower change along the same component
    rises: Array  # [cycle], the times at which the signal passes half its height upwards
    size: float  # the signal's root mean square, as a share of the signal at the centre of k-space

    @property
    def period(self) -> float:
        return float(np.median(np.diff(self.rises)))


def find_cycle(navigator: Navigator, times: Array, rhythm: Rhythm, standard: Standard) -> Cycle | None:
    """Return the rhythm in the navigator of readouts at rising times [readout], or None if there is none."""
    features = navigator.features
    duration = float(np.ptp(times))
    change = navigator.change
    if change < standard.least_size / 2 or duration < (FEWEST_CYCLES - 1) * rhythm.shortest:
        return None
    if navigator.n_mimicked and change > MOST_SIZE:  # the contrast's own rate may lie among the mimicked ones
        return None
    course = _Course(features, times, rhythm.shortest / MOST_POINTS)
    rate = course.strongest_rate(rhythm, FEWEST_CYCLES - 0.5 + navigator.n_mimicked)
    if rate is None:
        return None
    component = _first_component(course.filtered(course.spectra, course.band(HIGH_PASS * rate, 3 * rate)[:, None]))
    spectrum = course.spectra @ component
    noise = course.noise_variance(component, standard.roughness)
    signal, harmonics, snr = _smoothed(course, spectrum, noise, rate, rhythm)
    size = _size(signal)
    if not standard.least_size < size < MOST_SIZE or snr < LEAST_SNR:
        return None

    sign = 1 if _skewness(signal) > 0 else -1
    rises = _rises(sign * signal, course.times)
    if not _is_regular(rises, rate, duration, rhythm):
        return None
    if _sum_of_steps(features @ component, times, size) >= STEP * size * len(rises):
        return None
    if size < standard.margin * _size_near(navigator.by_direction, times, rate):
        return None
    drift = course.filtered(spectrum, course.band(0, harmonics * rate)) - signal
    signal, drift = (np.interp(times, course.times, sign * values) for values in (signal, drift))
    return Cycle(signal, drift, rises, size)


def seek_cycle(navigator: Navigator, times: Array, rhythm: Rhythm) -> Cycle | None:
    """For a rhythm that the user expects: also look beside the largest change, which may be a bolus."""
    cycle = find_cycle(navigator, times, rhythm, EXPECTED)
    if cycle or navigator.n_mimicked:
        return cycle
    features = navigator.features
    _, vectors = np.linalg.eigh(features.T @ features)
    others = vectors[:, :-1]
    standard = replace(UNEXPECTED, least_size=max(BESIDE_CONTRAST * navigator.change, EXPECTED.least_size))
    return find_cycle(replace(navigator, features=features @ others), times, rhythm, standard)


def without(navigator: Navigator, cycle: Cycle | None) -> Navigator:
    """Take out all that follows one rhythm, since its harmonics would pass for another."""
    if cycle is None:
        return navigator
    terms = np.vander((cycle.signal + cycle.drift) / cycle.size, 4)
    followers = terms @ np.linalg.lstsq(terms, navigator.features, rcond=None)[0]
    return replace(navigator, features=navigator.features - followers)


class _Course:
    """Features on an even grid in time. Readouts may share a time, and pauses between them are bridged."""

    def __init__(self, features: Array, times: Array, finest_step: float) -> None:
        pace = float(np.ptp(times)) / (len(times) - 1)
        self._step = pace * max(finest_step // pace, 1)  # unequal numbers of readouts in the cells would make a beat
        cells = ((times - times[0] + pace / 2) / self._step).astype(int)
        starts = np.flatnonzero(np.diff(cells, prepend=-1))
        counts = np.diff(starts, append=len(cells))
        means = np.add.reduceat(features, starts) / counts[:, None]
        self.times = times[0] + (self._step - pace) / 2 + self._step * np.arange(cells[-1] + 1)
        position = np.interp(self.times, np.add.reduceat(times, starts) / counts, np.arange(len(starts)))
        before = np.minimum(position.astype(int), len(starts) - 2)
        share = (position - before)[:, None]
        self._values = (1 - share) * means[before] + share * means[before + 1]
        self._features = features
        # Mirrored, so that the run's two ends make no step.
        self.spectra = np.fft.rfft(np.concatenate([self._values, self._values[::-1]]), axis=0)
        self._rates = np.fft.rfftfreq(2 * len(self.times), self._step)

    def strongest_rate(self, rhythm: Rhythm, fewest_cycles: float) -> float | None:
        """The rate of the highest peak in the rhythm's band. A flank at the band's edge is no peak."""
        n_points = len(self.times)
        tapered = self._values * np.hanning(n_points)[:, None]
        density = power(np.fft.rfft(tapered, 2 * n_points, axis=0)).sum(1)
        # Slow changes are the largest, and are weighted down.
        score = (density - np.median(density)) * self._rates
        slowest = max(1 / rhythm.longest, fewest_cycles / (n_points * self._step))
        fastest = min(1 / rhythm.shortest, 1 / (FEWEST_POINTS * self._step))
        is_peak = (score > np.roll(score, 1)) & (score > np.roll(score, -1))
        peaks = np.flatnonzero(is_peak & (slowest <= self._rates) & (self._rates <= fastest))
        if not len(peaks):
            return None
        highest = peaks[score[peaks].argmax()]
        # A sharp pulse has a second harmonic that can outdo the first.
        is_below = (np.abs(2 * peaks - highest) <= 0.1 * highest) & (score[peaks] > 0.25 * score[highest])
        return float(self._rates[peaks[is_below][0] if is_below.any() else highest])

    def band(self, slowest: float, fastest: float) -> Array:
        """The gain [rate] of a Butterworth band-pass filter, run forwards and backwards."""
        low_pass = 1 / (1 + (self._rates / fastest) ** 8)
        return low_pass * (1 - 1 / (1 + (self._rates / slowest) ** 8)) if slowest else low_pass

    def filtered(self, spectrum: Array, gain: Array) -> Array:
        return np.fft.irfft(spectrum * gain, axis=0)[: len(self.times)]

    def noise_variance(self, component: Array, roughness: float) -> float:
        """Of one point along a component: the floor between the spectrum's lines, or else by `Standard.roughness`."""
        floor = np.median(power(self.spectra @ component)) / CHI_SQUARED_MEDIAN / (2 * len(self.times))
        rough = np.mean(np.diff(self._features @ component, 2) ** 2) / 6 * len(self.times) / len(self._features)
        return float(max(floor, roughness * rough))


def _first_component(values: Array) -> Array:
    """The unit vector [feature] along which values [point, feature] vary most. A passing change counts for little."""
    norms = np.linalg.norm(values, axis=1, keepdims=True)
    bounded = values / np.maximum(norms, 2 * np.median(norms) + 1e-30)
    _, vectors = np.linalg.eigh(bounded.T @ bounded)
    return vectors[:, -1]


def _smoothed(
    course: _Course, spectrum: Array, noise: float, rate: float, rhythm: Rhythm
) -> tuple[Array, float, float]:
    """The signal [point] with as many harmonics as its noise allows, that number, and its variance over the noise's."""
    harmonics = rhythm.harmonics
    while True:
        band = course.band(HIGH_PASS * rate, harmonics * rate)
        signal = course.filtered(spectrum, band)
        passed = float(np.mean(band**2))
        if noise * passed < TOLERATED_NOISE * _size(signal) ** 2 or harmonics <= FEWEST_HARMONICS:
            break
        harmonics = max(0.7 * harmonics, FEWEST_HARMONICS)
    # Among many features, the first component of mere noise is larger than any one feature.
    luck = (1 + np.sqrt(course.spectra.shape[1] / (len(signal) * passed))) ** 2
    return signal, harmonics, _size(signal) ** 2 / (luck * noise * passed + 1e-30)


def _size(signal: Array) -> float:
    """The standard deviation, from quantiles, so that the approach to the steady state or a bolus does not count."""
    low, high = np.quantile(signal, (0.1, 0.9))
    return float(high - low) / 2.56


def _skewness(values: Array) -> float:
    """Without the farthest values, for the same reason."""
    bulk = values.clip(*np.quantile(values, (0.02, 0.98)))
    return float(np.mean((bulk - bulk.mean()) ** 3) / (bulk.std() ** 3 + 1e-30))


def _size_near(features: Array, times: Array, rate: float) -> float:
    """The root mean square of what features [readout, feature] hold at about one rate."""
    course = _Course(features, times, finest_step=0)
    near = course.filtered(course.spectra, course.band(0.8 * rate, 1.25 * rate)[:, None])
    return float(np.sqrt(np.square(near).sum(1).mean()))


def _rises(signal: Array, times: Array) -> Array:
    """The times at which the signal passes half its height, once on each way from low to high."""
    low, high = np.quantile(signal, (0.1, 0.9))
    level = (signal - low) / (high - low) - 0.5
    decided = np.flatnonzero(np.abs(level) > 0.15)
    is_high = level[decided] > 0
    tops = decided[1:][is_high[1:] & ~is_high[:-1]]
    crossings = np.flatnonzero((level[:-1] <= 0) & (level[1:] > 0))
    last = crossings[np.searchsorted(crossings, tops) - 1]
    share = level[last] / (level[last] - level[last + 1])
    return times[last] + share * (times[1] - times[0])


def _is_regular(rises: Array, rate: float, duration: float, rhythm: Rhythm) -> bool:
    if len(rises) < FEWEST_CYCLES:
        return False
    lengths = np.diff(rises)
    is_usual = np.abs(np.log(lengths * rate)) < np.log(rhythm.unevenness)
    return bool(is_usual.mean() >= REGULAR_SHARE and lengths[is_usual].sum() >= LEAST_COVER * duration)


def _sum_of_steps(unfiltered: Array, times: Array, size: float) -> float:
    """Add up the jumps between neighbouring readouts, which pulses and shots make and a body does not."""
    changes = np.abs(np.diff(unfiltered))
    intervals = np.diff(times)
    is_large = changes > max(STEP * size, 6 * np.median(changes))
    is_alone = changes > 2 * np.maximum(np.roll(changes, 1), np.roll(changes, -1))
    follows_at_once = intervals <= 3 * intervals.mean()
    return float(changes[is_large & is_alone & follows_at_once].sum())
