"""Readouts wait until their frame ends, and are then copied into one array."""
