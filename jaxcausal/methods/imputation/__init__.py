"""Bayesian imputation, the comparison method of Li and Bühlmann (2022)."""

from jaxcausal.methods.imputation import description as description
from jaxcausal.methods.imputation.method import BayesianImputation, ImputationFit

__all__ = ["BayesianImputation", "ImputationFit"]
