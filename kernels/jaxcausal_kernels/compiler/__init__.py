"""Loops that compile well for one fit or many on each platform, and workarounds for XLA's faults."""
