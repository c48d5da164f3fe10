"""What the echoes themselves say, where the readouts' headers may be wrong."""

import numpy as np

from tmussels.engine.data import every_nth
from tmussels.mrd.messages import Array, Flag
from tmussels.stream.binning.held import Key
from tmussels.stream.binning.raw_frame import RawFrame

# Cartesian lines: the brightest is so many times the usual one, lies past this share of them, and those with a
# quarter of its energy span less than the next share.
_BRIGHTEST_LINE, _PAST_THE_START, _BRIGHT, _BRIGHT_SPAN = 15, 0.1, 0.25, 0.4
_FEWEST_LINES = 8
_FEW, _MANY = 8, 32  # spokes that are compared one by one, and that give a median
_SIGNED_LINES, _FEWEST_OF_A_SIGN = 12, 4
_OPPOSED = -0.6  # correlation of the odd and the even lines' echoes, below which one kind is negated
_CLEARLY = 0.5  # times the rival's squared distance
_ALIKE = 0.9  # of the energy after the start, that one course explains in spectra
_START = 1 / 8  # of a readout, in which a spectrum peaks
_SCATTERED = 1 / 8  # of a readout: peaks that are further apart are noise
_FAR_SAMPLES, _FAR_SHARE = 7, 1 / 32  # of a readout; no delay moves the echo further from center_sample than both
_NEAR_SAMPLES = 5  # from a readout's middle or end: an echo there was meant to lie on it
_PEAK_WIDTH = 3  # samples to each side
_TINY = np.finfo(float).tiny


def looks_cartesian(raw: RawFrame) -> bool:
    """Every spoke passes through the bright centre of k-space, but only a few Cartesian lines do.

    Spokes may be far brighter too before a steady state, but that is at the very start, or again and again.
    """
    order = np.argsort([readout.line for readout in raw.spokes], kind="stable")
    energies = raw.energies(raw.central_partition)[order]
    pairs = np.minimum(energies[1:], energies[:-1])  # a spike is one readout alone
    if len(energies) < _FEWEST_LINES or pairs.max() <= _BRIGHTEST_LINE * np.median(energies):
        return False
    bright = np.flatnonzero(pairs > _BRIGHT * pairs.max())
    return bool(pairs.argmax() > _PAST_THE_START * len(pairs) and np.ptp(bright) < _BRIGHT_SPAN * len(pairs))


def are_spectra(raw: RawFrame) -> bool:
    """They peak at their start, as half spokes do, but then all take the same course."""
    samples = raw.samples[raw.central_partition, :, every_nth(len(raw.spokes), _FEW)].astype(complex)
    start = int(_START * samples.shape[-1])
    if _power(samples).sum(0).argmax() >= start:
        return False
    courses = samples[..., start:].swapaxes(0, 1).reshape(samples.shape[1], -1)
    energies = np.linalg.eigvalsh(courses @ courses.conj().T)
    return bool(energies[-1] > _ALIKE * energies.sum())


def undo_negated_lines(raw: RawFrame) -> Array:
    """Philips' converter negates odd lines. Undoes that in place, and returns the signs [spoke] that it applied."""
    odd = np.array([readout.line % 2 == 1 for readout in raw.spokes])
    samples, signs = _some(raw, _SIGNED_LINES), np.ones(len(odd), np.float32)
    few = odd[: samples.shape[1]]
    if min(few.sum(), (~few).sum()) < _FEWEST_OF_A_SIGN:
        return signs
    echoes = samples[:, np.arange(len(few)), _power(samples).argmax(1)]
    echoes = echoes / np.maximum(np.linalg.norm(echoes, axis=0), _TINY)
    if np.vdot(echoes[:, few].mean(1), echoes[:, ~few].mean(1)).real < _OPPOSED:
        signs[odd] = -1
        raw.samples *= signs[:, None]
    return signs


