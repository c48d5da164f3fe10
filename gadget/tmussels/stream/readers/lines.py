"""Where the lines of an EPI frame lie in k-space."""

from dataclasses import replace

import numpy as np

from tmussels.engine.data import EpiData
from tmussels.exceptions import InputError
from tmussels.mrd.header import Encoding, Header
from tmussels.mrd.messages import Array
from tmussels.settings import Settings
from tmussels.stream.binning.held import HeldFrame, HeldReadout
from tmussels.stream.binning.raw_frame import RawFrame, gather
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.preprocess.damage import EmptyFrame
from tmussels.stream.preprocess.mending import LineMender
from tmussels.stream.preprocess.references import References
from tmussels.stream.preprocess.slice_position import FARTHEST_SHIFT
from tmussels.stream.readers.placement import PlacedFrame, Placing, Slab
from tmussels.stream.trajectory.echo_position import looks_cartesian
from tmussels.stream.trajectory.path_shape import CARTESIAN, are_parallel
from tmussels.stream.trajectory.third_column import Third
from tmussels.stream.trajectory.units import acquired_edge, line_scale, sample_spacing

_BOTH_WAYS = 0.3  # of EPI's lines at the least run each way
_CLEARLY = 0.25  # times the rival's squared distance
_READING = (0.01, 1.02)  # of the gradient's duration, whose times a header rounds
_FAR_LINES, _FAR_SHARE = 4, 0.1  # of all lines; the body's phase moves the echo by less than one of them
_ROUNDING = 0.01  # of the step between lines
_ALIKE = 0.9  # correlation of lines that lie at the same ky


def holds_lines(raw: RawFrame, encoding: Encoding) -> bool:
    """Whether a frame is EPI, whatever the header calls it. Raises InputError if it is plainly Cartesian."""
    if raw.traj is None:
        return encoding.is_epi or (_run_both_ways(raw.backwards) and looks_cartesian(raw))
    if raw.third is Third.KZ or not are_parallel(raw.traj):
        return False
    if encoding.is_epi or _run_both_ways(raw.traj[:, 0, 0] > raw.traj[:, -1, 0]):
        return True
    raise InputError(CARTESIAN)


def _run_both_ways(backwards: Array) -> bool:
    return bool(_BOTH_WAYS < backwards.mean() < 1 - _BOTH_WAYS)


