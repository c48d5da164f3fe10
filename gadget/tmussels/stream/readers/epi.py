"""Read EPI frames: find kx and ky of the imaging lines, the calibration lines and the navigators."""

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
from tmussels.stream.preprocess.dwell import dwell_microseconds
from tmussels.stream.preprocess.references import References
from tmussels.stream.preprocess.repair import EpiRepair
from tmussels.stream.preprocess.slice_position import FARTHEST_SHIFT
from tmussels.stream.readers.frame import KSpaceFrame, Slab, UnplacedFrame
from tmussels.stream.trajectory.classify import CARTESIAN_REFUSAL, are_parallel
from tmussels.stream.trajectory.echo_position import direct_and_mirrored_distance, looks_cartesian
from tmussels.stream.trajectory.interpolated import AcquiredMatrix
from tmussels.stream.trajectory.third_column import ThirdColumn
from tmussels.stream.trajectory.units import acquired_edge, line_scale

_MIN_SHARE_EACH_WAY = 0.3  # of an EPI frame's lines that run in each direction
_CLEAR_RATIO = 0.25  # the better match must have less than this share of the other's squared distance
_ADC_SHARE_RANGE = (0.01, 1.02)  # the ADC's duration over the gradient's, whose times a header rounds
_MAX_ECHO_SHIFT_LINES = 4  # The body's phase moves the echo along ky by less than the larger of this
_MAX_ECHO_SHIFT_SHARE = 0.1  # and this share of all lines.
_KY_ROUNDING = 0.01  # of the step between lines
_SAME_KY_CORRELATION = 0.9  # of lines that lie at the same ky


def _is_epi(raw: RawFrame, encoding: Encoding) -> bool:
    """Whether a frame is EPI, whatever the header calls it. Raises InputError if it is plainly Cartesian."""
    if raw.traj is None:
        return encoding.is_epi or (_run_both_ways(raw.backwards) and looks_cartesian(raw))
    if raw.third is ThirdColumn.KZ or not are_parallel(raw.traj):
        return False
    if encoding.is_epi or _run_both_ways(raw.traj[:, 0, 0] > raw.traj[:, -1, 0]):
        return True
    raise InputError(CARTESIAN_REFUSAL)


def _run_both_ways(backwards: Array) -> bool:
    return bool(_MIN_SHARE_EACH_WAY < backwards.mean() < 1 - _MIN_SHARE_EACH_WAY)