class BipolarEchoes:
    """Finds the echoes that run backwards with neither a flag nor a trajectory to say so.

    Their projections are the mirror images of the first echo's.
    """

    def __init__(self) -> None:
        # The earliest echo so far: its number, its spokes' ordinals, and their projections.
        self._firsts: dict[Key, tuple[int, list[int], Array]] = {}
        self._backwards: dict[tuple[int, int], bool] = {}  # by encoding and echo, once it is clear

    def mark(self, raw: RawFrame) -> None:
        """Give such an echo's spokes the reverse flag."""
        echo = (raw.key.encoding, raw.key.contrast)
        if raw.traj is not None or any(readout.reversed for readout in raw.spokes):
            return
        if echo not in self._backwards:
            self._compare(raw)
        if self._backwards.get(echo):
            for readout in raw.spokes:
                readout.flags |= Flag.REVERSE
            raw.warnings.append(f"echo {echo[1]} runs backwards but has no reverse flag; it was turned round")

    def _compare(self, raw: RawFrame) -> None:
        key, contrast = raw.key.all_phases._replace(contrast=0), raw.key.contrast
        first, ordinals = self._firsts.get(key), [readout.ordinal for readout in raw.spokes[:_FEW]]
        if first and first[0] == contrast:
            return
        own = np.abs(np.fft.fft(_some(raw, _FEW)))
        own /= np.linalg.norm(own) or 1
        if not first or contrast < first[0]:
            self._firsts[key] = (contrast, ordinals, own)
        if not first or first[1] != ordinals or first[2].shape != own.shape:
            return
        same, mirrored = (np.sum((first[2] - other) ** 2) for other in (own, np.roll(own[..., ::-1], 1, -1)))
        if contrast > first[0] and min(same, mirrored) < _CLEARLY * max(same, mirrored):
            self._backwards[key.encoding, contrast] = bool(mirrored < same)
        elif mirrored < _CLEARLY * same:
            self._backwards[key.encoding, first[0]] = True
            raw.warnings.append(f"echo {first[0]} runs backwards but has no reverse flag, so its first image is turned")


class EchoFinder:
    """Places the samples of spokes that have no trajectory."""

    def __init__(self, siemens: bool) -> None:
        self._siemens = siemens
        self._corrections: dict[tuple[int, bool], int] = {}  # to center_sample, by readout length and direction

    def offsets(self, raw: RawFrame) -> Array:
        """[spoke, sample]: samples from the centre of k-space along the spoke's angle; falling on reversed readouts."""
        length, backwards, centres = raw.samples.shape[-1], raw.backwards, raw.centres
        if any((length, bool(way)) not in self._corrections for way in np.unique(backwards)):
            self._check_centres(raw)
        moves = np.array([self._corrections.get((length, way), 0) for way in (False, True)])
        if np.abs(moves[backwards.astype(int)]).max() > 1:
            raw.warnings.append("center_sample is far from the echo, so the echo's own position is used")
        centres = centres + moves[backwards.astype(int)]
        return (np.arange(length) - centres[:, None]) * np.where(backwards, -1, 1)[:, None]

    def _check_centres(self, raw: RawFrame) -> None:
        power = _power(_some(raw, _MANY))
        count, length = power.shape
        peaks, centres, backwards = _peaks(power), raw.centres[:count], raw.backwards[:count]
        if not has_echo(peaks, length) and not backwards.any():
            return  # no echo: a slice outside the body
        delays = {}
        for way in map(bool, np.unique(backwards)):
            peak, centre = float(np.median(peaks[backwards == way])), int(np.median(centres[backwards == way]))
            found = believed_centre(centre, peak, length)
            self._corrections[length, way], delays[way] = found - centre, peak - found
        # Siemens' converter gives a reversed readout the centre that it would have running forwards.
        habit = self._siemens and 2 * centres[0] == length
        if True in delays and (round(delays[False] - delays[True]) == 1 if False in delays else habit):
            self._corrections[length, True] -= 1


def has_echo(peaks: Array, length: int) -> bool:
    """Whether readouts of so many samples, which are brightest at peaks [readout], hold more than noise."""
    return bool(np.median(np.abs(peaks - np.median(peaks))) <= _SCATTERED * length)


def believed_centre(stated: int, peak: float, length: int) -> int:
    """The sample at k = 0: center_sample, unless the echo peaks far from it."""
    if abs(peak - stated) <= max(_FAR_SAMPLES, _FAR_SHARE * length):
        return stated
    return next((usual for usual in (length // 2, 0, length - 1) if abs(peak - usual) < _NEAR_SAMPLES), round(peak))


def _some(raw: RawFrame, count: int) -> Array:
    """[coil, spoke, sample] of the first spokes."""
    return raw.samples[raw.central_partition, :, :count].astype(complex)


def _power(samples: Array) -> Array:
    return (samples.real**2 + samples.imag**2).sum(0)


def _peaks(power: Array) -> Array:
    """[spoke]: where power [spoke, sample] peaks, to a fraction of a sample."""
    weights = (power / np.maximum(power.max(1, keepdims=True), _TINY)) ** 2
    weights *= np.abs(np.arange(power.shape[1]) - power.argmax(1)[:, None]) <= _PEAK_WIDTH
    return weights @ np.arange(power.shape[1]) / np.maximum(weights.sum(1), _TINY)
