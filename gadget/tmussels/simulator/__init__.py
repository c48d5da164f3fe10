"""Simulated scans. They share no numerics with the engine."""