class EpiReader:
    def __init__(
        self,
        header: Header,
        settings: Settings,
        references: References,
        notes: OperatorLog,
        has_girf: bool,
        has_field_map: bool,
    ) -> None:
        self._has_girf, self._has_field_map, self._mender = has_girf, has_field_map, LineMender()
        self._header, self._unit, self._references, self._notes = header, settings.unit, references, notes
        self._centres: dict[int, int] = {}  # the line counter at ky = 0, by encoding
        self._storage: str | None = None  # see `_storage`

    def read(self, raw: RawFrame) -> Placing | None:
        raw.holds_lines = holds_lines(raw, self._header.encoding_of(raw.key.encoding))
        if not raw.holds_lines:
            return None
        if self._has_field_map:
            raise InputError("a field map cannot be used for EPI, whose distortion is not corrected; leave it out")
        if self._has_girf:
            self._notes.warn("the measured gradient response is not used for EPI, whose ghost is fitted from the data")
        self._mender.mend(raw)
        if len(raw.partitions) > 1:
            raise InputError("the EPI lines have several partitions; 3D EPI is not supported")
        encoding, last = self._header.encoding_of(raw.key.encoding), raw.spokes[-1]
        if raw.traj is None:
            self._storage = self._storage or _storage(raw)
        lines = self._lines(raw, self._backwards(raw))
        calibration = self._gather(self._references.calibration(last), raw, "calibration lines")
        navigators = self._gather(self._references.take_navigators(last), raw, "navigators")
        train = replace(
            lines,
            noise=raw.noise,
            shots=np.array([readout.segment for readout in raw.spokes]),
            calibration=self._lines(calibration, calibration.backwards) if calibration else None,
            navigators=self._lines(navigators, self._backwards(navigators), centred=True) if navigators else None,
        )
        return lambda _: PlacedFrame(raw, train, Slab(1, encoding.recon.fov[2]))

    def _gather(self, readouts: list[HeldReadout], imaging: RawFrame, what: str) -> RawFrame | None:
        if not readouts:
            return None
        try:
            raw = gather(HeldFrame(readouts, 0, 0, kept_from=0), imaging.conjugated, imaging.live)
        except EmptyFrame as error:
            imaging.warnings.append(f"the {what} were left out: {error}")
            return None
        raw.holds_lines = raw.is_reference = True
        known = len(raw.warnings)
        LineMender().mend(raw)
        imaging.warnings += [f"in the {what}, {warning}" for warning in raw.warnings[known:]]
        return raw

    def _backwards(self, raw: RawFrame) -> Array:
        """[line]: acquired from right to left. With no flag at all, every other line is taken to be."""
        backwards = raw.backwards
        return backwards if backwards.any() else np.arange(len(backwards)) % 2 == 1

    def _lines(self, raw: RawFrame, backwards: Array, centred: bool = False) -> EpiData:
        encoding, samples = self._header.encoding_of(raw.key.encoding), raw.samples[0]
        if raw.traj is None:
            if self._storage == "flipped" or (self._storage is None and not raw.backwards.any()):
                samples[:, backwards] = samples[:, backwards, ::-1]
            kx, ky = _kx(raw, backwards, encoding), None
            _centre_ramps(raw, kx, encoding)
        else:
            scale = line_scale(raw.traj, raw.spokes[0].length, encoding, self._unit, self._notes)
            k = raw.traj[..., :2] * scale[: raw.traj.shape[-1]]
            kx, ky = k[..., 0], np.median(k[..., 1], axis=1) if k.shape[-1] > 1 and k[..., 1].any() else None
        return EpiData.of(samples, kx, np.zeros(len(kx)) if centred else self._ky(raw, encoding, ky))

    def _ky(self, raw: RawFrame, encoding: Encoding, measured: Array | None) -> Array:
        spacing = encoding.recon.fov[1] / encoding.encoded.fov[1]
        lines = np.array([readout.line for readout in raw.spokes])
        is_stated = np.ptp(lines if measured is None else measured) and (measured is not None or raw.traj is None)
        if not is_stated and _are_alike(raw.samples[0]):
            raise EmptyFrame("its EPI lines have no phase encoding, as in a reference scan")
        if measured is not None:
            return _regular(measured, spacing)
        if not np.ptp(lines):
            lines = np.arange(len(lines)) * encoding.acceleration[0]
            raw.warnings.append("the line counter stands still, so the lines are taken in the order of arrival")
        if (centre := self._centres.get(raw.key.encoding)) is None:
            centre = _centre_line(raw, lines, encoding)
            if looks_cartesian(raw):  # not a slice of noise alone
                self._centres[raw.key.encoding] = centre
        return (lines - float(centre)) * spacing


def _are_alike(samples: Array) -> bool:
    """Whether most lines of samples [coil, line, sample] repeat the last one that ran their way."""
    one, other = samples[:, :-2].astype(complex), samples[:, 2:].astype(complex)
    both, first, second = (np.abs(np.sum(a.conj() * b, (0, 2))) for a, b in ((one, other), (one, one), (other, other)))
    return bool(2 * np.sum(both > _ALIKE * np.maximum(first, second)) > len(both))


def _storage(raw: RawFrame) -> str | None:
    """Whether backward lines are stored "as acquired" or, by GE's converter, "flipped"; None if it is not clear.

    Lines stored as acquired project to the mirror image of their neighbours.
    """
    backwards = raw.backwards if raw.backwards.any() else np.arange(len(raw.spokes)) % 2 == 1
    if backwards.all() or not backwards.any():
        return None
    # All lines count the same, since the few brightest differ too much from one to the next.
    power = np.abs(np.fft.fft(raw.samples[0].astype(complex))) ** 2
    power /= np.maximum(power.sum((0, 2), keepdims=True), np.finfo(float).tiny)
    forth, back = (np.sqrt(power[:, way].mean(1)) for way in (~backwards, backwards))
    same, mirrored = (np.sum((forth - other) ** 2) for other in (back, np.roll(back[:, ::-1], 1, 1)))
    return "flipped" if same < _CLEARLY * mirrored else "as acquired" if mirrored < _CLEARLY * same else None


