"""Causal Transfer's time and memory with many units."""

import jax
import jax.numpy as jnp

import jaxcausal as jc
from bench import common

KEY = jax.random.key(0)
TERMS = (["x_pre", "z"], ["x_pre", "g"])


def panels_of(count, **options):
    return jax.jit(jax.vmap(lambda key: jc.simulate.causal_transfer(key, **options).panel))(
        jax.random.split(KEY, count)
    )


def one_fit(times, units):
    """Seconds for a first and a second fit."""
    panel = jax.jit(lambda: jc.simulate.causal_transfer(KEY, times=times, units=units).panel)()
    method = jc.CausalTransfer(*TERMS)
    (first, _), (second, ok) = (common.timed(lambda: method.fit(panel, KEY).ok) for _ in range(2))
    assert ok
    return first, second


def growth():
    """One default fit in a fresh process."""
    rows = []
    for size in ((300, 2000), (3000, 2000)):
        seconds, peak = common.in_fresh_process("bench.transfer", "one_fit", *size)
        rows.append([*size, *seconds, peak])
    common.print_table(["times", "units", "first fit s", "warm s", "peak GB"], rows)


def unit_states():
    rows = []
    for treated, units in ((4, 20), (4, 200), (16, 200)):
        panel = jax.tree.map(lambda x: x[0], panels_of(1, times=50, pre_period=50, units=units))
        keep = jnp.cumsum(panel.treated[-1]) <= treated
        panel = jc.Panel(panel.outcome, panel.treatment * keep, panel.covariates)
        likelihood = jc.CausalTransfer(["z"], unit_states=True, max_treated=treated).likelihood(panel)
        params = {
            "noise_sd": jnp.full(units, 0.1),
            "baseline_sd": jnp.full(2, 0.01),
            "effect_sd": jnp.full(1, 0.01),
            "persistence": jnp.ones(1),
        }
        gradient = jax.jit(jax.grad(lambda params, function: function(params)))
        rows.append(
            [treated, units, 1e3 * common.warm(lambda f=gradient, p=params, x=likelihood: f(p, x))[0]]
        )
    common.print_table(["treated", "units", "ms a gradient"], rows)


if __name__ == "__main__":
    common.main(growth, unit_states)
