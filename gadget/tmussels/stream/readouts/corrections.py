"""Hold the corrections that frames find, and put the corrections into readouts.

`output=readouts` (relay.py) applies a correction as soon as its readout may leave. `--corrected-raw` collects all
corrections first, and applies them to a second reading of the file. Both know a readout by its number, which counts
all of the scan's readouts from 0.
"""

import struct
from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from tmussels.engine.results import Diagnostics
from tmussels.mrd.messages import READOUT_HEAD, Array, Readout
from tmussels.spill import SpillStore
from tmussels.stream.images.reconstruction import Reconstruction

NO_TRAJECTORY = "EPI lines get no estimated trajectory"

# On disk a correction starts with its trajectory's shape: the numbers of samples and of dimensions.
_TRAJ_SHAPE = struct.Struct("<II")


@dataclass(frozen=True, eq=False)
class _Correction:
    """The correction of one readout."""

    traj: Array  # [sample, dimension], float32, in the unit that the corrected readout is to have
    factor: Array  # [1 or sample], complex64; the samples times this factor are free of errors in phase and gain

    def n_bytes(self) -> int:
        return self.traj.nbytes + self.factor.nbytes

    def encode(self) -> bytes:
        return _TRAJ_SHAPE.pack(*self.traj.shape) + self.traj.tobytes() + self.factor.tobytes()

    @staticmethod
    def decode(encoded: bytes) -> "_Correction":
        n_samples, n_dimensions = _TRAJ_SHAPE.unpack_from(encoded)
        traj = np.frombuffer(encoded, np.float32, n_samples * n_dimensions, _TRAJ_SHAPE.size)
        factor = np.frombuffer(encoded[_TRAJ_SHAPE.size + traj.nbytes :], np.complex64)
        return _Correction(traj.reshape(n_samples, n_dimensions).copy(), factor)


class CorrectionStore:
    """Corrections by readout number. Those beyond `memory_budget` bytes wait on disk. Close the store after use."""

    def __init__(self, memory_budget: int) -> None:
        self._bins: dict[int, dict[str, int]] = {}  # the new counters of gated readouts
        self._corrections = SpillStore(memory_budget, _Correction.n_bytes, _Correction.encode, _Correction.decode)

    def __contains__(self, number: int) -> bool:
        return number in self._corrections

    def __len__(self) -> int:
        return len(self._corrections)

    def add(self, frame: Reconstruction, wanted: Container[int] | None = None) -> list[int]:
        """Keep a frame's corrections, or only those of the `wanted` readouts. Return the numbers that were added.

        Where frames overlap, a readout keeps what the first frame found, because a stream cannot wait for the others.
        """
        if frame.trajectories is None:
            return []
        added = []
        for number, traj, factor in frame.trajectories():
            is_wanted = wanted is None or number in wanted
            if is_wanted and number not in self:
                with np.errstate(all="ignore"):  # damaged values stay damaged
                    correction = _Correction(traj.astype(np.float32), factor.astype(np.complex64))
                self._corrections.put(number, correction)
                added.append(number)
        if frame.gated:
            self._bins.update((number, counters) for number, counters in frame.gated.counters() if number in self)
        return added

    def apply(self, number: int, readout: Readout) -> Readout:
        """Return a copy of the readout with the estimated trajectory and corrected samples, and forget the correction.

        A readout that has no correction is returned as it is.
        """
        if number not in self:
            return readout
        correction = self._corrections.get(number)
        self._corrections.remove(number)
        head = copy_head(readout)
        head["trajectory_dimensions"] = correction.traj.shape[1]
        for name, value in self._bins.pop(number, {}).items():
            head["idx"][name] = value
        with np.errstate(all="ignore"):  # damaged samples stay damaged
            data = readout.data * correction.factor
        return Readout(head, data, correction.traj)

    def close(self) -> None:
        self._corrections.close()


def copy_head(readout: Readout) -> np.void:
    """Return a writable copy of the readout's header."""
    return np.frombuffer(bytearray(readout.head.tobytes()), READOUT_HEAD)[0]


def omission_warnings(diagnostics: Diagnostics) -> list[str]:
    """Return a warning for each part of a frame's correction that readouts cannot carry."""
    warnings = []
    if diagnostics.has_phase_maps:
        warnings.append(
            "the corrected readouts have their own shift and phase, but a trajectory cannot hold "
            "the phase maps (eddy fields) that were also found; tmussels.forward_model holds them"
        )
    if diagnostics.has_fields:
        warnings.append(
            "the corrected readouts cannot hold fields that vary across the image or from slice to slice of a stack, "
            "so their blur stays; for a slice or a volume, tmussels.forward_model holds them"
        )
    motion = diagnostics.motion
    if motion and motion.translations is not None and not motion.is_in_readouts:
        warnings.append("the subject moved, and the corrected readouts hold its poses only with motion=rigid")
    return warnings
