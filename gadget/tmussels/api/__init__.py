"""The public functions: on arrays, and on streams of `ismrmrd` objects."""
