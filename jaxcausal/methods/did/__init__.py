"""Difference in differences with staggered starts (Callaway and Sant'Anna 2021)."""

from jaxcausal.methods.did import description as description
from jaxcausal.methods.did.method import DidFit, StaggeredDiD

__all__ = ["DidFit", "StaggeredDiD"]
