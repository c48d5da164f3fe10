"""When a series learns anew: the setting `learn`."""

import numpy as np

from tmussels.recon.frames import Array

WORSE = 1.3  # times the residual of the frame that was learnt from
CHANGED = 0.3  # of its blurred magnitude


class Schedule:
    def __init__(self, learn: str | int) -> None:
        self.adaptive = learn == "auto"
        self._period = 1 if learn == "each" else learn if isinstance(learn, int) else None
        self._frame = -1
        self._first: tuple[Array, float] | None = None

    def next_frame(self) -> bool:
        """Move on by one frame. True if the setting asks to learn on it."""
        self._frame += 1
        return self._period is not None and self._frame % self._period == 0

    def learnt(self) -> None:
        self._first = None

    def stale(self, image: Array, residual: float) -> bool:
        """Whether an image [y, x] shows that what was learnt has stopped fitting. The first one sets the standard.

        Maps that were learnt from little signal fit no worse when it returns, so the picture is compared too.
        """
        blurred = np.abs(image).astype(float)
        for axis, count in enumerate(image.shape):
            blurred = np.add.reduceat(blurred, np.arange(0, count, max(count // 12, 1)), axis)
        self._first = first_blurred, first_residual = self._first or (blurred, residual)
        changed = np.linalg.norm(blurred - first_blurred) > CHANGED * np.linalg.norm(first_blurred)
        return self.adaptive and bool(changed or residual > WORSE * first_residual + 0.005)
