"""One object for each kind of scan. It says which sources of error to try."""
