"""What every simulator returns, and what several use."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcausal.core.panel import Panel
from jaxcausal_kernels import loops


class Simulation(eqx.Module):
    """A simulated panel and the truth behind it.

    Attributes:
        panel: The data.
        effect: What `fit.effect.point` estimates with the paper's method at its defaults, and 0 at times when
            nobody is treated.
        truth: The design's other true quantities.

    Example:
        >>> sorted(jc.simulate.robust_synth(key, units=24, times=40).truth)
        ['latent', 'mean']
    """

    panel: Panel
    effect: Float[Array, " time"]
    truth: dict[str, Array]


def autoregression(start: ArrayLike, persistence: ArrayLike, shocks: Float[Array, "time *series"]) -> Array:
    """The AR(1) series that follow `start`."""

    def step(previous: Array, shock: Array) -> tuple[Array, Array]:
        return (persistence * previous + shock,) * 2

    return loops.inner_scan(
        step, jnp.broadcast_to(jnp.asarray(start, shocks.dtype), shocks.shape[1:]), shocks
    )[1]
