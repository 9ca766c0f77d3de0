"""Fit a model of your own with the tools that the methods use."""

from typing import TYPE_CHECKING, Any

from jaxcausal.inference.diagnostics import Diagnostics
from jaxcausal.inference.factors.fitting import FactorFit, fit_factors
from jaxcausal.inference.laplace import laplace_moments
from jaxcausal.inference.mle import Optimum, fit_mle, maximize
from jaxcausal.inference.nuts import Samples, StateSpaceSamples, fit_nuts, sample_nuts
from jaxcausal.inference.structural.fitting import fit_structural
from jaxcausal.inference.structural.result import StructuralFit

if TYPE_CHECKING:
    from jaxcausal.inference.distribution import LinearGaussian

__all__ = [
    "Diagnostics",
    "FactorFit",
    "LinearGaussian",
    "Optimum",
    "Samples",
    "StateSpaceSamples",
    "StructuralFit",
    "fit_factors",
    "fit_mle",
    "fit_nuts",
    "fit_structural",
    "laplace_moments",
    "maximize",
    "sample_nuts",
]


def __getattr__(name: str) -> Any:
    if name == "LinearGaussian":  # Its base class would load NumPyro for everybody.
        from jaxcausal.inference.distribution import LinearGaussian

        return LinearGaussian
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
