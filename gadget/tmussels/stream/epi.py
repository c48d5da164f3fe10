"""Where the lines of an EPI frame lie in k-space."""

import numpy as np

from tmussels.errors import InputError
from tmussels.recon.frames import EchoTrain, Lines
from tmussels.settings import Settings
from tmussels.stream.echoes import looks_cartesian
from tmussels.stream.gather import Block, gather
from tmussels.stream.header import Encoding, Header
from tmussels.stream.jobs import Job, Slab
from tmussels.stream.messages import Array
from tmussels.stream.notes import Notes
from tmussels.stream.references import References
from tmussels.stream.rows import Batch, Row
from tmussels.stream.screening import EmptyFrame
from tmussels.stream.trajectory import CARTESIAN, are_parallel
from tmussels.stream.units import acquired_edge, line_scale, sample_spacing


def holds_lines(block: Block, encoding: Encoding) -> bool:
    """Whether a frame is EPI, whatever the header calls it. Raises InputError if it is plainly Cartesian."""
    if block.traj is None:
        mixed = 0.3 < block.backwards.mean() < 0.7
        return encoding.is_epi or (mixed and looks_cartesian(block))
    if not are_parallel(block.traj):
        return False
    if encoding.is_epi or 0.3 < np.mean(block.traj[:, 0, 0] > block.traj[:, -1, 0]) < 0.7:
        return True
    raise InputError(CARTESIAN)


class EpiReader:
    def __init__(self, header: Header, settings: Settings, references: References, notes: Notes) -> None:
        self._header, self._unit, self._references, self._notes = header, settings.unit, references, notes
        self._centres: dict[int, int] = {}  # the line counter at ky = 0, by encoding
        self._storage: str | None = None  # see `_storage`

    def job(self, block: Block) -> Job:
        if len(block.partitions) > 1:
            raise InputError("the EPI lines have several partitions; 3D EPI is not supported")
        encoding, last = self._header.encoding_of(block.key.encoding), block.spokes[-1]
        if block.traj is None:
            self._storage = self._storage or _storage(block)
        lines = self._lines(block, self._backwards(block))
        calibration = self._gather(self._references.calibration(last), block, "calibration lines")
        navigators = self._gather(self._references.take_navigators(last), block, "navigators")
        train = EchoTrain(
            lines,
            self._lines(calibration, calibration.backwards) if calibration else None,
            self._lines(navigators, self._backwards(navigators), centred=True) if navigators else None,
            block.noise,
        )
        return Job(block, train, Slab(1, encoding.recon.fov[2]))

    def _gather(self, rows: list[Row], imaging: Block, what: str) -> Block | None:
        try:
            return gather(Batch(rows, 0, 0, kept_from=0), imaging.conjugated, imaging.live) if rows else None
        except EmptyFrame as error:
            imaging.warnings.append(f"the {what} were left out: {error}")
            return None

    def _backwards(self, block: Block) -> Array:
        """[line]: acquired from right to left. With no flag at all, every other line is taken to be."""
        backwards = block.backwards
        return backwards if backwards.any() else np.arange(len(backwards)) % 2 == 1

    def _lines(self, block: Block, backwards: Array, centred: bool = False) -> Lines:
        encoding, samples = self._header.encoding_of(block.key.encoding), block.samples[0]
        if block.traj is None:
            if self._storage == "flipped" or (self._storage is None and not block.backwards.any()):
                samples[:, backwards] = samples[:, backwards, ::-1]
            kx, ky = _kx(block, backwards, encoding), None
        else:
            scale = line_scale(block.traj, block.spokes[0].length, encoding, self._unit, self._notes)
            k = block.traj[..., :2] * scale[: block.traj.shape[-1]]
            kx, ky = k[..., 0], np.median(k[..., 1], axis=1) if k.shape[-1] > 1 and k[..., 1].any() else None
        return Lines(samples, kx, np.zeros(len(kx)) if centred else self._ky(block, encoding, ky))

    def _ky(self, block: Block, encoding: Encoding, measured: Array | None) -> Array:
        spacing = encoding.recon.fov[1] / encoding.encoded.fov[1]
        lines = np.array([row.line for row in block.spokes])
        if measured is not None:
            return _regular(measured, spacing)
        if not np.ptp(lines):
            lines = np.arange(len(lines)) * encoding.acceleration[0]
            block.warnings.append("the line counter stands still, so the lines are taken in the order of arrival")
        if (centre := self._centres.get(block.key.encoding)) is None:
            centre = _centre_line(block, lines, encoding)
            if looks_cartesian(block):  # not a slice of noise alone
                self._centres[block.key.encoding] = centre
        return (lines - centre) * spacing


