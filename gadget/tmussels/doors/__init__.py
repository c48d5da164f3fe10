"""How scans arrive and images leave. Every door calls `frames.scan.reconstruct_scan`."""
