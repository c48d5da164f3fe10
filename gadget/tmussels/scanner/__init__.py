"""Simulated acquisitions, and the client that plays them."""
