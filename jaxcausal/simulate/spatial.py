"""The simulation of Ning, Ghosal and Thomas (2019, section 6.1)."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxcausal.core.panel import Panel
from jaxcausal.simulate.simulation import Simulation, autoregression
from jaxcausal_kernels.linalg.basics import precise


@precise
def spatial_impact(
    key: PRNGKeyArray,
    *,
    test_units: int = 5,
    controls: int = 10,
    times: int = 100,
    start: ArrayLike = 80,
    effect: ArrayLike = 0.5,
    initial_trend: ArrayLike = 1.0,
) -> Simulation:
    """Test units in a line, whose noises are linked to their neighbours', followed by their controls.

    Each test unit is a decaying trend, a weekly wave, once the first control, twice the second, and noise.

    Args:
        key: Fixes all random draws.
        test_units, controls, times: The panel's size.
        start: The index of the first treated time.
        effect: On day `d` of treatment, unit `i` (from 0) gains `effect * i * log(d)`.
        initial_trend: Where the trend decays from.

    Returns:
        The simulation. `truth` holds "graph", "coefficients", "noise_precision", and each test unit's
        "effects" and average "unit_effects".

    Example:
        >>> jax.jit(jc.simulate.spatial_impact)(key).panel.outcome.shape
        (100, 15)
    """
    if test_units < 1 or controls < 2:
        raise ValueError(f"The design needs a test unit and two controls, got {test_units} and {controls}.")
    trend_key, control_key, noise_key = jax.random.split(key, 3)
    time, unit = jnp.arange(times), jnp.arange(test_units)
    trend = autoregression(initial_trend, 0.8, 0.1 * jax.random.normal(trend_key, (times, test_units)))
    angle = 2 * jnp.pi * (time + 1) / 7
    season = 0.1 * (jnp.cos(angle) + jnp.sin(angle))
    shocks = jax.random.normal(control_key, (times + 1, controls))
    pool = autoregression(shocks[0] / (1 - 0.6**2) ** 0.5, 0.6, shocks[1:])
    coefficients = jnp.zeros(controls).at[:2].set(jnp.array([1.0, 2.0]))
    graph = jnp.abs(unit[:, None] - unit) <= 1
    precision = 5.0 * graph + 5 * jnp.eye(test_units)
    noise = jax.random.multivariate_normal(
        noise_key, jnp.zeros(test_units), jnp.linalg.inv(precision), (times,)
    )
    active = time >= jnp.asarray(start)
    effects = jnp.asarray(effect) * unit * jnp.log(jnp.maximum(jnp.cumsum(active), 1).astype(float))[:, None]
    outcome = trend + (season + pool @ coefficients)[:, None] + noise + effects
    treatment = active[:, None] & (jnp.arange(test_units + controls) < test_units)
    truth = {
        "graph": graph,
        "coefficients": coefficients,
        "noise_precision": precision,
        "effects": effects,
        "unit_effects": effects.sum(axis=0) / active.sum(),
    }
    return Simulation(Panel(jnp.hstack([outcome, pool]), treatment), effects.mean(axis=1), truth)
