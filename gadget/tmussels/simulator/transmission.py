"""A simulated scan as a scanner sends it: an MRD header, and messages made one frame at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import product

import numpy as np

from tmussels.engine.data import Array
from tmussels.mrd.messages import READOUT_HEAD, WAVEFORM_HEAD, Flag, Readout, Waveform, blank_head
from tmussels.simulator.description import AnyScan, header_xml
from tmussels.simulator.echo_trains import DWELL_US, EpiScan
from tmussels.simulator.experiment import NOISE_SCAN
from tmussels.simulator.geometry import Geometry
from tmussels.simulator.played import PathScan
from tmussels.simulator.slabs import SlabScan
from tmussels.simulator.stars import RadialScan, StackScan

TICK_MS = 2.5  # of time stamps, and between ECG samples
ECG_BLOCK = 40  # samples in one waveform message
HEARTBEAT = 320  # ticks
NOISE_SAMPLES = 256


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
                yield _ecg(ecg_sent, int(readout.head["scan_counter"]))
                ecg_sent += ECG_BLOCK
            yield readout

    def readouts(self) -> Iterator[Readout]:
        """Noise, then frame after frame, and within a frame slice after slice."""
        for count, readout in enumerate(self._unstamped()):
            ticks = int(count * self.tr_ms / TICK_MS)
            readout.head["scan_counter"] = count + 1
            readout.head["acquisition_time_stamp"] = ticks
            readout.head["physiology_time_stamp"][0] = ticks % HEARTBEAT
            yield readout

    def _unstamped(self) -> Iterator[Readout]:
        scan = self.scan
        for n in range(self.noise_readouts if scan.noise_level else 0):
            noise = self._readout(self._head(0, 0), scan.noise((NOISE_SAMPLES,), NOISE_SCAN, n), None)
            noise.head["flags"] = Flag.NOISE
            yield noise
        n_slices = 1 if isinstance(scan, SlabScan) else scan.slices
        for frame, slice in np.ndindex(scan.frames, n_slices):
            opening, closing = Flag.FIRST_IN_SLICE, Flag.LAST_IN_SLICE
            if slice == 0:
                opening |= Flag.FIRST_IN_REPETITION
            if slice == n_slices - 1:
                closing |= Flag.LAST_IN_REPETITION | (Flag.LAST_IN_MEASUREMENT if frame == scan.frames - 1 else 0)
            head = self._head(frame, slice)
            head["position"] = self.geometry.slice_position(slice, n_slices)
            if isinstance(scan, EpiScan):
                readouts = self._lines(scan, head, frame, slice)
            else:
                readouts = self._spokes(scan, head, frame, slice)
            yield from _flag_ends(readouts, opening, closing)

    def _spokes(
        self, scan: RadialScan | StackScan | PathScan, head: np.void, frame: int, slice: int
    ) -> Iterator[Readout]:
        head["center_sample"] = scan.centre_sample
        shots = scan.shot_of(scan.n_readouts) * self.segments
        for partition, spoke, samples, k in _in_order(scan, frame, slice):
            head["idx"]["kspace_encode_step_1"] = spoke & 0xFFFF
            head["idx"]["kspace_encode_step_2"], head["idx"]["segment"] = partition, shots[spoke]
            yield self._readout(head, samples, None if self.trajectory is False else k)

    def _lines(self, scan: EpiScan, head: np.void, frame: int, slice: int) -> Iterator[Readout]:
        train = scan.acquire(frame, slice)
        kinds = ((train.calibration, Flag.CALIBRATION), (train.navigators, Flag.PHASE_CORRECTION), (train, 0))
        for shot, (lines, flag) in product(range(scan.shots), kinds):
            if lines is None:
                continue
            head["idx"]["segment"] = shot * self.segments
            for line in np.flatnonzero(scan.shot_of(len(lines.ky)) * (flag != Flag.CALIBRATION) == shot):
                kx = lines.kx[line]
                head["flags"] = flag | (Flag.REVERSE if kx[0] > kx[-1] else 0)
                head["center_sample"] = np.argmin(abs(kx))
                head["idx"]["kspace_encode_step_1"] = round(lines.ky[line]) + scan.matrix // 2
                yield self._readout(head, lines.samples[:, line], lines.k[line] if self.trajectory else None)

    def _head(self, frame: int, slice: int) -> np.void:
        head, coils = blank_head(READOUT_HEAD), self.scan.coils
        head["measurement_uid"], head["sample_time_us"] = (
            1,
            getattr(self.scan, "dwell", 0) or DWELL_US,
        )
        head["available_channels"] = head["active_channels"] = coils
        head["channel_mask"] = np.packbits(np.arange(1024) < coils, bitorder="little").view("<u8")
        head["idx"]["repetition"], head["idx"]["slice"] = frame & 0xFFFF, slice
        for name in ("read_dir", "phase_dir", "slice_dir"):
            head[name] = getattr(self.geometry, name)
        return head

    def _readout(self, template: np.void, samples: Array, k: Array | None) -> Readout:
        head = np.frombuffer(bytearray(template.tobytes()), READOUT_HEAD)[0]
        head["number_of_samples"], head["trajectory_dimensions"] = samples.shape[-1], 0 if k is None else k.shape[-1]
        traj = None if k is None else (k / self.scan.matrix).astype(np.float32)
        return Readout(head, np.ascontiguousarray(samples), traj)


def _in_order(
    scan: RadialScan | StackScan | PathScan, frame: int, slice: int
) -> Iterator[tuple[int, int, Array, Array]]:
    """Each readout's partition and number, its samples [coil, sample] and its nominal k [sample, axis]."""
    if isinstance(scan, SlabScan):
        k, twists = lru_cache(None if scan.partitions_first else 1)(partial(scan.k, frame)), scan.twists
        partitions = scan.kz + scan.encoded // 2
        return ((partitions[n], spoke, samples, k(twists[n])[spoke]) for n, spoke, samples in scan.readouts(frame))
    batches = (
        scan.batches(frame, slice)
        if isinstance(scan, PathScan)
        else [(scan.acquire(frame, slice).samples, scan.k(frame))]
    )
    readouts = (pair for samples, k in batches for pair in zip(samples.swapaxes(0, 1), k, strict=True))
    return ((0, spoke, samples, k) for spoke, (samples, k) in enumerate(readouts))


