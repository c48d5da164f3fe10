"""Readers for raw data that are not MRD, and for trajectories, field maps and gradient responses in files."""
