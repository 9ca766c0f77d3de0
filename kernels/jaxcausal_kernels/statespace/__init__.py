"""The general engine, for any linear or nonlinear state-space model."""
