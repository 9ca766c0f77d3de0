"""A structural model, fitted by maximum likelihood to the history, forecasts the counterfactual."""

from jaxcausal.methods.structural import description as description
from jaxcausal.methods.structural.method import StructuralImpact, StructuralImpactFit

__all__ = ["StructuralImpact", "StructuralImpactFit"]
