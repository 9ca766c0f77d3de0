"""The public array kernels: pure functions that work under `jit`, `vmap` and `grad`."""

from jaxcausal_kernels.statespace.filtering import Filtered, Forecast, forecast, kalman_filter, log_likelihood
from jaxcausal_kernels.statespace.model import StateSpace
from jaxcausal_kernels.statespace.sampling import simulate, simulation_smoother
from jaxcausal_kernels.statespace.smoothing import Smoothed, kalman_smoother

__all__ = [
    "Filtered",
    "Forecast",
    "Smoothed",
    "StateSpace",
    "forecast",
    "kalman_filter",
    "kalman_smoother",
    "log_likelihood",
    "simulate",
    "simulation_smoother",
]
