"""Synthetic difference in differences (Arkhangelsky, Athey, Hirshberg, Imbens and Wager 2021)."""

from jaxcausal.methods.sdid import description as description
from jaxcausal.methods.sdid.method import SdidFit, SyntheticDiD

__all__ = ["SdidFit", "SyntheticDiD"]
