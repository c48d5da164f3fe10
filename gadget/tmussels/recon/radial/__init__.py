"""Spokes: their alignment, series of frames, and stacks of stars."""
