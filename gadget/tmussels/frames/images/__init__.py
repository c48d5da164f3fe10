"""Pixels as MRD images."""
