"""Turns reconstructed pixels into MRD images: bias-field correction, intensity scale, header and attributes."""
