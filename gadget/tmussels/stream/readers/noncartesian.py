"""Read radial, spiral and other non-Cartesian frames, by their trajectory or else by the spokes' angles."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tmussels.engine.data import Girf, KData
from tmussels.exceptions import InputError
from tmussels.mrd.header import Encoding, Header
from tmussels.mrd.messages import Array
from tmussels.settings import Settings
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.binning.sorting import TURNED
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.preprocess.damage import EmptyFrame, left_out
from tmussels.stream.preprocess.dwell import dwell_microseconds
from tmussels.stream.preprocess.repair import NonCartesianRepair
from tmussels.stream.preprocess.slice_position import planned_shift, vectors
from tmussels.stream.readers.frame import KSpaceFrame, Slab, UnplacedFrame
from tmussels.stream.readers.stacks import StackReader, volume_slab
from tmussels.stream.trajectory.classify import CARTESIAN_REFUSAL, are_curved, dead_time_warning, trajectory_type
from tmussels.stream.trajectory.echo_position import EchoFinder, are_spectra, looks_cartesian, undo_negated_lines
from tmussels.stream.trajectory.interpolated import AcquiredMatrix
from tmussels.stream.trajectory.off_centre import OffCentreCorrection
from tmussels.stream.trajectory.petra import fill_gap_from_points
from tmussels.stream.trajectory.shift_phase import ShiftPhase
from tmussels.stream.trajectory.spoke_order import SpokeOrder
from tmussels.stream.trajectory.units import acquired_edge, general_scale, is_per_pixel, spoke_scale
from tmussels.stream.trajectory.writeback import NominalTrajectory, write_back
from tmussels.subsets import scattered

_MIN_READ_ROTATION = 0.3  # radians from the first read direction to the median one; motion correction rotates by less
_N_PROBED_READOUTS = 9  # show whether a frame is curved
_MAX_LENGTH_RATIO = 2  # times the samples of the scan's imaging readouts; a full echo has at most twice a half echo's
_NO_TRAJECTORY = (
    "the header announces {}, but the readouts carry no trajectory; have the converter attach one, "
    "or give the sequence or the path with --trajectory"
)


@dataclass(frozen=True)
class _Coordinates:
    """The k-space coordinates of a frame, and how they were found."""

    k: Array  # [[partition,] readout, sample, axis], cycles per field of view
    scale: Array  # [axis], cycles per field of view in one of the stream's units
    kind: str  # the trajectory type; see `trajectory_type`
    fov_shift: Array | None = None  # [axis], in fields of view, if the samples were shifted
    radii: Array | None = None  # [spoke, sample], k along each spoke, if the readouts have no trajectory


class NonCartesianReader:
    """Reads the frames of one scan whose readouts reach the centre of k-space."""

    def __init__(self, header: Header, settings: Settings, notes: OperatorLog, girf: Girf | None) -> None:
        self._header = header
        self._settings = settings
        self._notes = notes
        self._girf = girf
        self._repair = NonCartesianRepair()
        self._echo_finder = EchoFinder(header.is_siemens)
        self._stack_reader = StackReader()
        self._off_centre = OffCentreCorrection(settings.offcentre, notes)
        self._matrix = AcquiredMatrix(header, notes)
        self._shift_phase = ShiftPhase()
        self._orders: dict[int, SpokeOrder] = {}  # by encoding
        # By encoding and readout length: whether the last such frame was accepted with no trajectory.
        self._accepted_lengths: dict[int, dict[int, bool]] = {}

    def read(self, raw: RawFrame) -> UnplacedFrame:
        """Repair and check a frame, and learn what it shows of the spokes' order. Raises if it cannot be used."""
        encoding = self._header.encoding_of(raw.key.encoding)
        self._repair.mend(raw)
        self._refuse_spectra(raw)
        if raw.traj is None:
            self._refuse_unless_radial(raw, encoding)
            return self._read_without_trajectory(raw, encoding)
        kind = _trajectory_kind(raw, raw.traj)
        if raw.third.value:
            self._notes.tell(f"the trajectory's third column is {raw.third.value}")
        if self._settings.angles != "auto":
            self._notes.tell("the readouts have a trajectory, so the setting angles is not used")
        signs = self._restore_signs(raw)
        return lambda _: self._build_frame(raw, encoding, signs, self._from_trajectory(raw, encoding, kind))

    def _read_without_trajectory(self, raw: RawFrame, encoding: Encoding) -> UnplacedFrame:
        """Take the spokes' angles from their read directions, or else from an angle scheme."""
        signs = self._restore_signs(raw)
        offsets = self._echo_finder.offsets(raw)
        n_discarded = raw.spokes[0].length - offsets.shape[1]
        radii = offsets * self._matrix.spacing(raw, float(np.abs(offsets).max()), n_discarded)
        angles = _read_direction_angles(raw)
        if angles is not None:
            self._notes.tell("the read direction turns with the spokes, and gives their angles")
            return lambda _: self._build_frame(raw, encoding, signs, _from_angles(radii, angles, encoding))
        order = self._orders.setdefault(raw.key.encoding, SpokeOrder(self._settings.angles, encoding, self._notes))
        counters = order.observe(raw, radii)

        def place(may_wait: bool) -> KSpaceFrame | None:
            if may_wait and not order.settled:
                return None
            scheme = order.scheme()
            if scheme.counter == "scan" and len(raw.partitions) > 1 and np.diff(counters["scan"]).min() > 1:
                raise InputError(TURNED)
            coordinates = _from_angles(radii, scheme.angles(counters), encoding)
            frame = self._build_frame(raw, encoding, signs, coordinates)
            return replace(frame, angles=f"{scheme}@{scheme.counter}")

        return place

    def _restore_signs(self, raw: RawFrame) -> Array:
        """Undo negated lines, tell the operator, and return the signs [spoke] that were applied."""
        signs = undo_negated_lines(raw)
        if signs.min() < 0:
            self._notes.tell("odd lines arrive negated, as from Philips' converter; their sign is restored")
        return signs

    def _refuse_unless_radial(self, raw: RawFrame, encoding: Encoding) -> None:
        """Only 2D spokes can do without a trajectory."""
        if encoding.trajectory == "spiral":
            raise InputError(_NO_TRAJECTORY.format("a spiral"))
        if self._settings.angles == "auto" and len(raw.partitions) == 1 and _announces_true_3d(encoding):
            raise InputError(_NO_TRAJECTORY.format("a true 3D scan"))
        if looks_cartesian(raw):
            raise InputError(CARTESIAN_REFUSAL)

    def _refuse_spectra(self, raw: RawFrame) -> None:
        """Raise EmptyFrame for spectroscopy readouts.

        The spokes of a round body are all alike too, so a scan of one readout length is accepted if `angles` is set.
        """
        accepted = self._accepted_lengths.setdefault(raw.key.encoding, {})
        length = raw.spokes[0].length
        if raw.traj is None and not accepted.get(length):
            if length > _MAX_LENGTH_RATIO * max(accepted, default=length):
                reason = "which have no trajectory and are far longer than the images'"
                raise EmptyFrame(left_out(len(raw.spokes), reason))
            if (accepted or self._settings.angles == "auto") and are_spectra(raw):
                reason = "which have no trajectory and are all alike, as spectra are; if they are spokes, set angles"
                raise EmptyFrame(left_out(len(raw.spokes), reason))
        accepted[length] = raw.traj is None

    def _from_trajectory(self, raw: RawFrame, encoding: Encoding, kind: str) -> _Coordinates:
        """Convert the readouts' own trajectory. The samples may be shifted, or extended to the centre, in place."""
        assert raw.traj is not None
        traj = raw.traj if raw.turned is None else raw.turned
        central_traj = raw.traj if raw.turned is None else raw.turned[raw.central_partition]
        n_samples = traj.shape[-2]
        is_curved = False
        if kind in ("path", "volume"):
            probed = raw.traj[scattered(len(raw.traj), _N_PROBED_READOUTS)]
            is_curved = are_curved(probed.astype(float))

        # This length includes the header's discards, which may hide the edge of k-space, but not our own trimming.
        first = raw.spokes[0]
        raw_length = max(first.length - sum(first.cuts.values()), n_samples)
        find_scale = general_scale if kind == "volume" or is_curved else spoke_scale
        scale = find_scale(central_traj, raw_length, encoding, self._settings.unit, self._notes)
        if self._settings.unit == "auto" and is_per_pixel(scale, encoding):
            scale = scale * self._matrix.share_per_pixel(raw, central_traj[0] * scale, kind == "radial")
        k = traj * np.tile(scale.astype(np.float32), (n_samples, 1))  # Tiling is quicker than broadcasting.

        fov_shift = self._off_centre.apply(raw, k, encoding) if is_curved else None
        extended_k = fill_gap_from_points(raw, k, scale) if raw.points else None
        if extended_k is not None:
            k = extended_k
            kind = _trajectory_kind(raw, k)
        return _Coordinates(k, scale, kind, fov_shift)

    def _build_frame(self, raw: RawFrame, encoding: Encoding, signs: Array, coordinates: _Coordinates) -> KSpaceFrame:
        """Assemble the engine's input. `signs` [spoke] is what the data were multiplied by."""
        if warning := dead_time_warning(coordinates.k, coordinates.kind):
            raw.warnings.append(warning)
        planned, _ = planned_shift(raw.spokes[0].plane, encoding, coordinates.k.shape[-1])
        self._shift_phase.remove(raw, coordinates.k, planned)
        nominal = NominalTrajectory(
            members=raw.members,
            starts=raw.starts,
            k=coordinates.k,
            scale=coordinates.scale,
            signs=signs,
            conjugated=raw.conjugated,
            partitions=raw.partitions,
            fov_shift=coordinates.fov_shift,
        )
        data = self._kdata(raw, coordinates)
        if len(raw.partitions) > 1:
            data, slab = self._stack_reader.read(raw, encoding, data, coordinates.radii)
        elif coordinates.kind == "volume":
            slab = volume_slab(encoding, self._settings.matrix)
        else:
            self._stack_reader.check_single(raw, encoding)
            slab = Slab(1, encoding.recon.fov[2])
        return KSpaceFrame(raw, data, slab, partial(write_back, nominal), scale=coordinates.scale)

    def _kdata(self, raw: RawFrame, coordinates: _Coordinates) -> KData:
        """Return the data of the frame's first partition, with the measured GIRF if that can be used."""
        n_repeated = sum(readout.ordinal < raw.held.repeated_below for readout in raw.spokes)
        dwell = dwell_microseconds(float(raw.spokes[0].record()["sample_time_us"]), self._notes)
        shots = np.array([readout.segment for readout in raw.spokes])
        data = KData(raw.samples[0], coordinates.k, raw.noise, n_repeated, coordinates.kind, dwell, shots=shots)
        if not dwell and coordinates.kind in ("path", "volume") and self._settings.fields != "off":
            self._notes.tell("the readouts give no dwell time, so blur from off-resonance stays; give --dwell")
        if not self._girf:
            return data
        if not dwell:
            self._notes.warn(
                "the readouts give no dwell time, so the measured gradient response is not used; give it with --dwell"
            )
            return data
        return replace(data, girf=self._girf)


