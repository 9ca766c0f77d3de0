"""The simulation of Amjad, Shah and Shen (2018), section 5.3."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxcausal.core.panel import Panel
from jaxcausal.simulate.simulation import Simulation


def robust_synth(
    key: PRNGKeyArray,
    *,
    units: int = 100,
    times: int = 2000,
    start: ArrayLike | None = None,
    noise: ArrayLike = 1.0,
    effect: ArrayLike = 0.0,
    missing: ArrayLike = 0.0,
) -> Simulation:
    """A shared seasonal pattern plus a rising trend that each unit follows to its own degree.

    Args:
        key: Fixes all random draws.
        units, times: The panel's size.
        start: The index of unit 0's first treated time. By default the last fifth of the times are treated.
        noise: A standard deviation.
        effect: What unit 0 gains.
        missing: The chance that a donor's entry is lost.

    Returns:
        The simulation. `truth` holds the noiseless untreated "mean" (time, unit), which has rank two, and the
        "latent" feature of each unit.

    Example:
        >>> float(jc.simulate.robust_synth(key, units=24, times=40, effect=2.0).effect[-1])
        2.0
    """
    latent_key, noise_key, missing_key = jax.random.split(key, 3)
    latent = jax.random.uniform(latent_key, (units,))
    time = jnp.arange(1, times + 1, dtype=latent.dtype)
    season = (
        jnp.cos(jnp.deg2rad(time % 360))
        + 0.5 * jnp.sin(jnp.deg2rad(time % 180))
        + 1.5 * jnp.cos(jnp.deg2rad(2 * time % 360))
        - 0.5 * jnp.sin(jnp.deg2rad(2 * time % 180))
    )
    trend = 1 + 0.3 * time / times * jnp.exp(time / times)
    mean = trend[:, None] * latent + season[:, None]

    after = jnp.arange(times) >= (times * 4 // 5 if start is None else start)
    first = jnp.arange(units) == 0
    path = jnp.where(after, effect, 0).astype(mean.dtype)
    # Single-precision draws are several times faster, and fine enough for noise.
    errors = jax.random.normal(noise_key, mean.shape, jnp.float32).astype(mean.dtype)
    outcome = mean + noise * errors + path[:, None] * first
    if not (isinstance(missing, int | float) and missing == 0):
        lost = jax.random.uniform(missing_key, mean.shape, jnp.float32) < missing
        outcome = jnp.where(lost & ~first, jnp.nan, outcome)
    return Simulation(Panel(outcome, after[:, None] & first), path, {"mean": mean, "latent": latent})
