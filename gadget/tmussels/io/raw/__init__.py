"""Other people's raw data, trajectories and gradient responses."""
