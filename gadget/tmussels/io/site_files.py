"""The trajectory, GIRF and field map that a site gives with its scans. A client can never name these files."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tmussels.engine.data import Girf
    from tmussels.engine.estimators.b0.given import GivenFieldMap
    from tmussels.io.raw.trajectories import Trajectory


@dataclass(frozen=True)
class SiteFiles:
    trajectory: "Trajectory | None" = None
    girf: "Girf | None" = None
    fieldmap: "GivenFieldMap | None" = None  # belongs to one scan, so no server takes it

    @classmethod
    def read(cls, names: Mapping[str, str | None]) -> "SiteFiles":
        """Read the files named under `trajectory`, `girf` and `fieldmap`. Each reader is imported only if needed."""
        girf = None
        girf_name = names.get("girf")
        if girf_name is not None:
            from tmussels.io.raw.girf_file import read_girf

            girf = read_girf(girf_name)

        trajectory = None
        trajectory_name = names.get("trajectory")
        if trajectory_name is not None:
            from tmussels.io.raw.trajectory_file import read_trajectory

            trajectory = read_trajectory(trajectory_name)

        fieldmap = None
        fieldmap_name = names.get("fieldmap")
        if fieldmap_name is not None:
            from tmussels.io.raw.fieldmap_file import read_fieldmap

            fieldmap = read_fieldmap(fieldmap_name)
        return cls(trajectory, girf, fieldmap)
