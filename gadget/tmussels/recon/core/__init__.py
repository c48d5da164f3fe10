"""What every trajectory shares: the encoding, SENSE, ESPIRiT and the low-rank correction."""
