"""Scans from files and pipes, and where their results go."""
