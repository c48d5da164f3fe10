"""What a link accepts, beside the limits of a scan in stream/limits.py. Each lies well above any real need."""

TEXT_BYTES = 16 << 20  # a header, a configuration, a text, or an image's attributes
TRAJECTORY_DIMENSIONS = 16
WAVEFORM_BYTES = 16 << 20
IMAGE_BYTES = 1 << 30  # an image or an array

BACKLOG_IN_MEMORY = 16 << 20  # bytes received and not yet taken by the reconstruction, per scan
BACKLOG_ON_DISK = 32 << 30

SCANS = 64  # at once; under <distributed> every slice or repetition is a scan of its own
IDLE_CONNECTIONS = 256  # open, but not a scan: nothing received yet, or refused
OPENING_SECONDS = 30.0  # of silence before the header
SILENT_SECONDS = 600.0  # of silence after it: a scanner may pause for a breath hold or a contrast bolus
FAREWELL_SECONDS = 10.0  # that input is still taken after an error, since closing on unread input loses the text
