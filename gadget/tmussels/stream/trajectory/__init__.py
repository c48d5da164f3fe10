"""Where samples lie in k-space: the trajectory's type and unit, echo positions and the angles of spokes."""
