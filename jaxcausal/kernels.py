"""The public array kernels: pure functions that work under `jit`, `vmap` and `grad`."""

from jaxcausal_kernels.linalg.svt import threshold_singular_values
from jaxcausal_kernels.statespace import components
from jaxcausal_kernels.statespace.families import Binomial, Family, NegativeBinomial, Poisson, StudentT
from jaxcausal_kernels.statespace.filtering import Filtered, kalman_filter
from jaxcausal_kernels.statespace.forecasting import Forecast, forecast
from jaxcausal_kernels.statespace.laplace import Approximation, laplace_approximation
from jaxcausal_kernels.statespace.likelihood import log_likelihood
from jaxcausal_kernels.statespace.model import StateSpace
from jaxcausal_kernels.statespace.nonlinear import NonlinearStateSpace
from jaxcausal_kernels.statespace.particle import Particles, particle_filter, particle_smoother
from jaxcausal_kernels.statespace.sampling import simulate, simulation_smoother
from jaxcausal_kernels.statespace.smoothing import Smoothed, kalman_smoother
from jaxcausal_kernels.statespace.unscented import unscented_filter, unscented_smoother

__all__ = [
    "Approximation",
    "Binomial",
    "Family",
    "Filtered",
    "Forecast",
    "NegativeBinomial",
    "NonlinearStateSpace",
    "Particles",
    "Poisson",
    "Smoothed",
    "StateSpace",
    "StudentT",
    "components",
    "forecast",
    "kalman_filter",
    "kalman_smoother",
    "laplace_approximation",
    "log_likelihood",
    "particle_filter",
    "particle_smoother",
    "simulate",
    "simulation_smoother",
    "threshold_singular_values",
    "unscented_filter",
    "unscented_smoother",
]
