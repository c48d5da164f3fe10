"""Simulated acquisitions, and the client that plays them.

phantoms, subject, gradients, radial and epi work on arrays alone and share no code with the
reconstruction. simulate wraps them in an MRD header and readouts.
"""
