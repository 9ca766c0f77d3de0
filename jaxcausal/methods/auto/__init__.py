"""The recommended method: a calibrated blend of cheap estimators."""

from jaxcausal.methods.auto import description as description
from jaxcausal.methods.auto.method import Auto, AutoFit

__all__ = ["Auto", "AutoFit"]
