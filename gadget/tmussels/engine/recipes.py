"""What each type of trajectory gets. The setting `method` picks a line, and is read nowhere else in the engine.

The estimators of a line run from left to right. The first one places the samples in k-space.

Before them, calibrate.py compresses the coils and surveys the noise and the body's size. After them, imaging/ makes the
image, and the recipe's checks hold it against its data. Under `auto` and `align`, a fitted term is kept only if it
passes `significance.accept`. On spokes, `lowrank` and `tracr` apply what they find without that test.
"""

from dataclasses import dataclass, replace

from tmussels.engine import quality
from tmussels.engine.estimators.b0.estimator import B0Map
from tmussels.engine.estimators.base import Estimator
from tmussels.engine.estimators.changing_signal import ChangingSignal
from tmussels.engine.estimators.coil_maps import PathMaps, SpokeMaps
from tmussels.engine.estimators.epi_ghost.estimator import EpiGhost, EpiGhostThenMussels, EpiMussels, NominalLines
from tmussels.engine.estimators.girf.estimator import NominalPath, PathGirf, SpokeGirf
from tmussels.engine.estimators.mussels.estimator import Mussels, MusselsAfterDelay
from tmussels.engine.estimators.radial_delay.estimator import NominalSpokes, RadialDelay, Tracr
from tmussels.engine.estimators.rigid_motion.estimator import RigidMotion
from tmussels.engine.estimators.shot_phase.estimator import EpiShots, PathShots, SpokeShots
from tmussels.engine.motion_check import sudden_movement
from tmussels.engine.sampling import epi, noncartesian, radial
from tmussels.engine.sampling.base import Sampling


@dataclass(frozen=True)
class Recipe:
    sampling: Sampling
    estimators: dict[str, tuple[type[Estimator], ...]]  # by the setting `method`
    checks: tuple[quality.Check, ...]  # of each image; the first that fails gives its warning


RADIAL = Recipe(
    radial.SAMPLING,
    {
        "auto": (RadialDelay, SpokeMaps, MusselsAfterDelay, SpokeShots, RigidMotion, SpokeGirf),
        "align": (RadialDelay, SpokeMaps, RigidMotion),
        "lowrank": (NominalSpokes, SpokeMaps, Mussels),
        "tracr": (Tracr, SpokeMaps),
        "none": (NominalSpokes, SpokeMaps),
    },
    (quality.unexplained_spokes, quality.only_noise, quality.aliased, sudden_movement),
)

NONCARTESIAN = Recipe(
    noncartesian.SAMPLING,
    {
        "auto": (PathGirf, ChangingSignal, PathShots, RigidMotion, B0Map, PathMaps),
        "align": (PathGirf, ChangingSignal, RigidMotion, B0Map, PathMaps),
        "lowrank": (NominalPath, PathShots, PathMaps),
        "tracr": (PathGirf, B0Map, PathMaps),
        "none": (NominalPath, PathMaps),
    },
    (quality.unexplained_spokes, quality.only_noise, quality.aliased),
)

EPI = Recipe(
    epi.SAMPLING,
    {
        "auto": (EpiGhostThenMussels, EpiShots),
        "align": (EpiGhost,),
        "lowrank": (EpiMussels, EpiShots),
        "tracr": (EpiGhost,),
        "none": (NominalLines,),
    },
    (quality.unexplained_lines, quality.only_noise),
)

RECIPES = {
    "radial": RADIAL,
    "path": NONCARTESIAN,
    "volume": NONCARTESIAN,
    "hollow": replace(NONCARTESIAN, sampling=noncartesian.WITH_DEAD_TIME),
    "epi": EPI,
}

# A stack takes the recipe of one partition, with these checks. A slab may well have slices of noise alone.
STACK_CHECKS = (quality.unexplained_stack, quality.aliased_stack)
