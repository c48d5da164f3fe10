"""The files that a site gives with its scans. A name that came from a client never gets here."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tmussels.engine.data import Girf
    from tmussels.engine.estimators.b0.given import GivenFieldMap
    from tmussels.io.raw.given_paths import Trajectory


@dataclass(frozen=True)
class SiteFiles:
    trajectory: "Trajectory | None" = None
    girf: "Girf | None" = None
    fieldmap: "GivenFieldMap | None" = None  # belongs to one scan, so no server takes it

    @classmethod
    def read(cls, names: Mapping[str, str | None]) -> "SiteFiles":
        """From the names under `trajectory`, `girf` and `fieldmap`."""
        trajectory = girf = fieldmap = None
        if (name := names.get("girf")) is not None:
            from tmussels.io.raw.girf_file import read_girf

            girf = read_girf(name)
        if (name := names.get("trajectory")) is not None:
            from tmussels.io.raw.trajectory_file import read_trajectory

            trajectory = read_trajectory(name)
        if (name := names.get("fieldmap")) is not None:
            from tmussels.io.raw.fieldmap_file import read_fieldmap

            fieldmap = read_fieldmap(name)
        return cls(trajectory, girf, fieldmap)