def _from_angles(radii: Array, angles: Array, encoding: Encoding) -> _Coordinates:
    """Lay out spokes from radii [spoke, sample] in cycles per field of view and angles [spoke] in radians."""
    kx = radii * np.cos(angles)[:, None]
    ky = radii * (np.sin(angles) * encoding.aspect)[:, None]
    k = np.stack([kx, ky], -1, dtype=np.float32)
    cycles_per_pixel_scale = 2 * acquired_edge(encoding)
    return _Coordinates(k, cycles_per_pixel_scale, "radial", radii=radii)


def _trajectory_kind(raw: RawFrame, traj: Array) -> str:
    """Return the trajectory type. Padded spokes stand still at one end, which only the type "path" allows."""
    kind, _ = trajectory_type(traj, raw.third)
    return "path" if kind in ("radial", "hollow") and raw.is_lengthened else kind


def _announces_true_3d(encoding: Encoding) -> bool:
    """Whether the header describes a cube that has no loop over partitions."""
    is_cube = len(set(encoding.recon.matrix)) == 1
    return is_cube and encoding.limit("kspace_encoding_step_2").count == 1


def _read_direction_angles(raw: RawFrame) -> Array | None:
    """Return the angle [spoke] of each read direction in the first readout's plane, or None if all are alike."""
    read_directions = vectors(b"".join(readout.plane for readout in raw.spokes))[:, 1]
    first_read, first_phase = vectors(raw.held.readouts[0].plane)[0, 1:3]
    with np.errstate(all="ignore"):
        angles = np.arctan2(read_directions @ first_phase, read_directions @ first_read)
    if np.isfinite(angles).all() and np.median(np.abs(angles)) > _MIN_READ_ROTATION:
        return angles
    return None
