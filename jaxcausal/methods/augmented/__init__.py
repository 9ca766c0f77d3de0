"""The ridge-augmented synthetic control (Ben-Michael, Feller and Rothstein 2021)."""

from jaxcausal.methods.augmented import description as description
from jaxcausal.methods.augmented.method import AugmentedFit, AugmentedSynth

__all__ = ["AugmentedFit", "AugmentedSynth"]
