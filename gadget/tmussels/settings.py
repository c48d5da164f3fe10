"""Every setting, once: type, default, range and help."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    segments: int | None = None
    filter: int = 4
    penalty: str = "nonconvex"
    learn: str | int = "auto"
    uncorrected: bool = False
