"""The papers' data-generating processes, as pure functions of a key."""

from jaxcausal.simulate.simulation import Simulation

__all__ = ["Simulation"]
