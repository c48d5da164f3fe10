"""From samples and a calibration to an image. Nothing here keeps state; `frame.py` is the entry."""
