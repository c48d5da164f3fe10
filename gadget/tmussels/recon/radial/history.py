"""Recent spokes, which frames too short to learn from borrow for the correction and the coil maps."""

import numpy as np

from tmussels.recon.frames import Array

SHORT_FRAME = 34  # spokes; a frame with fewer borrows
POOL = 104  # spokes, a short frame's own included


class History:
    def __init__(self) -> None:
        self._kept: tuple[Array, Array] | None = None

    def add(self, samples: Array, k: Array, repeated: int = 0) -> tuple[Array, Array]:
        """Samples [..., spoke, sample] and k [spoke, sample, 2] of a frame, after the spokes that it borrows."""
        if len(k) >= SHORT_FRAME:
            self.forget()
            return samples, k
        if self._kept and self._kept[0][..., :1, :].shape == samples[..., :1, :].shape:
            earlier, earlier_k = self._kept
            end = max(len(earlier_k) - repeated, 0)
            borrowed = slice(max(end + len(k) - POOL, 0), end)
            samples, k = (
                np.concatenate([earlier[..., borrowed, :], samples], -2),
                np.concatenate([earlier_k[borrowed], k]),
            )
        else:
            samples, k = samples.copy(), k.copy()  # the caller may fill its arrays again
        self._kept = samples, k
        return samples, k

    def forget(self) -> None:
        self._kept = None
