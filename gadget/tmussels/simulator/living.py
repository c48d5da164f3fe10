"""A simulated scan of a chest with a beating heart and its ECG, or with breathing, or with both."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from tmussels.engine.data import Array
from tmussels.exceptions import InputError
from tmussels.mrd.messages import Readout, Waveform
from tmussels.simulator.chest import chest_phantom, chest_solid
from tmussels.simulator.epi import EpiScan
from tmussels.simulator.experiment import THERMAL
from tmussels.simulator.mrd_stream import ECG_BLOCK, TICK_MS, Simulation, ecg_waveform
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.physiology import Physiology
from tmussels.simulator.radial import RadialScan, StackScan
from tmussels.simulator.slabs import SlabScan

# The body is drawn once for each pair of levels, which lie under a pixel apart at a matrix of 192.
CONTRACTION_LEVELS = 12
DEPTH_LEVELS = 12
TICK = TICK_MS / 1000  # seconds
NO_TRIGGER = 7_000_000  # ticks, from which physiology_time_stamp runs on if there is no ECG

NonCartesianScan = RadialScan | StackScan | PathScan


@dataclass(frozen=True)
class LivingSimulation(Simulation):
    """The scan's phantom is replaced by the chest. Of the scan's errors, those of the trajectory and its phase act.

    A stack reads each angle in all partitions, and its slices all show the same chest.
    """

    physiology: Physiology = field(default_factory=Physiology)
    has_ecg: bool = True  # of a heart that beats

    def __post_init__(self) -> None:
        if isinstance(self.scan, EpiScan):
            raise InputError("a heartbeat and breathing are not simulated with EPI")
        scan = replace(self.scan, moving=False)
        if isinstance(scan, SlabScan):
            scan = replace(scan, partitions_first=True)
        object.__setattr__(self, "scan", _in_state(scan, 0.0, 0.0))
        super().__post_init__()

    def truth(self, contraction: float = 0.0, depth: float = 0.0) -> Array:
        """The true image [[z,] y, x] of the chest in one state. A stack's is that of its middle slice."""
        assert not isinstance(self.scan, EpiScan)
        moved = _in_state(self.scan, contraction, depth)
        if isinstance(moved, PathScan) and moved.is_volume:
            return moved.truth()
        return moved.subject.resolved(moved.subject.body, disc=True)

    def messages(self) -> Iterator[Readout | Waveform]:
        """The readouts, with the ECG between them if there is one."""
        ecg_sent = 0
        triggers = self._trigger_ticks()
        for readout in self.readouts():
            while len(triggers) and ecg_sent + ECG_BLOCK <= readout.head["acquisition_time_stamp"]:
                yield ecg_waveform(ecg_sent, int(readout.head["scan_counter"]), triggers)
                ecg_sent += ECG_BLOCK
            yield readout

    def readouts(self) -> Iterator[Readout]:
        trigger_ticks = self._trigger_ticks() if self._has_triggers else np.array([-NO_TRIGGER])
        for readout in super().readouts():
            ticks = int(readout.head["acquisition_time_stamp"])
            latest = trigger_ticks[np.searchsorted(trigger_ticks, ticks, "right") - 1]
            readout.head["physiology_time_stamp"][0] = ticks - latest
            yield readout

    def seconds(self, frame: int = 0, slice: int = 0) -> Array:
        """The times [spoke] of one frame of one slice. A stack's partitions share the time of the middle one."""
        scan = self.scan
        assert not isinstance(scan, EpiScan)
        n_partitions, n_slices = (len(scan.kz), 1) if isinstance(scan, SlabScan) else (1, scan.slices)
        spokes = (frame * n_slices + slice) * scan.n_readouts + np.arange(scan.n_readouts)
        n_before = self.noise_readouts if scan.noise_level else 0
        return (n_before + spokes * n_partitions + n_partitions // 2) * self.tr_ms / 1000

    @property
    def _has_triggers(self) -> bool:
        return self.has_ecg and self.physiology.heart_rate > 0

    def _trigger_ticks(self) -> Array:
        if not self._has_triggers:
            return np.zeros(0)
        last_slice = 0 if isinstance(self.scan, SlabScan) else self.scan.slices - 1
        end = float(self.seconds(self.scan.frames - 1, last_slice)[-1])
        return np.rint(self.physiology.triggers(end) / TICK).astype(int)

    def _non_cartesian_readouts(
        self, scan: NonCartesianScan, head: np.void, frame: int, slice: int
    ) -> Iterator[Readout]:
        head["center_sample"] = scan.centre_sample
        k = scan.k(frame)
        samples = self._samples(scan, frame, slice)
        partitions, weights = _partitions(scan)
        for spoke in range(scan.n_readouts):
            noise = scan.noise((len(partitions), k.shape[1]), THERMAL, frame, slice, spoke)
            head["idx"]["kspace_encode_step_1"] = spoke & 0xFFFF
            for index, partition in enumerate(partitions):
                head["idx"]["kspace_encode_step_2"] = partition
                data = samples[:, spoke] * weights[index] + noise[:, index]
                yield self._readout(head, data, None if self.trajectory is False else k[spoke])

    def _samples(self, scan: NonCartesianScan, frame: int, slice: int) -> Array:
        """Noise-free samples [coil, spoke, sample], each spoke of the chest as it was at that time."""
        seconds = self.seconds(frame, slice)
        contractions = np.rint(self.physiology.contraction(seconds) * CONTRACTION_LEVELS) / CONTRACTION_LEVELS
        depths = np.rint(self.physiology.depth(seconds) * DEPTH_LEVELS) / DEPTH_LEVELS
        k = scan.true_k(frame)
        samples = np.empty((scan.coils, *k.shape[:2]), np.complex64)
        for contraction, depth in set(zip(contractions.tolist(), depths.tolist(), strict=True)):
            rows = np.flatnonzero((contractions == contraction) & (depths == depth))
            moved = _in_state(scan, contraction, depth)
            if isinstance(moved, PathScan) and moved.is_volume:
                samples[:, rows] = moved.solid_subject.signal(0, k[rows])
            else:
                samples[:, rows] = moved.subject.signal(moved.subject.body, k[rows])
        phase = (
            scan.true_phase(frame) if isinstance(scan, PathScan) else scan.errors.phases(scan.angles(frame))[:, None]
        )
        return samples * np.exp(1j * phase).astype(np.complex64)


def _in_state(scan: NonCartesianScan, contraction: float, depth: float) -> NonCartesianScan:
    if isinstance(scan, PathScan) and scan.is_volume:
        return replace(scan, solid=chest_solid(contraction, depth))
    return replace(scan, phantom=chest_phantom(contraction, depth))


def _partitions(scan: NonCartesianScan) -> tuple[Array, Array]:
    """Each partition's counter and its share of the plane's signal. A stack's outer slices are dimmer."""
    if not isinstance(scan, SlabScan):
        return np.zeros(1, int), np.ones(1, np.complex64)
    z = np.arange(scan.encoded) / scan.encoded - scan.encoded // 2 / scan.encoded
    weights = np.exp(-2j * np.pi * np.outer(scan.kz, z)) @ (1 - z**2)
    return scan.kz + scan.encoded // 2, weights.astype(np.complex64)
