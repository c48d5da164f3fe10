"""The fields that the echoes, sets and frames of a slice or volume share. Every scan loads this, and few need more."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from tmussels.engine.algorithms.coil_compression import VirtualCoils

if TYPE_CHECKING:
    from tmussels.engine.estimators.b0.echoes import Echo
    from tmussels.engine.estimators.b0.fields import Fields


@dataclass
class SliceFields:
    found: "Fields | None" = None
    warnings: tuple[str, ...] = ()
    searches: int = 0
    is_settled: bool = False  # an image has been made with them
    echoes: dict[float, tuple[VirtualCoils, "Echo"]] = field(default_factory=dict)  # by echo time