def _kx(raw: RawFrame, backwards: Array, encoding: Encoding) -> Array:
    """[line, sample], in the order of acquisition."""
    length, whole = raw.samples.shape[-1], raw.spokes[0].length
    ramped = _trapezoid(encoding, whole, float(raw.spokes[0].record()["sample_time_us"]))
    if ramped is not None:
        kx = ramped[np.minimum(raw.starts[:, None] + np.arange(length), whole - 1)] * acquired_edge(encoding)[0]
    else:
        centres = raw.centres
        unset = (centres <= 0) | (centres >= length)
        centres = np.where(unset, whole // 2 - raw.starts, centres)
        forward = int(np.median(centres[~backwards])) if not backwards.all() else length - 1 - int(centres[0])
        # Both directions cover the same stretch of k-space, whichever of them center_sample was counted for.
        kx = np.tile(np.arange(length) - forward, (len(centres), 1))
        kx = kx * sample_spacing(encoding, float(np.abs(kx).max()), whole - length)
        return np.where(backwards[:, None], kx[:, ::-1], kx)
    return np.where(backwards[:, None], -kx, kx)


def _centre_ramps(raw: RawFrame, kx: Array, encoding: Encoding) -> None:
    """Take out the phase that a shift along the readout leaves on the ramps, as Gadgetron's EPI gadget does.

    The receiver shifts the field of view by a steady frequency, which is right on the flat top alone.
    """
    head = raw.spokes[0].record()
    with np.errstate(all="ignore"):
        shift = float(head["position"].astype(float) @ head["read_dir"]) / encoding.recon.fov[0]
    is_ramped = _trapezoid(encoding, raw.spokes[0].length, float(head["sample_time_us"])) is not None
    if not (is_ramped and 0 < abs(shift) < FARTHEST_SHIFT):
        return
    middle = kx.shape[1] // 2
    steps = np.diff(kx, axis=1)
    flat_top = np.take_along_axis(steps, np.abs(steps).argmax(1)[:, None], 1)
    steady = kx[:, [middle]] + flat_top * (np.arange(kx.shape[1]) - middle)
    raw.samples[0] *= np.exp(2j * np.pi * shift * (kx - steady)).astype(np.complex64)


def _trapezoid(encoding: Encoding, length: int, sample_time: float) -> Array | None:
    """kx [sample] of a forward line, from -1 to 1, by the header's ConventionalEPI description; None without one."""
    up, flat, down, wait, count, dwell = (
        encoding.parameter(name) or 0.0
        for name in ("rampUpTime", "flatTopTime", "rampDownTime", "acqDelayTime", "numSamples", "dwellTime")
    )
    if min(up, down, flat) <= 0:  # to Gadgetron, no flat top means that the ramps are not sampled
        return None
    total, reading = up + flat + down, (dwell or sample_time) * (count or length)
    if not _READING[0] * total < reading <= _READING[1] * total:
        raise InputError(
            f"the header's ConventionalEPI description reads for {reading:g} us under a gradient of {total:g} us; "
            "check dwellTime, numSamples and the ramp times"
        )
    if not 0 < wait <= total - reading + 1:  # converters leave it 0 for a window in the middle of the gradient
        wait = (total - reading) / 2
    time = np.clip(wait + np.linspace(0, reading, length + 1), 0, total)
    area = time - up / 2 + np.maximum(up - time, 0) ** 2 / (2 * up) - np.maximum(time - up - flat, 0) ** 2 / (2 * down)
    # As in Gadgetron, a sample lies at the end of its dwell time.
    return (area[1:] - (flat + (up + down) / 2) / 2) / (area[-1] - area[0]) * 2


def _centre_line(raw: RawFrame, lines: Array, encoding: Encoding) -> int:
    """The line counter at ky = 0: the header's, unless the echo is far from it."""
    stated = (encoding.limit("kspace_encoding_step_1").centre, encoding.encoded.matrix[1] // 2)
    if not looks_cartesian(raw):
        return stated[0] or stated[1]
    brightest = int(lines[raw.energies(0).argmax()])
    far = max(_FAR_LINES, _FAR_SHARE * np.ptp(lines))
    return next((centre for centre in stated if abs(centre - brightest) <= far), brightest)


def _regular(ky: Array, spacing: float) -> Array:
    """A trajectory's ky [line], on the header's grid of lines if rounding is all that keeps it off."""
    steps = ky / spacing
    return steps.round() * spacing if np.abs(steps - steps.round()).max() < _ROUNDING else ky
