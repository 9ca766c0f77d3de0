"""The objects that users hold, studies and sweeps, with their checks and their storage."""
