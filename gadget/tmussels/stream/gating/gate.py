"""The stage that gates: it takes frames, and gives each run as one frame whose readouts have bins.

A run that cannot be gated leaves as the frames that it came in, with a warning that says why.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from tmussels.engine.data import EpiData, StackData
from tmussels.engine.gating import ungated
from tmussels.engine.gating.binning import Timing, gate, refusal
from tmussels.engine.gating.bins import CannotGate
from tmussels.limits import buffer_limit
from tmussels.mrd.header import Header
from tmussels.settings import Settings
from tmussels.stream.binning.held import Key
from tmussels.stream.gating.clock import Clock, duration
from tmussels.stream.gating.ecg import Ecg
from tmussels.stream.gating.gated_run import GatedRun
from tmussels.stream.gating.request import GatingRequest
from tmussels.stream.gating.runs import Run, joined, own_spokes
from tmussels.stream.preprocess.slice_position import same_plane
from tmussels.stream.readers.frame import KSpaceFrame

Parts = list[KSpaceFrame]  # one frame, whole or as its averages

HELD_SHARE = 0.25  # of the memory for readouts; the frames of unfinished runs wait on disk beyond this
_LONGEST_ANGLE = 0.25  # seconds for all partitions of one angle, up to which a stack can show the heartbeat
_BYTES_PER_VOXEL = 120  # of each bin, while the bins are solved


class Gate:
    """Gates the runs of one scan. If no gating is asked for, frames pass at once, and are only checked for a rhythm."""

    def __init__(self, header: Header, settings: Settings) -> None:
        self.request = GatingRequest.of(header, settings)
        self.ecg = Ecg()
        self._header = header
        self._settings = settings
        self._runs: dict[Key, Run] = {}

    @property
    def is_idle(self) -> bool:
        return not self._runs

    def add(self, parts: Parts) -> list[Parts]:
        """Take a frame in, and return the frames that are ready for the engine."""
        frame = parts[0]
        if not self.request.rhythms:
            return [_warned(parts, self._rhythms_in(frame))]
        obstacle = self._obstacle(frame)
        if obstacle:
            return [_warned(parts, self._refusals(obstacle))]

        ended = [key for key, run in self._runs.items() if self._has_ended(run, frame)]
        ready = [each for key in ended for each in self._release(key)]
        memory_left = int(HELD_SHARE * buffer_limit()) - sum(run.n_bytes for run in self._runs.values())
        self._runs.setdefault(frame.raw.key._replace(phase=0), Run()).add(parts, memory_left)
        return ready

    def flush(self) -> list[Parts]:
        """At the end of the scan, return the runs that are still held."""
        return [each for key in list(self._runs) for each in self._release(key)]

    def _obstacle(self, frame: KSpaceFrame) -> str:
        """Why frames of this kind cannot be gated, or nothing."""
        if isinstance(frame.data, EpiData):
            return "EPI cannot be gated, as its lines do not pass the centre of k-space"
        if self._settings.downstream == "gridding":
            return "Gadgetron's gridding takes whole frames, and no bins"
        if isinstance(frame.data, StackData) and not _has_partitions_inside(frame):
            return "a stack can be gated only if each angle is read in all partitions before the next angle"
        return ""

    def _has_ended(self, run: Run, frame: KSpaceFrame) -> bool:
        """Whether a new frame shows a run to be over. Neither end flags nor limits would show that on their own."""
        old = run.first.raw
        new = frame.raw
        if old.key._replace(phase=0) == new.key._replace(phase=0):
            planes = (old.held.readouts[0].plane, new.held.readouts[0].plane)
            return not same_plane(*planes, any_turn=new.traj is None)
        encoding = self._header.encoding_of(old.key.encoding)
        has_phases = encoding.limit("phase").count > 1 or any(parts[0].raw.key.phase for parts in run.frames)
        is_cut_by_user = bool(self._settings.spokes or self._settings.stride)
        if has_phases or is_cut_by_user or len(run.frames) < encoding.limit("repetition").count:
            return False
        is_later = new.held.readouts[0].number > run.frames[-1][0].raw.held.readouts[-1].number
        return new.key.slice != old.key.slice and is_later

    def _release(self, key: Key) -> list[Parts]:
        run = self._runs.pop(key)
        try:
            frame, warnings = self._gated(run)
        except CannotGate as reason:
            frame = None
            warnings = self._refusals(reason)
        return [_warned(parts, warnings) for parts in ([[frame]] if frame else run.frames)]

    def _refusals(self, reason: object) -> list[str]:
        return [refusal(rhythm, reason) for rhythm in self.request.rhythms]

    def _gated(self, run: Run) -> tuple[KSpaceFrame | None, list[str]]:
        """The run as one binned frame, unless no rhythm can be followed; and the warnings."""
        frames, of_joining = run.joinable()
        if frames[0].raw.blank:
            raise CannotGate("the readouts hold only zeros")
        self._check_memory(frames[0])
        clock = Clock.of(own_spokes(frames))
        order = np.argsort(clock.times, kind="stable")
        frame = joined(frames, order)

        warnings = []
        n_phases = self.request.n_phases
        angle_seconds = _seconds_for_one_angle(frames[0])
        if n_phases and angle_seconds > _LONGEST_ANGLE:
            reason = f"the partitions of one angle take {angle_seconds:.2f} s; read them within {_LONGEST_ANGLE:g} s"
            warnings.append(refusal("cardiac", reason))
            n_phases = 0
        timing = Timing(clock.times[order] + angle_seconds / 2, clock.is_timed, self._triggers(clock))
        gating = gate(frame.data, timing, n_phases, self.request.n_states)
        warnings += gating.warnings
        if not gating.bins:
            return None, warnings

        if not self._settings.sends_readouts:
            warnings += ungated.ungated_warnings(frame.data, timing.times, timing.is_timed, self.request.rhythms)
        gated = GatedRun(gating.bins, gating.records, frame.raw.spokes, frame.raw.held.readouts)
        return replace(frame, data=replace(frame.data, bins=gating.bins), gated=gated), of_joining + warnings

    def _triggers(self, clock: Clock) -> dict[str, np.ndarray]:
        sources = {"time stamps": clock.triggers()}
        if clock.origin is not None:
            sources["ECG"] = self.ecg.triggers(clock.origin)
        return {source: triggers for source, triggers in sources.items() if len(triggers)}

    def _check_memory(self, frame: KSpaceFrame) -> None:
        width, height, _ = self._header.encoding_of(frame.raw.key.encoding).recon.matrix
        n_bins = (self.request.n_phases or 1) * (self.request.n_states or 1)
        is_slice_by_slice = isinstance(frame.data, StackData) and frame.data.separates
        depth = math.ceil(frame.slab.slices / 8) if is_slice_by_slice else frame.slab.slices  # the finished images
        needed = _BYTES_PER_VOXEL * n_bins * width * height * depth
        if needed > buffer_limit() and not self._settings.sends_readouts:
            raise CannotGate(f"{n_bins} bins need {needed / 2**30:.1f} GiB of memory; ask for fewer, or set a matrix")

    def _rhythms_in(self, frame: KSpaceFrame) -> list[str]:
        """The warnings for a frame that was not to be gated. A short frame costs no look at its samples."""
        spokes = frame.raw.spokes
        if len(spokes) < ungated.FEWEST_READOUTS or isinstance(frame.data, EpiData) or self._settings.sends_readouts:
            return []
        if 0 < duration(spokes[0], spokes[-1]) < ungated.SHORTEST_FRAME:
            return []
        clock = Clock.of(spokes)
        is_in_order = (np.diff(clock.times) >= 0).all()
        return ungated.ungated_warnings(frame.data, clock.times, clock.is_timed) if is_in_order else []


def _warned(parts: Parts, warnings: list[str]) -> Parts:
    return [replace(parts[0], gating_warnings=tuple(warnings)), *parts[1:]] if warnings else parts


def of_each_bin(frame: KSpaceFrame) -> Iterator[KSpaceFrame]:
    """A gated run once for each image, with that image's counters. Only the first has what concerns the whole run."""
    assert frame.gated
    for index in range(frame.gated.bins.n_images):
        own = replace(frame, raw=replace(frame.raw, held=frame.gated.held_for(index, frame.raw.held)))
        yield replace(own, gated=None, write_back=None) if index else own


def _has_partitions_inside(frame: KSpaceFrame) -> bool:
    """Whether the partitions are a stack's inner loop, so that they change more often than not."""
    partitions = [(readout.partition, readout.level) for readout in frame.raw.held.readouts]
    n_changes = sum(one != other for one, other in pairwise(partitions))
    return 2 * n_changes >= len(partitions)


def _seconds_for_one_angle(frame: KSpaceFrame) -> float:
    """From the first partition of a stack's spoke to the last. It is 0 for any other frame."""
    if not isinstance(frame.data, StackData):
        return 0.0
    readouts = frame.raw.held.readouts
    return max(duration(readouts[0], readouts[min(len(frame.raw.partitions), len(readouts)) - 1]), 0.0)
