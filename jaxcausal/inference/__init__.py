"""Fit a model of your own with the tools that the methods use."""

from typing import TYPE_CHECKING, Any

from jaxcausal.inference.diagnostics import Diagnostics
from jaxcausal.inference.laplace import laplace_moments
from jaxcausal.inference.mle import Optimum, fit_mle, maximize
from jaxcausal.inference.nuts import Samples, StateSpaceSamples, fit_nuts, sample_nuts

if TYPE_CHECKING:
    from jaxcausal.inference.distribution import LinearGaussian

__all__ = [
    "Diagnostics",
    "LinearGaussian",
    "Optimum",
    "Samples",
    "StateSpaceSamples",
    "fit_mle",
    "fit_nuts",
    "laplace_moments",
    "maximize",
    "sample_nuts",
]


def __getattr__(name: str) -> Any:
    if name == "LinearGaussian":  # Its base class would load NumPyro for everybody.
        from jaxcausal.inference.distribution import LinearGaussian

        return LinearGaussian
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
