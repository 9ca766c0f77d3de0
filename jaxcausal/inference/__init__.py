"""Fit a model of your own with the tools that the methods use."""

from jaxcausal.inference.laplace import laplace_moments
from jaxcausal.inference.mle import Optimum, fit_mle, maximize

__all__ = ["Optimum", "fit_mle", "laplace_moments", "maximize"]