def _storage(block: Block) -> str | None:
    """Whether backward lines are stored "as acquired" or, by GE's converter, "flipped"; None if it is not clear.

    Lines stored as acquired project to the mirror image of their neighbours.
    """
    backwards = block.backwards if block.backwards.any() else np.arange(len(block.spokes)) % 2 == 1
    if backwards.all() or not backwards.any():
        return None
    # All lines count the same, since the few brightest differ too much from one to the next.
    power = np.abs(np.fft.fft(block.samples[0].astype(complex))) ** 2
    power /= np.maximum(power.sum((0, 2), keepdims=True), 1e-300)
    forth, back = (np.sqrt(power[:, way].mean(1)) for way in (~backwards, backwards))
    same, mirrored = (np.sum((forth - other) ** 2) for other in (back, np.roll(back[:, ::-1], 1, 1)))
    return "flipped" if same < 0.25 * mirrored else "as acquired" if mirrored < 0.25 * same else None


def _kx(block: Block, backwards: Array, encoding: Encoding) -> Array:
    """[line, sample], in the order of acquisition."""
    length, whole = block.samples.shape[-1], block.spokes[0].length
    ramped = _trapezoid(encoding, whole, float(block.spokes[0].record()["sample_time_us"]))
    if ramped is not None:
        kx = ramped[np.minimum(block.starts[:, None] + np.arange(length), whole - 1)] * acquired_edge(encoding)[0]
    else:
        centres = block.centres
        unset = (centres <= 0) | (centres >= length)
        centres = np.where(unset, whole // 2 - block.starts, centres)
        forward = int(np.median(centres[~backwards])) if not backwards.all() else length - 1 - int(centres[0])
        # Both directions cover the same stretch of k-space, whichever of them center_sample was counted for.
        kx = np.tile(np.arange(length) - forward, (len(centres), 1))
        kx = kx * sample_spacing(encoding, float(np.abs(kx).max()), whole - length)
        return np.where(backwards[:, None], kx[:, ::-1], kx)
    return np.where(backwards[:, None], -kx, kx)


def _trapezoid(encoding: Encoding, length: int, sample_time: float) -> Array | None:
    """kx [sample] of a forward line, from -1 to 1, by the header's ConventionalEPI description; None without one."""
    up, flat, down, wait, count, dwell = (
        encoding.parameter(name) or 0.0
        for name in ("rampUpTime", "flatTopTime", "rampDownTime", "acqDelayTime", "numSamples", "dwellTime")
    )
    if min(up, down) <= 0 or flat < 0:
        return None
    total, reading = up + flat + down, (dwell or sample_time) * (count or length)
    if not 0.01 * total < reading <= 1.02 * total:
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


def _centre_line(block: Block, lines: Array, encoding: Encoding) -> int:
    """The line counter at ky = 0: the header's, unless the echo is far from it."""
    stated = (encoding.limit("kspace_encoding_step_1").centre, encoding.encoded.matrix[1] // 2)
    if not looks_cartesian(block):
        return stated[0] or stated[1]
    brightest = int(lines[block.energies(0).argmax()])
    return next((centre for centre in stated if abs(centre - brightest) <= max(4, np.ptp(lines) / 10)), brightest)


def _regular(ky: Array, spacing: float) -> Array:
    """A trajectory's ky [line], on the header's grid of lines if rounding is all that keeps it off."""
    steps = ky / spacing
    return steps.round() * spacing if np.abs(steps - steps.round()).max() < 0.01 else ky
