"""What depends on the shape of a trajectory and on no error: one module for each shape."""
