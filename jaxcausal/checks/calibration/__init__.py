"""Intervals for any method, from its own errors where nothing happened."""

from jaxcausal.checks.calibration.method import Calibrated, CalibratedFit

__all__ = ["Calibrated", "CalibratedFit"]
