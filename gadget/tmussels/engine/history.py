"""Recent readouts, which frames too short to learn from borrow for the correction and the coil maps."""

from dataclasses import replace

import numpy as np

from tmussels.engine.data import KData


class History:
    def __init__(self) -> None:
        self._kept: KData | None = None

    def add(self, frame: KData, size: int) -> KData:
        """The frame behind as many earlier readouts as make `size` in all. With a size of 0 nothing is kept."""
        earlier, self._kept = self._kept, None
        if not size:
            return frame
        if not earlier or earlier.samples[..., :1, :].shape != frame.samples[..., :1, :].shape:
            earlier = replace(frame, samples=frame.samples[..., :0, :], k=frame.k[:0])
        end = max(len(earlier.k) - frame.repeated, 0)
        borrowed = slice(max(end + len(frame.k) - size, 0), end)
        samples = np.concatenate([earlier.samples[..., borrowed, :], frame.samples], -2)
        self._kept = replace(frame, samples=samples, k=np.concatenate([earlier.k[borrowed], frame.k]))
        return self._kept