class EpiReader:
    """Reads the EPI frames of one scan."""

    def __init__(
        self,
        header: Header,
        settings: Settings,
        references: References,
        notes: OperatorLog,
        has_girf: bool,
        has_field_map: bool,
    ) -> None:
        self._header = header
        self._unit = settings.unit
        self._references = references
        self._notes = notes
        self._has_girf = has_girf
        self._has_field_map = has_field_map
        self._repair = EpiRepair()
        self._matrix = AcquiredMatrix(header, notes)
        self._centre_lines: dict[int, int] = {}  # the line counter at ky = 0, by encoding
        self._is_flipped: bool | None = None  # see `_are_stored_flipped`

    def read(self, raw: RawFrame) -> UnplacedFrame | None:
        """Repair and check an EPI frame, and attach its reference lines. Returns None for any other frame."""
        encoding = self._header.encoding_of(raw.key.encoding)
        raw.holds_lines = _is_epi(raw, encoding)
        if not raw.holds_lines:
            return None
        if self._has_field_map:
            raise InputError("a field map cannot be used for EPI, whose distortion is not corrected; leave it out")
        if self._has_girf:
            self._notes.warn("the measured gradient response is not used for EPI, whose ghost is fitted from the data")
        self._repair.mend(raw)
        if len(raw.partitions) > 1:
            raise InputError("the EPI lines have several partitions; 3D EPI is not supported")
        if raw.traj is None and self._is_flipped is None:
            self._is_flipped = _are_stored_flipped(raw)
        data = self._epi_data(raw, _reversed_lines(raw))
        last = raw.spokes[-1]
        calibration = self._gather_references(self._references.calibration(last), raw, "calibration lines")
        navigators = self._gather_references(self._references.take_navigators(last), raw, "navigators")
        data = replace(
            data,
            noise=raw.noise,
            shots=np.array([readout.segment for readout in raw.spokes]),
            calibration=self._epi_data(calibration, calibration.backwards) if calibration else None,
            navigators=self._epi_data(navigators, _reversed_lines(navigators), at_ky_zero=True) if navigators else None,
        )
        return lambda _: KSpaceFrame(raw, data, Slab(1, encoding.recon.fov[2]))

    def _gather_references(self, readouts: list[HeldReadout], imaging: RawFrame, what: str) -> RawFrame | None:
        """Make a frame of reference lines, with the imaging frame's channels. Warnings go to the imaging frame."""
        if not readouts:
            return None
        try:
            raw = gather(HeldFrame(readouts, 0, 0, kept_from=0), imaging.conjugated, imaging.live)
        except EmptyFrame as error:
            imaging.warnings.append(f"the {what} were left out: {error}")
            return None
        raw.holds_lines = True
        raw.is_reference = True
        n_earlier_warnings = len(raw.warnings)
        EpiRepair().mend(raw)
        imaging.warnings += [f"in the {what}, {warning}" for warning in raw.warnings[n_earlier_warnings:]]
        return raw

    def _epi_data(self, raw: RawFrame, is_reversed: Array, at_ky_zero: bool = False) -> EpiData:
        """Give the lines their kx and ky. With no trajectory, samples are put in acquisition order in place."""
        encoding = self._header.encoding_of(raw.key.encoding)
        samples = raw.samples[0]
        trajectory_ky = None
        if raw.traj is None:
            # Where the data are not clear, lines with no reverse flag are taken to have been flipped.
            is_flipped = not raw.backwards.any() if self._is_flipped is None else self._is_flipped
            if is_flipped:
                samples[:, is_reversed] = samples[:, is_reversed, ::-1]
            kx = self._kx_from_header(raw, is_reversed, encoding)
        else:
            scale = line_scale(raw.traj, raw.spokes[0].length, encoding, self._unit, self._notes)
            k = raw.traj[..., :2] * scale[: raw.traj.shape[-1]]
            kx = k[..., 0]
            if k.shape[-1] > 1 and k[..., 1].any():
                trajectory_ky = np.median(k[..., 1], axis=1)
        ky = np.zeros(len(kx)) if at_ky_zero else self._ky(raw, encoding, trajectory_ky)
        return EpiData.of(samples, kx, ky)

    def _kx_from_header(self, raw: RawFrame, is_reversed: Array, encoding: Encoding) -> Array:
        """Return kx [line, sample] in cycles per field of view, in the order of acquisition. Ramps lose their phase."""
        n_samples = raw.samples.shape[-1]
        raw_length = raw.spokes[0].length
        trapezoid = _trapezoid_kx(encoding, raw_length, float(raw.spokes[0].record()["sample_time_us"]), self._notes)
        if trapezoid is not None:
            kept = np.minimum(raw.starts[:, None] + np.arange(n_samples), raw_length - 1)
            kx = trapezoid[kept] * acquired_edge(encoding)[0]
            kx = np.where(is_reversed[:, None], -kx, kx)
            _remove_ramp_phase(raw, kx, encoding)
            return kx
        offsets = _forward_offsets(raw, is_reversed)
        kx = offsets * self._matrix.spacing(raw, float(np.abs(offsets).max()), raw_length - n_samples)
        return np.where(is_reversed[:, None], kx[:, ::-1], kx)

    def _ky(self, raw: RawFrame, encoding: Encoding, trajectory_ky: Array | None) -> Array:
        """Return ky [line] in cycles per field of view, from the trajectory or else from the line counter."""
        spacing = encoding.recon.fov[1] / encoding.encoded.fov[1]
        lines = np.array([readout.line for readout in raw.spokes])
        if trajectory_ky is not None:
            states_phase_encoding = np.ptp(trajectory_ky) != 0
        else:
            states_phase_encoding = raw.traj is None and np.ptp(lines) != 0
        if not states_phase_encoding and _lines_repeat(raw.samples[0]):
            raise EmptyFrame("its EPI lines have no phase encoding, as in a reference scan; send the imaging scan")
        if trajectory_ky is not None:
            return _snap_to_lines(trajectory_ky, spacing)
        if not np.ptp(lines):
            lines = np.arange(len(lines)) * encoding.acceleration[0]
            raw.warnings.append("the line counter stands still, so the lines are taken in the order of arrival")
        centre = self._centre_lines.get(raw.key.encoding)
        if centre is None:
            centre = _centre_line(raw, lines, encoding)
            if looks_cartesian(raw):  # A slice of noise alone must not fix the centre for later slices.
                self._centre_lines[raw.key.encoding] = centre
        return (lines - float(centre)) * spacing


