"""Echo trains: the Nyquist ghost, and series of frames."""
