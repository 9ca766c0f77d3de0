"""The papers' data-generating processes, as pure functions of a key."""

from jaxcausal.simulate.arima import causal_arima
from jaxcausal.simulate.simulation import Simulation
from jaxcausal.simulate.spatial import spatial_impact
from jaxcausal.simulate.synth import robust_synth
from jaxcausal.simulate.transfer import causal_transfer

__all__ = ["Simulation", "causal_arima", "causal_transfer", "robust_synth", "spatial_impact"]