def _reversed_lines(raw: RawFrame) -> Array:
    """Return which lines [line] were acquired from right to left. With no flag at all, every other line was."""
    flagged = raw.backwards
    return flagged if flagged.any() else np.arange(len(flagged)) % 2 == 1


def _lines_repeat(samples: Array) -> bool:
    """Whether most lines of samples [coil, line, sample] repeat the previous line of their direction."""
    earlier = samples[:, :-2].astype(complex)
    later = samples[:, 2:].astype(complex)

    def inner_products(one: Array, other: Array) -> Array:
        return np.abs(np.sum(one.conj() * other, (0, 2)))

    energies = np.maximum(inner_products(earlier, earlier), inner_products(later, later))
    repeats = inner_products(earlier, later) > _SAME_KY_CORRELATION * energies
    return bool(2 * np.sum(repeats) > len(repeats))


def _are_stored_flipped(raw: RawFrame) -> bool | None:
    """Whether reversed lines are stored flipped, as GE's converter does. Returns None if the data are not clear.

    Lines that are stored as acquired project to the mirror image of their neighbours.
    """
    is_reversed = _reversed_lines(raw)
    if is_reversed.all() or not is_reversed.any():
        return None
    # All lines get the same weight, since the few brightest differ too much from one to the next.
    power = np.abs(np.fft.fft(raw.samples[0].astype(complex))) ** 2
    power /= np.maximum(power.sum((0, 2), keepdims=True), np.finfo(float).tiny)
    forward_projection = np.sqrt(power[:, ~is_reversed].mean(1))
    reverse_projection = np.sqrt(power[:, is_reversed].mean(1))
    direct, mirrored = direct_and_mirrored_distance(forward_projection, reverse_projection)
    if direct < _CLEAR_RATIO * mirrored:
        return True
    if mirrored < _CLEAR_RATIO * direct:
        return False
    return None


