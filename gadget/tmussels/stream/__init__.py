"""MRD readouts in, frames out; images in, MRD images out."""