def _flag_ends(readouts: Iterator[Readout], opening: int, closing: int) -> Iterator[Readout]:
    """Set flags on the first imaging readout and on the last."""
    held = None
    for readout in readouts:
        if opening and not int(readout.head["flags"]) & (Flag.CALIBRATION | Flag.PHASE_CORRECTION):
            readout.head["flags"] |= np.uint64(opening)
            opening = 0
        if held:
            yield held
        held = readout
    if held:
        held.head["flags"] |= np.uint64(closing)
        yield held


def _ecg(start: int, scan_counter: int) -> Waveform:
    """One block of a lead and its trigger channel, from tick `start` on."""
    beat = (start + np.arange(ECG_BLOCK) + HEARTBEAT // 4) % HEARTBEAT - HEARTBEAT // 4  # ticks since the R wave
    waves = ((150, -64, 12), (1500, 0, 4), (-300, 10, 4), (350, 110, 22))  # P, R, S and T: height, time, width
    lead = 2048 + sum(height * np.exp(-(((beat - time) / width) ** 2)) for height, time, width in waves)
    head = blank_head(WAVEFORM_HEAD)
    head["measurement_uid"], head["scan_counter"], head["time_stamp"] = 1, scan_counter, start
    head["channels"], head["number_of_samples"], head["sample_time_us"] = 2, ECG_BLOCK, 1000 * TICK_MS
    return Waveform(head, np.array([lead, beat == 0]).astype(np.uint32))
