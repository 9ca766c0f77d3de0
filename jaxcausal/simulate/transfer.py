"""The six models and three assignments of Li and Bühlmann (2022), section 3."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxcausal.core.method import check_choice
from jaxcausal.core.panel import Panel
from jaxcausal.simulate.simulation import Simulation, autoregression

# The share treated among the units with g = 0 and with g = 1.
_ASSIGNMENTS = {1: (0.5, 0.5), 2: (0.1, 0.9), 3: (0.9, 0.1)}


def causal_transfer(
    key: PRNGKeyArray,
    *,
    model: int = 1,
    assignment: int = 1,
    times: int = 300,
    units: int = 20,
    pre_period: int = 0,
    noise: ArrayLike = 0.1,
    state_noise: ArrayLike = 0.01,
    intercept: ArrayLike = 0.2,
) -> Simulation:
    """An experiment on a panel with covariates "x_pre", "z" and "g".

    Args:
        key: Fixes all random draws.
        model: The paper's number, 1 to 6.
        assignment: 1 treats half of each group "g", 2 mostly those with g = 1, and 3 mostly the others.
        times, pre_period: How many times are treated, and how many come before them.
        units: How many there are.
        noise, state_noise: Standard deviations of the outcome, and of the coefficients' steps.
        intercept: The baseline's, at the start.

    Returns:
        The simulation, whose `effect` is the ATE. `truth` has "att", "sate" and "sarte", each cell's expected
        effect "cate", and its potential outcomes "untreated" and "treated".

    Example:
        >>> jax.jit(jc.simulate.causal_transfer)(key).panel.outcome.shape
        (300, 20)
    """
    check_choice("model", model, range(1, 7))
    shares = _ASSIGNMENTS[check_choice("assignment", assignment, (1, 2, 3))]
    if units < 4 or times < 1 or pre_period < 0:
        raise ValueError(f"units must be at least 4 and times at least 1; got {units} and {times}.")
    keys, span = iter(jax.random.split(key, 16)), pre_period + times

    def normal(sd: ArrayLike, *shape: int) -> Array:
        return jax.random.normal(next(keys), shape) * sd

    def grid(low: float, step: float) -> Array:
        return low + step * jax.random.randint(next(keys), (units,), 0, 21)

    g = jnp.arange(units) >= units // 2
    x_pre = jax.random.uniform(next(keys), (units,))
    z = (jax.random.uniform(next(keys), (2,)) - jnp.arange(2) + normal(0.1, span, 2))[:, g.astype(int)]
    sizes = (units // 2, units - units // 2)
    quotas = [min(max(round(share * size), 1), size - 1) for size, share in zip(sizes, shares, strict=True)]
    orders = [jax.random.permutation(next(keys), size) for size in sizes]
    chosen = jnp.concatenate([order < quota for order, quota in zip(orders, quotas, strict=True)])

    beta = autoregression(jnp.array([intercept, 0.6, 0.3]), 1, normal(state_noise, span, 3))
    errors = normal(noise, span, units)
    expected = beta[:, :1] + beta[:, 1:2] * x_pre + beta[:, 2:] * z
    untreated = expected + errors
    if model == 3:
        untreated = autoregression(x_pre, 0.6, beta[:, :1] + beta[:, 2:] * z + errors)
    elif model == 4:
        own = intercept + grid(-0.1, 0.01) + grid(0.5, 0.01) * x_pre**2 + grid(0.2, 0.01) * z
        untreated = own + grid(0.9, 0.01) * errors
    if model in (3, 4):
        untreated += normal(noise, span, units) * (jnp.arange(span) >= pre_period)[:, None]

    if model == 2:
        lift = 0.5 + autoregression(0.5, 0.9, normal(state_noise, times, 1))
        cate, change = lift * expected[pre_period:], lift * untreated[pre_period:]
    elif model == 5:
        cate = change = autoregression(grid(0.9, 0.01), 1.002, normal(state_noise, times, units)) * jnp.cos(
            x_pre
        )
    elif model == 6:
        cate = change = (
            grid(0.9, 0.01) * 0.9 ** jnp.arange(1, times + 1)[:, None] + grid(0.4, 0.01) * x_pre**2
        )
    else:
        mu = autoregression(jnp.array([1, 0.5, 0.3]), jnp.array([0.8, 0.9, 1]), normal(state_noise, times, 3))
        cate = change = mu[:, :1] + mu[:, 1:2] * x_pre + mu[:, 2:] * g

    cate, change = (jnp.pad(x, ((pre_period, 0), (0, 0))) for x in (cate, change))
    treatment = chosen & (jnp.arange(span) >= pre_period)[:, None]
    panel = Panel(untreated + treatment * change, treatment, {"x_pre": x_pre[None], "z": z, "g": g[None]})
    truth = {
        "att": (cate * chosen).sum(axis=1) / chosen.sum(),
        "sate": change.mean(axis=1),
        "sarte": (change / untreated).mean(axis=1),
        "cate": cate,
        "untreated": untreated,
        "treated": untreated + change,
    }
    return Simulation(panel, cate.mean(axis=1), truth)
