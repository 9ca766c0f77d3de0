"""Linear and nonlinear state-space models."""
