"""Where readouts that reach the centre of k-space lie: by their trajectory, or else by the spokes' angles."""

from dataclasses import replace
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
from tmussels.stream.preprocess.mending import CentredMender
from tmussels.stream.preprocess.slice_position import vectors
from tmussels.stream.readers.partitions import StackReader, volume_slab
from tmussels.stream.readers.placement import PlacedFrame, Placing, Slab
from tmussels.stream.trajectory.as_they_came import write_back_parts
from tmussels.stream.trajectory.echo_position import EchoFinder, are_spectra, looks_cartesian, undo_negated_lines
from tmussels.stream.trajectory.off_centre import OffCentre
from tmussels.stream.trajectory.path_shape import CARTESIAN, NO_PATH, are_curved, dead_time_warning, kind_of
from tmussels.stream.trajectory.single_points import with_points
from tmussels.stream.trajectory.spoke_order import SpokeOrder
from tmussels.stream.trajectory.units import acquired_edge, path_scale, sample_spacing, spoke_scale
from tmussels.stream.trajectory.writeback import Nominal
from tmussels.subsets import scattered

_DWELLS = (0.01, 1e4)  # microseconds; a sample time outside them was not filled in
_TURNING = 0.3  # radians from the first read direction to the usual one; motion correction turns it by less
_PROBED = 9  # readouts that show whether a frame is curved
_LONGER = 2  # times the samples of the scan's images: more than a whole echo has of a half one


