"""The papers' data-generating processes, as pure functions of a key."""

from jaxcausal.simulate.simulation import Simulation
from jaxcausal.simulate.transfer import causal_transfer

__all__ = ["Simulation", "causal_transfer"]
