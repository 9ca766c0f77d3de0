"""Structural time-series models, fitted in one call."""
