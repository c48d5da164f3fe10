"""The phase between the forward and backward lines of an echo train."""
