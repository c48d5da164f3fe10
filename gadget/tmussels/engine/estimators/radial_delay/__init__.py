"""Errors that are constant along a spoke."""