class PathReader:
    def __init__(self, header: Header, settings: Settings, notes: OperatorLog, girf: Girf | None) -> None:
        self._girf, self._mender = girf, CentredMender()
        self._header, self._settings, self._notes = header, settings, notes
        self._echoes, self._stacks = EchoFinder(header.is_siemens), StackReader()
        self._off_centre = OffCentre(settings.offcentre, notes)
        self._orders: dict[int, SpokeOrder] = {}  # by encoding
        self._lengths: dict[int, dict[int, bool]] = {}  # by encoding and readout length: placed with no trajectory?

    def read(self, raw: RawFrame) -> Placing:
        """Refuses what cannot be placed, and learns what the frame says about the order of the spokes."""
        encoding = self._header.encoding_of(raw.key.encoding)
        self._mender.mend(raw)
        self._refuse_spectra(raw)
        kind = "radial"
        if raw.traj is not None:
            kind = _kind(raw, raw.traj)
            if raw.third.value:
                self._notes.tell(f"the trajectory's third column is {raw.third.value}")
            if self._settings.angles != "auto":
                self._notes.tell("the readouts have a trajectory, so the setting angles is not used")
        elif encoding.trajectory == "spiral":
            raise InputError(NO_PATH.format("a spiral"))
        elif self._settings.angles == "auto" and len(raw.partitions) == 1 and _announces_a_ball(encoding):
            raise InputError(NO_PATH.format("a true 3D scan"))
        elif looks_cartesian(raw):
            raise InputError(CARTESIAN)
        signs = undo_negated_lines(raw)
        if signs.min() < 0:
            self._notes.tell("odd lines arrive negated, as from Philips' converter; their sign is restored")
        if raw.traj is not None:
            return lambda _: self._placed(raw, signs, None, None, kind)
        offsets = self._echoes.offsets(raw)
        discarded = raw.spokes[0].length - offsets.shape[1]
        radii = offsets * sample_spacing(encoding, float(np.abs(offsets).max()), discarded)
        if (turns := _turns_of_read_direction(raw)) is not None:
            self._notes.tell("the read direction turns with the spokes, and gives their angles")
            return lambda _: self._placed(raw, signs, radii, turns)
        order = self._orders.setdefault(raw.key.encoding, SpokeOrder(self._settings.angles, encoding, self._notes))
        counts = order.observe(raw, radii)

        def place(may_wait: bool) -> PlacedFrame | None:
            if may_wait and not order.settled:
                return None
            scheme = order.scheme()
            if scheme.counter == "scan" and len(raw.partitions) > 1 and np.diff(counts["scan"]).min() > 1:
                raise InputError(TURNED)
            return replace(self._placed(raw, signs, radii, scheme.angles(counts)), angles=f"{scheme}@{scheme.counter}")

        return place

    def _refuse_spectra(self, raw: RawFrame) -> None:
        """Spokes may be all alike too, if the body is round, so a scan of one length is believed if `angles` is set."""
        lengths, length = self._lengths.setdefault(raw.key.encoding, {}), raw.spokes[0].length
        if raw.traj is None and not lengths.get(length):
            if length > _LONGER * max(lengths, default=length):
                raise EmptyFrame(
                    left_out(len(raw.spokes), "which have no trajectory and are far longer than the images'")
                )
            if (lengths or self._settings.angles == "auto") and are_spectra(raw):
                reason = "which have no trajectory and are all alike, as spectra are; if they are spokes, set angles"
                raise EmptyFrame(left_out(len(raw.spokes), reason))
        lengths[length] = raw.traj is None

    def _placed(
        self, raw: RawFrame, signs: Array, radii: Array | None, angles: Array | None, kind: str = "radial"
    ) -> PlacedFrame:
        """The data were multiplied by signs [spoke]. Radii [spoke, sample] and angles stand in for a trajectory."""
        encoding, shift = self._header.encoding_of(raw.key.encoding), None
        if radii is None or angles is None:
            assert raw.traj is not None
            traj = raw.traj if raw.turned is None else raw.turned
            is_curved = kind in ("path", "volume") and are_curved(
                raw.traj[scattered(len(raw.traj), _PROBED)].astype(float)
            )
            find_scale = path_scale if kind == "volume" or is_curved else spoke_scale
            central = raw.traj if raw.turned is None else raw.turned[raw.central_partition]
            # With the header's discards, which may hide its edge, but without what was trimmed here.
            length = max(raw.spokes[0].length - sum(raw.spokes[0].cuts.values()), traj.shape[-2])
            scale = find_scale(central, length, encoding, self._settings.unit, self._notes)
            k = traj * np.tile(scale.astype(np.float32), (traj.shape[-2], 1))  # tiled, for speed
            if is_curved:
                shift = self._off_centre.shift(raw, k, encoding)
            if raw.points and (filled := with_points(raw, k, scale)) is not None:
                k, kind = filled, _kind(raw, filled)
        else:
            scale, along = 2 * acquired_edge(encoding), (np.cos(angles), np.sin(angles) * encoding.aspect)
            k = np.stack([radii * part[:, None] for part in along], -1, dtype=np.float32)
        raw.warnings += filter(None, [dead_time_warning(k, kind)])
        repeated = sum(readout.ordinal < raw.held.repeated_below for readout in raw.spokes)
        nominal = Nominal(raw.members, raw.starts, k, scale, encoding.aspect, signs, raw.conjugated, raw.partitions)
        dwell = float(np.nan_to_num(raw.spokes[0].record()["sample_time_us"], posinf=0))
        frame = KData(raw.samples[0], k, raw.noise, repeated, kind, dwell if _DWELLS[0] < dwell < _DWELLS[1] else 0.0)
        frame = replace(frame, shots=np.array([readout.segment for readout in raw.spokes]))
        if self._girf and not frame.dwell:
            self._notes.warn("the readouts give no dwell time, so the measured gradient response is not used")
        elif self._girf:
            frame = replace(frame, girf=self._girf)
        if len(raw.partitions) > 1:
            frame, slab = self._stacks.read(raw, encoding, frame, radii)
        elif kind == "volume":
            slab = volume_slab(encoding, self._settings.matrix)
        else:
            self._stacks.check_single(raw, encoding)
            slab = Slab(1, encoding.recon.fov[2])
        return PlacedFrame(raw, frame, slab, partial(write_back_parts, nominal, shift))


def _kind(raw: RawFrame, traj: Array) -> str:
    """Spokes that were lengthened stand still at one end, which only a trajectory may do."""
    kind = kind_of(traj, raw.third)[0]
    return "path" if kind in ("radial", "hollow") and raw.is_lengthened else kind


def _announces_a_ball(encoding: Encoding) -> bool:
    """A cube that has no loop over partitions."""
    return len(set(encoding.recon.matrix)) == 1 and encoding.limit("kspace_encoding_step_2").count == 1


def _turns_of_read_direction(raw: RawFrame) -> Array | None:
    """[spoke]: the angle of each read direction in the frame's first plane, or None if they are all alike."""
    directions = vectors(b"".join(readout.plane for readout in raw.spokes))[:, 1]
    first = vectors(raw.held.readouts[0].plane)[0]
    with np.errstate(all="ignore"):
        angles = np.arctan2(directions @ first[2], directions @ first[1])
    return angles if np.isfinite(angles).all() and np.median(np.abs(angles)) > _TURNING else None
