"""CausalImpact: a Bayesian structural time series forecasts the counterfactual (Brodersen et al. 2015)."""

from jaxcausal.methods.impact import description as description
from jaxcausal.methods.impact.method import CausalImpact, ImpactFit

__all__ = ["CausalImpact", "ImpactFit"]
