"""Ordinary faults in a frame's samples, mended in place and named in its warnings. Sound data are only read."""

from abc import ABC, abstractmethod

import numpy as np

from tmussels.mrd.messages import Array
from tmussels.stream.binning.held import Key
from tmussels.stream.binning.raw_frame import RawFrame
from tmussels.stream.preprocess.probe import Probe, spread
from tmussels.stream.preprocess.receiver import Outskirts, noisy_coils, padding, receiver_offset, transient
from tmussels.stream.preprocess.spikes import remove_spikes
from tmussels.stream.preprocess.spoiling import echoes, phases_scatter, spoiling_law
from tmussels.stream.trajectory.echo_position import BipolarEchoes

_SHORTEST = 24  # samples; in fewer, nothing tells a fault from the body


class Mender(ABC):
    """Remembers what must stay the same through a series."""

    def __init__(self) -> None:
        self._settling: dict[tuple[int, int], int] = {}  # samples to drop, by encoding and readout length

    def mend(self, raw: RawFrame) -> None:
        if _can_show(raw) and (probe := Probe.of(raw)).envelope.any():
            self._mend(raw, probe)

    @abstractmethod
    def _drop(self, raw: RawFrame, count: int) -> None:
        """The first samples of each readout."""

    def _mend(self, raw: RawFrame, probe: Probe) -> Probe:
        for step in (self._spikes, self._transient):
            if step(raw, probe):
                probe = Probe.of(raw)
        far = Outskirts(probe, probe.samples)
        if (offsets := receiver_offset(raw, probe, far)) is not None:
            for coils in raw.samples:
                for coil, offset in zip(coils, offsets.astype(np.complex64), strict=True):
                    np.subtract(coil, offset, out=coil, where=coil != 0)  # what was filled with zeros stays so
            raw.warnings.append("the receiver adds a constant to the samples, which was subtracted")
            probe = Probe.of(raw)
        if not raw.is_reference and (noisy := noisy_coils(raw, probe, far)).any():
            names = ", ".join(map(str, np.flatnonzero(raw.live)[noisy]))
            raw.warnings.append(f"channels that give little but noise were left out: {names} (counted from 0)")
            raw.keep_coils(~noisy)
            probe = Probe.of(raw)
        return probe

    def _spikes(self, raw: RawFrame, probe: Probe) -> bool:
        if count := remove_spikes(raw, probe):
            raw.warnings.append(
                f"{count} spikes were replaced by their neighbours' values; look for a source of sparks"
            )
        return count > 0

    def _transient(self, raw: RawFrame, probe: Probe) -> bool:
        form = (raw.key.encoding, raw.samples.shape[-1])
        if not (count := max(transient(probe), self._settling.get(form, 0))):
            return False
        self._settling[form] = count
        self._drop(raw, count)
        raw.warnings.append(f"the readouts start with a transient, so their first {count} samples were left out")
        return True


class LineMender(Mender):
    """For EPI, whose reconstruction fills a partial echo with zeros itself."""

    def _drop(self, raw: RawFrame, count: int) -> None:
        raw.samples[..., :count] = 0  # lines of both directions must keep one stretch of k-space


class CentredMender(Mender):
    """For readouts that each reach the centre of k-space."""

    def __init__(self) -> None:
        super().__init__()
        self._echoes: dict[Key, Array] = {}  # [coil], of the first frame that lost its spoiling phase
        self._increment: float | None = None  # of RF spoiling, radians
        self._searches = 0  # frames in which it was wanted, and not found
        self._bipolar = BipolarEchoes()

    def _drop(self, raw: RawFrame, count: int) -> None:
        raw.cut(np.full(len(raw.spokes), count), count)

    def _mend(self, raw: RawFrame, probe: Probe) -> Probe:
        if zeros := padding(raw, probe):
            raw.cut(*zeros)
            raw.warnings.append(f"each readout is padded with {zeros[1]} zeros, which were cut off")
            if not _can_show(raw):
                return probe
            probe = Probe.of(raw)
        self._spoiling(raw, probe := super()._mend(raw, probe))
        self._bipolar.mark(raw)
        return probe

    def _spoiling(self, raw: RawFrame, probe: Probe) -> None:
        if not phases_scatter(raw, probe):
            return
        # The search is slow, and an inversion or a large eddy phase would ask for it in every frame.
        is_due = self._increment is not None or self._searches < 3 or self._searches % 32 == 0
        if not is_due or (law := spoiling_law(raw, probe, self._increment)) is None:
            self._searches += 1
            return
        self._increment = float(law[0])
        found = f"the readouts carry the phase of RF spoiling (steps of {np.degrees(law[0]) % 360:.0f} degrees)"
        if (pulses := _pulses(raw)) is None:
            raw.warnings.append(f"{found}, which cannot be followed through the partitions; let the receiver follow it")
            return
        factors = np.exp(-1j * (law[0] * pulses**2 / 2 + law[1] * pulses))
        chosen = spread(len(raw.spokes), 64)
        echo = echoes(raw.samples[raw.central_partition, :, chosen], probe) @ factors[raw.central_partition, chosen]
        first = self._echoes.setdefault(raw.key.all_phases, echo)
        if first.shape == echo.shape:  # a series keeps one phase
            factors *= np.exp(-1j * np.angle(np.vdot(first, echo)))
        raw.turn(factors)
        raw.warnings.append(f"{found}, which was taken out")


def _can_show(raw: RawFrame) -> bool:
    return raw.samples.shape[-1] >= _SHORTEST


def _pulses(raw: RawFrame) -> Array | None:
    """[partition, spoke]: the n of `spoiling_law`; None unless the partitions were acquired one after the other."""
    n = np.array([readout.ordinal - raw.spokes[0].ordinal for readout in raw.spokes], float)
    if len(raw.partitions) == 1:
        return n[None]
    serials = np.full((len(raw.partitions), len(n)), np.nan)
    rows = {counter: row for row, counter in enumerate(raw.partitions.tolist())}
    for readout, spoke in reversed(raw.members):
        if readout.partition in rows:
            serials[rows[readout.partition], spoke] = readout.serial
    pulses = serials - serials[raw.central_partition, 0]
    return pulses if np.isfinite(pulses).all() and (pulses[raw.central_partition] == n).all() else None
