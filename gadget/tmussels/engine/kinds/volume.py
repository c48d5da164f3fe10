"""True 3D. A trajectory is fitted alike in any number of axes."""

from tmussels.engine.kinds.path import Path as Volume

__all__ = ["Volume"]
