"""A simulated scan as a scanner sends it: an MRD header, and messages made one frame at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import product

import numpy as np

from tmussels.engine.data import Array
from tmussels.mrd.messages import READOUT_HEAD, WAVEFORM_HEAD, Flag, Readout, Waveform, blank_head
from tmussels.simulator.epi import DWELL_US, EpiScan
from tmussels.simulator.experiment import NOISE_SCAN
from tmussels.simulator.geometry import Geometry
from tmussels.simulator.header import AnyScan, header_xml
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.physiology import ecg_lead
from tmussels.simulator.radial import RadialScan, StackScan
from tmussels.simulator.slabs import SlabScan

TICK_MS = 2.5  # the unit of time stamps, and the time between ECG samples
ECG_BLOCK = 40  # samples in one waveform message
HEARTBEAT = 320  # ticks from one R wave to the next
NOISE_SAMPLES = 256  # in one noise readout


@dataclass(frozen=True)
class Simulation:
    """A scan on the wire. Each readout has a header of its own, which the receiver may change."""

    scan: AnyScan = field(default_factory=RadialScan)
    geometry: Geometry = field(default_factory=Geometry)
    trajectory: bool | None = None  # attach it, in cycles per pixel; by default to spokes and not to EPI lines
    noise_readouts: int = 8  # a scan without noise has none
    tr_ms: float = 3.0
    segments: bool = True  # the counter `segment` names each readout's shot

    def __post_init__(self) -> None:
        # The gradients act along the slice's directions, so scan and headers share whichever geometry was given.
        if isinstance(self.scan, PathScan) and self.geometry != self.scan.geometry:
            if self.geometry == Geometry():
                object.__setattr__(self, "geometry", self.scan.geometry)
            else:
                object.__setattr__(self, "scan", replace(self.scan, geometry=self.geometry))

    @property
    def xml(self) -> str:
        return header_xml(self.scan, self.geometry, self.tr_ms, self.scan.shots if self.segments else 1)

    def messages(self) -> Iterator[Readout | Waveform]:
        """The readouts, with an ECG between them."""
        ecg_sent = 0
        for readout in self.readouts():
            while ecg_sent + ECG_BLOCK <= readout.head["acquisition_time_stamp"]:
                triggers = HEARTBEAT * (ecg_sent // HEARTBEAT + np.arange(2))
                yield ecg_waveform(ecg_sent, int(readout.head["scan_counter"]), triggers)
                ecg_sent += ECG_BLOCK
            yield readout

    def readouts(self) -> Iterator[Readout]:
        """Noise, then frame after frame, and within a frame slice after slice."""
        for count, readout in enumerate(self._readouts_without_times()):
            ticks = int(count * self.tr_ms / TICK_MS)
            readout.head["scan_counter"] = count + 1
            readout.head["acquisition_time_stamp"] = ticks
            readout.head["physiology_time_stamp"][0] = ticks % HEARTBEAT
            yield readout

    def _readouts_without_times(self) -> Iterator[Readout]:
        scan = self.scan
        for n in range(self.noise_readouts if scan.noise_level else 0):
            noise = self._readout(self._head(0, 0), scan.noise((NOISE_SAMPLES,), NOISE_SCAN, n), None)
            noise.head["flags"] = Flag.NOISE
            yield noise

        n_slices = 1 if isinstance(scan, SlabScan) else scan.slices
        for frame, slice in np.ndindex(scan.frames, n_slices):
            first_flags = Flag.FIRST_IN_SLICE
            last_flags = Flag.LAST_IN_SLICE
            if slice == 0:
                first_flags |= Flag.FIRST_IN_REPETITION
            if slice == n_slices - 1:
                last_flags |= Flag.LAST_IN_REPETITION
                if frame == scan.frames - 1:
                    last_flags |= Flag.LAST_IN_MEASUREMENT
            head = self._head(frame, slice)
            head["position"] = self.geometry.slice_position(slice, n_slices)
            if isinstance(scan, EpiScan):
                readouts = self._epi_readouts(scan, head, frame, slice)
            else:
                readouts = self._non_cartesian_readouts(scan, head, frame, slice)
            yield from _flag_ends(readouts, first_flags, last_flags)

    def _non_cartesian_readouts(
        self, scan: RadialScan | StackScan | PathScan, head: np.void, frame: int, slice: int
    ) -> Iterator[Readout]:
        head["center_sample"] = scan.centre_sample
        shots = scan.shot_of(scan.n_readouts)
        for acquired in _in_acquisition_order(scan, frame, slice):
            head["idx"]["kspace_encode_step_1"] = acquired.spoke & 0xFFFF
            head["idx"]["kspace_encode_step_2"] = acquired.partition
            head["idx"]["segment"] = shots[acquired.spoke] if self.segments else 0
            yield self._readout(head, acquired.samples, None if self.trajectory is False else acquired.k)

    def _epi_readouts(self, scan: EpiScan, head: np.void, frame: int, slice: int) -> Iterator[Readout]:
        """Yield each shot's navigators and then its imaging lines. Calibration lines lead the first shot."""
        data = scan.acquire(frame, slice)
        kinds = ((data.calibration, Flag.CALIBRATION), (data.navigators, Flag.PHASE_CORRECTION), (data, 0))
        for shot, (lines, flag) in product(range(scan.shots), kinds):
            if lines is None:
                continue
            head["idx"]["segment"] = shot if self.segments else 0
            n_lines = len(lines.ky)
            shots = np.zeros(n_lines, int) if flag == Flag.CALIBRATION else scan.shot_of(n_lines)
            for line in np.flatnonzero(shots == shot):
                kx = lines.kx[line]
                head["flags"] = flag | (Flag.REVERSE if kx[0] > kx[-1] else 0)
                head["center_sample"] = np.argmin(abs(kx))
                head["idx"]["kspace_encode_step_1"] = round(lines.ky[line]) + scan.matrix // 2
                yield self._readout(head, lines.samples[:, line], lines.k[line] if self.trajectory else None)

    def _head(self, frame: int, slice: int) -> np.void:
        """Return the header fields that all readouts of one frame and slice share."""
        n_coils = self.scan.coils
        head = blank_head(READOUT_HEAD)
        head["measurement_uid"] = 1
        head["sample_time_us"] = getattr(self.scan, "dwell", 0) or DWELL_US
        head["available_channels"] = n_coils
        head["active_channels"] = n_coils
        head["channel_mask"] = np.packbits(np.arange(1024) < n_coils, bitorder="little").view("<u8")
        head["idx"]["repetition"] = frame & 0xFFFF
        head["idx"]["slice"] = slice
        for name in ("read_dir", "phase_dir", "slice_dir"):
            head[name] = getattr(self.geometry, name)
        return head

    def _readout(self, template: np.void, samples: Array, k: Array | None) -> Readout:
        """Make a readout with a copy of the header `template`. k is converted to cycles per pixel."""
        head = np.frombuffer(bytearray(template.tobytes()), READOUT_HEAD)[0]
        head["number_of_samples"] = samples.shape[-1]
        head["trajectory_dimensions"] = 0 if k is None else k.shape[-1]
        traj = None if k is None else (k / self.scan.matrix).astype(np.float32)
        return Readout(head, np.ascontiguousarray(samples), traj)


