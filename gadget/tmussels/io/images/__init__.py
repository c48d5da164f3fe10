"""Image formats that other programs read, one module each."""
