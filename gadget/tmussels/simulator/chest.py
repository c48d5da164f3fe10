"""A coronal chest whose heart contracts, and whose organs slide down with each breath. The ribs stay where they are.

`contraction` and `depth` run from 0 to about 1, as in physiology.py. Lengths are in fields of view.
"""

import math

from tmussels.simulator.phantoms import Phantom, Shape, Wave
from tmussels.simulator.solids import Ellipsoid, Solid

LIVER_TRAVEL = 0.06  # in a breath of depth 1; 15 mm
HEART_TRAVEL = 0.025
POOL = 0.085  # the radius of the ventricle's blood at end-diastole
WALL = 0.115  # the outer radius of its muscle then
SHORTENING = 0.4  # of the pool's radius at end-systole
VESSELS = ((-0.14, 0.17), (-0.05, 0.24), (0.04, 0.19), (0.12, 0.25), (-0.16, 0.26))  # in the liver, (x, y)


def chest_phantom(contraction: float = 0.0, depth: float = 0.0) -> Phantom:
    liver = LIVER_TRAVEL * depth
    heart = (0.07, -0.1 + HEART_TRAVEL * depth)
    pool, wall = _radii(contraction)
    shapes = [
        Shape((0, 0), (0.4, 0.45), 0.8),
        Shape((0, 0), (0.375, 0.425), 0.35),
        Shape((0, -0.06), (0.32, 0.29), 0.05),  # the lungs
        Shape((-0.01, 0.19 + liver), (0.23, 0.125), 0.55),
        *(Shape((x, y - 0.02 + liver), (0.015, 0.015), 1.0) for x, y in VESSELS),
        Shape(heart, (wall, wall), 0.3),
        Shape(heart, (pool, pool), 1.0),
        Shape((heart[0] + 0.6 * pool, heart[1]), (0.013, 0.013), 0.3),  # a papillary muscle
    ]
    return Phantom(tuple(shapes), phase=(Wave(0.6, 0.3, 0.5, 1.0),))


def chest_solid(contraction: float = 0.0, depth: float = 0.0) -> Solid:
    """The same in three dimensions. The values add up, so no organ overlaps another."""
    liver = LIVER_TRAVEL * depth
    heart = (0.05, -0.14 + HEART_TRAVEL * depth, 0.0)
    pool, wall = _radii(contraction)
    parts = [
        Ellipsoid((0, 0, 0), (0.4, 0.45, 0.38), 0.8),
        Ellipsoid((0, 0, 0), (0.365, 0.415, 0.345), -0.7),
        Ellipsoid((-0.01, 0.15 + liver, 0), (0.23, 0.125, 0.2), 0.45),
        *(Ellipsoid((x, y - 0.06 + liver, 0), (0.025, 0.025, 0.025), 0.45) for x, y in VESSELS[1:4]),
        Ellipsoid(heart, (wall, wall, wall), 0.2),
        Ellipsoid(heart, (pool, pool, pool), 0.7),
    ]
    return Solid(tuple(parts), (0.1, -0.15, 0.08))


def _radii(contraction: float) -> tuple[float, float]:
    """Of the blood and of the muscle around it, which keeps its area and so thickens."""
    pool = POOL * (1 - SHORTENING * contraction)
    return pool, math.sqrt(WALL**2 - POOL**2 + pool**2)
