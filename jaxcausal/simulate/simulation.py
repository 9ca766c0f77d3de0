"""What every simulator returns."""

import equinox as eqx
from jaxtyping import Array, Float

from jaxcausal.panel import Panel


class Simulation(eqx.Module):
    """A simulated panel and the truth behind it.

    `effect` is what `fit.effect.point` estimates with the paper's method at its defaults, and 0 at times when
    nobody is treated. `truth` holds the design's other true quantities.
    """

    panel: Panel
    effect: Float[Array, " time"]
    truth: dict[str, Array]