def _forward_offsets(raw: RawFrame, is_reversed: Array) -> Array:
    """Return the samples' distances [line, sample] from kx = 0, in samples, as if all lines ran forwards."""
    n_samples = raw.samples.shape[-1]
    raw_length = raw.spokes[0].length
    centres = raw.centres
    is_unset = (centres <= 0) | (centres >= n_samples)
    centres = np.where(is_unset, raw_length // 2 - raw.starts, centres)
    forward_centre = n_samples - 1 - int(centres[0]) if is_reversed.all() else int(np.median(centres[~is_reversed]))
    # Both directions cover the same stretch of k-space, whichever direction center_sample was counted for.
    return np.tile(np.arange(n_samples) - forward_centre, (len(centres), 1))


def _remove_ramp_phase(raw: RawFrame, kx: Array, encoding: Encoding) -> None:
    """Take out the phase that a shift along the readout leaves on the ramps, as Gadgetron's EPI gadget does.

    The receiver shifts the field of view by a constant frequency, which is right on the flat top alone.
    """
    head = raw.spokes[0].record()
    with np.errstate(all="ignore"):
        shift = float(head["position"].astype(float) @ head["read_dir"]) / encoding.recon.fov[0]  # fields of view
    if not 0 < abs(shift) < FARTHEST_SHIFT:
        return
    middle = kx.shape[1] // 2
    steps = np.diff(kx, axis=1)
    flat_top_step = np.take_along_axis(steps, np.abs(steps).argmax(1)[:, None], 1)
    uniform_kx = kx[:, [middle]] + flat_top_step * (np.arange(kx.shape[1]) - middle)
    raw.samples[0] *= np.exp(2j * np.pi * shift * (kx - uniform_kx)).astype(np.complex64)


def _trapezoid_kx(encoding: Encoding, n_samples: int, sample_time: float, notes: OperatorLog) -> Array | None:
    """Return kx [sample] of a forward line, from -1 to 1, by the header's ConventionalEPI description.

    Returns None if there is no such description. All times are in microseconds.
    """
    ramp_up = encoding.parameter("rampUpTime") or 0.0
    flat_top = encoding.parameter("flatTopTime") or 0.0
    ramp_down = encoding.parameter("rampDownTime") or 0.0
    if min(ramp_up, ramp_down, flat_top) <= 0:  # To Gadgetron, no flat top means that the ramps are not sampled.
        return None
    duration = ramp_up + flat_top + ramp_down
    dwell = dwell_microseconds(encoding.parameter("dwellTime") or sample_time, notes)
    adc_duration = dwell * (encoding.parameter("numSamples") or n_samples)
    if not _ADC_SHARE_RANGE[0] * duration < adc_duration <= _ADC_SHARE_RANGE[1] * duration:
        raise InputError(
            f"the header's ConventionalEPI description reads for {adc_duration:g} us under a gradient of "
            f"{duration:g} us; check dwellTime, numSamples and the ramp times"
        )
    adc_delay = encoding.parameter("acqDelayTime") or 0.0
    if not 0 < adc_delay <= duration - adc_duration + 1:  # Converters leave it 0 for an ADC in the gradient's middle.
        adc_delay = (duration - adc_duration) / 2

    # The area under a trapezoid of height 1 is a straight line, with a parabola added for each ramp.
    time = np.clip(adc_delay + np.linspace(0, adc_duration, n_samples + 1), 0, duration)
    ramp_up_term = np.maximum(ramp_up - time, 0) ** 2 / (2 * ramp_up)
    ramp_down_term = np.maximum(time - ramp_up - flat_top, 0) ** 2 / (2 * ramp_down)
    area = time - ramp_up / 2 + ramp_up_term - ramp_down_term
    total_area = flat_top + (ramp_up + ramp_down) / 2
    # As in Gadgetron, a sample lies at the end of its dwell time.
    return (area[1:] - total_area / 2) / (area[-1] - area[0]) * 2


def _centre_line(raw: RawFrame, lines: Array, encoding: Encoding) -> int:
    """Return the line counter at ky = 0. That is the header's, unless the echo is far from it."""
    stated = encoding.limit("kspace_encoding_step_1").centre
    middle = encoding.encoded.matrix[1] // 2
    if not looks_cartesian(raw):
        return stated or middle
    brightest = int(lines[raw.energies(0).argmax()])
    tolerance = max(_MAX_ECHO_SHIFT_LINES, _MAX_ECHO_SHIFT_SHARE * np.ptp(lines))
    for centre in (stated, middle):
        if abs(centre - brightest) <= tolerance:
            return centre
    return brightest


def _snap_to_lines(ky: Array, spacing: float) -> Array:
    """Move a trajectory's ky [line] onto the header's grid of lines, if only rounding keeps it off that grid."""
    steps = ky / spacing
    is_on_grid = np.abs(steps - steps.round()).max() < _KY_ROUNDING
    return steps.round() * spacing if is_on_grid else ky