@dataclass(frozen=True)
class _Acquired:
    """One non-Cartesian readout, before it has a header."""

    partition: int
    spoke: int
    samples: Array  # [coil, sample]
    k: Array  # [sample, axis], nominal, in cycles per field of view


def _in_acquisition_order(scan: RadialScan | StackScan | PathScan, frame: int, slice: int) -> Iterator[_Acquired]:
    if isinstance(scan, SlabScan):
        k_of_twist = lru_cache(None if scan.partitions_first else 1)(partial(scan.k, frame))
        twists = scan.twists
        partitions = scan.kz + scan.encoded // 2
        for n, spoke, samples in scan.readouts(frame):
            yield _Acquired(partitions[n], spoke, samples, k_of_twist(twists[n])[spoke])
        return

    if isinstance(scan, PathScan):
        batches = scan.batches(frame, slice)
    else:
        batches = iter([(scan.acquire(frame, slice).samples, scan.k(frame))])
    spoke = 0
    for batch_samples, batch_k in batches:
        for samples, k in zip(batch_samples.swapaxes(0, 1), batch_k, strict=True):
            yield _Acquired(0, spoke, samples, k)
            spoke += 1


def _flag_ends(readouts: Iterator[Readout], first_flags: int, last_flags: int) -> Iterator[Readout]:
    """Set flags on the first imaging readout and on the last."""
    previous = None
    for readout in readouts:
        if first_flags and not int(readout.head["flags"]) & (Flag.CALIBRATION | Flag.PHASE_CORRECTION):
            readout.head["flags"] |= np.uint64(first_flags)
            first_flags = 0
        if previous:
            yield previous
        previous = readout
    if previous:
        previous.head["flags"] |= np.uint64(last_flags)
        yield previous


def ecg_waveform(start: int, scan_counter: int, triggers: Array) -> Waveform:
    """Make one block of an ECG lead and its trigger channel, from tick `start` on. The R waves are in ticks too."""
    ticks = start + np.arange(ECG_BLOCK)
    lead = ecg_lead(ticks * TICK_MS / 1000, triggers * TICK_MS / 1000)
    trigger = np.isin(ticks, triggers)
    head = blank_head(WAVEFORM_HEAD)
    head["measurement_uid"] = 1
    head["scan_counter"] = scan_counter
    head["time_stamp"] = start
    head["channels"] = 2
    head["number_of_samples"] = ECG_BLOCK
    head["sample_time_us"] = 1000 * TICK_MS
    return Waveform(head, np.array([lead, trigger]).astype(np.uint32))
