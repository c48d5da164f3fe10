"""When a series learns anew: the setting `learn`."""

WORSE = 1.3  # times the usual residual


class Schedule:
    def __init__(self, learn: str | int) -> None:
        self.adaptive = learn == "auto"
        self._period = 1 if learn == "each" else learn if isinstance(learn, int) else None
        self._frame = -1
        self._usual_residual: float | None = None

    def next_frame(self) -> bool:
        """Move on by one frame. True if the setting asks to learn on it."""
        self._frame += 1
        return self._period is not None and self._frame % self._period == 0

    def learnt(self) -> None:
        self._usual_residual = None

    def stale(self, residual: float) -> bool:
        """Whether an image's residual shows that what was learnt has stopped fitting. The first one sets the level."""
        if self._usual_residual is None:
            self._usual_residual = residual
        return self.adaptive and residual > WORSE * self._usual_residual + 0.005
