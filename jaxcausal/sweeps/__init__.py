"""Replications over a grid: in chunks, on every core, device or worker, and resumable."""
